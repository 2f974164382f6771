"""Ways of holding sites out. Each gives the numbers of the sites in each fold."""

from collections.abc import Callable

import numpy as np

from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.search import label_rows
from jaxpoisson.geometry.sites import Sites

_LEAST_COUNTED, _LEAST_DATED = 0.01, 1 / 30  # the share of the sites that makes a time a fold
_PERIOD = 0.05, 0.3  # the least and the most of the sites in a period of several times

Split = Callable[[Sites, int, np.random.Generator], list[np.ndarray]]


def holdout(sites: Sites, repeats: int, rng: np.random.Generator) -> list[np.ndarray]:
    """A random fifth of the sites, drawn afresh each time."""
    return [rng.permutation(len(sites))[: max(1, len(sites) // 5)] for _ in range(repeats)]


def kfold(sites: Sites, folds: int, rng: np.random.Generator) -> list[np.ndarray]:
    """A random partition."""
    _require_enough(len(sites), folds, "rows")
    return np.array_split(rng.permutation(len(sites)), folds)


def blocks(sites: Sites, folds: int, _: np.random.Generator) -> list[np.ndarray]:
    """Compact regions with about as many locations each. All visits to one stay together."""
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
    """Each of the last times, or each of the last periods if those times hold few of the sites.

    Times that are `counted`, as years are, stand alone unless they hold a very small share. Dates
    and decimal years often have only a few sites each.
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
    """The number of the first time in each of the last periods, given each time's share of sites.

    Going back from the end, a period starts after the first of the long gaps that give it a fair
    share of the sites. So the seasons of a yearly survey are kept whole.
    """
    least, most = min(_PERIOD[0], 0.4 / periods), min(_PERIOD[1], 0.8 / periods)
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
    if not 2 <= folds <= size:
        raise ValueError(f"folds must be from 2 to the number of {what}, {size:,}; got {folds}.")


# Each scheme, and its default number of folds.
SCHEMES: dict[str, tuple[Split, int]] = {
    "kfold": (kfold, 10),
    "holdout": (holdout, 100),
    "blocks": (blocks, 8),
    "future": (future, 3),
}
