"""What the coefficients' errors owe to a dependence that was estimated from the same counts.

The fitted mean absorbs part of the field, so the dependence comes out too weak and the errors too
small. And the errors are themselves uncertain, which Satterthwaite's degrees of freedom express.
Both need only rough derivatives of the coefficients' covariance in the field's parameters. Those
come from a sample of the sites, with the correlations of counts at one typical rate.
"""

from typing import Any

import numpy as np
from scipy.spatial.distance import squareform

from jaxpoisson.arrays import block_diagonal
from jaxpoisson.fields.covariance_tiles import covariance_curve
from jaxpoisson.fields.parts import at_sites, margin_moments
from jaxpoisson.geometry.pairs import Pairs
from jaxpoisson.geometry.sites import Lag
from jaxpoisson.inference.objective.problem import Model
from jaxpoisson.inference.uncertainty.curvature import on_bound
from jaxpoisson.inference.uncertainty.information import determined_axes
from jaxpoisson.kernels.evaluation import correlations

_SITES, _PAIRS = 250, 512  # whose lags fill one call of the kernel
_STEP = 0.02  # of a difference, in a parameter's units
_MOST_RATE = 10.0  # beyond which the correlations hardly change, and can be costly
_MOST_INFLATION = 3.0  # of a variance: the correction is of first order
_LEAST_DEGREES = 2.0
_KERNEL = np.concatenate([np.linspace(-1, 0, 8, endpoint=False), 1 - np.linspace(1, 0, 40) ** 2])


