"""A Gaussian field in which each site depends on a few earlier ones alone (Vecchia 1988)."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import cKDTree

from jaxpoisson.runtime.threads import in_parallel

# The correlations between the sites of each row of one array of numbers, and those of another.
Correlations = Callable[[np.ndarray, np.ndarray], np.ndarray]

JITTER = 1e-6  # added to each variance, so that repeated sites leave the matrices regular
_AT_ONCE = 512  # sites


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

    `among` relates neighbours to each other, and `towards` the sites to their neighbours.
    """

    def some(first: int) -> tuple[np.ndarray, np.ndarray]:
        rows = near[first : first + _AT_ONCE]
        present, places = rows >= 0, np.maximum(rows, 0)
        matrices = among(places, places) * present[:, None] * present[:, :, None]
        np.einsum("kii->ki", matrices)[...] = 1 + JITTER
        cross = towards(first + np.arange(len(rows))[:, None], places)[:, 0] * present
        weights = np.linalg.solve(matrices, cross[..., None])[..., 0]
        return weights, 1 + JITTER - (weights * cross).sum(axis=1)

    parts = zip(*in_parallel(some, range(0, len(near), _AT_ONCE)), strict=True)
    weights, variances = map(np.concatenate, parts)
    return weights, variances
