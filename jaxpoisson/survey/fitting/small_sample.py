"""The allowance for an estimated dependence, in a pairwise or an exact fit.

It needs only rough derivatives of the coefficients' covariance in the field's parameters θ. Those
come from a sample of the sites, with the correlations of counts at one typical rate.
`inference/uncertainty/dependence.py` derives them, and defines X and Σ.

The bias of θ̂ arises because the residuals have the covariance Σ − X Cov(β̂) Xᵀ, and not Σ. The
pairs see only residuals, so they choose a θ that matches the smaller matrix. The sum and the
difference of a pair's two standardised counts are uncorrelated, with the variances
v± = 2 (1 ± Σᵢⱼ). If they were normal, the pair would inform on θ through log v₊ and log v₋ alone,
and equally through each. So the change of θ that undoes the bias is, to first order, that of a
regression of the relative losses in v± on the derivatives of log v±.
"""

import numpy as np
from scipy.spatial.distance import squareform

from jaxpoisson.arrays import block_diagonal
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.correlation_table import correlations_at_rate
from jaxpoisson.fields.parts import at_sites, moments_with_slope
from jaxpoisson.geometry.pairs import Pairs
from jaxpoisson.geometry.sites import Lag
from jaxpoisson.inference.objective.problem import Model
from jaxpoisson.inference.uncertainty.curvature import on_bound
from jaxpoisson.inference.uncertainty.dependence import EstimatedDependence
from jaxpoisson.inference.uncertainty.information import identified_axes
from jaxpoisson.kernels.evaluation import correlations

# The sizes of the two samples, whose lags together fill one call of the kernel.
_SITES = 250  # the most sites from which the coefficients' covariance is worked out
_PAIRS = 512  # the most of the fit's pairs from which the bias is worked out
_STEP = 0.02  # the step of a finite difference in a parameter, as a share of its `Domain.unit`
_MOST_RATE = 10.0  # above this rate the counts' correlations hardly change, and can be costly
_DIAGONAL = 1.02  # used for 1 in a correlation matrix, which interpolation can leave indefinite
# The values of the kernel at which the counts' correlation is tabulated. They are densest near 1.
_KERNEL = np.concatenate([np.linspace(-1, 0, 8, endpoint=False), 1 - np.linspace(1, 0, 40) ** 2])


