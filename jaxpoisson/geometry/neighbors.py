"""The order of the sites in Vecchia's likelihood, and the earlier neighbours of each."""

from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from jaxpoisson.arrays import HostOrDevice, is_traced, namespace, pad_rows, require_whole
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.links import Links
from jaxpoisson.geometry.pairs import Pairs
from jaxpoisson.geometry.search import default_max_lag, label_rows
from jaxpoisson.geometry.sequence import nearest_earlier, spread_order
from jaxpoisson.geometry.sites import Coordinates, Sites, as_sites
from jaxpoisson.records import record

NEIGHBORS = 16  # the default number of earlier neighbours
_DIGITS = 9  # standardised coordinates are rounded, so that units do not decide between ties
_AREAS = 256  # the sites on a graph whose distances to all others are compared at a time


@record
class Neighbors(Links):
    """An order of the sites, with the earlier sites from which each one's count is predicted.

    The neighbours are stored in a layout that keeps close sites together, whatever the order of the
    user's rows. A large survey's neighbours are then found in the processor's cache.
    """

    sites: Sites
    origin: Sites | None
    # Integer arrays: NumPy's on the host, and JAX's inside compiled code.
    order: Any  # the sites' numbers, from the first in Vecchia's order to the last
    layout: Any  # the number of the site at each position of the layout
    position: Any  # each site's position in the layout
    near: Any  # the positions of the earlier neighbours of each position, or −1

    def __len__(self) -> int:
        return len(self.order)

    @property
    def indices(self) -> HostOrDevice:
        """The numbers of each site's earlier neighbours, with shape (sites, neighbours).

        The nearest comes first, and −1 fills the row of a site that has too few.
        """
        near = self.near[self.position]
        return namespace(near).where(near < 0, -1, self.layout[near])


def padded(neighbors: Neighbors, size: int) -> Neighbors:
    """Return the neighbours lengthened to `size` by copies of the first site, which have none."""
    more = np.arange(len(neighbors), size, dtype=np.int32)
    numbers = neighbors.order, neighbors.layout, neighbors.position
    order, layout, position = (np.append(x, more) for x in numbers)
    sites = neighbors.sites.select(pad_rows(np.arange(len(neighbors)), size))
    near = pad_rows(neighbors.near, size, -1)
    return Neighbors(sites, neighbors.origin, order, layout, position, near)


def nearest_as_pairs(neighbors: Neighbors, sites: Sites, most: int) -> Pairs:
    """Return the pairs that join each of the `sites` to its first `most` earlier neighbours."""
    near = neighbors.near[:, :most]
    own, column = np.nonzero(near >= 0)
    return Pairs(sites, neighbors.layout[own], neighbors.layout[near[own, column]])


def find_neighbors(coords: Coordinates, *, neighbors: int = NEIGHBORS) -> Neighbors:
    """Put the sites in order, and find the nearest earlier ones of each, on the host.

    The first sites are spread over the whole survey, and later ones fill the gaps. Except where
    distances are tied, the result depends neither on the order of the rows, nor on the units, the
    origin or the rotation of the coordinates.

    Args:
        coords: An array with one row a site, or `Sites`.
        neighbors: The number of earlier sites for each. If the sites have times, about half are the
            nearest at about the same time, and the others are the nearest at any time.

    Returns:
        The neighbours, for `vecchia_loglik`. They have the `order` of the sites, the `indices` of
        each site's neighbours, which are −1 where it has too few, and the method `at(coords)`.

    Example:
        >>> found = jp.find_neighbors([0.0, 1.0, 3.0], neighbors=1)
        >>> print(found.order, found.indices.T)
        [0 2 1] [[-1  0  0]]

    References:
        Guinness (2018), Permutation and grouping methods for sharpening Gaussian process
        approximations.
    """
    if is_traced(coords):
        raise ValueError(
            "find_neighbors runs on the host: call it outside jit and pass the result in. Its "
            "method at(coords) takes traced coordinates."
        )
    require_whole("neighbors", neighbors, 1)
    given = as_sites(coords)
    if not len(given):
        raise ValueError("find_neighbors needs at least one site.")
    (sites,), k = Sites.from_first([given]), max(min(int(neighbors), len(given) - 1), 1)
    rows = sites.order()
    search = _on_graph if isinstance(sites.metric, Graph) else _by_coordinates
    order, lists = search(sites.select(rows), k)
    order, found = rows[order].astype(np.int32), _merged(lists)
    layout = rows[cKDTree(sites.points()[rows]).indices].astype(np.int32)
    position = np.argsort(layout).astype(np.int32)
    near = np.where(found < 0, -1, position[order][found])[np.argsort(order)[layout]]
    return Neighbors(sites, given.first(), order, layout, position, near)


def _by_coordinates(sites: Sites, k: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return an order of the sites, and lists of the k nearest earlier positions in that order.

    Space is measured in the sites' root mean square distance from their centre. With times there
    are two lists. In the first, a typical gap in time is as far as that whole radius, and in the
    second, it is a fraction of the gap between locations.
    """
    points = sites.points() - sites.points().mean(axis=0)
    points = (points / (np.sqrt((points**2).sum(axis=1).mean()) or 1)).round(_DIGITS)
    if sites.time is None:
        spaces = [points]
    else:
        time, spacing = in_gaps(sites), (label_rows(points).max() + 1) ** -0.5
        spaces = [np.column_stack([points, x * time]) for x in (1, spacing / 4)]
    order = spread_order(spaces[0])
    return order, [nearest_earlier(space[order], k) for space in spaces]


def _on_graph(sites: Sites, k: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return a fixed random order of areas, and lists of the k nearest earlier positions in it.

    With times there are two lists, in which a typical gap in time counts as many steps, and as a
    fraction of one.
    """
    order = np.random.default_rng(0).permutation(len(sites))
    sites, positions = sites.select(order), np.arange(len(sites))
    time = np.zeros(len(sites)) if sites.time is None else in_gaps(sites)

    def nearest(rows: np.ndarray, steps_a_gap: float) -> np.ndarray:
        steps = sites.metric.host_distance(sites.select(rows[:, None]).axes, sites.axes)
        distance = steps + steps_a_gap * np.abs(time[rows, None] - time)
        distance[rows[:, None] <= positions] = np.inf
        near = np.argsort(distance, axis=1, kind="stable")[:, :k]
        return np.where(np.take_along_axis(distance, near, axis=1) < np.inf, near, -1)

    chunks = np.split(positions, positions[_AREAS::_AREAS])
    weights = (0.0,) if sites.time is None else (float(k), 0.25)
    return order, [np.vstack([nearest(rows, x) for rows in chunks]) for x in weights]


def in_gaps(sites: Sites) -> np.ndarray:
    """Return the sites' times since the first, in units of the typical gap between visits."""
    return (2 * (sites.time - sites.time.min()) / (default_max_lag(sites) or 1)).round(_DIGITS)


def _merged(lists: list[np.ndarray]) -> np.ndarray:
    """Return one list of neighbours of the same shape, which takes from all `lists` in turn.

    A neighbour that is in several lists is taken once. Each list has shape (sites, neighbours).
    """
    if len(lists) == 1:
        return lists[0]
    both = np.stack(lists, axis=2).reshape(len(lists[0]), -1)
    for column in range(1, both.shape[1]):
        both[(both[:, :column] == both[:, column, None]).any(axis=1), column] = -1
    kept = np.argsort(both < 0, axis=1, kind="stable")[:, : lists[0].shape[1]]
    return np.take_along_axis(both, kept, axis=1)
