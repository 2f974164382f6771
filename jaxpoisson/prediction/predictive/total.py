"""The predicted sum of the counts over a group of cells, and its mean squared error.

Cell c stands for u_c plots, each with a count of its own. To find the covariances, each count is
taken as linear in the Gaussian fields, with the slope s_c. For one field Z, the posterior mean at
the cell is Σⱼ w_cj (Zⱼ + εⱼ), with kriging weights w and the pseudo-observations' noise ε. So the
linear part of a total's error is

    Σ_c u_c s_c Z̄_c − Σⱼ aⱼ Zⱼ − Σⱼ aⱼ εⱼ,     with aⱼ = Σ_c u_c s_c w_cj,

where Z̄_c is the field's average over the cell. The mean squared error is the variance of this,
summed over the fields, plus the part of each plot's variance that the linear terms leave out.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial import cKDTree

from jaxpoisson.arrays import HostOrDevice, PyTree, is_traced, namespace, take
from jaxpoisson.fields.count_map import LatentRepresentation
from jaxpoisson.fields.latent_sites import CHUNK, LatentSites
from jaxpoisson.memory import require_memory
from jaxpoisson.prediction.predictive.cells import Cells
from jaxpoisson.prediction.predictive.forecast import distribution
from jaxpoisson.prediction.predictive.moments import LatentMoments
from jaxpoisson.prediction.predictive.posterior import Posterior
from jaxpoisson.prediction.predictive.weighted_sums import Terms, variance_of_sum
from jaxpoisson.runtime.chunks import in_chunks, in_order
from jaxpoisson.runtime.programs import program
from jaxpoisson.runtime.threads import in_parallel
from jaxpoisson.special.differentiable import forward_partials

_SAMPLED = 2000  # about the most cells in a sample, for all the groups together
_LEAST_SAMPLED = 200  # but each group may have about this many


class PlotPredictions(NamedTuple):
    """The predicted count of one plot in each cell, and its linearisation in the Gaussian fields.

    The first three arrays have shape (fields, cells), and the others (cells,).
    """

    field_mean: PyTree  # the posterior mean of each Gaussian field
    field_variance: PyTree  # its posterior variance at a typical plot of the cell
    by_mean: PyTree  # the derivative of the predicted count in that mean
    mean: PyTree  # the predicted count of that plot
    nonlinear_variance: PyTree  # the part of its variance that the linear terms leave out
    at_centre: PyTree  # the predicted count at the cell's centre
    units: PyTree  # the number of plots whose counts are not known


class Totals:
    """The predicted sum of the counts in each group of cells, with the parameters treated as known.

    A cell is a square of a prediction grid. It holds plots, which are sampling units with one count
    each. The posterior and the weights may be traced.

    Args:
        posterior: The posterior of the Gaussian fields, given the survey.
        latent_sites: The cells' centres, with the map from the fields to one plot's count in each.
        groups: The number of each cell's group, from 0.
        units: The number of plots in each cell, which need not be whole.
        weights: A factor on each cell's counts in its total.
        near: As for `Posterior.at`.

    Attributes:
        mean: The predictive mean of the sum of the counts in each group.
        plots: The prediction of one plot in each cell.
    """

    def __init__(
        self,
        posterior: Posterior,
        latent_sites: LatentSites,
        groups: np.ndarray,
        units: np.ndarray,
        weights: HostOrDevice | None = None,
        near: HostOrDevice | None = None,
    ) -> None:
        self.posterior, self.groups, self._latent_sites = posterior, groups, latent_sites
        self._cells = cells = Cells.of(posterior.kernel, latent_sites, units)
        self._weights = weights = np.ones(len(units)) if weights is None else weights
        size = latent_sites.latent.n_fields, groups.max() + 1, len(posterior.latent_sites.sites)
        request = f"{size[1]:,} totals from {size[2]:,} observations"
        require_memory(16 * np.prod(size), request, "Ask for fewer at a time.")

        # The aⱼ of the module's formula, and the standard deviations of the terms aⱼ εⱼ.
        xp, parts = namespace(weights), []
        a, noise = xp.zeros(np.prod(size)), xp.zeros(np.prod(size))
        each = map if is_traced(weights) else in_parallel
        chunks = posterior.at(latent_sites, weights=True, near=near)
        for chunk, plots in each(lambda x: (x, _linearised(x, cells, units)), chunks):
            rows, kriging = chunk.index, chunk.kriging
            assert kriging is not None
            parts.append((rows, plots))
            slopes = (weights[rows] * plots.units)[None] * plots.by_mean
            first = (np.arange(size[0])[:, None] * size[1] + groups[rows]) * size[2]
            where = first[..., None] + kriging.near[None]
            terms = slopes[..., None] * kriging.weights
            a, noise = _add_at(a, terms, where), _add_at(noise, terms * kriging.noise_sd, where)
        self._observation_weights, self._noise_weights = a.reshape(size), noise.reshape(size)

        self.plots = plots = in_order(parts)[1]
        self.mean = _add_at(xp.zeros(size[1]), weights * units * plots.at_centre, groups)
        nonlinear = weights**2 * plots.units * np.minimum(units, 1) * plots.nonlinear_variance
        self._nonlinear = _add_at(xp.zeros(size[1]), nonlinear, groups)
        self._rows = _rows_by_group(groups)

    def mse(self, factors: Mapping[int, float]) -> PyTree:
        """Return the mean squared error of a weighted sum of the totals, under the model.

        `factors` has the weight of each group that takes part, by its number. The error includes
        the covariances between plots, with the counts linearised in the Gaussian fields.
        """
        groups, weights = np.array(list(factors)), np.array(list(factors.values()), float)
        rows = np.concatenate([self._rows[group] for group in groups])
        by_row = np.repeat(weights, [len(self._rows[group]) for group in groups])
        linear = self._linear_variance(rows, by_row, weights @ self._observation_weights[:, groups])
        noise = ((weights @ self._noise_weights[:, groups]) ** 2).sum()
        return namespace(noise).maximum(weights**2 @ self._nonlinear[groups] + noise + linear, 0)

    def sample(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the numbers of a systematic sample of the cells, and the chance that each had.

        It stands for all the cells in a sum of terms that vary smoothly, such as a gradient. A
        small group is kept whole. In a larger one the chances are in proportion to the predicted
        counts, and the cells are taken along a path that keeps near ones together.
        """
        sizes, points = self.plots.units * self.plots.mean, self._latent_sites.sites.points()
        chance, is_kept = np.ones(len(sizes)), np.ones(len(sizes), bool)
        most = max(_SAMPLED / len(self._rows), _LEAST_SAMPLED)
        for rows in self._rows:
            if len(rows) > most and (total := sizes[rows].sum()) > 0:
                rows = rows[cKDTree(points[rows]).indices]
                chance[rows] = np.minimum(most * sizes[rows] / total, 1)
                is_kept[rows] = np.diff(np.floor(chance[rows].cumsum() + 0.5), prepend=0) > 0
        return np.flatnonzero(is_kept), chance[is_kept]

    def _linear_variance(
        self, rows: np.ndarray, factors: np.ndarray, observation_weights: HostOrDevice
    ) -> PyTree:
        """Return the variance of Σ_c u_c s_c Z̄_c − Σⱼ aⱼ Zⱼ, summed over the Gaussian fields Z.

        This is the linearised error of one predicted sum of counts, apart from the noise of the
        Gaussian data that stand for the observed counts. The cells c are those at `rows`. Each has
        u_c plots (sampling units), the field average Z̄_c, and the slope s_c of its predicted count
        in the field. Zⱼ is the field at observation j, and `observation_weights` holds its weight
        aⱼ in the prediction, with shape (fields, observations). Each u_c is first multiplied by its
        entry of `factors`.
        """
        cells, plots, used = self._cells, self.plots, np.arange(observation_weights.shape[1])
        if not is_traced(observation_weights):
            used = used[np.any(observation_weights, axis=0)]
        latent_sites = self._latent_sites.select(rows).joined(
            self.posterior.latent_sites.select(used)
        )
        own = (factors * (self._weights * plots.units)[rows])[None] * plots.by_mean[:, rows]
        weights = namespace(own).hstack([own, -observation_weights[:, used]])
        ones = np.ones((len(observation_weights), len(used)))
        limits = (np.hstack([x[:, rows], ones]) for x in (cells.variance, cells.with_centre))
        return variance_of_sum(self.posterior.kernel, latent_sites, Terms(weights, *limits))


