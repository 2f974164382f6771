"""A Gaussian field in which each site depends on a few earlier ones alone (Vecchia 1988)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial import cKDTree

from jaxpoisson.arrays import double_precision, pad_rows, take
from jaxpoisson.gaussian.matrices.stacked import stacked_inverse_cholesky
from jaxpoisson.runtime.chunks import chunk_length
from jaxpoisson.runtime.programs import program
from jaxpoisson.runtime.threads import in_parallel

# The correlations between the sites of each row of one array of numbers, and those of another.
Correlations = Callable[[np.ndarray, np.ndarray], np.ndarray]

JITTER = 1e-6  # added to each variance, so that repeated sites leave the matrices regular
_AT_ONCE = 256  # sites


def earlier_neighbors(points: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """A random order of the points, and a row for each point with near ones that come before it.

    A row that has too few is filled with −1.
    """
    order = np.random.default_rng(0).permutation(len(points))
    near, first = np.full((len(points), size), -1), 1
    while first < len(points):
        last = min(2 * first, len(points))
        tree, place = cKDTree(points[order[:last]]), np.arange(first, last)
        found = tree.query(points[order[place]], np.arange(1, 3 * size + 1))[1]
        later = found >= place[:, None]
        chosen = np.argsort(later, axis=1, kind="stable")[:, :size]
        found = np.take_along_axis(np.where(later, -1, found), chosen, axis=1)
        near[order[place]], first = np.where(found < 0, -1, order[found]), last
    return order, near


def regressions(
    among: Correlations, towards: Correlations, near: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weights of each site's neighbours in its conditional mean, and its conditional variance.

    `among` relates neighbours to each other, and `towards` the sites to their neighbours. Where
    the correlations are not positive definite, the variance is negative or NaN.
    """

    def some(first: int) -> tuple[np.ndarray, np.ndarray]:
        rows = near[first : first + length]
        places, own = np.maximum(rows, 0), first + np.arange(len(rows))[:, None]
        given = among(places, places), towards(own, places)[:, 0], rows >= 0
        with double_precision():
            found = _regress(*(pad_rows(array, length) for array in given))
        return take(jax.device_get(found), np.s_[: len(rows)])

    length = chunk_length(_AT_ONCE)
    parts = zip(*in_parallel(some, range(0, len(near), length)), strict=True)
    weights, variances = map(np.concatenate, parts)
    return weights, variances


@program
def _regress(among: Array, towards: Array, present: Array) -> tuple[Array, Array]:
    """The results of `regressions`, from correlations of shapes (sites, k, k) and (sites, k)."""
    among = jnp.where(present[:, None] & present[:, :, None], among, 0)
    matrices = jnp.where(jnp.eye(among.shape[-1], dtype=bool)[None], 1 + JITTER, among)
    whitener = stacked_inverse_cholesky(matrices)
    whitened = whitener @ jnp.where(present, towards, 0)[:, :, None]
    return (whitened.mT @ whitener)[:, 0], 1 + JITTER - (whitened**2).sum(axis=(1, 2))
