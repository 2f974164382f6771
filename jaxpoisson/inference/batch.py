"""Many fits at the same sites in one compiled call."""

from collections.abc import Iterable, Iterator
from functools import partial

import jax
import numpy as np
import optax
from jax import Array, lax

from jaxpoisson.arrays import PyTree, on_cpu
from jaxpoisson.inference.optimize import Solution
from jaxpoisson.inference.pair_sum import PairList
from jaxpoisson.inference.problem import Problem, Search, solve

_ACCELERATOR_WIDTH = 64


@partial(jax.jit, static_argnames="optimizer")
def solve_many(
    problem: Problem, shared: PyTree, varying: PyTree, optimizer: optax.GradientTransformation
) -> Solution:
    """Solve for each row of `varying`.

    `shared` and `varying` are both (counts, pairs, search), with None where the other has a value.
    """

    def one(own: PyTree) -> Solution:
        inputs = (b if a is None else a for a, b in zip(own, shared, strict=True))
        return solve(problem, *inputs, optimizer=optimizer)

    # On a CPU, fits in lockstep would only wait for the slowest of them.
    return lax.map(one, varying, batch_size=None if on_cpu() else _ACCELERATOR_WIDTH)


def refit(
    problem: Problem,
    batches: Iterable[Array | np.ndarray],
    pairs: PairList,
    search: Search,
    optimizer: optax.GradientTransformation,
) -> Iterator[Solution]:
    """Solve for batches of counts, all from one start."""
    for counts in batches:
        found = solve_many(problem, (None, pairs, search), (counts, None, None), optimizer)
        yield jax.tree.map(np.asarray, found)


def search_near(
    problem: Problem, search: Search, estimates: np.ndarray, curvature: np.ndarray
) -> Search:
    """A search that starts at `estimates` with their curvature, for data like those fitted."""
    k, free = problem.model.n_coefficients, problem.model.free
    rest = [
        domain.unconstrain(value) for (_, domain), value in zip(free, estimates[k:], strict=True)
    ]
    origin = np.concatenate([estimates[:k], rest])
    axes = np.asarray(_slopes(problem, origin)) @ search.axes
    values, vectors = np.linalg.eigh(axes.T @ curvature @ axes / search.terms)
    axes = search.axes @ vectors / np.sqrt(np.maximum(values, 0.1))
    return Search(origin, axes, search.terms, search.tolerance, search.max_steps)


@jax.jit
def _slopes(problem: Problem, free: Array) -> Array:
    return jax.jacfwd(problem.model.constrain)(free)
