"""Ways of holding sites out. Each gives the numbers of the sites in each fold."""

from collections.abc import Callable

import numpy as np

from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.search import label_rows
from jaxpoisson.geometry.sites import Sites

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


def future(sites: Sites, times: int, _: np.random.Generator) -> list[np.ndarray]:
    """Each of the last times."""
    if sites.time is None:
        raise ValueError("scheme='future' needs a fit with time=.")
    levels = np.unique(sites.time)
    if times > len(levels) - 2:
        raise ValueError(
            f"scheme='future' needs two times before the first that it predicts, so of these "
            f"{len(levels)} it can predict {max(len(levels) - 2, 0)}; folds is {times}."
        )
    return [np.flatnonzero(sites.time == level) for level in levels[-times:]]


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
