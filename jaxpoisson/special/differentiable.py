"""Derivatives of any order for elementwise functions that contain loops.

JAX cannot differentiate a `while_loop` in reverse. A `custom_jvp` would get round that, but its
rule is lost when a `scan` around it is differentiated twice. So these functions share one
primitive, whose rule for order k evaluates order k + 1.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxpoisson.arrays import PyTree
from jaxpoisson.special.elementwise import Arrays, in_blocks

# Maps (fixed arguments, differentiable arguments) to a value and its first partial derivatives.
Expand = Callable[[Arrays, Arrays], tuple[Array, Arrays]]

_CACHED = 4096  # elements whose intermediate results fit in a CPU's cache

_primitive = Primitive("elementwise_derivatives")
_primitive.multiple_results = True


class _Expansion(NamedTuple):
    """Two versions of one elementwise function: with its first derivatives, and without them."""

    with_partials: Expand
    value: Expand


def differentiable(
    expand: Expand, value: Expand | None = None
) -> Callable[[Arrays, Arrays], Array]:
    """Turn an elementwise function with known first derivatives into one that JAX can transform.

    The result works under `jit`, `vmap` and differentiation of any order, even if the function
    contains loops. Higher derivatives are found by differentiating the first ones in forward mode,
    which needs no record of a loop's steps.

    Args:
        expand: `expand(fixed, args)` takes two tuples of flat arrays. It returns the function's
            value, and a tuple of its partial derivatives in each of `args`. The arrays in `fixed`,
            such as counts, are treated as constants.
        value: A version of `expand` that returns an empty tuple of derivatives, if that is quicker
            to compile and to run.

    Returns:
        A function of `(fixed, args)`, whose arrays all have one shape, that returns the value.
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
    """Return the value of an elementwise function, and its partial derivative in each argument.

    The derivatives are found in forward mode. Each array of them has the shape of its value after a
    new first axis, whose entry k holds every element's derivative in its own `args[k]`.
    """

    def along(direction: Array) -> tuple[PyTree, PyTree]:
        tangents = tuple(jnp.full_like(arg, direction[k]) for k, arg in enumerate(args))
        return jax.jvp(function, args, tangents)

    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(args), dtype=args[0].dtype))


def by_forward_mode(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Wrap an elementwise function with loops so that it can be differentiated in reverse mode.

    The arguments are pytrees of arrays of one shape. The wrapper finds the partial derivatives in
    forward mode, for those that are being differentiated. The function's results may have extra
    leading axes beyond the shape of its arguments.
    """
    wrapped = eqx.filter_custom_jvp(function)

    @wrapped.def_jvp
    def rule(args: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
        leaves, structure = jax.tree.flatten(args)
        given = cast(Any, structure).flatten_up_to(tangents)
        moving = [k for k, tangent in enumerate(given) if tangent is not None]

        def with_partials(*leaves: Array) -> tuple[PyTree, PyTree]:
            def of_moving(*values: Array) -> PyTree:
                every = dict(enumerate(leaves)) | dict(zip(moving, values, strict=True))
                return function(*jax.tree.unflatten(structure, every.values()))

            return forward_partials(of_moving, tuple(leaves[k] for k in moving))

        def change(slopes: Array) -> Array:
            each = zip(slopes, moving, strict=True)
            return reduce(jnp.add, (x * jnp.broadcast_to(given[k], x.shape) for x, k in each))

        value, slopes = by_forward_mode(with_partials)(*leaves)
        return value, jax.tree.map(change, slopes)

    return wrapped


def _derivatives(expand: _Expansion, order: int, fixed: Arrays, args: Arrays) -> list[Array]:
    """Return an elementwise function's value and all its partial derivatives up to `order`.

    With d arguments the list has (1 + d)^order arrays. For order 0 it holds the value. For a higher
    order it holds the list of the order below, followed by that list's derivative in each argument
    in turn.
    """
    if order <= 1:
        value, partials = (expand.with_partials if order else expand.value)(fixed, args)
        return [value, *partials] if order else [value]
    values, slopes = forward_partials(lambda *x: _derivatives(expand, order - 1, fixed, x), args)
    return [*values, *(slope[k] for k in range(len(args)) for slope in slopes)]


@partial(jax.jit, static_argnames=("expand", "n_fixed", "order"))
def _evaluate(*inputs: Array, expand: _Expansion, n_fixed: int, order: int) -> list[Array]:
    """Return an elementwise function's value and all its partial derivatives up to `order`.

    `expand` holds the function. The first `n_fixed` of the `inputs` are constants, and the other d
    are its arguments. The list has (1 + d)^order arrays, in the one shape that all inputs have.
    """
    like = inputs[-1]
    if like.size == 0:
        return [like] * (1 + len(inputs) - n_fixed) ** order
    flat = tuple(array.ravel() for array in inputs)
    function = partial(_derivatives, expand, order)
    results = in_blocks(function, (flat[:n_fixed], flat[n_fixed:]), _CACHED)
    return [result.reshape(like.shape) for result in results]


def _shapes(
    *inputs: "jax.core.ShapedArray", expand: _Expansion, n_fixed: int, order: int
) -> "list[jax.core.ShapedArray]":
    """Return the shapes and types of an elementwise function's value and derivatives to `order`.

    Each has the shape and type of the last input. The function, `expand`, is differentiated in the
    d inputs after the first `n_fixed`. Each order follows the list of results so far with its
    derivative in each of those inputs, so there are (1 + d)^order results, of which some repeat.
    """
    return [inputs[-1].update(weak_type=False)] * (1 + len(inputs) - n_fixed) ** order


def _jvp(
    primals: Sequence[Array],
    tangents: Sequence[Array | ad.Zero],
    *,
    expand: _Expansion,
    n_fixed: int,
    order: int,
) -> tuple[list[Array], list[Array | ad.Zero]]:
    """Return an elementwise function's value and derivatives up to `order`, and their tangents.

    The tangents come from the derivatives of the next order. The first `n_fixed` inputs are
    constants.
    """
    results = _primitive.bind(*primals, expand=expand, n_fixed=n_fixed, order=order + 1)
    size = (1 + len(primals) - n_fixed) ** order
    moving = [(k, t) for k, t in enumerate(tangents[n_fixed:], 1) if not isinstance(t, ad.Zero)]
    changes = []
    for n in range(size):
        terms = [results[k * size + n] * tangent for k, tangent in moving]
        changes.append(sum(terms[1:], terms[0]) if terms else ad.Zero(jax.typeof(results[n])))
    return results[:size], changes


def _batch(
    inputs: Sequence[Array], axes: Sequence[int | None], **params: object
) -> tuple[list[Array], list[int]]:
    """Evaluate an elementwise function and its derivatives under `vmap`.

    Return the results, and their batch axes, which are all 0. The batch becomes one more axis to
    flatten, so costly elements are gathered across all of it.
    """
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
