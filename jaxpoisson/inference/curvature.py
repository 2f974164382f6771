"""H, the Hessian of the negative objective."""

from dataclasses import replace

import jax
import numpy as np
import optax
from jax import Array

from jaxpoisson.compilation import compiled
from jaxpoisson.inference.pair_sum import PairList
from jaxpoisson.inference.problem import Problem, Search, solve

_STEP = 1e-4  # of a substantial change in the parameter


def by_autodiff(problem: Problem, estimates: Array, counts: Array, pairs: PairList) -> Array:
    """The exact Hessian."""
    return -jax.hessian(problem.loglik)(estimates, counts, pairs)


def hessian(
    problem: Problem,
    estimates: np.ndarray,
    counts: np.ndarray,
    pairs: PairList,
    search: Search,
    optimizer: optax.GradientTransformation,
) -> np.ndarray:
    """The Hessian at the estimates that `solve` found with these arguments."""
    if not problem.method.full:
        function = compiled(by_autodiff, quickly=problem.is_small(pairs), once=True)
        return np.asarray(function(problem, estimates, counts, pairs))

    # Second derivatives of a full likelihood take minutes to compile. A search of no steps gives
    # the exact gradient from code that is compiled already, so its differences are taken instead.
    domains = problem.model.domains
    still = replace(search, axes=np.eye(len(domains)), max_steps=np.int32(0))

    def gradient(point: np.ndarray) -> np.ndarray:
        free, slopes = np.transpose([d.invert(x) for d, x in zip(domains, point, strict=True)])
        found = solve(problem, counts, pairs, replace(still, origin=free), optimizer)
        return np.asarray(found.slope) * search.terms / slopes

    steps = _STEP * np.array([d.unit(x) for d, x in zip(domains, estimates, strict=True)])
    lower, upper = np.array([(d.lower, d.upper) for d in domains]).T
    centre = np.clip(estimates, lower + 2 * steps, upper - 2 * steps)
    rows = [(gradient(centre + h) - gradient(centre - h)) / (2 * h.sum()) for h in np.diag(steps)]
    return (np.array(rows) + np.transpose(rows)) / 2
