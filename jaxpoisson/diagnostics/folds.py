"""Schemes of cross-validation. Each returns, for every fold, the row numbers that it holds out."""

from collections.abc import Callable

import numpy as np

from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.search import label_rows
from jaxpoisson.geometry.sites import Sites

# In the scheme "future", each of the last times is a fold if on average they hold this share of the
# sites. The first applies to whole-numbered times such as years, and the second to all others.
_LEAST_COUNTED = 0.01
_LEAST_DATED = 1 / 30
_LEAST_IN_PERIOD = 0.05  # the least share of the sites that a fold of several times aims for
_MOST_IN_PERIOD = 0.3  # the largest such share

# A scheme takes the sites, the number of folds and a random generator.
Split = Callable[[Sites, int, np.random.Generator], list[np.ndarray]]


def holdout(sites: Sites, repeats: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Return the row numbers of `repeats` independent random samples, each a fifth of the sites."""
    return [rng.permutation(len(sites))[: max(1, len(sites) // 5)] for _ in range(repeats)]


def kfold(sites: Sites, folds: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Return the row numbers in each part of a random partition into `folds` nearly equal parts."""
    _require_enough(len(sites), folds, "rows")
    return np.array_split(rng.permutation(len(sites)), folds)


def blocks(sites: Sites, folds: int, _: np.random.Generator) -> list[np.ndarray]:
    """Return the row numbers in each of `folds` compact regions, for spatial cross-validation.

    The locations are cut in two across their longest axis, again and again, so that the regions
    have about equally many. All visits to one location stay together. Nothing is random.
    """
    points = sites.points()
    location = label_rows(points)
    if isinstance(sites.metric, Graph):  # its smoothest eigenvectors draw a map of it
        points = sites.metric.eigenvectors[sites.axes[0], -3:-1]
    points = points[np.unique(location, return_index=True)[1]]
    _require_enough(len(points), folds, "locations")

    def cut(members: np.ndarray, parts: int) -> list[np.ndarray]:
        if parts == 1:
            return [np.flatnonzero(np.isin(location, members))]
        along = points[members, np.ptp(points[members], axis=0).argmax()]
        first, rest = np.split(
            members[along.argsort(kind="stable")], [len(members) * (parts // 2) // parts]
        )
        return cut(first, parts // 2) + cut(rest, parts - parts // 2)

    return cut(np.arange(len(points)), folds)


def future(
    sites: Sites, folds: int, _: np.random.Generator, counted: bool = True
) -> list[np.ndarray]:
    """Return the row numbers of the sites at each of the last `folds` times, the earliest first.

    If those times hold on average under 1/30 of the sites each, as dates and decimal years often
    do, each fold is a period of several times instead. `counted` says that whole-numbered times are
    counted units such as years, and not dates. For such times the threshold is 1/100. At least two
    times are left before the first fold.
    """
    if sites.time is None:
        raise ValueError("scheme='future' needs a fit with time=.")
    levels, sizes = np.unique(sites.time, return_counts=True)
    if folds > len(levels) - 2:
        raise ValueError(
            f"scheme='future' needs two times before the first that it predicts, so of these "
            f"{len(levels)} it can predict {max(len(levels) - 2, 0)}; folds is {folds}."
        )
    shares, starts = sizes / len(sites), np.arange(len(levels) - folds, len(levels))
    least = _LEAST_COUNTED if counted and (levels % 1 == 0).all() else _LEAST_DATED
    if shares[starts].mean() < least:
        starts = _period_starts(levels, shares, folds)
    period = np.searchsorted(levels[starts], sites.time, "right") - 1
    return [np.flatnonzero(period == k) for k in range(folds)]


def _period_starts(times: np.ndarray, shares: np.ndarray, periods: int) -> np.ndarray:
    """Return the position in `times` at which each of the last `periods` periods starts.

    `times` holds the distinct times in order, and `shares` the share of the sites at each. Going
    back from the end, a period may start wherever it would hold from 5% to 30% of the sites, or
    less if there are many periods. Each such start follows a gap in time, and the latest is taken
    whose gap is at least half the longest of those gaps. So the seasons of a yearly survey are kept
    whole.
    """
    least, most = min(_LEAST_IN_PERIOD, 0.4 / periods), min(_MOST_IN_PERIOD, 0.8 / periods)
    starts = [len(times)]
    for earlier in reversed(range(periods)):
        candidates = np.arange(starts[0] - 1, earlier + 1, -1)  # each leaves enough times before it
        held = np.cumsum(shares[candidates])
        first = min(int(np.searchsorted(held, least)), len(candidates) - 1)
        fair = candidates[first : max(int(np.searchsorted(held, most, "right")), first + 1)]
        gaps = times[fair] - times[fair - 1]
        starts.insert(0, fair[np.argmax(gaps >= gaps.max() / 2)])
    return np.array(starts[:-1])


def _require_enough(size: int, folds: int, what: str) -> None:
    """Raise unless `folds` is from 2 to `size`, which is the number of `what`, such as "rows"."""
    if not 2 <= folds <= size:
        raise ValueError(f"folds must be from 2 to the number of {what}, {size:,}; got {folds}.")


# Each scheme's function and its default number of folds, by name.
SCHEMES: dict[str, tuple[Split, int]] = {
    "kfold": (kfold, 10),
    "holdout": (holdout, 100),
    "blocks": (blocks, 8),
    "future": (future, 3),
}
