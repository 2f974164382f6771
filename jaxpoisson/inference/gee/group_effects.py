"""Group effects that the counts determine only roughly, and draws of their errors.

A fit that takes the predicted effects as known goes wrong when a level has few rows, or rows that
are much alike, because the predictions have taken up some of the counts' own noise. So both the
estimating equation and the pairwise objective are averaged over the distribution of the effects
given the counts, as in the EM algorithm. In the working linear model that distribution is normal,
with covariance (Zᵀ W Z + S)⁻¹, where Z holds the levels' indicators, W the working weights and S
the effects' prior precisions. The average is taken over fixed draws. docs/methods.md derives it.
"""

import numpy as np
from scipy import linalg, sparse
from scipy.special import logsumexp

from jaxpoisson.inference.gee.working_model import WorkingModel

DRAWS = 32  # the number of draws, whose second half come from the negatives of the first's deviates
_MOST_ERROR = 1.5  # the limit on the sd of a log rate's error, beyond which it is far from normal
_HALF_WEIGHT_ROWS = 10  # the size of a level that keeps half of its effect in the correlations
_ROUNDING = 1e-13  # this share of a precision matrix's diagonal is added, to offset rounding
_RIDGE = 1e-8  # added to Zᵀ Z, which is singular for nested and crossed groups


class GroupEffects:
    """The random intercepts of all of a formula's group terms, with one effect for each level.

    The levels are sorted by the rows that they hold, so that the draws depend neither on the
    levels' labels nor on the order of the terms.

    Args:
        indicators: Z, which is 1 where a site is in a level, with shape (sites, levels).
        block: The number of each level's term among the penalised terms.
        to_effects: The matrix, of shape (levels, coefficients), that turns the estimates of the
            rate's coefficients into the effects.
        from_effects: How those estimates change with each effect while the other coefficients are
            held, with shape (coefficients, levels).
    """

    def __init__(
        self,
        indicators: np.ndarray,
        block: np.ndarray,
        to_effects: np.ndarray,
        from_effects: np.ndarray,
    ) -> None:
        order = np.lexsort([np.arange(len(indicators)) @ indicators, indicators.argmax(axis=0)])
        self._indicators, self._block = sparse.csr_array(indicators[:, order]), block[order]
        self._to_effects, self._from_effects = to_effects[order], from_effects[:, order]
        self._deviates = _balanced_deviates(len(order))

    def draw_errors(
        self, working: WorkingModel, estimates: np.ndarray, sd: np.ndarray, power: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw the errors of the predicted group effects, given the counts.

        They start as normal, with covariance (Zᵀ W Z + S)⁻¹, and are corrected to second order a
        level at a time, as docs/methods.md derives. Let u be the level's effect, c its variance
        given the others, s its prior variance, and let its counts' standard deviations grow as
        their means to the power κ. Its skewness is then
        γ = (4κ − 3) (1 − c / s) √c, and its variance is c (1 + γ² / 2) / (1 + (2κ − 1) u c / s).
        A level with only zeros and a wide prior has a one-sided distribution, which no such
        expansion describes, so the corrections and the spread of the draws are limited.

        Args:
            working: The linear model at `estimates`.
            estimates: All the free parameters.
            sd: The standard deviation of each penalised term.
            power: κ at each site.

        Returns:
            The error of each log rate, with shape (DRAWS, sites). And for each penalised term, the
            sum over its levels of the variance that the correction adds, divided by s.
        """
        prior, weights = sd[self._block] ** -2.0, working.weights**2
        precision = self._from_effects.T @ working.information @ self._from_effects
        precision += np.diag(prior + _ROUNDING * precision.diagonal())
        draws = linalg.solve_triangular(linalg.cholesky(precision), self._deviates).T

        variance, marginal_sd = 1 / precision.diagonal(), draws.std(axis=0)
        by_level = np.maximum(weights @ self._indicators, np.finfo(float).tiny)
        power = (weights * power) @ self._indicators / by_level
        skewness = np.clip((4 * power - 3) * (1 - variance * prior) * np.sqrt(variance), -1, 1)
        curvature = 1 + (2 * power - 1) * self._effects(estimates) * variance * prior
        added = variance * ((1 + skewness**2 / 2) / np.clip(curvature, 0.5, 2) - 1)
        # Give the draws that skewness, by the Cornish–Fisher expansion, and then that variance.
        draws = draws + skewness * np.sqrt(variance) * ((draws / marginal_sd) ** 2 - 1) / 6
        draws *= np.sqrt(np.maximum(marginal_sd**2 + added, marginal_sd**2 / 2)) / draws.std(axis=0)

        errors = draws @ self._indicators.T
        errors /= np.maximum(errors.std(axis=0) / _MOST_ERROR, 1)
        return errors, np.bincount(self._block, added * prior, len(sd))

    def for_correlations(self, estimates: np.ndarray) -> np.ndarray:
        """Return `estimates` with the group effects shrunk, for computing the counts' correlations.

        Weights that depend on a row's own count bias an estimating equation. So the predicted
        effect of a level of m rows is multiplied by m² / (m² + 100). The other parameters are
        unchanged.
        """
        squares = self._indicators.sum(axis=0) ** 2
        left_out = self._effects(estimates) / (1 + squares / _HALF_WEIGHT_ROWS**2)
        return self._added(estimates, -left_out)

    def for_mean_rates(
        self, estimates: np.ndarray, errors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Move each group effect u from E(u) to log E(exp(u)), both given the counts.

        The rates at the moved estimates are then the mean rates, which is what predictions need.
        With several group terms, the shifts of the effects fit those of the log rates by least
        squares.

        Args:
            estimates: All the free parameters.
            errors: Draws of the error of each log rate, with shape (draws, sites).

        Returns:
            The moved estimates, and the same draws as errors about the moved log rates.
        """
        excess = logsumexp(errors, axis=0) - np.log(len(errors))
        overlap = (self._indicators.T @ self._indicators).toarray()
        shifts = np.linalg.solve(
            overlap + _RIDGE * np.eye(len(overlap)), self._indicators.T @ excess
        )
        return self._added(estimates, shifts), errors - self._indicators @ shifts

    def _effects(self, estimates: np.ndarray) -> np.ndarray:
        """Return the effect of each level on the log rate, from the vector of all the estimates."""
        return self._to_effects @ estimates[: len(self._from_effects)]

    def _added(self, estimates: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """Return the estimates after each level's effect is raised by its entry in `effects`."""
        change = self._from_effects @ effects
        return estimates + np.pad(change, (0, len(estimates) - len(change)))


def _balanced_deviates(levels: int) -> np.ndarray:
    """Return fixed antithetic stand-ins for standard normal deviates, with shape (levels, DRAWS).

    Each row has exactly mean 0 and variance 1, and its second half is the negative of its first.
    The rows are as nearly uncorrelated as their number allows: exactly so for up to DRAWS / 2
    levels.
    """
    normal = np.random.default_rng(0).standard_normal((levels, DRAWS // 2))
    left, _, right = np.linalg.svd(normal, full_matrices=False)
    deviates = np.hstack([left @ right, -left @ right])
    return deviates / deviates.std(axis=1, keepdims=True)
