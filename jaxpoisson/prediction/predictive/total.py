"""Sums of the counts over groups of cells.

A sum's variance is the sum of the counts', plus their covariances. For those, each count is taken
as linear in the Gaussian fields, whose errors are in turn linear in the fields and in the readings'
noise. A cell stands for any number of plots, each with a count of its own.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpoisson.arrays import HostOrDevice, take
from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.fields.latent import LatentRepresentation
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

_MOST_SITES = 100_000  # the work grows as their square
_STEP = 0.002  # of a linear predictor, in a finite difference


def require_total_size(size: int) -> None:
    """Raise if a total involves too many sites, new and observed."""
    if size > _MOST_SITES:
        raise ValueError(
            f"this total involves at least {size:,} sites, with the observations near them, and "
            f"the limit is {_MOST_SITES:,}. Split the region, or use fewer and larger cells."
        )


class Totals:
    """The sums for each group, with the parameters as known.

    Args:
        posterior: The fields given the survey.
        new: The cells' centres.
        groups: The number of each cell's group, from 0.
        units: The number of plots in each cell.

    Attributes:
        mean, mse: One for each group.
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
        self._mean, self._variance, self._slope, self._by_variance, self._floor = np.zeros(
            (5, size[0], len(units))
        )
        self._counts, means, own = np.zeros((3, len(units)))
        self._units, (pulls, noises) = units.copy(), np.zeros((2, *size))
        for chunk, (mean, variance, found) in in_parallel(
            lambda chunk: (chunk, _linearised(chunk, cells)), posterior.at(places, weights=True)
        ):
            rows, (counts, spread), slope = chunk.index, found[0], found[1 : size[0] + 1, 0]
            self._units[rows] *= (chunk.copied < 0) | (units[rows] > 1)
            self._mean[:, rows], self._variance[:, rows] = chunk.mean, chunk.variance
            self._floor[:, rows], self._slope[:, rows] = variance, slope
            self._by_variance[:, rows], self._counts[rows] = found[size[0] + 1 :, 0], counts
            means[rows], own[rows] = mean, spread - (slope**2 * variance).sum(axis=0)

            assert chunk.readings is not None
            pull = (self._units[rows] * slope)[:, :, None] * chunk.weights
            near, noise = chunk.readings.by_place()
            where = (groups[rows, None] * size[2] + near).ravel()
            for k in range(size[0]):
                np.add.at(pulls[k].reshape(-1), where, pull[k].ravel())
                np.add.at(noises[k].reshape(-1), where, (pull[k] * np.sqrt(noise[k])).ravel())
            self._chunks.append(replace(chunk, weights=None))

        self.mean = np.bincount(groups, units * means)
        mse = np.bincount(groups, self._units * np.minimum(units, 1) * own)
        mse += np.square(noises).sum(axis=(0, 2))
        for group, rows in enumerate(_members(groups)):
            mse[group] += self._linear_variance(cells, rows, pulls[:, group])
        self.mse = np.maximum(mse, 0)

    @property
    def by_log_rate(self) -> np.ndarray:
        """The derivative of each cell's mean total in its own log rate."""
        return self._units * self._by_predictor[0]

    def change(self, observed: FieldAtSites, new: FieldAtSites) -> np.ndarray:
        """How the means move if the model is changed a little, to first order."""
        places, change = LatentSites.of(new.field, new.rate, new.sites), self._direct_change(new)
        for chunk in self._posterior.moved(observed, places, self._chunks):
            rows = chunk.index
            by_mean = self._slope[:, rows] * (chunk.mean - self._mean[:, rows])
            by_variance = self._by_variance[:, rows] * (chunk.variance - self._variance[:, rows])
            change[rows] += (by_mean + by_variance).sum(axis=0)
        return np.bincount(self._groups, self._units * change)

    @cached_property
    def _by_predictor(self) -> list[np.ndarray]:
        field, rate = self._new.field, self._new.rate
        fields = [
            replace(field, **{x: getattr(field, x) + _STEP}) for x in field.regressors.values()
        ]
        moved = [(field, rate * np.exp(_STEP)), *((x, rate) for x in fields)]
        return [self._mean_change(*x) / _STEP for x in moved]

    def _direct_change(self, new: FieldAtSites) -> np.ndarray:
        """That of each mean count while the Gaussian fields keep their distribution."""
        old, names = self._new, list(self._new.field.regressors.values())
        shifts = [a - b for a, b in zip(new.by_site, old.by_site, strict=True)]
        shifts[0] = np.log1p(shifts[0] / np.maximum(old.rate, 1e-300))
        change = np.sum([a * b for a, b in zip(self._by_predictor, shifts, strict=True)], axis=0)
        field = replace(new.field, **{name: getattr(old.field, name) for name in names})
        if np.any(margin_moments(field, old.rate) != margin_moments(old.field, old.rate)):
            change += self._mean_change(field, old.rate)
        return change

    def _mean_change(self, field: Any, rate: Any) -> np.ndarray:
        latent = LatentSites.of(field, rate, self._new.sites).latent
        return distribution(latent, self._mean, self._floor)[1][0] - self._counts

    def _linear_variance(self, cells: Cells, rows: np.ndarray, pulls: np.ndarray) -> float:
        used = np.flatnonzero(np.any(pulls, axis=0))
        require_total_size(len(used) + len(rows))
        places = self._places.select(rows).joined(self._posterior.places.select(used))
        weights = np.hstack([self._units[rows] * self._slope[:, rows], -pulls[:, used]])
        ones = np.ones((len(pulls), len(used)))
        limits = (np.hstack([x[:, rows], ones]) for x in (cells.variance, cells.with_centre))
        return _quadratic_form(self._posterior.kernel, places, _Terms(weights, *limits))


