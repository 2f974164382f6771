"""Elementwise functions whose cost differs from element to element.

JAX evaluates both sides of a `where`, and runs a batched loop as long as its slowest element.
The tools here make the cost follow the work that each element needs.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpoisson.arrays import PyTree, on_cpu
from jaxpoisson.special.loops import unless_spared

Arrays = tuple[Array, ...]

_ACCELERATOR_WIDENING = 256  # how many times longer a block is on an accelerator than on a CPU
_GATHERED_WIDENING = 2048  # that factor for blocks of chosen elements, as each costs a wait


def evaluate_where(
    mask: Array, function: Callable[..., Arrays], args: Arrays, otherwise: Arrays, block: int
) -> Arrays:
    """Return `function(*args)` where `mask` is true, and `otherwise` elsewhere.

    All arrays are flat and have one length. `function` works element by element and returns a tuple
    like `otherwise`. The chosen elements are gathered into blocks, of `block` elements on a CPU, so
    the cost follows their number.
    """
    size = mask.size
    block = _block_size(size, block, _GATHERED_WIDENING)

    def pack_and_run() -> Arrays:
        chosen, rank = packed(mask)
        count, every = rank[-1] + 1, jnp.arange(block, dtype=jnp.int32)

        def step(k: Array, results: Arrays) -> Arrays:
            # The last block is filled by repeating its last element, which changes no result.
            index = gather(chosen, jnp.minimum(k * block + every, count - 1))
            values = function(*(gather(arg, index) for arg in args))
            return tuple(
                result.at[index].set(value, mode="promise_in_bounds", wrap_negative_indices=False)
                for result, value in zip(results, values, strict=True)
            )

        return _for_blocks(count, block, step, otherwise)

    return unless_spared(jnp.any(mask), pack_and_run, lambda: otherwise)


def packed(mask: Array) -> tuple[Array, Array]:
    """Return the indices at which a flat mask is true, and the rank of each among them.

    Both arrays have the length of `mask`. The indices are in increasing order, padded with zeros.
    The ranks are `cumsum(mask) − 1`, so the last rank plus 1 is the number of true elements.
    """
    rank = jnp.cumsum(mask, dtype=jnp.int32) - 1
    every = jnp.arange(mask.size, dtype=jnp.int32)
    return jnp.zeros_like(every).at[jnp.where(mask, rank, mask.size)].set(every, mode="drop"), rank


def in_steps(
    function: Callable[..., PyTree],
    args: tuple[PyTree, ...],
    count: ArrayLike | None,
    step: int,
    axis: int = -1,
    otherwise: PyTree = None,
) -> PyTree:
    """Apply `function` to the first `count` entries of padded arrays, `step` entries at a time.

    The shapes are fixed and `count` may be traced, so one compiled loop serves every count, at a
    cost that follows the count. The last step is evaluated whole, even where it passes `count`. An
    accelerator takes arrays that fit in one step without a loop.

    Args:
        function: Takes a slice of each of `args`, and returns a pytree of arrays that have `step`
            entries along `axis`.
        args: Arrays, or pytrees of arrays, whose last axes have one length, which on a CPU is at
            least `step`. They are sliced along that axis. Pass `(jnp.arange(length),)` for a
            function of the entries' numbers.
        count: The number of entries in use. With None, all are taken at once, in a way that can
            be differentiated in reverse.
        step: The number of entries in a slice.
        axis: The axis of each result along which the steps are joined.
        otherwise: The results for the entries that no step reaches. By default they are zeros.

    Returns:
        The pytree that `function` returns, with the full padded length along `axis`.
    """

    length = jax.tree.leaves(args)[0].shape[-1]
    if count is None or (step >= length and not on_cpu()):
        return function(*args)

    def evaluate(start: Array) -> PyTree:
        # A last step that would run past the end is moved back, and overlaps the one before.
        def sliced(x: Array) -> Array:
            return lax.dynamic_slice_in_dim(
                x, start, step, x.ndim - 1, allow_negative_indices=False
            )

        return function(*jax.tree.map(sliced, args))

    def zeros_at_full_length(part: jax.ShapeDtypeStruct) -> Array:
        shape = list(part.shape)
        shape[axis] = length
        return jnp.zeros(shape, part.dtype)

    def advance(k: Array, results: PyTree) -> PyTree:
        start = k * step

        def insert(result: Array, part: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(
                result, part, start, axis % result.ndim, allow_negative_indices=False
            )

        return jax.tree.map(insert, results, evaluate(start))

    if otherwise is None:
        evaluate = jax.jit(evaluate)  # so that the loop reuses the trace that finds the shapes
        shapes = jax.eval_shape(evaluate, jax.ShapeDtypeStruct((), jnp.int32))
        otherwise = jax.tree.map(zeros_at_full_length, shapes)
    return _for_blocks(jnp.asarray(count), step, advance, otherwise)


def in_blocks(function: Callable[..., PyTree], args: PyTree, block: int) -> PyTree:
    """Return `function(*args)` for flat arrays of one length, evaluated a block at a time.

    `function` works element by element. A block has `block` elements on a CPU, so that the
    intermediate results stay in the cache, and more on an accelerator.
    """
    size = jax.tree.leaves(args)[0].size
    block = _block_size(size, block)
    if block == size:
        return function(*args)
    rows = jax.tree.map(lambda a: pad_to_blocks(a, block).reshape(-1, block), args)
    return jax.tree.map(lambda a: a.ravel()[:size], lax.map(lambda row: function(*row), rows))


def pad_to_blocks(array: Array, block: int) -> Array:
    """Pad a flat array with copies of its last element, up to a multiple of `block` elements."""
    return lax.pad(array, array[-1], [(0, -array.size % block, 0)])


def _for_blocks(count: Array, block: int, step: Callable[..., Arrays], start: Arrays) -> Arrays:
    """Run `state = step(k, state)` from `start`, for each block k = 0, ..., ⌈count / block⌉ − 1."""
    blocks = lax.div(count.astype(jnp.int32) + block - 1, np.int32(block))
    return lax.fori_loop(jnp.int32(0), blocks, step, start)


def _block_size(size: int, block: int, widening: int = _ACCELERATOR_WIDENING) -> int:
    """Return the length of a block on the current device, given the length `block` for a CPU.

    On an accelerator it is `widening` times as long. It never exceeds the `size` of the arrays.
    """
    return min(size, block if on_cpu() else block * widening)


def gather(array: Array, index: Array) -> Array:
    """Return `array[index]` without checking bounds. Indices must be in range and not negative."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
