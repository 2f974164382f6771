"""A kernel's values for the host, from small programs that suit any number of sites."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.metrics import Metric
from jaxpoisson.geometry.sites import Lag, SiteArrays, Sites
from jaxpoisson.kernels.base import Kernel
from jaxpoisson.runtime.chunks import in_chunks
from jaxpoisson.runtime.programs import program

_LAGS = 2**15  # evaluated at once


def correlations(kernel: Kernel, lag: Lag) -> np.ndarray:
    """The kernel at lags of any shape."""
    metric = lag.start.metric
    function = partial(_values, jax.tree.map(lambda x: np.asarray(x, float), kernel), metric)
    ends = [(sites.axes, sites.time, None) for sites in (lag.start, lag.end)]
    if isinstance(metric, Graph):  # whose kernels work on a matrix of all areas
        return np.asarray(function(*ends))
    return in_chunks(function, *ends, length=_LAGS)


@program
def _values(kernel: Kernel, metric: Metric, start: SiteArrays, end: SiteArrays) -> Array:
    return kernel.correlation(Lag(Sites.join(start, metric), Sites.join(end, metric)))


class GivenKernel(Kernel):
    """Stands for any kernel. Its values are passed in the place of the lag."""

    def correlation(self, lag: Any) -> Array:
        return lag