def _members(groups: np.ndarray) -> list[np.ndarray]:
    return np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])


def _linearised(chunk: LatentMoments, cells: Cells) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean count at each centre, the fields' variance at a plot, and `_with_slopes` there."""
    variance = np.maximum(chunk.variance, 1 - cells.with_centre[:, chunk.index])
    found = in_chunks(_with_slopes, chunk.latent, list(chunk.mean), list(variance), length=CHUNK)
    mean = found[0, 0].copy()
    if len(raised := np.flatnonzero((variance > chunk.variance).any(axis=0))):
        moments = chunk.mean[:, raised], chunk.variance[:, raised]
        mean[raised] = distribution(take(chunk.latent, raised), *moments)[1][0]
    return np.where(chunk.copied < 0, mean, chunk.copied), variance, found


@program
def _with_slopes(latent: LatentRepresentation, mean: list[Array], variance: list[Array]) -> Array:
    """A count's mean and variance, then their derivatives in each field's mean and variance."""

    def moments(normal: Array) -> Array:
        margin = latent.given(*jnp.split(normal, 2))
        return jnp.stack([margin.mean(), margin.variance()])

    normal = jnp.stack(mean + variance)
    axes = jnp.eye(len(normal))[:, :, None] * jnp.ones_like(normal)[None]
    value, slopes = jax.vmap(lambda x: jax.jvp(moments, (normal,), (x,)), out_axes=(None, 0))(axes)
    return jnp.concatenate([value[None], slopes])


class _Terms(NamedTuple):
    """The terms of a weighted sum of the fields. Each array has shape (fields, places)."""

    weight: HostOrDevice
    variance: HostOrDevice
    most: HostOrDevice  # the largest covariance that a term's field has with any other's


def _quadratic_form(kernel: Kernel, places: LatentSites, terms: _Terms) -> float:
    """The variance of the weighted sum of the fields, a column of the matrix's tiles at a time."""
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
    """Add a tile's share of the variance, which counts twice unless it is on the diagonal.

    `i` and `j` are the numbers of the places along its sides.
    """
    most = jnp.minimum(rows.most[:, :, None], columns.most[:, None])
    capped, is_same = jnp.minimum(jnp.stack(tiles), most), i[None, :, None] == j[None, None]
    matrix = jnp.where(is_same, rows.variance[:, None], capped)
    left, right = jnp.where(i[None] < 0, 0, rows.weight), jnp.where(j[None] < 0, 0, columns.weight)
    share = (left[:, None] @ matrix @ right[:, :, None]).sum()
    return total + jnp.where(i[0] == j[0], 1, 2) * share
