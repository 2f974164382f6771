"""Group effects that the counts determine only roughly, and draws of their errors.

A fit that takes the predicted effects as known goes wrong when a level has few rows, or rows that
are much alike, because the predictions have taken up some of the counts' own noise. So both the
estimating equation and the pairwise objective are averaged over the distribution of the effects
given the counts, as in the EM algorithm. In the working linear model that distribution is normal,
with covariance (Zᵀ W Z + S)⁻¹, where Z holds the effects' columns, W the working weights and S
the effects' prior precisions. The average is taken over fixed draws. docs/gee.md derives it.
"""

import numpy as np
from scipy import linalg, sparse
from scipy.special import logsumexp

from jaxpoisson.inference.penalties.priors import Prior, PriorForm
from jaxpoisson.survey.fitting.gee.working_model import WorkingModel
from jaxpoisson.survey.fitting.setup import FitSetup

DRAWS = 32  # the number of draws, whose second half come from the negatives of the first's deviates
_MOST_ERROR = 1.5  # the limit on the sd of a log rate's error, beyond which it is far from normal
_HALF_WEIGHT_ROWS = 10  # the size of a level that keeps half of its effect in the correlations
_ROUNDING = 1e-13  # this share of a precision matrix's diagonal is added, to offset rounding
_RIDGE = 1e-8  # added to Zᵀ Z, which is singular for nested and crossed groups


