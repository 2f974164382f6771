"""The correlations of the Gaussian fields between many places, as square tiles of one size."""

from collections.abc import Sequence
from functools import reduce

import jax
import numpy as np
from jax import Array

from jaxpoisson.arrays import HostOrDevice, namespace
from jaxpoisson.gaussian.matrices.tiles import TiledMatrix, tile_indices, tile_size
from jaxpoisson.kernels import Kernel
from jaxpoisson.prediction.predictive.places import LatentSites, as_floats
from jaxpoisson.records import record
from jaxpoisson.runtime.programs import program

# A tile for each field, by the row and the column of those tiles.
Tiles = dict[tuple[int, int], list[HostOrDevice]]


@record
class TileSide:
    """The places along one side of a tile."""

    places: LatentSites
    numbers: HostOrDevice  # which identify the places; −1 where they only pad the side

    @staticmethod
    def of(places: LatentSites, index: np.ndarray, first: int = 0) -> "TileSide":
        """The places in one row of `tile_indices`, numbered as if the first of all were `first`."""
        return TileSide(places.select(index), np.where(index < 0, -1, first + index))


def sides_of(places: LatentSites) -> list[TileSide]:
    """All of the places, divided among the sides of tiles."""
    return [TileSide.of(places, index) for index in tile_indices(len(places.sites))]


@program
def correlation_tile(kernel: Kernel, rows: TileSide, columns: TileSide) -> list[Array]:
    """A tile for each field. It is 1 between a place and itself, and 0 in the padding."""
    return list(_masked(rows.places.correlations(columns.places, kernel), rows, columns))


def host_tiles(kernel: Kernel, rows: Sequence[TileSide], columns: Sequence[TileSide]) -> Tiles:
    """The result of `correlation_tile` for every pair of sides, for places that need the host."""
    a, b = (reduce(LatentSites.joined, [x.places for x in sides]) for sides in (rows, columns))
    side, matrices = tile_size(), a.host_correlations(b, kernel)
    grid = matrices.reshape(-1, len(rows), side, len(columns), side)
    return {
        (i, j): list(_masked(grid[:, i, :, j], rows[i], columns[j]))
        for i, j in np.ndindex(len(rows), len(columns))
    }


def correlation_matrices(kernel: Kernel, places: LatentSites) -> list[TiledMatrix]:
    """The lower triangle of each field's correlation matrix, on the device."""
    sides, shape = sides_of(places), (len(places.sites),) * 2
    lower = [(i, j) for i in range(len(sides)) for j in range(i + 1)]
    if places.need_host():
        whole = host_tiles(kernel, sides, sides)
        tiles = jax.device_put({place: whole[place] for place in lower})
    else:
        kernel, sides = jax.device_put((as_floats(kernel), sides))
        tiles = {(i, j): correlation_tile(kernel, sides[i], sides[j]) for i, j in lower}
    return by_field(tiles, shape)


def by_field(tiles: Tiles, shape: tuple[int, int]) -> list[TiledMatrix]:
    """A matrix of this shape for each field, from tiles that each hold all fields."""
    fields = zip(*tiles.values(), strict=True)
    return [TiledMatrix(dict(zip(tiles, own, strict=True)), shape) for own in fields]


def _masked(tiles: HostOrDevice, rows: TileSide, columns: TileSide) -> HostOrDevice:
    xp, i, j = namespace(tiles), rows.numbers[None, :, None], columns.numbers[None, None]
    return xp.where((i < 0) | (j < 0), 0, xp.where(i == j, 1, tiles))
