"""H, the Hessian of the negative objective."""

from dataclasses import replace

import jax
import numpy as np
import optax
from jax import Array

from jaxpoisson.compilation import compiled
from jaxpoisson.inference.pair_sum import PairList
from jaxpoisson.inference.problem import Problem, Search, solve

_STEP, _LEAST_STEP = 1e-4, 1e-6  # of a substantial change in the parameter
_SHARE_OF_ROOM = 0.01  # curvature can change quickly near a bound, so steps shrink there


def hessian(
    problem: Problem,
    estimates: np.ndarray,
    counts: np.ndarray,
    pairs: PairList,
    search: Search,
    optimizer: optax.GradientTransformation,
) -> np.ndarray:
    """The Hessian at the estimates that `solve` found with these arguments.

    Second derivatives of a full likelihood or of costly pairs take longer to compile than the
    whole fit, so those get differences of their exact gradient.
    """
    if problem.method.full or problem.has_costly_pairs:
        return by_differences(problem, estimates, counts, pairs, search, optimizer)
    function = compiled(by_autodiff, quickly=problem.is_small(pairs), once=True)
    return np.asarray(function(problem, estimates, counts, pairs))


def by_autodiff(problem: Problem, estimates: Array, counts: Array, pairs: PairList) -> Array:
    """The exact Hessian."""
    return -jax.hessian(problem.loglik)(estimates, counts, pairs)


def by_differences(
    problem: Problem,
    estimates: np.ndarray,
    counts: np.ndarray,
    pairs: PairList,
    search: Search,
    optimizer: optax.GradientTransformation,
) -> np.ndarray:
    """Central differences of the gradient, which a search of no steps gives without compiling."""
    domains = problem.model.domains
    still = replace(search, axes=np.eye(len(domains)), max_steps=np.int32(0))

    def gradient(point: np.ndarray) -> np.ndarray:
        free, slopes = np.transpose([d.invert(x) for d, x in zip(domains, point, strict=True)])
        found = solve(problem, counts, pairs, replace(still, origin=free), optimizer)
        return np.asarray(found.slope) * search.terms / slopes

    units = np.array([d.unit(x) for d, x in zip(domains, estimates, strict=True)])
    lower, upper = np.array([(d.lower, d.upper) for d in domains]).T
    room = np.minimum(estimates - lower, upper - estimates)
    steps = np.clip(_SHARE_OF_ROOM * room, _LEAST_STEP * units, _STEP * units)
    centre = np.clip(estimates, lower + 2 * steps, upper - 2 * steps)
    rows = np.array(
        [(gradient(centre + h) - gradient(centre - h)) / (2 * h.sum()) for h in np.diag(steps)]
    )
    return (rows + rows.T) / 2