class GroupEffects:
    """The random intercepts and slopes of all of the log rate's group terms.

    The effects are sorted by the rows that they hold, so that the draws depend neither on the
    levels' labels nor on the order of the terms.

    Args:
        columns: Z, which is 0 where a site is not in an effect's level, with shape
            (sites, effects). Elsewhere it is 1 for an intercept, and the covariate for a slope.
        form: The form of the prior of all the penalised coefficients.
        positions: The position of each effect among those coefficients.
        to_effects: The matrix, of shape (effects, coefficients), that turns the estimates of the
            rate's coefficients into the effects.
        from_effects: How those estimates change with each effect while the other coefficients are
            held, with shape (coefficients, effects).
    """

    def __init__(
        self,
        columns: np.ndarray,
        form: PriorForm,
        positions: np.ndarray,
        to_effects: np.ndarray,
        from_effects: np.ndarray,
    ) -> None:
        inside = columns != 0
        order = np.lexsort([np.arange(len(inside)) @ columns, inside.argmax(axis=0)])
        self._columns, self._positions = sparse.csr_array(columns[:, order]), positions[order]
        self._form, self._n_rows = form, inside.sum(axis=0)[order]
        self._is_intercept = (columns == inside).all(axis=0)[order]
        self._to_effects, self._from_effects = to_effects[order], from_effects[:, order]
        self._deviates = _balanced_deviates(len(order))

    @staticmethod
    def of(setup: FitSetup) -> "GroupEffects | None":
        """Return the random effects among the rate's penalised terms, or None if it has none."""
        parameters = setup.parameters
        blocks = [block for block in parameters.blocks if not block.prefix]
        is_effect = np.array([x.group is not None for x in blocks for _ in x.penalised])
        if not is_effect.any():
            return None
        k, positions = len(parameters.model.predictors[0].basis), np.flatnonzero(is_effect)
        from_end, to_named = (
            positions - len(is_effect),
            parameters.to_named[:k, :k],
        )  # they come last
        return GroupEffects(
            setup.arrays.matrices[""][:, from_end],
            PriorForm.joined([block.form for block in blocks]),
            positions,
            to_named[from_end],
            np.linalg.inv(to_named)[:, from_end],
        )

    def draw_errors(
        self, working: WorkingModel, estimates: np.ndarray, prior: Prior, power: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw the errors of the predicted group effects, given the counts.

        They start as normal, with covariance (Zᵀ W Z + S)⁻¹, and are corrected to second order a
        level at a time, as docs/gee.md derives. Let u be the level's effect, c its variance
        given the others, s its prior variance, and let its counts' standard deviations grow as
        their means to the power κ. Its skewness is then
        γ = (4κ − 3) (1 − c / s) √c, and its variance is c (1 + γ² / 2) / (1 + (2κ − 1) u c / s).
        A level with only zeros and a wide prior has a one-sided distribution, which no such
        expansion describes, so the corrections and the spread of the draws are limited. The
        effects of a term with a slope are not corrected.

        Args:
            working: The linear model at `estimates`.
            estimates: All the free parameters.
            prior: The parameters of the penalised terms' distribution.
            power: κ at each site.

        Returns:
            The error of each log rate, with shape (DRAWS, sites). And for each of `prior.sd`, the
            sum over its levels of the variance that the correction adds, divided by s.
        """
        form, weights = self._form, working.weights**2
        root = form.whitened(prior, np.eye(len(form.weights))[:, self._positions])[self._positions]
        precision = self._from_effects.T @ working.information @ self._from_effects
        precision += root.T @ root + np.diag(_ROUNDING * precision.diagonal())
        draws = linalg.solve_triangular(linalg.cholesky(precision), self._deviates).T

        is_plain = self._is_intercept & ~np.isin(self._positions, form.couplings[:2])
        variance, marginal_sd = 1 / precision.diagonal(), draws.std(axis=0)
        from_prior = variance * root.diagonal() ** 2  # c / s
        by_level = np.maximum(weights @ abs(self._columns), np.finfo(float).tiny)
        power = (weights * power) @ abs(self._columns) / by_level
        skewness = is_plain * np.clip((4 * power - 3) * (1 - from_prior) * variance**0.5, -1, 1)
        curvature = 1 + is_plain * (2 * power - 1) * self._effects(estimates) * from_prior
        gain = (1 + skewness**2 / 2) / np.clip(curvature, 0.5, 2) - 1
        added = variance * gain
        # Give the draws that skewness, by the Cornish–Fisher expansion, and then that variance.
        draws = draws + skewness * np.sqrt(variance) * ((draws / marginal_sd) ** 2 - 1) / 6
        draws *= np.sqrt(np.maximum(marginal_sd**2 + added, marginal_sd**2 / 2)) / draws.std(axis=0)

        errors = draws @ self._columns.T
        errors /= np.maximum(errors.std(axis=0) / _MOST_ERROR, 1)
        return errors, (gain * from_prior) @ form.weights[self._positions]

    def for_correlations(self, estimates: np.ndarray) -> np.ndarray:
        """Return `estimates` with the group effects shrunk, for computing the counts' correlations.

        Weights that depend on a row's own count bias an estimating equation. So the predicted
        effect of a level of m rows is multiplied by m² / (m² + 100). The other parameters are
        unchanged.
        """
        left_out = self._effects(estimates) / (1 + (self._n_rows / _HALF_WEIGHT_ROWS) ** 2)
        return self._added(estimates, -left_out)

    def for_mean_rates(
        self, estimates: np.ndarray, errors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Move each random intercept u from E(u) to log E(exp(u)), both given the counts.

        The rates at the moved estimates are then the mean rates, which is what predictions need.
        With several group terms or with slopes, the shifts of the intercepts fit those of the log
        rates by least squares.

        Args:
            estimates: All the free parameters.
            errors: Draws of the error of each log rate, with shape (draws, sites).

        Returns:
            The moved estimates, and the same draws as errors about the moved log rates.
        """
        excess = logsumexp(errors, axis=0) - np.log(len(errors))
        indicators = self._columns * self._is_intercept
        overlap = (indicators.T @ indicators).toarray()
        shifts = np.linalg.solve(overlap + _RIDGE * np.eye(len(overlap)), indicators.T @ excess)
        return self._added(estimates, shifts), errors - indicators @ shifts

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