def typical_correlations(
    field: CountField, rate: np.ndarray, mean: np.ndarray, kernel: np.ndarray
) -> np.ndarray:
    """Return the correlation of two typical counts of a survey, for each value in `kernel`.

    Both counts have the survey's mean rate, or 10 if that is less. An attribute of the field that
    varies by site, such as the probit of an excess zero, is that of the site with the median mean.

    Args:
        field: The field at the survey's sites.
        rate: The rate at each site.
        mean: The mean count at each site.
        kernel: A vector of the kernel's correlations, before the nugget is applied.
    """
    typical, level = at_sites(field, np.argsort(mean)[len(mean) // 2]), min(rate.mean(), _MOST_RATE)
    return correlations_at_rate(typical, level, kernel)


class SmallSample(EstimatedDependence):
    """The bias correction of the coefficients' standard errors, and their degrees of freedom.

    Both rest on the covariance of generalised least squares, C = (Xᵀ Σ⁻¹ X)⁻¹ = A Aᵀ, and on its
    derivatives A Mₘ Aᵀ in each parameter θₘ of the field. Here X is the design with each row
    divided by its count's coefficient of variation, and Σ is the covariance of the standardised
    counts.

    Args:
        model: The fitted model, with any penalised coefficients held fixed.
        pairs: The pairs of the fit, which also hold its sites.
        estimates: The pairwise estimates: the coefficients, and then the field's parameters.
        covariance: The covariance matrix of those estimates.
    """

    def __init__(
        self, model: Model, pairs: Pairs, estimates: np.ndarray, covariance: np.ndarray
    ) -> None:
        self._model, self._sites, n = model, pairs.sites, len(pairs.sites)
        rng = np.random.default_rng(0)
        sample = np.sort(rng.choice(n, min(n, _SITES), replace=False))
        some = rng.choice(len(pairs), min(len(pairs), _PAIRS), replace=False)
        self._used = np.concatenate([sample, pairs.i[some], pairs.j[some]])
        # All pairs of the sampled sites, and then the sampled pairs, as indices into `_used`.
        rows, columns = np.triu_indices(len(sample), 1)
        first, second = np.arange(len(sample), len(self._used)).reshape(2, -1)
        self._i, self._j = np.append(rows, first), np.append(columns, second)

        k = model.n_coefficients
        self.varied = [m for m in range(k, len(estimates)) if covariance[m, m] > 0]
        self.field_covariance = covariance[np.ix_(self.varied, self.varied)]
        variation, correlation = self._dependence(estimates)
        # For each parameter, the derivatives of the standardised counts' variances and covariances.
        by_variance, by_covariance = np.zeros((len(self.varied), len(variation))), []
        for row, m in zip(by_variance, self.varied, strict=True):
            domain, step = model.domains[m], _STEP * model.domains[m].unit(estimates[m])
            step = step if estimates[m] + step < domain.upper else -step
            moved, changed = self._dependence(estimates + step * np.eye(len(estimates))[m])
            ratio = moved / variation
            row[:] = (ratio**2 - 1) / step
            by_covariance.append((changed * ratio[self._i] * ratio[self._j] - correlation) / step)
        slopes = by_variance, np.reshape(by_covariance, (len(self.varied), len(self._i)))

        designs = [predictor.by_site(n)[0][:, self._used] for predictor in model.predictors]
        designs[0] = designs[0] / variation
        self.axes, self.information, self.slopes = self._covariance_derivatives(
            designs, len(sample), correlation, *slopes
        )
        free = [not on_bound(model.domains[m], estimates[m]) for m in self.varied]
        times_covariance = designs[0].T @ covariance[: len(designs[0]), : len(designs[0])]
        weights = np.ones(len(some)) if pairs.weights is None else pairs.weights[some]
        self.shift = np.zeros(len(free))
        self.shift[free] = self._bias_correction(
            times_covariance, designs[0].T, weights, correlation, *(x[free] for x in slopes)
        )

    def _dependence(self, estimates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the counts' coefficients of variation, and their correlations, at `estimates`.

        The first array has sd / mean for each sampled site, or more exactly the sd over the slope
        of the mean in the log rate. The second has a correlation for each pair of `_i` and `_j`,
        which is interpolated from that of two counts at a typical rate.
        """
        field, rate = self._model.at_sites(estimates, len(self._sites))
        field, rate = at_sites(field, self._used), np.maximum(rate[self._used], 1e-12)
        mean, variance, slope = np.maximum(moments_with_slope(field, rate), 1e-100)
        curve = typical_correlations(field, rate, mean, _KERNEL)
        ends = (self._sites.select(self._used[x]) for x in (self._i, self._j))
        return variance**0.5 / slope, np.interp(
            correlations(field.kernel, Lag(*ends)), _KERNEL, curve
        )

    def _covariance_derivatives(
        self,
        designs: list[np.ndarray],
        size: int,
        correlation: np.ndarray,
        by_variance: np.ndarray,
        by_covariance: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Differentiate the coefficients' covariance C = (Xᵀ Σ⁻¹ X)⁻¹ in the field's parameters.

        The coefficients of different predictors, such as the rate and the excess zeros, are taken
        as uncorrelated.

        Args:
            designs: Each predictor's part of Xᵀ, with shape (its coefficients, sites used).
            size: The number of sampled sites, which come first among those used. Only they enter.
            correlation: The entry of Σ for each pair. The sampled sites' pairs come first.
            by_variance: The derivatives of Σ's diagonal, with shape (parameters, sites used).
            by_covariance: The derivatives of its other entries, with shape (parameters, pairs).

        Returns:
            A matrix A with A Aᵀ = C; the information Xᵀ Σ⁻¹ X; and the whitened derivatives
            Mₘ = Aᵀ Xᵀ Σ⁻¹ (∂Σ/∂θₘ) Σ⁻¹ X A, with shape (parameters, coefficients, coefficients).
        """

        def matrix(diagonal: np.ndarray, pairs: np.ndarray) -> np.ndarray:
            return squareform(pairs[: size * (size - 1) // 2]) + np.diag(diagonal[:size])

        design = np.vstack(designs)[:, :size]
        weights = np.linalg.solve(matrix(np.full(size, _DIAGONAL), correlation), design.T)
        same_predictor = block_diagonal(*(np.ones((len(x),) * 2) for x in designs))
        information = same_predictor * (design @ weights)
        axes = identified_axes(information)
        slopes = [
            axes.T @ (same_predictor * (weights.T @ matrix(*change) @ weights)) @ axes
            for change in zip(by_variance, by_covariance, strict=True)
        ]
        return axes, information, np.reshape(slopes, (len(slopes), *axes.shape))

    def _bias_correction(
        self,
        times_covariance: np.ndarray,
        design: np.ndarray,
        weights: np.ndarray,
        correlation: np.ndarray,
        by_variance: np.ndarray,
        by_covariance: np.ndarray,
    ) -> np.ndarray:
        """Return the change δ of the field's parameters that undoes the bias from fitting the mean.

        Fitting the mean lowers the variance of the sum, and of the difference, of a pair's
        standardised residuals by (xᵢ ± xⱼ)ᵀ Cov(β̂) (xᵢ ± xⱼ). δ restores those losses by weighted
        least squares over the sampled pairs, with each loss relative to its variance 2 (1 ± Σᵢⱼ).

        Args:
            times_covariance: X Cov(β̂), with shape (sites used, coefficients of the rate).
            design: X, whose rows are the xᵢ, with the same shape.
            weights: The weight in the fit of each sampled pair.
            correlation: The entry of Σ for each pair. The sampled pairs of the fit come last.
            by_variance: The derivatives of Σ's diagonal, with shape (parameters, sites used).
            by_covariance: The derivatives of its other entries, with shape (parameters, pairs).
        """
        own = slice(-len(weights), None)
        i, j, losses, slopes = self._i[own], self._j[own], [], []
        for sign in (1, -1):
            scale = np.sqrt(weights) / (2 * (_DIAGONAL + sign * correlation[own]))
            lost = (times_covariance[i] + sign * times_covariance[j]) * (
                design[i] + sign * design[j]
            )
            losses.append(scale * lost.sum(axis=1))
            change = by_variance[:, i] + by_variance[:, j] + 2 * sign * by_covariance[:, own]
            slopes.append(scale * change)
        return np.linalg.lstsq(np.hstack(slopes).T, np.concatenate(losses))[0]
