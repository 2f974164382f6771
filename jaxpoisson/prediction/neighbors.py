"""The search for the observations that are nearest to new sites."""

from collections.abc import Callable

import jax
import numpy as np
from scipy.spatial import cKDTree

from jaxpoisson.geometry.sites import Sites
from jaxpoisson.kernels.base import Kernel
from jaxpoisson.kernels.ranges import in_ranges


def neighbor_search(
    kernel: Kernel, sites: Sites, new_sites: Sites
) -> Callable[[np.ndarray, int], np.ndarray]:
    """Return a function `nearest(index, k)` that finds the k nearest of `sites` to some new sites.

    `index` picks rows of `new_sites`. The result holds row numbers of `sites`, with shape
    (len(index), k) and the nearest first. Space and time are each measured in units of the kernel's
    practical range, so that the nearest observations are roughly the most correlated.
    """
    with jax.ensure_compile_time_eval():
        tree = cKDTree(in_ranges(kernel, sites), balanced_tree=False)
        targets = in_ranges(kernel, new_sites, like=sites)
    return lambda index, k: tree.query(targets[index], np.arange(1, k + 1))[1]
