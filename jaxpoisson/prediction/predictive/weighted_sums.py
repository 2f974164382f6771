"""The prior variance of a weighted sum of the Gaussian fields, such as the error of a total."""

from functools import partial
from math import ceil
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpoisson import dense_limits
from jaxpoisson.arrays import HostOrDevice, PyTree, is_traced, pad_rows, take
from jaxpoisson.fields.latent_sites import LatentSites, shared_variance
from jaxpoisson.gaussian.matrices.vecchia.conditioning import ConditioningSets, single_sites
from jaxpoisson.gaussian.matrices.vecchia.factor import JITTER, sparse_factor
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.kernels import Kernel
from jaxpoisson.kernels.evaluation import require_definite
from jaxpoisson.kernels.ranges import range_scaled_points
from jaxpoisson.runtime.chunks import by_rows, chunk_length
from jaxpoisson.runtime.programs import program

_NEIGHBORS = 30  # the earlier sites on which each is conditioned, in Vecchia's approximation
_SIDE = 128  # the sites along each side of a block of the covariance matrix
_BLOCKS = 16  # the blocks that a CPU sums in one call


class Terms(NamedTuple):
    """The terms of a weighted sum of the Gaussian fields' values at sites or averages over cells.

    Each array has shape (fields, terms).
    """

    weight: HostOrDevice
    variance: HostOrDevice  # the prior variance of the value or the average
    largest_covariance: HostOrDevice  # the cap on its covariance with that of any other term


def variance_of_sum(kernel: Kernel, latent_sites: LatentSites, terms: Terms) -> PyTree:
    """Return the prior variance wᵀ C w of a weighted sum of the Gaussian fields at some sites.

    w is `terms.weight`. C has `terms.variance` on its diagonal, and elsewhere the correlations
    between the sites, capped by `terms.largest_covariance`. The fields are independent, so their
    variances add. Beyond `dense_limits.TOTAL` sites that are not traced or on a graph, the result
    is approximate.
    """
    is_few = len(latent_sites.sites) <= dense_limits.TOTAL
    if is_few or isinstance(latent_sites.sites.metric, Graph) or is_traced(terms):
        return _by_blocks(kernel, latent_sites, terms)
    sets = single_sites(range_scaled_points(kernel, latent_sites.sites), _NEIGHBORS)
    fields = range(latent_sites.latent.n_fields)
    return sum(_by_neighbors(kernel, latent_sites, take(terms, k), k, sets) for k in fields)


def _by_neighbors(
    kernel: Kernel, latent_sites: LatentSites, terms: Terms, k: int, sets: ConditioningSets
) -> float:
    """Return wᵀ C w for Gaussian field k, with Vecchia's approximation in the place of C.

    The arrays of `terms` have one value a site. The approximation loses distant correlations under
    a nugget, so it is made for the field's correlations without any. The diagonal is then put
    right, and so are the caps, which lower only the covariances of very close sites.
    """
    correlations = partial(latent_sites.host_correlations, kernel, k)
    weight, variance, cap = map(np.asarray, terms)
    smooth = shared_variance(latent_sites.latent)[k]
    factor = sparse_factor(sets, correlations, smooth + JITTER)
    require_definite(kernel, factor.sd > 0)
    i, j = sets.members, sets.neighbors
    excess = correlations(i, j)[:, 0] - np.minimum(cap[i], cap[j])
    capped = np.sum(weight[i] * weight[j] * np.maximum(excess, 0) * (j >= 0))
    return factor.variance_of(weight) + weight**2 @ (variance - smooth - JITTER) - 2 * capped


def _by_blocks(kernel: Kernel, latent_sites: LatentSites, terms: Terms) -> PyTree:
    """Return `variance_of_sum` exactly, by square blocks of the lower triangle of the matrix C."""
    n = len(latent_sites.sites)
    runs = pad_rows(np.arange(n), _SIDE * ceil(n / _SIDE), -1).reshape(-1, _SIDE)
    data = latent_sites, terms, runs, np.tril_indices(len(runs))
    blocks = np.arange(len(runs) * (len(runs) + 1) // 2)
    chunks = by_rows(_block_sums, kernel, data, blocks, chunk_length(_BLOCKS), select=_sides)
    return sum(found.sum() for _, found in chunks)


def _sides(data: PyTree, blocks: HostOrDevice) -> list[PyTree]:
    """Return the sites, terms and site numbers along the rows of some blocks, and their columns."""
    latent_sites, terms, runs, corners = data
    sides = (runs[corner[blocks]] for corner in corners)
    return [(latent_sites.select(i), take(terms, np.s_[:, i]), i) for i in sides]


@program
def _block_sums(kernel: Kernel, sides: list[PyTree]) -> Array:
    """Return each block's share of the quadratic form wᵀ C w, with shape (fields, blocks).

    `sides` comes from `_sides`, and has the site number −1 for padding. C is symmetric, so a block
    off its diagonal counts twice.
    """
    (first, rows, i), (second, columns, j) = sides
    cap = jnp.minimum(rows.largest_covariance[..., None], columns.largest_covariance[:, :, None])
    cap = jnp.where(cap < 1, cap, jnp.inf)  # a tie with the cap would halve a derivative
    capped = jnp.minimum(first.cross_matrix(second, kernel), cap)
    matrix = jnp.where(i[None, :, :, None] == j[None, :, None], rows.variance[..., None], capped)
    left, right = jnp.where(i[None] < 0, 0, rows.weight), jnp.where(j[None] < 0, 0, columns.weight)
    share = (left[:, :, None] @ matrix @ right[..., None])[..., 0, 0]
    return jnp.where(i[None, :, 0] == j[None, :, 0], share, 2 * share)
