"""The prior variance of a weighted sum of the Gaussian fields, such as the error of a total."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpoisson import dense_limits
from jaxpoisson.arrays import HostOrDevice, take
from jaxpoisson.gaussian.matrices.vecchia.conditioning import ConditioningSets, single_sites
from jaxpoisson.gaussian.matrices.vecchia.factor import JITTER, sparse_factor
from jaxpoisson.gaussian.samplers.dense import not_positive_definite
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.kernels import Kernel
from jaxpoisson.kernels.ranges import range_scaled_points
from jaxpoisson.prediction.predictive.places import LatentSites, as_floats
from jaxpoisson.prediction.predictive.tiled import correlation_tile, host_tiles, sides_of
from jaxpoisson.runtime.programs import program
from jaxpoisson.runtime.threads import in_parallel

_NEIGHBORS = 30  # the earlier sites on which each is conditioned, in Vecchia's approximation


class Terms(NamedTuple):
    """The terms of a weighted sum of the Gaussian fields' values at sites or averages over cells.

    Each array has shape (fields, terms).
    """

    weight: HostOrDevice
    variance: HostOrDevice  # the prior variance of the value or the average
    largest_covariance: HostOrDevice  # the cap on its covariance with that of any other term


def variance_of_sum(kernel: Kernel, places: LatentSites, terms: Terms) -> float:
    """Return the prior variance wᵀ C w of a weighted sum of the Gaussian fields at some sites.

    w is `terms.weight`. C has `terms.variance` on its diagonal, and elsewhere the correlations
    between the sites `places`, capped by `terms.largest_covariance`. The fields are independent, so
    their variances add. Beyond `dense_limits.TOTAL` sites that are not on a graph, the result is
    approximate.
    """
    if len(places.sites) <= dense_limits.TOTAL or isinstance(places.sites.metric, Graph):
        return _by_tiles(kernel, places, terms)
    sets = single_sites(range_scaled_points(kernel, places.sites), _NEIGHBORS)
    fields = range(places.latent.n_fields)
    return sum(_by_neighbors(kernel, places, take(terms, k), k, sets) for k in fields)


def _by_neighbors(
    kernel: Kernel, places: LatentSites, terms: Terms, k: int, sets: ConditioningSets
) -> float:
    """Return wᵀ C w for Gaussian field k, with Vecchia's approximation in the place of C.

    The arrays of `terms` have one value a site. The approximation loses distant correlations under
    a nugget, so it is made for the field's correlations without any. The diagonal is then put
    right, and so are the caps, which lower only the covariances of very close sites.
    """

    def correlations(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return places.select(i).host_correlations(places.select(j), kernel)[k]

    weight, variance, cap = map(np.asarray, terms)
    smooth = np.asarray(places.latent.correlations(places.latent, np.ones(len(weight)))[k])
    factor = sparse_factor(sets, correlations, smooth + JITTER)
    if not factor.sd.min() > 0:
        raise not_positive_definite(kernel)
    i, j = sets.members, sets.neighbors
    excess = correlations(i, j)[:, 0] - np.minimum(cap[i], cap[j])
    capped = np.sum(weight[i] * weight[j] * np.maximum(excess, 0) * (j >= 0))
    return factor.variance_of(weight) + weight**2 @ (variance - smooth - JITTER) - 2 * capped


def _by_tiles(kernel: Kernel, places: LatentSites, terms: Terms) -> float:
    """Return `variance_of_sum` exactly, a tile of the matrix C at a time."""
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
    total: Array, tiles: list[Array], rows: Terms, i: Array, columns: Terms, j: Array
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
