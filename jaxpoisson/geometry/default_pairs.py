"""Two changes that a fit makes to its near pairs when the user gives no cut-off.

docs/methods.md gives the reasons for both, under "The default pairs".
"""

from math import ceil

import numpy as np

from jaxpoisson.geometry.pairs import Pairs
from jaxpoisson.geometry.search import distinct_pairs, encode_pairs, label_rows

_LEAST_VISITS = 3  # a station with no more visits than this is never weighed down
_DISTANT = 4  # the least number of distant pairs that are drawn for each site
_LEAST_DISTANT = 1000  # a small survey draws more for each site, to have about this many in all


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
