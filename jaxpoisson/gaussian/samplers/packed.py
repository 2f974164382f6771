"""Exact sampling with arrays whose shapes do not depend on the number of sites.

A draw is a vector of 5,120 entries, called places, which hold as many independent copies of the
survey as fit side by side. So one compiled simulator serves every survey of up to 5,000 sites, and
a small survey wastes none of its work. A CPU and an accelerator multiply by the Cholesky factor in
different ways, but they lay out the same noise alike, so a seed gives the same draws on both.
"""

from dataclasses import replace
from functools import partial
from math import ceil

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpoisson.gaussian.matrices.blocks import kernel_blocks, lower_tiles
from jaxpoisson.gaussian.matrices.tiles import Cholesky, TiledMatrix
from jaxpoisson.gaussian.samplers.base import Sampler, fields_at_once
from jaxpoisson.gaussian.samplers.dense import not_positive_definite
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.kernels import Kernel
from jaxpoisson.runtime.programs import program

_PLACES = 5120  # the length of a field
_SLOT = 256  # the places in a slot, which are as many as the rows of a CPU's tile
_STACK = 15  # the number of tiles of the Cholesky factor that share one array
# Added to the diagonal in turn, as repeated sites and smooth kernels give singular matrices.
_JITTERS = 1e-12, 1e-8
_NEGLIGIBLE = 1e-12  # smaller entries of the factor are dropped, as their products could underflow


