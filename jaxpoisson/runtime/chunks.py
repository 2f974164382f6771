"""The boundary between data of any size and compiled programs of a few fixed shapes.

Known arrays are padded and cut into chunks on the host, so that a program is compiled for one shape
only, and its chunks are shared among the cores or devices. Traced arrays are already within a
program, and stay there. The same code therefore serves a fit, and a user's `jit` or `grad`.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import partial, wraps
from math import ceil, prod

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpoisson.arrays import (
    PyTree,
    capacity,
    even_batches,
    is_traced,
    namespace,
    on_cpu,
    pad_rows,
    take,
)
from jaxpoisson.runtime.devices import Devices, replicate, share_out
from jaxpoisson.runtime.programs import program
from jaxpoisson.runtime.threads import in_parallel

_AT_ONCE = 16  # the number of chunks whose broadcast arguments are copied into memory together
_ACCELERATOR_WIDENING = 64  # how many times longer a chunk is on an accelerator than on a CPU
_MOST_COPIED = 2**17  # the longest chunk that is worth padding on the host and copying to a device


def size_class(n: int, least: int = 128) -> int:
    """Return the size to which `n` rows are padded, so that similar sizes share compiled code.

    It is a multiple of `least`, and there are at most four sizes for each doubling.
    """
    step = capacity(n, 8 * least) // 8
    return step * ceil(n / step)


def traced_or_chunked(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Decorate a function of pytrees that does its work through `in_chunks` and `by_rows`.

    If any argument is traced, all are, and the function is one program. Otherwise it gets NumPy
    arrays, and runs its programs a chunk at a time. Either way the results are JAX arrays.
    """
    whole = program(function)

    @wraps(function)
    def run(*args: PyTree, **static: Hashable) -> PyTree:
        if is_traced(args):
            return whole(*args, **static)
        with jax.core.eval_context():
            return jax.device_put(function(*jax.device_get(args), **static))

    return run


def chunk_length(on_a_cpu: int, widening: int = _ACCELERATOR_WIDENING) -> int:
    """Return the number of elements to work on at once, given the number that suits a CPU's cache.

    That is `on_a_cpu` itself on a CPU, and `widening` times as many on an accelerator.
    """
    return on_a_cpu if on_cpu() else on_a_cpu * widening


def in_chunks(
    function: Callable[..., PyTree],
    *args: PyTree,
    length: int,
    devices: Devices = (),
    counted: bool = False,
) -> PyTree:
    """Return `function(*args)` as NumPy arrays, computed a fixed number of elements at a time.

    The arguments are broadcast, flattened and cut into chunks, and a short chunk is padded. The
    chunks run on several threads. Traced arguments are one chunk, and give traced results.

    Args:
        function: An elementwise compiled function. It gets `args` with flat arrays of one length,
            and each of its results must have that length as its last axis.
        args: Pytrees whose arrays all broadcast to one shape. In each result that is returned, this
            shape takes the place of the last axis.
        length: The length of a chunk on a CPU. An accelerator gets longer ones.
        devices: The devices that share the chunks. With none, the default device does all the work.
        counted: Whether `function` first takes the number of elements that are not padding, so that
            it can skip the others. That is None for traced arguments.
    """
    length = min(chunk_length(length), _MOST_COPIED)
    leaves, structure = jax.tree.flatten(args)
    shape = np.broadcast_shapes(*map(np.shape, leaves))
    if is_traced(leaves):
        whole = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape).ravel(), args)
        found = function(*[None][:counted], *whole)
        return jax.tree.map(lambda x: x.reshape((*x.shape[:-1], *shape)), found)
    broadcast = [np.broadcast_to(leaf, shape or (1,)) for leaf in leaves]
    sizes: list[int] = []  # of the chunks before they are padded

    def chunks() -> Iterator[list[np.ndarray]]:
        rows = max(1, _AT_ONCE * length // prod(shape[1:]))
        for row in range(0, len(broadcast[0]), rows):
            flat = [leaf[row : row + rows].ravel() for leaf in broadcast]
            for first in range(0, len(flat[0]), length):
                chunk = [leaf[first : first + length] for leaf in flat]
                sizes.append(len(chunk[0]))
                if sizes[-1] < length:
                    chunk = [pad_rows(leaf, length) for leaf in chunk]
                yield [np.asarray(sizes[-1], np.int32), *chunk]

    def run(chunk: list[np.ndarray]) -> PyTree:
        return function(*chunk[:counted], *jax.tree.unflatten(structure, chunk[1:]))

    def join(*parts: np.ndarray) -> np.ndarray:
        unpadded = [part[..., :size] for part, size in zip(parts, sizes, strict=True)]
        return np.concatenate(unpadded, axis=-1).reshape((*parts[0].shape[:-1], *shape))

    if devices:
        results = share_out(run, chunks(), devices)
    else:
        results = in_parallel(lambda chunk: jax.tree.map(np.asarray, run(chunk)), chunks())
    return jax.tree.map(join, *results)


def by_rows(
    function: Callable[[PyTree, PyTree], PyTree],
    shared: PyTree,
    data: PyTree,
    rows: np.ndarray,
    length: int,
    devices: Devices = (),
    select: Callable[[PyTree, PyTree], PyTree] = take,
) -> Iterator[tuple[np.ndarray, PyTree]]:
    """Yield chunks of the row numbers `rows`, each with `function(shared, select(data, chunk))`.

    A chunk is padded to `length` rows. Each array that the program `function` returns has those
    rows along its second axis, from which the padding is removed. Traced arguments go through a
    loop on the device, which keeps nothing of a chunk for the gradient, and are yielded as one.
    """
    if not is_traced(shared, data):
        chunks = [rows[first : first + length] for first in range(0, len(rows), length)]
        items = (select(data, pad_rows(chunk, length)) for chunk in chunks)
        results = share_out(partial(function, replicate(shared, devices)), items, devices)
        for chunk, found in zip(chunks, results, strict=True):
            yield chunk, take(found, np.s_[:, : len(chunk)])
        return
    data, index = jax.tree.map(jnp.asarray, data), rows[even_batches(len(rows), length)]
    found = lax.map(jax.checkpoint(lambda chunk: function(shared, select(data, chunk))), index)
    found = jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(x.shape[1], -1, *x.shape[3:]), found)
    yield rows, take(found, np.s_[:, : len(rows)])


def in_order(chunks: Iterable[tuple[np.ndarray, PyTree]]) -> tuple[np.ndarray, PyTree]:
    """Join pairs of row numbers and pytrees along the last axis, and sort them by those numbers."""
    whole = jax.tree.map(lambda *x: namespace(x[0]).concatenate(x, axis=-1), *chunks)
    return take(whole, np.s_[..., np.argsort(whole[0])])
