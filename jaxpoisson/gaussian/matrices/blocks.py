"""Symmetric matrices over sites, built on the device from small square blocks.

A batch of blocks is named by two arrays of site numbers, `rows` and `columns`, each of shape
(`batch_size()`, BLOCK). The number −1 pads them. Its values have shape (batch, BLOCK, BLOCK).
"""

from collections.abc import Callable
from itertools import islice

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

BLOCK = 32  # sites along a side
_BATCHES = 4  # in a tile, so that several cores can share even a small survey


def batch_size() -> int:
    """The number of blocks that one call of a program works out."""
    return (tile_size() // BLOCK) ** 2 // _BATCHES


def kernel_blocks(kernel: Kernel, sites: Sites, factor: float = 1.0) -> Blocks:
    """The kernel's values times `factor`, with zeros for padding and for a site with itself."""
    if isinstance(sites.metric, Graph):  # whose kernels work on the matrix of all areas at once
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
    """The matrix over `n` sites. The blocks above its diagonal are left as zeros."""
    strips = tile_indices(n).astype(np.int32).reshape(-1, tile_size() // BLOCK, BLOCK)
    places = [(i, j) for i in range(len(strips)) for j in range(i + 1)]
    down, across = np.indices((strips.shape[1],) * 2).reshape(2, _BATCHES, -1)

    def batch(place: tuple[int, int, int]) -> Array:
        i, j, k = place
        is_above = (i == j) & (down[k] < across[k])
        rows = np.where(is_above[:, None], np.int32(-1), strips[i, down[k]])
        return jax.block_until_ready(blocks(rows, strips[j, across[k]]))

    batches = in_parallel(batch, ((i, j, k) for i, j in places for k in range(_BATCHES)))
    return TiledMatrix({place: _tile(list(islice(batches, _BATCHES))) for place in places}, (n, n))


@program
def _kernel_values(
    kernel: Kernel, start: Sites, end: Sites, rows: Array, columns: Array, factor: Array
) -> Array:
    a, b = rows[:, :, None], columns[:, None]
    values = factor * kernel.correlation(Lag.between(start, end))
    return jnp.where((a != b) & (a >= 0) & (b >= 0), values, 0)


@program
def _tile(batches: list[Array]) -> Array:
    side = tile_size() // BLOCK
    grid = jnp.concatenate(batches).reshape(side, side, BLOCK, BLOCK)
    return grid.swapaxes(1, 2).reshape(tile_size(), tile_size())
