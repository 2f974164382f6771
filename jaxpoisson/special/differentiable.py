"""Derivatives of any order for elementwise functions that contain loops.

JAX cannot differentiate a `while_loop` in reverse. A `custom_jvp` would get round that, but its
rule is lost when a `scan` around it is differentiated twice. So these functions share one
primitive, whose rule for order k evaluates order k + 1.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxpoisson.arrays import PyTree
from jaxpoisson.special.elementwise import Arrays, in_blocks

Expand = Callable[[Arrays, Arrays], tuple[Array, Arrays]]

_CACHED = 4096  # elements whose intermediate results fit in a CPU's cache

_primitive = Primitive("elementwise_derivatives")
_primitive.multiple_results = True


class _Expansion(NamedTuple):
    with_partials: Expand
    value: Expand


def differentiable(
    expand: Expand, value: Expand | None = None
) -> Callable[[Arrays, Arrays], Array]:
    """Make a function that brings its own first derivatives work under every transformation.

    `expand(fixed, args)` takes tuples of flat arrays and returns the value and a tuple of its
    partial derivatives in `args`. The result takes arrays of any one shape and returns the value.
    Higher derivatives are found in forward mode, which needs no record of a loop's steps.
    `value` is `expand` with no derivatives, where that is quicker to compile and to run.
    """
    both = _Expansion(expand, value or expand)

    def function(fixed: Arrays, args: Arrays) -> Array:
        return _primitive.bind(*fixed, *args, expand=both, n_fixed=len(fixed), order=0)[0]

    return function


def forward_jacobian(
    function: Callable[[Array], PyTree], point: Array, directions: Array | None = None
) -> tuple[PyTree, PyTree]:
    """Return the value of a function of a vector, and its derivatives, in one forward-mode pass.

    `point` has shape (p,). The derivatives are along the rows of `directions`, of shape (d, p),
    which by default are the p coordinate axes. Each array of derivatives has the shape of its value
    after a new first axis for the direction, so it is the transpose of the usual Jacobian.
    """
    if directions is None:
        directions = jnp.eye(len(point), dtype=point.dtype)
    along = jax.vmap(lambda change: jax.jvp(function, (point,), (change,)), out_axes=(None, 0))
    return along(directions)


def forward_partials(function: Callable[..., PyTree], args: Arrays) -> tuple[PyTree, PyTree]:
    """An elementwise function's value, and its derivative in each argument along a first axis."""

    def along(direction: Array) -> Any:
        tangents = tuple(jnp.full_like(arg, direction[k]) for k, arg in enumerate(args))
        return jax.jvp(function, args, tangents)

    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(args), dtype=args[0].dtype))


def by_forward_mode(function: Callable[..., Array]) -> Callable[..., Array]:
    """Give reverse mode to an elementwise function with loops, whose result may add first axes."""
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def rule(args: Arrays, tangents: Arrays) -> tuple[Array, Array]:
        value, slopes = forward_partials(function, tuple(args))
        changes = (slopes[k] * jnp.broadcast_to(t, value.shape) for k, t in enumerate(tangents))
        return value, sum(changes, jnp.zeros_like(value))

    return wrapped


def _derivatives(expand: _Expansion, order: int, fixed: Arrays, args: Arrays) -> list[Array]:
    """The list for the order below, followed by its derivative in each argument in turn."""
    if order <= 1:
        value, partials = (expand.with_partials if order else expand.value)(fixed, args)
        return [value, *partials] if order else [value]
    values, slopes = forward_partials(lambda *x: _derivatives(expand, order - 1, fixed, x), args)
    return [*values, *(slope[k] for k in range(len(args)) for slope in slopes)]


@partial(jax.jit, static_argnames=("expand", "n_fixed", "order"))
def _evaluate(*inputs: Array, expand: _Expansion, n_fixed: int, order: int) -> list[Array]:
    like = inputs[-1]
    if like.size == 0:
        return [like] * (1 + len(inputs) - n_fixed) ** order
    flat = tuple(array.ravel() for array in inputs)
    function = partial(_derivatives, expand, order)
    results = in_blocks(function, (flat[:n_fixed], flat[n_fixed:]), _CACHED)
    return [result.reshape(like.shape) for result in results]


def _shapes(*inputs: Any, expand: _Expansion, n_fixed: int, order: int) -> list[Any]:
    return [inputs[-1].update(weak_type=False)] * (1 + len(inputs) - n_fixed) ** order


def _jvp(primals: Any, tangents: Any, *, expand: _Expansion, n_fixed: int, order: int) -> Any:
    results = _primitive.bind(*primals, expand=expand, n_fixed=n_fixed, order=order + 1)
    size = (1 + len(primals) - n_fixed) ** order
    moving = [(k, t) for k, t in enumerate(tangents[n_fixed:], 1) if not isinstance(t, ad.Zero)]
    changes = []
    for n in range(size):
        terms = [results[k * size + n] * tangent for k, tangent in moving]
        changes.append(sum(terms[1:], terms[0]) if terms else ad.Zero(jax.typeof(results[n])))
    return results[:size], changes


def _batch(inputs: Any, axes: Any, **params: Any) -> Any:
    # The batch becomes one more axis to flatten, so hard elements are packed across all of it.
    size = next(a.shape[axis] for a, axis in zip(inputs, axes, strict=True) if axis is not None)
    wide = (
        jnp.broadcast_to(a, (size, *jnp.shape(a))) if axis is None else jnp.moveaxis(a, axis, 0)
        for a, axis in zip(inputs, axes, strict=True)
    )
    results = _primitive.bind(*wide, **params)
    return results, [0] * len(results)


_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(_shapes)
mlir.register_lowering(_primitive, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_primitive] = _jvp
batching.primitive_batchers[_primitive] = _batch
