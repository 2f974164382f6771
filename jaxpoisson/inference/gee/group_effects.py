"""Group effects that the counts determine only roughly, and draws of their errors.

A fit that takes the predicted effects as known goes wrong when a level has few rows, or rows that
are much alike, because the predictions have taken up some of the counts' own noise. So both the
estimating equation and the pairwise objective are averaged over the distribution of the effects
given the counts, as in the EM algorithm. In the working linear model that distribution is normal,
with covariance (Zᵀ W Z + S)⁻¹, where Z holds the levels' indicators, W the working weights and S
the effects' prior precisions. The average is taken over fixed draws. docs/smooths.md has more.
"""

import numpy as np
from scipy import linalg, sparse
from scipy.special import logsumexp

from jaxpoisson.inference.gee.working_model import WorkingModel

DRAWS = 32  # the second half are the negatives of the first
_MOST_ERROR = 1.5  # the standard deviation of a log rate beyond which its error is far from normal
_HALF_WEIGHT_ROWS = 10  # the size of a level that keeps half of its effect in the correlations
_ROUNDING = 1e-13  # of a precision, relative to its diagonal
_RIDGE = 1e-8  # nested and crossed groups have indicators that are linearly dependent


class GroupEffects:
    """The levels of all of a formula's group terms.

    The levels are sorted by the rows that they hold, so that the draws depend neither on the
    levels' labels nor on the order of the terms.

    Args:
        indicators: Z, with shape (sites, levels).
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
        """Draw the errors of the effects, given the counts.

        The normal distribution is corrected to second order, a level at a time. Let u be the
        level's effect, c its variance given the others, s its prior variance, and let its counts'
        standard deviations grow as their means to the power κ. Its skewness is then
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

        variance, spread = 1 / precision.diagonal(), draws.std(axis=0)
        by_level = np.maximum(weights @ self._indicators, np.finfo(float).tiny)
        power = (weights * power) @ self._indicators / by_level
        skewness = np.clip((4 * power - 3) * (1 - variance * prior) * np.sqrt(variance), -1, 1)
        curvature = 1 + (2 * power - 1) * self._effects(estimates) * variance * prior
        added = variance * ((1 + skewness**2 / 2) / np.clip(curvature, 0.5, 2) - 1)
        draws = draws + skewness * np.sqrt(variance) * ((draws / spread) ** 2 - 1) / 6
        draws *= np.sqrt(np.maximum(spread**2 + added, spread**2 / 2)) / draws.std(axis=0)

        errors = draws @ self._indicators.T
        errors /= np.maximum(errors.std(axis=0) / _MOST_ERROR, 1)
        return errors, np.bincount(self._block, added * prior, len(sd))

    def for_correlations(self, estimates: np.ndarray) -> np.ndarray:
        """The estimates at which to work out the counts' correlations.

        Weights that depend on a row's own count bias an estimating equation. So a level of m rows
        enters the correlations with the share m² / (m² + 100) of its predicted effect.
        """
        squares = self._indicators.sum(axis=0) ** 2
        left_out = self._effects(estimates) / (1 + squares / _HALF_WEIGHT_ROWS**2)
        return self._added(estimates, -left_out)

    def for_mean_rates(
        self, estimates: np.ndarray, errors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Move each effect from the mean of u to the log of the mean of exp(u), given the counts.

        The rates at the moved estimates are then the mean rates, which is what predictions need.
        The draws of the errors are returned too, measured from the moved estimates.
        """
        excess = logsumexp(errors, axis=0) - np.log(len(errors))
        overlap = (self._indicators.T @ self._indicators).toarray()
        shifts = np.linalg.solve(
            overlap + _RIDGE * np.eye(len(overlap)), self._indicators.T @ excess
        )
        return self._added(estimates, shifts), errors - self._indicators @ shifts

    def _effects(self, estimates: np.ndarray) -> np.ndarray:
        return self._to_effects @ estimates[: len(self._from_effects)]

    def _added(self, estimates: np.ndarray, effects: np.ndarray) -> np.ndarray:
        change = self._from_effects @ effects
        return estimates + np.pad(change, (0, len(estimates) - len(change)))


def _balanced_deviates(levels: int) -> np.ndarray:
    """Fixed normal deviates, with shape (levels, DRAWS), whose rows have mean 0 and variance 1.

    The rows are also as nearly uncorrelated as their number allows.
    """
    normal = np.random.default_rng(0).standard_normal((levels, DRAWS // 2))
    left, _, right = np.linalg.svd(normal, full_matrices=False)
    deviates = np.hstack([left @ right, -left @ right])
    return deviates / deviates.std(axis=1, keepdims=True)
