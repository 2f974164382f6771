"""Elementwise functions whose cost differs from element to element.

JAX evaluates both sides of a `where`, runs a batched loop as long as its slowest element, and
cannot differentiate a `while_loop` in reverse. The tools here lift those limits.
"""

from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxpoisson.arrays import PyTree, on_cpu

Arrays = tuple[Array, ...]
Flat = Callable[[Arrays, Arrays], PyTree]

_CACHED = 4096  # elements whose intermediate results fit in a CPU's cache
_ACCELERATOR_WIDENING = 256


def evaluate_where(
    mask: Array, function: Callable[..., Arrays], args: Arrays, otherwise: Arrays, block: int
) -> Arrays:
    """`function(*args)` where `mask` holds and `otherwise` elsewhere, for flat arrays.

    The chosen elements are packed into blocks, so the cost follows their number.
    """
    size = mask.size
    block = _block_size(size, block)

    def pack_and_run() -> Arrays:
        rank = jnp.cumsum(mask, dtype=jnp.int32)
        every = jnp.arange(size, dtype=jnp.int32)
        slots = jnp.where(mask, rank - 1, size + block)
        chosen = jnp.zeros(size + block, jnp.int32).at[slots].set(every, mode="drop")

        def step(k: Array, results: Arrays) -> Arrays:
            # The last block is filled by repeating its last element, which changes no result.
            index = gather(chosen, jnp.minimum(k * block + every[:block], rank[-1] - 1))
            values = function(*(gather(arg, index) for arg in args))
            return tuple(
                result.at[index].set(value, mode="promise_in_bounds", wrap_negative_indices=False)
                for result, value in zip(results, values, strict=True)
            )

        return lax.fori_loop(
            jnp.int32(0), lax.div(rank[-1] + block - 1, np.int32(block)), step, otherwise
        )

    return lax.cond(jnp.any(mask), pack_and_run, lambda: otherwise)


def in_blocks(function: Callable[..., PyTree], args: PyTree, block: int) -> PyTree:
    """`function(*args)` for flat arrays, a block at a time. The last block repeats its end.

    A block stays in the cache, and a loop inside `function` waits only for its slowest element.
    """
    size = jax.tree.leaves(args)[0].size
    block = _block_size(size, block)
    if block == size:
        return function(*args)
    rows = jax.tree.map(lambda a: pad_to_blocks(a, block).reshape(-1, block), args)
    return jax.tree.map(lambda a: a.ravel()[:size], lax.map(lambda row: function(*row), rows))


def pad_to_blocks(array: Array, block: int) -> Array:
    """Repeat the last element of a flat array up to a whole number of blocks."""
    return lax.pad(array, array[-1], [(0, -array.size % block, 0)])


def _block_size(size: int, block: int) -> int:
    return min(size, block if on_cpu() else block * _ACCELERATOR_WIDENING)


def gather(array: Array, index: Array) -> Array:
    """`array[index]` for indices known to be in range."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def differentiable(expand: Flat) -> Flat:
    """Make a function that brings its own first derivatives work under every transformation.

    `expand(fixed, args)` takes tuples of flat arrays and returns the value and a tuple of its
    partial derivatives in `args`. The result takes arrays of any one shape and returns the value.
    Higher derivatives are found in forward mode, which needs no record of a loop's steps.
    """
    return _with_rule(lambda fixed, args: expand(fixed, args)[0], expand)


def _with_rule(function: Flat, expand: Flat) -> Flat:
    wrapped = jax.custom_jvp(_on_any_shape(function))
    next_order = cache(lambda: _with_rule(expand, _forward(expand)))

    @wrapped.defjvp
    def rule(primals: tuple[Arrays, Arrays], tangents: tuple[Arrays, Arrays]) -> PyTree:
        value, partials = next_order()(*primals)

        def chain(*slopes: Array) -> Array:
            terms = [slope * tangent for slope, tangent in zip(slopes, tangents[1], strict=True)]
            return sum(terms[1:], terms[0])

        return value, jax.tree.map(chain, *partials)

    return wrapped


def _forward(function: Flat) -> Flat:
    """Append the partial derivatives of an elementwise function to its value."""

    def expand(fixed: Arrays, args: Arrays) -> PyTree:
        def along(direction: Array) -> PyTree:
            tangents = tuple(jnp.full_like(arg, direction[k]) for k, arg in enumerate(args))
            return jax.jvp(lambda args: function(fixed, args), (args,), (tangents,))

        value, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(args), dtype=args[0].dtype))
        return value, tuple(jax.tree.map(lambda s, k=k: s[k], slopes) for k in range(len(args)))

    return expand


def _on_any_shape(function: Flat) -> Flat:
    """Flatten all axes, those of `vmap` too, so that a batch is packed as one long array."""
    flat = jax.jit(lambda *inputs: in_blocks(function, inputs, _CACHED))

    @custom_vmap
    def shaped(fixed: Arrays, args: Arrays) -> PyTree:
        shape = args[0].shape
        if args[0].size == 0:
            one = jax.tree.map(lambda a: jnp.zeros(1, a.dtype), (fixed, args))
            return jax.tree.map(lambda a: jnp.zeros(shape, a.dtype), jax.eval_shape(flat, *one))
        return jax.tree.map(
            lambda a: a.reshape(shape), flat(*jax.tree.map(jnp.ravel, (fixed, args)))
        )

    @shaped.def_vmap
    def rule(size: int, batched: PyTree, *inputs: Arrays) -> PyTree:
        def widen(array: Array, has_axis: bool) -> Array:
            return array if has_axis else jnp.broadcast_to(array, (size, *array.shape))

        result = shaped(*jax.tree.map(widen, inputs, tuple(batched)))
        return result, jax.tree.map(lambda _: True, result)

    return shaped
