"""Minimisation as a differentiable function of the data, by the implicit function theorem."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import cg

from jaxpoisson.arrays import PyTree
from jaxpoisson.inference.optimize.loop import minimize
from jaxpoisson.inference.optimize.stopping import Solution
from jaxpoisson.inference.uncertainty.information import hessian, whitening

Loss = Callable[[PyTree, PyTree], Array]

_MOST_FOR_HESSIAN = (
    500  # parameters whose Hessian is formed; beyond, conjugate gradients do without
)


def argmin(
    loss: Loss,
    start: PyTree,
    data: PyTree,
    optimizer: Any,
    tolerance: Array | float,
    max_steps: Array | int,
) -> Solution:
    """Minimise `loss(params, data)`. Derivatives in `data` skip the optimiser's steps.

    They hold at a minimum, and leave alone any direction in which the loss is flat.
    """
    held = lax.stop_gradient((start, tolerance, max_steps))
    return _argmin(data, *held, loss=loss, optimizer=optimizer)


def with_explicit_data(loss: Callable[[PyTree], Array], like: PyTree) -> tuple[Loss, list[Array]]:
    """A loss as a function of its parameters and of the arrays that it closes over, and those."""
    traced = jax.make_jaxpr(loss)(like)

    def evaluate(params: PyTree, data: list[Array]) -> Array:
        return jax.core.eval_jaxpr(traced.jaxpr, data, *jax.tree.leaves(params))[0]

    # The first trace holds on to those arrays, which may be tracers. A second one holds none.
    return partial(_evaluate, jax.make_jaxpr(evaluate)(like, traced.consts)), list(traced.consts)


def _evaluate(traced: ClosedJaxpr, params: PyTree, data: list[Array]) -> Array:
    return jaxpr_as_fun(traced)(*jax.tree.leaves((params, data)))[0]


@eqx.filter_custom_jvp
def _argmin(data: PyTree, *search: Any, loss: Loss, optimizer: Any) -> Solution:
    start, tolerance, max_steps = search
    return minimize(lambda params: loss(params, data), start, optimizer, tolerance, max_steps)


@_argmin.def_jvp
def _argmin_rule(primals: Any, tangents: Any, *, loss: Loss, optimizer: Any) -> Any:
    found, data = _argmin(*primals, loss=loss, optimizer=optimizer), primals[0]
    point, unravel = ravel_pytree(found.params)

    def value_and_gradient(point: Array, data: PyTree) -> tuple[Array, Array]:
        return jax.value_and_grad(lambda x: loss(unravel(x), data))(point)

    def gradient(point: Array) -> Array:
        return value_and_gradient(point, data)[1]

    rise, pull = eqx.filter_jvp(lambda d: value_and_gradient(point, d), (data,), tangents[:1])[1]
    rise, pull = (
        jnp.zeros_like(x) if t is None else t for t, x in ((rise, found.value), (pull, point))
    )
    if point.size <= _MOST_FOR_HESSIAN:
        axes = whitening(hessian(gradient, point)[1])[0]
        move = -axes @ (axes.T @ pull)
    else:
        # Reverse mode cannot transpose JAX's cg itself, so the solve is declared symmetric.
        move = -lax.custom_linear_solve(
            lambda v: jax.jvp(gradient, (point,), (v,))[1],
            pull,
            lambda product, right: cg(product, right, tol=1e-8)[0],
            symmetric=True,
        )
    still = jax.tree.map(lambda _: None, found)
    return found, still._replace(params=unravel(move), value=rise)
