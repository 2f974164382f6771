"""A kernel's practical ranges, and coordinates that are measured in units of them.

The practical range is the distance or time lag at which the correlation falls to 0.05.
"""

from typing import NamedTuple

import numpy as np

from jaxpoisson.arrays import double_precision, is_traced
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.kernels.base import Kernel
from jaxpoisson.kernels.persistent import Persistent
from jaxpoisson.parameters import named_parameters


class Ranges(NamedTuple):
    """The practical ranges of a kernel in space and in time, with one for each scale parameter.

    A practical range is the distance or time lag at which the correlation falls to 0.05.
    """

    space: list[float]
    time: list[float]


def practical_ranges(kernel: Kernel, metric: str) -> Ranges:
    """Return roughly the distances and time lags at which each part of a kernel falls to 0.05.

    `metric` is the name of the sites' metric. A range that is unknown, zero or infinite is left
    out. Both lists are empty if JAX is tracing the kernel's parameters, as under `jit`.
    """
    ranges = Ranges([], [])
    if not is_traced(kernel):
        for parameter in named_parameters(kernel, metric).values():
            with double_precision():
                found = isinstance(parameter.owner, Kernel) and parameter.owner.practical_range_of(
                    parameter.attribute, 0.05, precise=False
                )
            if found and np.isfinite(found):
                (ranges.time if parameter.temporal else ranges.space).append(found)
    return ranges


def range_scaled_points(kernel: Kernel, sites: Sites, like: Sites | None = None) -> np.ndarray:
    """Return the sites' coordinates divided by the kernel's longest practical range.

    A practical range is the distance or time lag at which the correlation falls to 0.05. The result
    has the shape (sites, axes). Any times make one more column, divided by the longest range in
    time. Euclidean distance between rows then roughly ranks correlation, as a search for neighbours
    needs.

    Where no range is known, the divisor is the longest side of the bounding box of the sites
    `like`, or the span of their times. By default `like` is `sites`.
    """
    like = sites if like is None else like
    ranges = practical_ranges(kernel, sites.metric.name)
    points = sites.points() / max(ranges.space, default=np.ptp(like.points(), axis=0).max() or 1)
    if sites.time is None:
        return points
    duration = np.ptp(like.time) or 1.0
    if isinstance(kernel, Persistent) and not is_traced(kernel):
        return np.column_stack([points, sites.time / _equivalent_range(kernel, duration)])
    return np.column_stack([points, sites.time / max(ranges.time, default=duration)])


def _equivalent_range(kernel: Persistent, duration: float) -> float:
    """Return a stand-in for the practical range in time of a kernel that has a lasting part.

    Such a kernel need never fall to 0.05. The result is the practical range of the exponential
    kernel that equals it at a typical lag, which is a third of the survey's `duration`.
    """
    lag = duration / 3
    return float(lag * np.log(0.05) / np.log(np.clip(kernel.over_time(lag), 1e-3, 0.999)))
