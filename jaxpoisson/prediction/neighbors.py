"""The search for the observations that are nearest to new sites."""

from functools import partial

import jax
import numpy as np
from jax import Array, lax
from scipy.spatial import cKDTree

from jaxpoisson.arrays import HostOrDevice, is_traced
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.kernels.base import Kernel
from jaxpoisson.kernels.ranges import range_scaled_points
from jaxpoisson.runtime.chunks import by_rows
from jaxpoisson.runtime.programs import program
from jaxpoisson.runtime.threads import in_parallel

_QUERY = 1024  # the new sites that one thread looks up in a k-d tree at a time
_COMPARED = 2**20  # the pairs of a new and an observed site that are compared at a time


def nearest_in_ranges(kernel: Kernel, sites: Sites, new_sites: Sites, k: int) -> np.ndarray:
    """Return the numbers of the k `sites` that are nearest to each new site, found on the host.

    The shape is (new sites, k), with the nearest first. Space and time are each measured in units
    of the kernel's practical range, so that the nearest are roughly the most correlated.
    """
    if isinstance(sites.metric, Graph):
        raise ValueError("method='local' needs coordinates; on a graph use method='dense'.")
    with jax.ensure_compile_time_eval():
        tree = cKDTree(range_scaled_points(kernel, sites), balanced_tree=False)
        targets = range_scaled_points(kernel, new_sites, like=sites)
    chunks, ranks = np.split(targets, range(_QUERY, len(targets), _QUERY)), np.arange(1, k + 1)
    return np.vstack(list(in_parallel(lambda x: tree.query(x, ranks)[1].astype(np.int32), chunks)))


def most_correlated(kernel: Kernel, sites: Sites, new_sites: Sites, k: int) -> HostOrDevice:
    """Return the numbers of the k `sites` that are most correlated with each new site.

    The shape is (new sites, k). The arguments may be traced. Every pair is compared, unless a k-d
    tree on the host gives the same answer.
    """
    if _falls_with_distance(kernel, sites) and not is_traced(sites, new_sites):
        return cKDTree(sites.points()).query(new_sites.points(), np.arange(1, k + 1))[1]
    rows, length = np.arange(len(new_sites)), min(max(_COMPARED // len(sites), 1), 256)
    search = partial(_most_correlated, k=k)
    chunks = by_rows(search, (kernel, sites), new_sites, rows, length, select=Sites.select)
    found = [near[0] for _, near in chunks]
    return found[0] if is_traced(found) else np.vstack(found)


def _falls_with_distance(kernel: Kernel, sites: Sites) -> bool:
    """Return whether the nearest sites in a straight line are taken as the most correlated."""
    return kernel.is_isotropic and sites.time is None and not isinstance(sites.metric, Graph)


@program
def _most_correlated(observed: tuple[Kernel, Sites], new: Sites, *, k: int) -> Array:
    """Return the k observed sites that are most correlated with each new one, as (1, sites, k)."""
    (kernel, sites), new = lax.stop_gradient((observed, new))
    lag = Lag.between(new, sites)
    closeness = -lag.distance if _falls_with_distance(kernel, sites) else kernel.correlation(lag)
    return lax.top_k(closeness, k)[1][None]
