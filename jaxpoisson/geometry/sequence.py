"""A well-spread order of points, and each point's nearest predecessors, found by k-d trees.

The functions take points of shape (sites, dimensions), and measure straight lines between them.
"""

import numpy as np
from scipy.spatial import cKDTree

from jaxpoisson.runtime.threads import n_cores

_RIVALS = 3  # the nearest others by which a point's crowding is judged
_CANDIDATES = 3  # the near points that are searched for each earlier one that is wanted
_QUERY = 2**16  # the points that are looked up at a time


def spread_order(points: np.ndarray) -> np.ndarray:
    """Return an order of the points in which those that come first are spread evenly over all.

    It is close to the max-min order (Guinness 2018), and is built from its end. Each round sets
    aside some of the more crowded half of the points, but no two that are next to each other. Lots
    decide between those, and are dealt by distance from the centre. So the order depends on the
    points' numbers only where distances are tied.
    """
    by_radius = np.argsort(
        ((points - points.mean(axis=0)) ** 2).sum(axis=1).round(7), kind="stable"
    )
    lot = np.empty(len(points), int)
    lot[by_radius] = np.random.default_rng(0).permutation(len(points))
    left, rounds = cKDTree(points).indices, []
    while len(left) > _RIVALS:
        distance, near = _nearest(points[left], points[left], _RIVALS + 1)
        room = (distance @ 0.5 ** np.arange(_RIVALS + 1)).round(7)
        claim = np.where(room <= np.median(room), lot[left], -1)
        goes = (claim >= 0) & (claim >= claim[near].max(axis=1))
        rounds.append(left[goes][np.lexsort((claim[goes], -room[goes]))])
        left = left[~goes]
    return np.concatenate([left[np.argsort(lot[left])], *reversed(rounds)])


def nearest_earlier(points: np.ndarray, n_neighbors: int) -> np.ndarray:
    """Return the numbers of each point's nearest predecessors, with shape (sites, `n_neighbors`).

    The nearest comes first, and −1 fills a row that has too few. Only three times as many near
    points are searched, so a later point may now and then have too few as well.
    """
    neighbors, first = np.full((len(points), n_neighbors), -1, np.int32), 1
    # Each tree doubles the last, so at least half of its points precede any point that queries it.
    while first < len(points):
        last = min(2 * first, len(points))
        tree = cKDTree(points[:last])
        own = tree.indices[tree.indices >= first]  # close points are quicker to look up together
        for rows in np.split(own, range(_QUERY, len(own), _QUERY)):
            found = _nearest(tree, points[rows], _CANDIDATES * n_neighbors)[1]
            is_later = found >= rows[:, None]
            chosen = np.argsort(is_later, axis=1, kind="stable")[:, :n_neighbors]
            neighbors[rows] = np.take_along_axis(np.where(is_later, -1, found), chosen, axis=1)
        first = last
    return neighbors


def _nearest(
    among: np.ndarray | cKDTree, points: np.ndarray, k: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the distances to each point's k nearest `among` some others, and their numbers."""
    tree = among if isinstance(among, cKDTree) else cKDTree(among, balanced_tree=False)
    workers = n_cores() if len(points) * k > _QUERY else 1
    return tree.query(points, np.arange(1, k + 1), workers=workers)