class SmallSample:
    """The sensitivity of a fit's errors to its dependence.

    Args:
        model, pairs, estimates: The fit.
        covariance: That of the pairwise estimates.
    """

    def __init__(
        self, model: Model, pairs: Pairs, estimates: np.ndarray, covariance: np.ndarray
    ) -> None:
        self._model, self._sites, n = model, pairs.sites, len(pairs.sites)
        rng = np.random.default_rng(0)
        sample = np.sort(rng.choice(n, min(n, _SITES), replace=False))
        some = rng.choice(len(pairs), min(len(pairs), _PAIRS), replace=False)
        self._used = np.concatenate([sample, pairs.i[some], pairs.j[some]])
        # The sample's pairs, and then the fit's, as places among the sites used.
        rows, columns = np.triu_indices(len(sample), 1)
        first, second = np.arange(len(sample), len(self._used)).reshape(2, -1)
        self._i, self._j = np.append(rows, first), np.append(columns, second)

        k = model.n_coefficients
        self._varied = [m for m in range(k, len(estimates)) if covariance[m, m] > 0]
        self._spread = covariance[np.ix_(self._varied, self._varied)]
        noise, correlation = self._dependence(estimates)
        # For each parameter, the derivatives of the standardised counts' variances and covariances.
        by_variance, by_covariance = np.zeros((len(self._varied), len(noise))), []
        for row, m in zip(by_variance, self._varied, strict=True):
            domain, step = model.domains[m], _STEP * model.domains[m].unit(estimates[m])
            step = step if estimates[m] + step < domain.upper else -step
            moved, changed = self._dependence(estimates + step * np.eye(len(estimates))[m])
            ratio = moved / noise
            row[:] = (ratio**2 - 1) / step
            by_covariance.append((changed * ratio[self._i] * ratio[self._j] - correlation) / step)
        slopes = by_variance, np.reshape(by_covariance, (len(self._varied), len(self._i)))

        designs = [predictor.by_site(n)[0][:, self._used] for predictor in model.predictors]
        designs[0] = designs[0] / noise
        self._axes, self._information, self._slopes = self._sensitivity(
            designs, len(sample), correlation, *slopes
        )
        free = [not on_bound(model.domains[m], estimates[m]) for m in self._varied]
        absorbed = designs[0].T @ covariance[: len(designs[0]), : len(designs[0])]
        weights = np.ones(len(some)) if pairs.weights is None else pairs.weights[some]
        self._bias = np.zeros(len(free))
        self._bias[free] = self._shortfall(
            absorbed, designs[0].T, weights, correlation, *(x[free] for x in slopes)
        )

    def correction(self, size: int) -> np.ndarray:
        """What stretches the errors of `size` estimates, to undo the bias of the dependence."""
        values, vectors = np.linalg.eigh(np.tensordot(self._bias, self._slopes, 1))
        stretch = np.expm1(np.clip(values, 0, np.log(_MOST_INFLATION)) / 2)
        modes, change = self._axes @ vectors, np.eye(size)
        change[: len(modes), : len(modes)] += (modes * stretch) @ modes.T @ self._information
        return change

    def degrees_of_freedom(self, rows: np.ndarray) -> np.ndarray:
        """Those of the linear combinations `rows` of the coefficients."""
        white = rows @ self._axes
        white /= np.maximum(np.linalg.norm(white, axis=1, keepdims=True), 1e-300)
        slopes = np.einsum("ra,mab,rb->rm", white, self._slopes, white, optimize=True)
        variance = ((slopes @ self._spread) * slopes).sum(axis=1)  # of the log of each variance
        return np.maximum(2 / np.maximum(variance, 1e-12), _LEAST_DEGREES)

    def _dependence(self, estimates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The counts' coefficients of variation at the sites used, and their correlations."""
        field, rate = self._model.at_sites(estimates, len(self._sites))
        field, rate = at_sites(field, self._used), np.maximum(rate[self._used], 1e-12)
        mean, variance = np.maximum(margin_moments(field, rate), 1e-100)
        typical = at_sites(field, np.argsort(mean)[len(mean) // 2])
        level = min(rate.mean(), _MOST_RATE)
        curve = covariance_curve(typical, level, _KERNEL) / margin_moments(typical, level)[1]
        ends = (self._sites.select(self._used[x]) for x in (self._i, self._j))
        return variance**0.5 / mean, np.interp(
            correlations(field.kernel, Lag(*ends)), _KERNEL, curve
        )

    def _sensitivity(
        self, designs: list[np.ndarray], size: int, correlation: np.ndarray,
        by_variance: np.ndarray, by_covariance: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
        """Axes that whiten the sample's information, that matrix, and its inverse's derivatives."""

        def matrix(diagonal: Any, pairs: np.ndarray) -> np.ndarray:
            return squareform(pairs[: size * (size - 1) // 2]) + np.diag(diagonal[:size])

        design = np.vstack(designs)[:, :size]
        # The tabulated correlations need not be quite positive definite.
        weights = np.linalg.solve(matrix(np.full(size, 1.02), correlation), design.T)
        own = block_diagonal(*(np.ones((len(x),) * 2) for x in designs))
        information = own * (design @ weights)
        axes = determined_axes(information)
        slopes = [
            axes.T @ (own * (weights.T @ matrix(*change) @ weights)) @ axes
            for change in zip(by_variance, by_covariance, strict=True)
        ]
        return axes, information, np.reshape(slopes, (len(slopes), *axes.shape))

    def _shortfall(
        self, absorbed: np.ndarray, design: np.ndarray, weights: np.ndarray,
        correlation: np.ndarray, by_variance: np.ndarray, by_covariance: np.ndarray,
    ) -> np.ndarray:  # fmt: skip
        """The change of the parameters that gives back the covariance that the fitted mean took.

        A pair informs through the log variances of its sum and of its difference.
        """
        own = slice(-len(weights), None)
        i, j, losses, slopes = self._i[own], self._j[own], [], []
        for sign in (1, -1):
            scale = np.sqrt(weights) / (2 * (1.02 + sign * correlation[own]))
            lost = (absorbed[i] + sign * absorbed[j]) * (design[i] + sign * design[j])
            losses.append(scale * lost.sum(axis=1))
            change = by_variance[:, i] + by_variance[:, j] + 2 * sign * by_covariance[:, own]
            slopes.append(scale * change)
        return np.linalg.lstsq(np.hstack(slopes).T, np.concatenate(losses))[0]