def packed_places(n: int) -> np.ndarray:
    """Return the index of each of `n` sites in a `PackedSampler`'s draw, for each copy of them.

    A draw has 5,120 entries, and holds independent copies of the survey side by side. The shape is
    (copies, n). A copy starts at a multiple of 256, unless several fit in that length.
    """
    width = _SLOT * ceil(n / _SLOT)
    starts = np.add.outer(np.arange(_PLACES // width) * width, np.arange(width // n) * n)
    return starts.reshape(-1, 1) + np.arange(n)


class _SideBySide(Sampler):
    """A sampler whose every draw holds independent Gaussian fields at one survey, side by side.

    A draw has 5,120 entries, in runs of 256 called slots. The sampler multiplies white
    noise by a Cholesky factor, in single precision for speed. The entries left over
    between the copies get random values too, of a variance up to 1, so that any loop over draws
    ends. The sampler needs JAX's 64-bit types.
    """

    @property
    def n_sites(self) -> int:
        return _PLACES

    @property
    def batch(self) -> int:
        return fields_at_once(_PLACES)

    @property
    def least_batch(self) -> int:
        return 32


class WidePackedSampler(_SideBySide):
    """The packed sampler of an accelerator, which makes a draw by one matrix product."""

    root: Array  # the transposed factor of one copy, or of all the copies that share a slot

    @staticmethod
    def of(kernel: Kernel, nugget: float, sites: Sites) -> "WidePackedSampler":
        """Return the sampler of the correlation (1 − nugget) × kernel, at up to 5,120 sites."""
        n = len(sites)
        factor = _joined(_root(kernel, nugget, sites).tiles, size=_SLOT * ceil(n / _SLOT))
        return WidePackedSampler(_packed_tile(factor, np.int32(n)))

    def draw(self, key: Array, size: int) -> Array:
        """Return `size` independent draws, with shape (size, 5120), as `PackedSampler` would."""
        by_slot = _normals(_seed(key), jnp.uint64(0), size * _PLACES).reshape(-1, size, _SLOT)
        noise, width = by_slot.swapaxes(0, 1).reshape(size, _PLACES), len(self.root)
        copies, rest = jnp.split(noise, [_PLACES - _PLACES % width], axis=1)
        fields = jnp.matmul(copies.reshape(-1, width), self.root, precision="highest")
        return jnp.hstack([fields.reshape(size, -1), rest]).astype(float)


class PackedSampler(_SideBySide):
    """The packed sampler of a CPU, which loops over the factor's tiles and skips what it can."""

    # The transposed tiles of the lower triangle, row after row, in stacks. The stacks that a small
    # survey does not need repeat the first one, and so take no memory.
    stacks: tuple[Array, ...]
    width: Array  # the number of slots that one copy takes, or 1 if several copies share a slot
    wanted: Array  # whether each slot must be drawn

    @staticmethod
    def of(kernel: Kernel, nugget: float, sites: Sites) -> "PackedSampler":
        """Return the sampler of the correlation (1 − nugget) × kernel, at up to 5,120 sites."""
        n, slots = len(sites), _PLACES // _SLOT
        root, tiles = _root(kernel, nugget, sites), []
        for (i, j), tile in sorted(root.tiles.items()):
            is_last = i == j == (n - 1) // _SLOT
            period = n - i * _SLOT if is_last else _SLOT
            tiles.append(_packed_tile(tile, np.int32(period)))
        tiles += tiles[:1] * (-len(tiles) % _STACK)
        stacks = [_stack(tiles[first : first + _STACK]) for first in range(0, len(tiles), _STACK)]
        stacks += stacks[:1] * (ceil(slots * (slots + 1) / 2 / _STACK) - len(stacks))
        width, wanted = jax.device_put((np.int32(ceil(n / _SLOT)), np.ones(slots, bool)))
        return PackedSampler(tuple(stacks), width, wanted)

    def only_at(self, wanted: Array) -> "PackedSampler":
        """Return a sampler that draws only the tiles that the entries in the mask `wanted` need."""
        # The factor is triangular, so a slot needs the noise of those before it in its copy.
        slot, own = jnp.arange(len(self.wanted)), wanted.reshape(len(self.wanted), -1).any(axis=1)
        copy = slot // self.width
        follows = (slot[None] >= slot[:, None]) & (copy[None] == copy[:, None])
        return replace(self, wanted=(follows & own[None]).any(axis=1))

    def draw(self, key: Array, size: int) -> Array:
        """Return `size` independent draws, with shape (size, 5120).

        Each holds one or more copies of the survey's Gaussian field, at the indices that
        `packed_places` gives. A copy is the Cholesky factor times standard normal noise.
        """
        slots, side = len(self.wanted), self.stacks[0].shape[-1]
        seed, every = _seed(key), jnp.arange(slots, dtype=jnp.int32)
        readers, stack_size = [partial(_read, stack) for stack in self.stacks], np.int32(_STACK)

        def wanted_from(slot: Array | int) -> Array:
            return jnp.where(self.wanted & (every >= slot), every, slots).min()

        def draw_slot(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            slot, noise, fields = state
            row = lax.rem(slot, self.width)
            fresh = _normals(seed, slot.astype(jnp.uint64) * (size * side), size * side)
            noise = lax.dynamic_update_index_in_dim(noise, fresh.reshape(size, side), slot, 0)

            def add_column(column: Array, total: Array) -> Array:
                tile = (row * (row + 1) >> 1) + column
                root = lax.switch(lax.div(tile, stack_size), readers, lax.rem(tile, stack_size))
                return total + jnp.matmul(
                    _read(noise, slot - row + column), root, precision="highest"
                )

            values = lax.fori_loop(np.int32(0), row + 1, add_column, jnp.zeros_like(noise[0]))
            fields = lax.dynamic_update_slice_in_dim(fields, values, slot * side, axis=1)
            return wanted_from(slot + 1), noise, fields

        noise = jnp.zeros((slots, size, side), jnp.float32)
        start = wanted_from(0), noise, noise.reshape(size, -1)
        return lax.while_loop(lambda state: state[0] < slots, draw_slot, start)[2].astype(float)


def _root(kernel: Kernel, nugget: float, sites: Sites) -> TiledMatrix:
    """Return the Cholesky factor of the sites' correlation matrix, (1 − nugget) × kernel.

    The diagonal is 1 plus the first of `_JITTERS` that makes the matrix positive definite. If none
    does, this raises ValueError.
    """
    matrix = lower_tiles(kernel_blocks(kernel, sites, 1 - nugget), len(sites))
    for jitter in _JITTERS:
        root = Cholesky.of(matrix, 1 + jitter).lower
        if np.isfinite(root.diagonal()).all():
            return root
    raise not_positive_definite(kernel)


@program
def _packed_tile(tile: Array, period: Array) -> Array:
    """Return a tile's transpose in single precision, with its leading block repeated.

    The block has `period` rows and columns. Its copies fill the diagonal, and all else is zero.
    """
    copy, site = jnp.divmod(jnp.arange(len(tile), dtype=period.dtype), period)
    values = tile[site[None], site[:, None]]
    is_kept = (copy[None] == copy[:, None]) & (jnp.abs(values) >= _NEGLIGIBLE)
    return jnp.where(is_kept, values, 0).astype(jnp.float32)


@program
def _joined(tiles: dict[tuple[int, int], Array], *, size: int) -> Array:
    """Return the first `size` rows and columns of the lower triangular matrix with these tiles."""
    rows, zeros = range(max(tiles)[0] + 1), jnp.zeros_like(tiles[0, 0])
    return jnp.block([[tiles.get((i, j), zeros) for j in rows] for i in rows])[:size, :size]


@program
def _stack(tiles: list[Array]) -> Array:
    """Join tiles into one array of shape (tiles, rows, columns)."""
    return jnp.stack(tiles)


def _read(stack: Array, index: Array) -> Array:
    """Return `stack[index]` for a traced index that is not negative."""
    return lax.dynamic_index_in_dim(stack, index, keepdims=False, allow_negative_indices=False)


def _seed(key: Array) -> Array:
    """Return the first 64 bits of a random key's data, as one number."""
    high, low = jax.random.key_data(key).astype(jnp.uint64)[:2]
    return high << 32 | low


def _normals(seed: Array, first: Array, size: int) -> Array:
    """Return `size` standard normals in single precision, from a counter-based generator.

    They start at position `first` of the stream that `seed` defines. The generator is SplitMix64
    (Steele, Lea and Flood 2014). On a CPU it is several times faster than JAX's own, both to run
    and to compile.
    """
    z = seed + (first + lax.iota(jnp.uint64, size)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    # The generator's last shift would not change these 23 leading bits.
    uniform = ((z >> 41).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-22 - 1
    return 2**0.5 * lax.erf_inv(uniform)
