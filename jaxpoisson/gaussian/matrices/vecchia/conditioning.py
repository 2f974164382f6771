"""The order of the sites in Vecchia's approximation, and the neighbours that each is given.

The functions take points of shape (sites, dimensions), and measure Euclidean distances between
them. `kernels.ranges.range_scaled_points` gives such points for any sites that have coordinates.
"""

from math import ceil
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from jaxpoisson.arrays import pad_rows
from jaxpoisson.geometry.sequence import nearest_earlier

# For each earlier neighbour that is wanted, this many near points are searched, earlier or not.
_CANDIDATES_OF_A_PATCH = 8


class ConditioningSets(NamedTuple):
    """A sequence of groups of sites, each with the earlier sites on which it is conditioned.

    These define Vecchia's approximation. Both arrays hold site numbers, and are padded with −1.
    Only the last group may have too few members, but any group may have too few neighbours.
    """

    members: np.ndarray  # with shape (groups, sites in a group)
    neighbors: np.ndarray  # with shape (groups, neighbours of a group)


def single_sites(points: np.ndarray, n_neighbors: int) -> ConditioningSets:
    """Return Vecchia conditioning sets of up to `n_neighbors` nearest earlier sites for each site.

    Each site is a group of its own. The order of the sites is random, with a fixed seed. The
    neighbours of a site are listed nearest first.
    """
    order = np.random.default_rng(0).permutation(len(points))
    found = nearest_earlier(points[order], n_neighbors)
    return ConditioningSets(order[:, None], np.where(found < 0, -1, order[found]))


def patches(points: np.ndarray, size: int) -> ConditioningSets:
    """Return compact groups of `size` sites, each with up to `size` sites of earlier groups.

    These are conditioning sets for Vecchia's approximation. A group's neighbours are the earlier
    sites closest to its bounding box, among the points nearest to the centre of that box.
    """
    order = _compact_order(points, np.arange(len(points)), size)
    members = pad_rows(order, size * ceil(len(order) / size), -1).reshape(-1, size)
    inside, rank = points[np.where(members < 0, members[:, :1], members)], np.argsort(order)
    low, high = inside.min(axis=1, keepdims=True), inside.max(axis=1, keepdims=True)
    n_candidates = min(_CANDIDATES_OF_A_PATCH * size, len(points))
    near = cKDTree(points).query((low + high)[:, 0] / 2, np.arange(1, n_candidates + 1))[1]
    gaps = np.linalg.norm(points[near] - np.clip(points[near], low, high), axis=2)
    near[rank[near] >= rank[members[:, :1]]] = -1
    closest = np.argsort(np.where(near < 0, np.inf, gaps))[:, :size]
    neighbors = np.take_along_axis(near, closest, axis=1)
    return ConditioningSets(members.astype(np.int32), neighbors.astype(np.int32))


def _compact_order(points: np.ndarray, members: np.ndarray, size: int) -> np.ndarray:
    """Reorder the site numbers `members` so that each successive run of `size` is close together.

    The sites are split in two along their longest axis, again and again, always after a multiple
    of `size`.
    """
    if len(members) <= size:
        return members
    along = points[members, np.ptp(points[members], axis=0).argmax()]
    middle = size * (ceil(len(members) / size) // 2)
    halves = np.split(members[along.argsort(kind="stable")], [middle])
    return np.concatenate([_compact_order(points, half, size) for half in halves])
