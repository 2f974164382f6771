"""Minimisation as a differentiable function of the data, by the implicit function theorem."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import cg

from jaxpoisson.arrays import PyTree, full_precision
from jaxpoisson.inference.optimize.stopping import Optimizer, Solution
from jaxpoisson.inference.uncertainty.hessian import MOST_PARAMETERS, Hessian

Loss = Callable[[PyTree, PyTree], Array]
# Takes an objective, a start, an optimiser, a number that sets the precision, and a step limit.
Minimizer = Callable[[Callable[[PyTree], Array], PyTree, Optimizer, Array, Array], Solution]


def argmin(
    loss: Loss,
    start: PyTree,
    data: PyTree,
    minimizer: Minimizer,
    optimizer: Optimizer,
    precision: Array | float,
    max_steps: Array | int,
) -> Solution:
    """Minimise `loss(params, data)` from `start`, with a result that is differentiable in `data`.

    The derivatives come from the implicit function theorem, and not from the optimiser's steps. So
    they hold only at a minimum. They are zero along any direction in which the loss is flat.

    The `minimizer` runs the search, and gives `precision` its meaning. An `optimizer` of None
    stands for L-BFGS.
    """
    held = lax.stop_gradient((start, precision, max_steps))
    return _argmin(data, *held, loss=loss, minimizer=minimizer, optimizer=optimizer)


@full_precision()
def with_explicit_data(loss: Callable[[PyTree], Array], like: PyTree) -> tuple[Loss, list[Array]]:
    """Turn the arrays that `loss(params)` closes over into an explicit second argument.

    Return the function of `(params, data)`, and the list `data` of those arrays. `like` has the
    structure and shapes of the parameters.
    """
    first = jax.make_jaxpr(loss)(like)

    def with_data(params: PyTree, data: list[Array]) -> Array:
        return jax.core.eval_jaxpr(first.jaxpr, data, *jax.tree.leaves(params))[0]

    # The first trace holds on to those arrays, which may be tracers. A second one holds none.
    second = jax.make_jaxpr(with_data)(like, first.consts)

    def evaluate(params: PyTree, data: list[Array]) -> Array:
        return jax.core.eval_jaxpr(second.jaxpr, second.consts, *jax.tree.leaves((params, data)))[0]

    return evaluate, list(first.consts)


@eqx.filter_custom_jvp
@full_precision()
def _argmin(
    data: PyTree, *search: PyTree, loss: Loss, minimizer: Minimizer, optimizer: Optimizer
) -> Solution:
    """Minimise `loss(params, data)` in `params`. `search` is (start, precision, max_steps)."""
    start, precision, max_steps = search
    return minimizer(lambda params: loss(params, data), start, optimizer, precision, max_steps)


@_argmin.def_jvp
@full_precision()
def _argmin_rule(
    primals: PyTree, tangents: PyTree, *, loss: Loss, minimizer: Minimizer, optimizer: Optimizer
) -> tuple[Solution, Solution]:
    """Return the minimum of a loss and its tangent in the data, as the JVP rule of `_argmin`.

    If a change of the data changes the loss's gradient by dg, the minimiser moves by −H⁻¹ dg, where
    H is the Hessian. The minimum value changes as the loss does at fixed parameters.
    """
    found, data = _argmin(*primals, loss=loss, minimizer=minimizer, optimizer=optimizer), primals[0]
    point, unravel = ravel_pytree(found.params)

    def value_and_gradient(point: Array, data: PyTree) -> tuple[Array, Array]:
        return jax.value_and_grad(lambda x: loss(unravel(x), data))(point)

    def gradient(point: Array) -> Array:
        return value_and_gradient(point, data)[1]

    d_value, d_gradient = eqx.filter_jvp(
        lambda d: value_and_gradient(point, d), (data,), tangents[:1]
    )[1]
    d_value = jnp.zeros_like(found.value) if d_value is None else d_value
    d_gradient = jnp.zeros_like(point) if d_gradient is None else d_gradient
    if point.size <= MOST_PARAMETERS:
        axes = Hessian.of(gradient, point).whitening().axes
        d_params = -axes @ (axes.T @ d_gradient)
    else:
        # Reverse mode cannot transpose JAX's cg itself, so the solve is declared symmetric.
        d_params = -lax.custom_linear_solve(
            lambda v: jax.jvp(gradient, (point,), (v,))[1],
            d_gradient,
            lambda product, right: cg(product, right, tol=1e-8)[0],
            symmetric=True,
        )
    no_tangents = jax.tree.map(lambda _: None, found)
    return found, no_tangents._replace(params=unravel(d_params), value=d_value)
