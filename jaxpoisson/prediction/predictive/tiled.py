"""The Gaussian fields' correlation matrices between many sites, in square tiles of one size."""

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

# Maps the row and column of a tile within its matrix to a list of that tile for each field.
Tiles = dict[tuple[int, int], list[HostOrDevice]]


@record
class TileSide:
    """The sites along the rows, or along the columns, of one tile of a correlation matrix."""

    places: LatentSites
    numbers: HostOrDevice  # a number that identifies each site, or −1 where a site is only padding

    @staticmethod
    def of(places: LatentSites, index: np.ndarray, first: int = 0) -> "TileSide":
        """Return the sites of `places` at `index`, as the rows or the columns of one tile.

        `index` has the length `tile_size()`, with −1 for padding. `first` is added to the sites'
        numbers, which keeps new sites distinct from observed ones.
        """
        return TileSide(places.select(index), np.where(index < 0, -1, first + index))


def sides_of(places: LatentSites) -> list[TileSide]:
    """Split the sites `places` into consecutive runs of `tile_size()`, and pad the last run."""
    return [TileSide.of(places, index) for index in tile_indices(len(places.sites))]


@program
def correlation_tile(kernel: Kernel, rows: TileSide, columns: TileSide) -> list[Array]:
    """Return each Gaussian field's square matrix of correlations between `rows` and `columns`.

    An entry is 1 between a site and itself, and 0 where either site is padding.
    """
    return list(_masked(rows.places.correlations(columns.places, kernel), rows, columns))


def host_tiles(kernel: Kernel, rows: Sequence[TileSide], columns: Sequence[TileSide]) -> Tiles:
    """Return the Gaussian fields' correlations between each run of sites in `rows` and `columns`.

    Key (i, j) has a square matrix for each field, between `rows[i]` and `columns[j]`. An entry is 1
    between a site and itself, and 0 at padding. Unlike `correlation_tile`, this works in NumPy, for
    sites whose correlations JAX cannot trace.
    """
    a, b = (reduce(LatentSites.joined, [x.places for x in sides]) for sides in (rows, columns))
    side, matrices = tile_size(), a.host_correlations(b, kernel)
    grid = matrices.reshape(-1, len(rows), side, len(columns), side)
    return {
        (i, j): list(_masked(grid[:, i, :, j], rows[i], columns[j]))
        for i, j in np.ndindex(len(rows), len(columns))
    }


def correlation_matrices(kernel: Kernel, places: LatentSites) -> list[TiledMatrix]:
    """Return each Gaussian field's correlation matrix at the sites `places`, on the device.

    The tiles above the diagonal are left out.
    """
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
    """Return one `TiledMatrix` of the given shape for each Gaussian field in `tiles`."""
    fields = zip(*tiles.values(), strict=True)
    return [TiledMatrix(dict(zip(tiles, own, strict=True)), shape) for own in fields]


def _masked(tiles: HostOrDevice, rows: TileSide, columns: TileSide) -> HostOrDevice:
    """Return correlation tiles with 1 between a site and itself, and 0 where either is padding.

    `tiles` has shape (fields, rows, columns).
    """
    xp, i, j = namespace(tiles), rows.numbers[None, :, None], columns.numbers[None, None]
    return xp.where((i < 0) | (j < 0), 0, xp.where(i == j, 1, tiles))