def _rows_by_group(groups: np.ndarray) -> list[np.ndarray]:
    """Return for each group 0, 1, ... the positions in `groups` that hold its number."""
    return np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])


def _add_at(totals: PyTree, values: PyTree, index: HostOrDevice) -> PyTree:
    """Return the vector `totals` with `values` added at `index`. A NumPy vector is overwritten."""
    if isinstance(totals, jax.Array):
        return totals.at[index].add(values)
    np.add.at(totals, index.ravel(), values.ravel())
    return totals


def _linearised(chunk: LatentMoments, cells: Cells, units: np.ndarray) -> PlotPredictions:
    """Return the predicted counts of a chunk of cells, and their linearisation in the fields.

    The Gaussian fields' posterior variance at a typical plot is that at the cell's centre, but at
    least 1 − `cells.with_centre`, for the variation within the cell.
    """
    xp, units = namespace(chunk.mean), units[chunk.index]
    least = 1 - cells.with_centre[:, chunk.index]
    variance = xp.maximum(chunk.variance, least)
    found = in_chunks(_with_slopes, chunk.latent, list(chunk.mean), list(variance), length=CHUNK)
    (mean, count_variance), slope = found[0], found[1:, 0]
    at_centre = mean.copy()
    if least.any() and len(raised := np.flatnonzero((least > chunk.variance).any(axis=0))):
        moments = chunk.mean[:, raised], chunk.variance[:, raised]
        at_centre[raised] = distribution(take(chunk.latent, raised), *moments)[1][0]
    return PlotPredictions(
        chunk.mean,
        variance,
        slope,
        mean,
        count_variance - (slope**2 * variance).sum(axis=0),
        xp.where(chunk.copied < 0, at_centre, chunk.copied),
        # A single plot that repeats an observation is known, and adds no error.
        xp.where((chunk.copied < 0) | (units > 1), units, 0),
    )


@program
def _with_slopes(latent: LatentRepresentation, mean: list[Array], variance: list[Array]) -> Array:
    """Return each count's predictive mean and variance, and their derivatives.

    `mean` and `variance` hold the posterior moments of each Gaussian field. The result has shape
    (1 + fields, 2, sites), with the count's mean and variance along the middle axis. The first axis
    has their values, and then their derivatives with respect to each field's mean.
    """

    def moments(*mean: Array) -> Array:
        margin = latent.given(jnp.stack(mean), jnp.stack(variance))
        return jnp.stack([margin.mean(), margin.variance()])

    value, slopes = forward_partials(moments, tuple(mean))
    return jnp.concatenate([value[None], slopes])
