"""Choosing a sampler for the sites."""

import jax
import numpy as np
from scipy.spatial import cKDTree

from jaxpoisson import dense_limits
from jaxpoisson.arrays import Scalar, double_precision, is_traced
from jaxpoisson.gaussian.samplers.base import Sampler
from jaxpoisson.gaussian.samplers.circulant import CirculantSampler
from jaxpoisson.gaussian.samplers.dense import DenseSampler
from jaxpoisson.gaussian.samplers.patchwork import PatchworkSampler
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.kernels import Kernel
from jaxpoisson.kernels.evaluation import correlations, require_definite
from jaxpoisson.kernels.ranges import range_scaled_points
from jaxpoisson.messages import warn

_CHECKED_SITES = 250  # the number of sites at which the patchwork sampler is checked
_TOLERATED = 0.01  # the root mean square error in close correlations that brings no warning


def choose_sampler(kernel: Kernel, nugget: Scalar, sites: Sites, exact: bool = False) -> Sampler:
    """Return a sampler of the Gaussian field whose correlation is (1 − nugget) × kernel.

    The sampler is dense for up to `dense_limits.SIMULATION_ON_A_GRID` sites, on a graph, and for
    traced arguments. Otherwise a regular grid gets circulant embedding, if the kernel is stationary
    and has one. All else gets the dense sampler up to `dense_limits.SIMULATION` sites, or if
    `exact`, and beyond that the approximate `PatchworkSampler`, which factorises patches of nearby
    sites.
    """
    if (
        len(sites) <= dense_limits.SIMULATION_ON_A_GRID
        or isinstance(sites.metric, Graph)
        or is_traced(kernel, nugget, sites)
    ):
        return DenseSampler(kernel, nugget, sites)
    with jax.core.eval_context():  # the sampler is known, even within a trace
        if (on_grid := CirculantSampler.build(kernel, nugget, sites)) is not None:
            return on_grid
        if not exact and len(sites) > dense_limits.SIMULATION:
            sampler = PatchworkSampler(kernel, nugget, sites)
            _check_accuracy(sampler, kernel, nugget, sites)
            return sampler
    return DenseSampler(kernel, nugget, sites)


def correlation_errors(
    sampler: PatchworkSampler,
    kernel: Kernel,
    nugget: Scalar,
    sites: Sites,
    i: np.ndarray,
    j: np.ndarray,
) -> np.ndarray:
    """Return the correlation of the sampler's draws minus (1 − nugget) × kernel, for site pairs.

    Pair k consists of the sites `i[k]` and `j[k]`, which must differ.
    """
    with double_precision():
        wanted = correlations(kernel, Lag(sites.select(i), sites.select(j)))
    return sampler.correlation(i, j) - (1 - float(nugget)) * wanted


def _check_accuracy(
    sampler: PatchworkSampler, kernel: Kernel, nugget: Scalar, sites: Sites
) -> None:
    """Warn if the patchwork sampler's correlations between close sites are off by over 0.01.

    The error is the root mean square difference from (1 − nugget) × kernel, over the pairs of 250
    random sites with four near neighbours each. A kernel that is not positive definite raises
    ValueError.
    """
    require_definite(kernel, ~np.isnan(jax.device_get(sampler.row_scale)))
    points = range_scaled_points(kernel, sites)
    some = np.random.default_rng(0).choice(len(sites), _CHECKED_SITES, replace=False)
    tree = cKDTree(points, balanced_tree=False, compact_nodes=False)
    i, j = np.repeat(some, 4), tree.query(points[some], [2, 4, 8, 32])[1].ravel()
    errors = correlation_errors(sampler, kernel, nugget, sites, i[i != j], j[i != j])
    if (error := np.sqrt(np.mean(errors**2))) > _TOLERATED:
        warn(
            f"at these {len(sites):,} sites the simulated Gaussian correlations are off by about "
            f"{error:.2g}; the margins are exact. simulate(..., exact=True) avoids that, at the "
            "cost of a dense matrix.",
            RuntimeWarning,
        )
