"""The predicted sum of the counts over a group of cells, and its mean squared error.

Cell c stands for u_c plots, each with a count of its own. To find the covariances, each count is
taken as linear in the Gaussian fields, with the slope s_c. For one field Z, the posterior mean at
the cell is Σⱼ w_cj (Zⱼ + εⱼ), with kriging weights w and the pseudo-observations' noise ε. So the
linear part of a total's error is

    Σ_c u_c s_c Z̄_c − Σⱼ aⱼ Zⱼ − Σⱼ aⱼ εⱼ,     with aⱼ = Σ_c u_c s_c w_cj,

where Z̄_c is the field's average over the cell. The mean squared error is the variance of this,
summed over the fields, plus the part of each plot's variance that the linear terms leave out.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpoisson.arrays import HostOrDevice, take
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.count_map import LatentRepresentation
from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.fields.parts import margin_moments
from jaxpoisson.kernels import Kernel
from jaxpoisson.memory import require_memory
from jaxpoisson.prediction.predictive.cells import Cells
from jaxpoisson.prediction.predictive.forecast import distribution
from jaxpoisson.prediction.predictive.moments import LatentMoments
from jaxpoisson.prediction.predictive.places import CHUNK, LatentSites, as_floats
from jaxpoisson.prediction.predictive.posterior import Posterior
from jaxpoisson.prediction.predictive.tiled import correlation_tile, host_tiles, sides_of
from jaxpoisson.runtime.chunks import in_chunks
from jaxpoisson.runtime.programs import program
from jaxpoisson.runtime.threads import in_parallel

_MOST_SITES = 100_000  # the most sites in one total, whose work grows as their square
_STEP = 0.002  # the change in a linear predictor, such as the log rate, in a finite difference


def require_total_size(size: int) -> None:
    """Raise `ValueError` if a predicted sum of counts involves more than 100,000 sites.

    `size` is the number of sites that are summed, plus the observations used to predict them. The
    work for the sum's mean squared error grows as the square of that number.
    """
    if size > _MOST_SITES:
        raise ValueError(
            f"this total involves at least {size:,} sites, with the observations near them, and "
            f"the limit is {_MOST_SITES:,}. Split the region, or use fewer and larger cells."
        )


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
        mse: The expected squared difference between each sum and its `mean`, under the model. It
            includes the covariances between plots, with the counts linearised in the Gaussian
            fields.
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

        self._chunks = []
        self._mean, self._variance, self._slope, self._variance_slope, self._plot_variance = (
            np.zeros((5, size[0], len(units)))
        )
        self._plot_mean, means, nonlinear_variance = np.zeros((3, len(units)))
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
            self._mean[:, rows], self._variance[:, rows] = chunk.mean, chunk.variance
            self._plot_variance[:, rows], self._slope[:, rows] = variance, slope
            self._variance_slope[:, rows], self._plot_mean[rows] = variance_slope, count_mean
            means[rows] = mean
            nonlinear_variance[rows] = count_variance - (slope**2 * variance).sum(axis=0)

            assert chunk.conditioning_sets is not None
            contribution = (self._units[rows] * slope)[:, :, None] * chunk.weights
            near, noise = chunk.conditioning_sets.by_place()
            where = (groups[rows, None] * size[2] + near).ravel()
            for k in range(size[0]):
                np.add.at(observation_weights[k].reshape(-1), where, contribution[k].ravel())
                noise_sd = contribution[k] * np.sqrt(noise[k])
                np.add.at(noise_weights[k].reshape(-1), where, noise_sd.ravel())
            self._chunks.append(replace(chunk, weights=None))

        self.mean = np.bincount(groups, units * means)
        mse = np.bincount(groups, self._units * np.minimum(units, 1) * nonlinear_variance)
        mse += np.square(noise_weights).sum(axis=(0, 2))
        for group, rows in enumerate(_rows_by_group(groups)):
            mse[group] += self._linear_variance(cells, rows, observation_weights[:, group])
        self.mse = np.maximum(mse, 0)

    @property
    def by_log_rate(self) -> np.ndarray:
        """The derivative of each cell's predicted sum of counts with respect to its log rate."""
        return self._units * self._predictor_slopes[0]

    def change(self, observed: FieldAtSites, new: FieldAtSites) -> np.ndarray:
        """Return the change in each group's predicted sum of counts under nearby parameters.

        `observed` and `new` are the models of the survey and of the cells under those parameters.
        The change is to first order. It includes the effect of the change in the Gaussian fields'
        posterior.
        """
        places, change = LatentSites.of(new.field, new.rate, new.sites), self._direct_change(new)
        for chunk in self._posterior.moved(observed, places, self._chunks):
            rows = chunk.index
            by_mean = self._slope[:, rows] * (chunk.mean - self._mean[:, rows])
            by_variance = self._variance_slope[:, rows] * (chunk.variance - self._variance[:, rows])
            change[rows] += (by_mean + by_variance).sum(axis=0)
        return np.bincount(self._groups, self._units * change)

    @cached_property
    def _predictor_slopes(self) -> list[np.ndarray]:
        """The derivatives of a plot's predicted count with respect to each linear predictor.

        The list has an array over the cells for the log rate, and then one for each other attribute
        of the field that has a formula, such as `zero_probit`. They are forward differences, with
        the Gaussian fields' posterior held fixed.
        """
        field, rate = self._new.field, self._new.rate
        fields = [
            replace(field, **{x: getattr(field, x) + _STEP}) for x in field.regressors.values()
        ]
        moved = [(field, rate * np.exp(_STEP)), *((x, rate) for x in fields)]
        return [self._mean_change(*x) / _STEP for x in moved]

    def _direct_change(self, new: FieldAtSites) -> np.ndarray:
        """Return the change in a plot's predicted count in each cell, if the model becomes `new`.

        The Gaussian fields' posterior is held fixed. The linear predictors act through their
        slopes, and any other parameter of the margin through a new evaluation.
        """
        old, names = self._new, list(self._new.field.regressors.values())
        shifts = [a - b for a, b in zip(new.by_site, old.by_site, strict=True)]
        shifts[0] = np.log1p(shifts[0] / np.maximum(old.rate, 1e-300))
        change = np.sum(
            [a * b for a, b in zip(self._predictor_slopes, shifts, strict=True)], axis=0
        )
        field = replace(new.field, **{name: getattr(old.field, name) for name in names})
        if np.any(margin_moments(field, old.rate) != margin_moments(old.field, old.rate)):
            change += self._mean_change(field, old.rate)
        return change

    def _mean_change(self, field: CountField, rate: ArrayLike) -> np.ndarray:
        """Return the change in one plot's predicted count in each cell, under `field` and `rate`.

        The change is from the model that the constructor was given. The Gaussian fields' posterior
        is held fixed.
        """
        latent = LatentSites.of(field, rate, self._new.sites).latent
        return distribution(latent, self._mean, self._plot_variance)[1][0] - self._plot_mean

    def _linear_variance(
        self, cells: Cells, rows: np.ndarray, observation_weights: np.ndarray
    ) -> float:
        """Return the variance of Σ_c u_c s_c Z̄_c − Σⱼ aⱼ Zⱼ, summed over the Gaussian fields Z.

        This is the linearised error of one predicted sum of counts, apart from the noise of the
        Gaussian data that stand for the observed counts. The cells c are those at `rows`. Each has
        u_c plots (sampling units), the field average Z̄_c, and the slope s_c of its predicted count
        in the field. Zⱼ is the field at observation j, and `observation_weights` holds its weight
        aⱼ in the prediction, with shape (fields, observations).
        """
        used = np.flatnonzero(np.any(observation_weights, axis=0))
        require_total_size(len(used) + len(rows))
        places = self._places.select(rows).joined(self._posterior.places.select(used))
        weights = np.hstack(
            [self._units[rows] * self._slope[:, rows], -observation_weights[:, used]]
        )
        ones = np.ones((len(observation_weights), len(used)))
        limits = (np.hstack([x[:, rows], ones]) for x in (cells.variance, cells.with_centre))
        return _quadratic_form(self._posterior.kernel, places, _Terms(weights, *limits))


