"""The changes that a fit makes to its near pairs when the user gives no cut-off.

None depends on the counts, so the gradient of the objective still has mean 0 at the truth. They
change its efficiency alone, and their constants are choices. A repeated survey needs pairs of its
own because, where stations move, a row's nearest neighbours in space are of all years alike. Few
are then of its own year, whose pairs show the scale and the nugget.
"""

from math import ceil

import numpy as np
from scipy.spatial import cKDTree

from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.pairs import Cutoff, Pairs
from jaxpoisson.geometry.search import distinct_pairs, encode_pairs, label_rows
from jaxpoisson.geometry.sites import Sites

_LEAST_VISITS = 3  # a station with no more visits than this is never weighed down
_DISTANT = 4  # the least number of distant pairs that are drawn for each site
_LEAST_DISTANT = 1000  # a small survey draws more for each site, to have about this many in all
_AT_ONE_TIME = 6  # the nearest neighbours at a row's own time, in a repeated survey
# A row of a repeated survey is also paired with rows of later times. For each number of times
# ahead, this holds how many of the nearest rows there are taken.
_AHEAD = {1: 2, 2: 1, 3: 1, 5: 1, 10: 1}


def within_times(sites: Sites) -> Cutoff:
    """Return the cut-off of a repeated survey's default pairs, before `with_other_times`.

    It pairs a row with its 6 nearest neighbours of the same time, or on a graph with the areas that
    are one step away.
    """
    is_graph = isinstance(sites.metric, Graph)
    return Cutoff(1, None, 0.0) if is_graph else Cutoff(None, _AT_ONE_TIME, 0.0)


def with_other_times(pairs: Pairs) -> Pairs:
    """Return the pairs together with ones that join each row to the nearest rows of later times.

    Those are the 2 nearest rows of the next time, and the nearest of the 2nd, 3rd, 5th and 10th
    time ahead. A station that is revisited is its own nearest row. The short lags show how fast
    the field changes, and the long ones how much of it lasts. The result has no weights.
    """
    sites, codes = pairs.sites, [encode_pairs(pairs.i, pairs.j)]
    order = np.argsort(sites.time, kind="stable")
    by_time = np.split(order, np.flatnonzero(np.diff(sites.time[order])) + 1)
    for ahead, number in _AHEAD.items():
        for rows, later in zip(by_time, by_time[ahead:], strict=False):
            nearest = _nearest(sites.select(rows), sites.select(later), min(number, len(later)))
            codes.append(encode_pairs(rows[:, None], later[nearest]).ravel())
    return Pairs(sites, *distinct_pairs(np.concatenate(codes)))


def _nearest(sites: Sites, candidates: Sites, number: int) -> np.ndarray:
    """Return the positions of each site's nearest `candidates`, with shape (sites, `number`)."""
    if isinstance(sites.metric, Graph):
        steps = sites.metric.host_distance((sites.axes[0][:, None],), (candidates.axes[0][None],))
        return np.argsort(steps, axis=1, kind="stable")[:, :number]
    return cKDTree(candidates.points()).query(sites.points(), np.arange(1, number + 1))[1]


def balanced(pairs: Pairs) -> Pairs:
    """Return the pairs, with lower weights for any station that has far more visits than the rest.

    A station's pairs grow as the square of its visits, which tell little more than a few would. Let
    v be 1 plus the number of a row's partners at distance 0, and m the median over the stations of
    their mean v. The row gets the factor min(1, max(3, 2 m) / v), and a pair's weight is the
    product of its two rows' factors.
    """
    same = pairs.distance == 0
    if not same.any():
        return pairs
    visits = 1 + np.bincount(np.append(pairs.i[same], pairs.j[same]), minlength=len(pairs.sites))
    station = label_rows(pairs.sites.points())
    usual = np.median(np.bincount(station, visits) / np.bincount(station))
    share = np.minimum(max(_LEAST_VISITS, 2 * usual) / visits, 1)
    return pairs if share.min() == 1 else pairs.weighted(share[pairs.i] * share[pairs.j])


def with_distant(pairs: Pairs) -> Pairs:
    """Return the pairs together with random ones from the whole survey, without duplicates.

    Distant pairs show where the dependence ends. Each site draws 8 random partners, or more in a
    survey of under 250 sites. The seed is fixed, and the result has no weights.
    """
    n = len(pairs.sites)
    # Each round joins every site to two others, so that all sites weigh alike.
    rng, rounds = np.random.default_rng(0), max(_DISTANT, min(ceil(_LEAST_DISTANT / n), n))
    rings = np.array([rng.permutation(n) for _ in range(rounds)])
    i, j = np.append(pairs.i, rings), np.append(pairs.j, np.roll(rings, 1, axis=1))
    return Pairs(pairs.sites, *distinct_pairs(encode_pairs(i, j)))
