"""Symmetric matrices over sites, built on the device from small square blocks.

A batch of blocks is named by two arrays of site numbers, `rows` and `columns`, each of shape
(`batch_size()`, BLOCK). The number −1 pads them. Its values have shape (batch, BLOCK, BLOCK).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpoisson.gaussian.matrices.tiles import TiledMatrix, tile_indices, tile_size
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.kernels import Kernel
from jaxpoisson.kernels.evaluation import correlations
from jaxpoisson.runtime.programs import program
from jaxpoisson.runtime.threads import in_parallel

Blocks = Callable[[np.ndarray, np.ndarray], Array]  # from `rows` and `columns` to their values

BLOCK = 32  # the number of sites along each side of a block


def batch_size() -> int:
    """Return the number of square blocks in a batch, which fills one tile of a matrix."""
    return (tile_size() // BLOCK) ** 2


def kernel_blocks(kernel: Kernel, sites: Sites, factor: float = 1.0) -> Blocks:
    """Return a function that evaluates `factor` times the kernel, for a batch of blocks.

    That function takes the site numbers of the rows and of the columns, each of shape (batch,
    BLOCK), and returns shape (batch, BLOCK, BLOCK) on the device. An entry is 0 between a site and
    itself, and where a number is the padding −1.
    """
    if isinstance(sites.metric, Graph):  # a graph's kernel gives the matrix of all areas at once
        whole = correlations(kernel, Lag.between(sites, sites))
        whole = np.pad(factor * whole, (0, 1))
        np.fill_diagonal(whole, 0)
        return lambda i, j: jax.device_put(whole[i[:, :, None], j[:, None]])

    kernel = jax.device_put(jax.tree.map(lambda leaf: np.asarray(leaf, float), kernel))
    sites = Sites.join(jax.device_get((sites.axes, sites.time, None)), sites.metric)
    return lambda i, j: _kernel_values(
        kernel, sites.select(i), sites.select(j), i, j, np.float64(factor)
    )


def lower_tiles(blocks: Blocks, n: int) -> TiledMatrix:
    """Assemble the lower triangle of a symmetric n × n matrix on the device.

    `blocks(rows, columns)` gives the entries for a batch of square blocks. The blocks above the
    diagonal are requested as padding, and so are zero.
    """
    strips = tile_indices(n).astype(np.int32).reshape(-1, tile_size() // BLOCK, BLOCK)
    places = [(i, j) for i in range(len(strips)) for j in range(i + 1)]
    down, across = np.indices((strips.shape[1],) * 2).reshape(2, -1)

    def tile(place: tuple[int, int]) -> Array:
        i, j = place
        is_above = (i == j) & (down < across)
        rows = np.where(is_above[:, None], np.int32(-1), strips[i, down])
        return _tile(blocks(rows, strips[j, across])).block_until_ready()

    return TiledMatrix(dict(zip(places, in_parallel(tile, places), strict=True)), (n, n))


@program
def _kernel_values(
    kernel: Kernel, start: Sites, end: Sites, rows: Array, columns: Array, factor: Array
) -> Array:
    """Return `factor` times the kernel between the sites `start` and `end` of each block.

    `rows` and `columns` number those sites, and have shape (batch, BLOCK). The result has shape
    (batch, BLOCK, BLOCK), and is 0 where the two numbers are equal or either is −1.
    """
    a, b = rows[:, :, None], columns[:, None]
    values = factor * kernel.correlation(Lag.between(start, end))
    return jnp.where((a != b) & (a >= 0) & (b >= 0), values, 0)


@program
def _tile(blocks: Array) -> Array:
    """Join a batch of square blocks, which are listed row after row, into one square matrix."""
    side = tile_size() // BLOCK
    grid = blocks.reshape(side, side, BLOCK, BLOCK)
    return grid.swapaxes(1, 2).reshape(tile_size(), tile_size())