def _rows_by_group(groups: np.ndarray) -> list[np.ndarray]:
    """Return for each group 0, 1, ... the positions in `groups` that hold its number."""
    return np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])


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


class _Terms(NamedTuple):
    """The terms of a weighted sum of the Gaussian fields' values at sites or averages over cells.

    Each array has shape (fields, terms).
    """

    weight: HostOrDevice
    variance: HostOrDevice  # the prior variance of the value or the average
    largest_covariance: HostOrDevice  # the cap on its covariance with that of any other term


def _quadratic_form(kernel: Kernel, places: LatentSites, terms: _Terms) -> float:
    """Return the prior variance wᵀ C w of a weighted sum of the Gaussian fields at some sites.

    w is `terms.weight`. C has `terms.variance` on its diagonal, and elsewhere the correlations
    between the sites `places`, capped by `terms.largest_covariance`. The fields are independent, so
    their variances add. C is never held whole.
    """
    sides, on_host = sides_of(places), places.need_host()
    parts = [(take(terms, np.s_[:, side.numbers]), side.numbers) for side in sides]
    kernel, parts, zero = as_floats(kernel), jax.device_put(parts), jax.device_put(np.zeros(()))
    if not on_host:
        kernel, sides = jax.device_put((kernel, sides))

    def column(j: int) -> float:
        total, known = zero, host_tiles(kernel, sides, [sides[j]]) if on_host else None
        for i in range(j + 1):
            tiles = known[i, 0] if known else correlation_tile(kernel, sides[i], sides[j])
            # Waiting for each tile keeps few of them in memory.
            total = _add_covariances(total, tiles, *parts[i], *parts[j]).block_until_ready()
        return float(jax.device_get(total))

    return sum(in_parallel(column, range(len(sides))))


@program
def _add_covariances(
    total: Array, tiles: list[Array], rows: _Terms, i: Array, columns: _Terms, j: Array
) -> Array:
    """Return `total` plus one tile's share of the quadratic form wᵀ C w, over all fields.

    That is the variance of a sum of Gaussian fields' values, with weights w and covariances C.
    `tiles` holds each field's correlations between the terms `rows` and `columns`. `i` and `j` are
    their sites' numbers, with −1 for padding. C is symmetric, so a tile off its diagonal counts
    twice.
    """
    cap = jnp.minimum(rows.largest_covariance[:, :, None], columns.largest_covariance[:, None])
    capped, is_same = jnp.minimum(jnp.stack(tiles), cap), i[None, :, None] == j[None, None]
    matrix = jnp.where(is_same, rows.variance[:, None], capped)
    left, right = jnp.where(i[None] < 0, 0, rows.weight), jnp.where(j[None] < 0, 0, columns.weight)
    share = (left[:, None] @ matrix @ right[:, :, None]).sum()
    return total + jnp.where(i[0] == j[0], 1, 2) * share
