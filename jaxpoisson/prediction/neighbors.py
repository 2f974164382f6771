"""The search for the observations that are nearest to new sites."""

from collections.abc import Callable

import jax
import numpy as np
from scipy.spatial import cKDTree

from jaxpoisson.geometry.sites import Sites
from jaxpoisson.kernels.base import Kernel
from jaxpoisson.kernels.ranges import range_scaled_points


def neighbor_search(
    kernel: Kernel, sites: Sites, new_sites: Sites
) -> Callable[[np.ndarray, int], np.ndarray]:
    """Return a function `nearest(index, k)` that finds the k nearest of `sites` to some new sites.

    `index` picks rows of `new_sites`. The result holds row numbers of `sites`, with shape
    (len(index), k) and the nearest first. Space and time are each measured in units of the kernel's
    practical range, so that the nearest observations are roughly the most correlated.
    """
    with jax.ensure_compile_time_eval():
        tree = cKDTree(range_scaled_points(kernel, sites), balanced_tree=False)
        targets = range_scaled_points(kernel, new_sites, like=sites)
    return lambda index, k: tree.query(targets[index], np.arange(1, k + 1))[1]
