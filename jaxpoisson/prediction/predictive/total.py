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

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpoisson.arrays import take
from jaxpoisson.fields.count_map import LatentRepresentation
from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.memory import require_memory
from jaxpoisson.prediction.predictive.cells import Cells
from jaxpoisson.prediction.predictive.forecast import distribution
from jaxpoisson.prediction.predictive.moments import LatentMoments
from jaxpoisson.prediction.predictive.places import CHUNK, LatentSites
from jaxpoisson.prediction.predictive.posterior import Posterior
from jaxpoisson.prediction.predictive.sensitivity import PlotPredictions, Sensitivity, rows_by_group
from jaxpoisson.prediction.predictive.weighted_sums import Terms, variance_of_sum
from jaxpoisson.runtime.chunks import in_chunks
from jaxpoisson.runtime.programs import program
from jaxpoisson.runtime.threads import in_parallel


class Totals:
    """The predicted sum of the counts in each group of cells, with the parameters treated as known.

    A cell is a square of a prediction grid. It holds plots, which are sampling units with one count
    each.

    Args:
        posterior: The posterior of the Gaussian fields, given the survey.
        new: The field, the rate of one plot in each cell, and the cells' centres.
        groups: The number of each cell's group, from 0.
        units: The number of plots in each cell, which need not be whole.

    Attributes:
        mean: The predictive mean of the sum of the counts in each group.
    """

    def __init__(
        self, posterior: Posterior, new: FieldAtSites, groups: np.ndarray, units: np.ndarray
    ) -> None:
        self._posterior, self._new, self._groups = posterior, new, groups
        self._places = places = LatentSites.of(new.field, new.rate, new.sites)
        cells = Cells.of(posterior.kernel, places, units)
        size = places.latent.n_fields, groups.max() + 1, len(posterior.counts)
        request = f"{size[1]:,} totals from {size[2]:,} observations"
        require_memory(16 * np.prod(size), request, "Ask for fewer at a time.")

        plot_mean, means, nonlinear_variance = np.zeros((3, len(units)))
        by_field = np.zeros((4, size[0], len(units)))
        self._units = units.copy()
        # Each has shape (fields, groups, observations). The first holds the aⱼ of the module's
        # formula, and the second the standard deviations of the terms aⱼ εⱼ.
        observation_weights, noise_weights = np.zeros((2, *size))
        for chunk, (mean, variance, found) in in_parallel(
            lambda chunk: (chunk, _linearised(chunk, cells)), posterior.at(places, weights=True)
        ):
            rows, (count_mean, count_variance) = chunk.index, found[0]
            slope, variance_slope = np.split(found[1:, 0], 2)
            # A single plot that repeats an observation is known, and adds no error.
            self._units[rows] *= (chunk.copied < 0) | (units[rows] > 1)
            by_field[:, :, rows] = chunk.mean, variance, slope, variance_slope
            plot_mean[rows], means[rows] = count_mean, mean
            nonlinear_variance[rows] = count_variance - (slope**2 * variance).sum(axis=0)

            assert chunk.conditioning_sets is not None
            contribution = (self._units[rows] * slope)[:, :, None] * chunk.weights
            near, noise = chunk.conditioning_sets.by_place()
            where = (groups[rows, None] * size[2] + near).ravel()
            for k in range(size[0]):
                np.add.at(observation_weights[k].reshape(-1), where, contribution[k].ravel())
                noise_sd = contribution[k] * np.sqrt(noise[k])
                np.add.at(noise_weights[k].reshape(-1), where, noise_sd.ravel())

        self._plots = PlotPredictions._make((*by_field, plot_mean))
        self.mean = np.bincount(groups, units * means)
        self._cells, self._rows = cells, rows_by_group(groups)
        self._observation_weights, self._noise_weights = observation_weights, noise_weights
        self._nonlinear = np.bincount(
            groups, self._units * np.minimum(units, 1) * nonlinear_variance
        )

    def mse(self, factors: Mapping[int, float]) -> float:
        """Return the mean squared error of a weighted sum of the totals, under the model.

        `factors` has the weight of each group that takes part, by its number. The error includes
        the covariances between plots, with the counts linearised in the Gaussian fields.
        """
        groups, weights = list(factors), np.array(list(factors.values()))
        rows = np.concatenate([self._rows[group] for group in groups])
        by_row = np.repeat(weights, [len(self._rows[group]) for group in groups])
        linear = self._linear_variance(rows, by_row, weights @ self._observation_weights[:, groups])
        noise = np.square(weights @ self._noise_weights[:, groups]).sum()
        return max(float(weights**2 @ self._nonlinear[groups] + noise + linear), 0)

    @property
    def by_log_rate(self) -> np.ndarray:
        """The derivative of each cell's predicted sum of counts with respect to its log rate."""
        return self._units * self._plots.by_log_rate(self._new)

    def sensitivity(self) -> Sensitivity:
        """Return the object that gives the change in these totals under nearby parameters."""
        return Sensitivity(self._posterior, self._new, self._groups, self._units, self._plots)

    def _linear_variance(
        self, rows: np.ndarray, factors: np.ndarray, observation_weights: np.ndarray
    ) -> float:
        """Return the variance of Σ_c u_c s_c Z̄_c − Σⱼ aⱼ Zⱼ, summed over the Gaussian fields Z.

        This is the linearised error of one predicted sum of counts, apart from the noise of the
        Gaussian data that stand for the observed counts. The cells c are those at `rows`. Each has
        u_c plots (sampling units), the field average Z̄_c, and the slope s_c of its predicted count
        in the field. Zⱼ is the field at observation j, and `observation_weights` holds its weight
        aⱼ in the prediction, with shape (fields, observations). Each u_c is first multiplied by its
        entry of `factors`.
        """
        cells, used = self._cells, np.flatnonzero(np.any(observation_weights, axis=0))
        places = self._places.select(rows).joined(self._posterior.places.select(used))
        weights = np.hstack(
            [
                factors * self._units[rows] * self._plots.by_mean[:, rows],
                -observation_weights[:, used],
            ]
        )
        ones = np.ones((len(observation_weights), len(used)))
        limits = (np.hstack([x[:, rows], ones]) for x in (cells.variance, cells.with_centre))
        return variance_of_sum(self._posterior.kernel, places, Terms(weights, *limits))


