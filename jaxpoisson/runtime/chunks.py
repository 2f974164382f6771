"""Run an elementwise program on arrays of any shape, in chunks of one fixed length.

The program is then compiled for that length only, whatever the size of the data.
"""

from collections.abc import Callable, Iterator
from math import prod

import jax
import numpy as np

from jaxpoisson.arrays import PyTree, on_cpu, pad_rows
from jaxpoisson.runtime.devices import Devices, share_out
from jaxpoisson.runtime.threads import in_parallel

_AT_ONCE = 16  # the number of chunks whose broadcast arguments are copied into memory together
_ACCELERATOR_WIDENING = 64  # how many times longer a chunk is on an accelerator than on a CPU


def chunk_length(on_a_cpu: int) -> int:
    """Return the number of elements to work on at once, given the number that suits a CPU's cache.

    That is `on_a_cpu` itself on a CPU, and 64 times as many on an accelerator.
    """
    return on_a_cpu if on_cpu() else on_a_cpu * _ACCELERATOR_WIDENING


def in_chunks(
    function: Callable[..., PyTree],
    *args: PyTree,
    length: int,
    devices: Devices = (),
    counted: bool = False,
) -> PyTree:
    """Return `function(*args)` as NumPy arrays, computed a fixed number of elements at a time.

    The arguments are broadcast, flattened and cut into chunks, and a short chunk is padded. The
    chunks run on several threads.

    Args:
        function: An elementwise compiled function. It gets `args` with flat arrays of one length,
            and each of its results must have that length as its last axis.
        args: Pytrees whose arrays all broadcast to one shape. In each result that is returned, this
            shape takes the place of the last axis.
        length: The length of a chunk on a CPU. An accelerator gets longer ones.
        devices: The devices that share the chunks. With none, the default device does all the work.
        counted: Whether `function` first takes the number of elements that are not padding, so that
            it can skip the others.
    """
    length = chunk_length(length)
    leaves, structure = jax.tree.flatten(args)
    shape = np.broadcast_shapes(*map(np.shape, leaves))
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
