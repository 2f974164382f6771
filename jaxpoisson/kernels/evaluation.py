"""A kernel's values as NumPy arrays, from compiled code that serves any number of sites."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpoisson.arrays import is_traced
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.metrics import Metric
from jaxpoisson.geometry.sites import Lag, SiteArrays, Sites
from jaxpoisson.kernels.base import Kernel
from jaxpoisson.runtime.chunks import in_chunks
from jaxpoisson.runtime.programs import program

_LAGS = 2**15  # the number of lags that one call of the program evaluates on a CPU


def correlations(kernel: Kernel, lag: Lag) -> np.ndarray:
    """Return the kernel's correlation at each lag, as a NumPy array with the shape of the lags.

    The lags are evaluated in chunks of one length, so a new shape compiles nothing, except on a
    graph.
    """
    metric = lag.start.metric
    function = partial(_values, jax.tree.map(lambda x: np.asarray(x, float), kernel), metric)
    ends = [(sites.axes, sites.time, None) for sites in (lag.start, lag.end)]
    if isinstance(metric, Graph):  # its kernels form a matrix of all areas, so call them once
        return np.asarray(function(*ends))
    return in_chunks(function, *ends, length=_LAGS)


def require_definite(kernel: Kernel, holds: ArrayLike) -> None:
    """Raise `ValueError` if the mask `holds` shows that a matrix of the kernel had no factor.

    The mask is false where a factorisation failed. A traced one passes unseen.
    """
    if not is_traced(holds) and not np.all(jax.device_get(holds)):
        raise ValueError(
            f"the {type(kernel).__name__} kernel is not positive definite at these sites, so no "
            "Gaussian field has its correlation. Check its formula and its parameters."
        )


@program
def _values(kernel: Kernel, metric: Metric, start: SiteArrays, end: SiteArrays) -> Array:
    """Return the kernel's correlation between the sites `start` and `end`, element by element.

    Each is a tuple of per-site arrays, (axes, time, present). The metric is passed separately, so
    that only those arrays are cut into chunks.
    """
    return kernel.correlation(Lag(Sites.join(start, metric), Sites.join(end, metric)))


class GivenKernel(Kernel):
    """A stand-in for a kernel whose correlations have already been computed.

    A field that holds it is passed those correlations wherever it expects a lag. The field's
    compiled code then serves every kernel.
    """

    def correlation(self, lag: Any) -> Array:
        """Return `lag` unchanged, since it is an array of correlations and not a `Lag`."""
        return lag