def _linearised(chunk: LatentMoments, cells: Cells) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the predicted counts of a chunk of cells, and their linearisation in the fields.

    Returns:
        Three arrays.

        - The predicted count at each cell's centre.
        - The Gaussian fields' posterior variance at a typical plot, with shape (fields, cells). It
          is the centre's, but at least 1 − `cells.with_centre`, for the variation within the cell.
        - The count's mean and variance at that variance, and their derivatives with respect to
          each field's mean and variance, with shape (1 + 2 · fields, 2, cells).
    """
    variance = np.maximum(chunk.variance, 1 - cells.with_centre[:, chunk.index])
    found = in_chunks(_with_slopes, chunk.latent, list(chunk.mean), list(variance), length=CHUNK)
    mean = found[0, 0].copy()
    if len(raised := np.flatnonzero((variance > chunk.variance).any(axis=0))):
        moments = chunk.mean[:, raised], chunk.variance[:, raised]
        mean[raised] = distribution(take(chunk.latent, raised), *moments)[1][0]
    return np.where(chunk.copied < 0, mean, chunk.copied), variance, found


@program
def _with_slopes(latent: LatentRepresentation, mean: list[Array], variance: list[Array]) -> Array:
    """Return each count's predictive mean and variance, and their derivatives.

    `mean` and `variance` hold the posterior moments of each Gaussian field. The result has shape
    (1 + 2 · fields, 2, sites), with the count's mean and variance along the middle axis. The first
    axis has their values, their derivatives with respect to each field's mean, and then those with
    respect to each field's variance.
    """

    def moments(normal: Array) -> Array:
        margin = latent.given(*jnp.split(normal, 2))
        return jnp.stack([margin.mean(), margin.variance()])

    normal = jnp.stack(mean + variance)
    axes = jnp.eye(len(normal))[:, :, None] * jnp.ones_like(normal)[None]
    value, slopes = jax.vmap(lambda x: jax.jvp(moments, (normal,), (x,)), out_axes=(None, 0))(axes)
    return jnp.concatenate([value[None], slopes])
