"""Symmetric matrices over sites, built on the device from small square blocks.

A batch of blocks is named by two arrays of site numbers, `rows` and `columns`, each of shape
(`batch_size()`, BLOCK). The number −1 pads them. Its values have shape (batch, BLOCK, BLOCK).
"""

from collections.abc import Callable
from math import ceil

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpoisson.arrays import pad_rows
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.kernels import Kernel
from jaxpoisson.kernels.evaluation import correlations
from jaxpoisson.runtime.chunks import chunk_length, size_class
from jaxpoisson.runtime.programs import program
from jaxpoisson.runtime.threads import in_parallel

Blocks = Callable[[np.ndarray, np.ndarray], Array]  # from `rows` and `columns` to their values

BLOCK = 32  # the number of sites along each side of a block


def batch_size() -> int:
    """Return the number of square blocks in a batch, which suits the device."""
    return chunk_length(64, widening=16)


def kernel_blocks(kernel: Kernel, sites: Sites) -> Blocks:
    """Return a function that evaluates the kernel for a batch of blocks.

    That function takes the site numbers of the rows and of the columns, each of shape (batch,
    BLOCK), and returns shape (batch, BLOCK, BLOCK) on the device. An entry is 0 between a site and
    itself, and where a number is the padding −1.
    """
    if isinstance(sites.metric, Graph):  # a graph's kernel gives the matrix of all areas at once
        whole = correlations(kernel, Lag.between(sites, sites))
        whole = np.pad(whole, (0, 1))
        np.fill_diagonal(whole, 0)
        return lambda i, j: jax.device_put(whole[i[:, :, None], j[:, None]])

    kernel = jax.device_put(jax.tree.map(lambda leaf: np.asarray(leaf, float), kernel))
    sites = Sites.join(jax.device_get((sites.axes, sites.time, None)), sites.metric)
    return lambda i, j: _kernel_values(kernel, sites.select(i), sites.select(j), i, j)


def lower_triangle(blocks: Blocks, n: int) -> Array:
    """Assemble the lower triangle of a symmetric matrix over n sites, on the device.

    `blocks(rows, columns)` gives the entries for a batch of square blocks. The matrix is padded
    with zeros to `size_class(n)` rows and columns, and its blocks above the diagonal are zero too.
    """
    size, batch = size_class(n), batch_size()
    runs = pad_rows(np.arange(n, dtype=np.int32), size, -1).reshape(-1, BLOCK)
    rows, columns = (runs[x] for x in np.tril_indices(len(runs)))

    def of_batch(first: int) -> Array:
        sides = (pad_rows(x[first : first + batch], batch, -1) for x in (rows, columns))
        return blocks(*sides).block_until_ready()

    # The batches that hold only padding are all alike.
    used = int(np.count_nonzero(rows[:, 0] >= 0))
    found = list(in_parallel(of_batch, range(0, min(used + batch, len(rows)), batch)))
    return _joined(found + found[-1:] * (ceil(len(rows) / batch) - len(found)), size=size)


@program
def _kernel_values(kernel: Kernel, start: Sites, end: Sites, rows: Array, columns: Array) -> Array:
    """Return the kernel between the sites `start` and `end` of each block.

    `rows` and `columns` number those sites, and have shape (batch, BLOCK). The result has shape
    (batch, BLOCK, BLOCK), and is 0 where the two numbers are equal or either is −1.
    """
    a, b = rows[:, :, None], columns[:, None]
    values = kernel.correlation(Lag.between(start, end))
    return jnp.where((a != b) & (a >= 0) & (b >= 0), values, 0)


@program
def _joined(batches: list[Array], *, size: int) -> Array:
    """Return the matrix of `size` rows whose lower triangle has these blocks, row after row."""
    side = size // BLOCK
    rows, columns = np.tril_indices(side)
    grid = jnp.zeros((side, side, BLOCK, BLOCK), batches[0].dtype)
    grid = grid.at[rows, columns].set(jnp.concatenate(batches)[: len(rows)], unique_indices=True)
    return grid.swapaxes(1, 2).reshape(size, size)
