"""Dense linear algebra on the device, for matrices of any size.

A matrix is stored as tiles of one fixed shape, and a loop on the host passes the tiles through a
few small programs. A matrix of another size therefore compiles nothing.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import ceil

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpoisson.arrays import on_cpu, pad_rows
from jaxpoisson.gaussian.matrices.triangular import cholesky_and_inverse
from jaxpoisson.records import record, static
from jaxpoisson.runtime.programs import program

NARROW = 16  # the width of the tiles of a matrix that has few columns


def tile_size() -> int:
    """Return the number of rows in a tile, which suits a CPU's cache or fills an accelerator."""
    return 256 if on_cpu() else 1024


def tile_indices(size: int) -> np.ndarray:
    """Return the numbers 0 to `size` − 1, laid out with a row for each tile.

    The shape is (tiles, `tile_size()`), and −1 pads the last row.
    """
    side = tile_size()
    return pad_rows(np.arange(size), side * ceil(size / side), -1).reshape(-1, side)


@record
class TiledMatrix:
    """An immutable matrix that is stored on the device as tiles, which are blocks of one shape.

    It supports `a @ b` and `a.T`. A tile that is missing from `tiles` is zero, and costs no work.
    The entries of a tile that lie beyond `shape` must be zero.
    """

    tiles: dict[tuple[int, int], Array]  # keyed by their row and column in the grid of tiles
    shape: tuple[int, int] = static()
    is_transposed: bool = static(default=False)  # whether each tile is stored as its transpose

    @staticmethod
    def build(
        shape: tuple[int, int], tile: Callable[[int, int], Array], lower: bool = False
    ) -> "TiledMatrix":
        """Return the matrix that has the square tile `tile(i, j)` in row i and column j of tiles.

        `lower` leaves out the tiles above the diagonal, which `Cholesky.of` does not read.
        """
        rows, columns = (ceil(size / tile_size()) for size in shape)
        places = [(i, j) for i, j in np.ndindex(rows, columns) if j <= i or not lower]
        return TiledMatrix({place: tile(*place) for place in places}, shape)

    @staticmethod
    def from_host(matrix: np.ndarray, narrow: bool = False) -> "TiledMatrix":
        """Copy a NumPy matrix to the device. `narrow` gives its tiles only `NARROW` columns."""
        height, width = tile_size(), NARROW if narrow else tile_size()
        rows, columns = ceil(matrix.shape[0] / height), ceil(matrix.shape[1] / width)
        padded = np.zeros((rows * height, columns * width), matrix.dtype)
        padded[: matrix.shape[0], : matrix.shape[1]] = matrix
        grid = np.ascontiguousarray(padded.reshape(rows, height, columns, width).swapaxes(1, 2))
        tiles = jax.device_put({place: grid[place] for place in np.ndindex(rows, columns)})
        return TiledMatrix(tiles, (matrix.shape[0], matrix.shape[1]))

    def to_host(self) -> np.ndarray:
        """Return the whole matrix as a NumPy array."""
        tiles = jax.device_get(self.tiles)
        matrix = np.zeros(self.shape, next(iter(tiles.values())).dtype if tiles else float)
        for (i, j), stored in tiles.items():
            tile = stored.T if self.is_transposed else stored
            height, width = tile.shape
            part = matrix[i * height : (i + 1) * height, j * width : (j + 1) * width]
            part[...] = tile[: part.shape[0], : part.shape[1]]
        return matrix

    @property
    def T(self) -> "TiledMatrix":
        """The transposed matrix, which shares this matrix's memory."""
        tiles = {(j, i): tile for (i, j), tile in self.tiles.items()}
        return TiledMatrix(tiles, (self.shape[1], self.shape[0]), not self.is_transposed)

    def __matmul__(self, other: "TiledMatrix") -> "TiledMatrix":
        if self.shape[1] != other.shape[0]:
            raise ValueError(f"cannot multiply matrices of shapes {self.shape} and {other.shape}.")
        columns, tiles = sorted({j for _, j in other.tiles}), dict[tuple[int, int], Array]()
        add = partial(_add_product, (self.is_transposed, other.is_transposed))
        for i, k in sorted(self.tiles):
            for j in columns:
                if (k, j) in other.tiles:
                    tiles[i, j] = add(tiles.get((i, j)), self.tiles[i, k], other.tiles[k, j])
        return TiledMatrix(tiles, (self.shape[0], other.shape[1]))

    def column_squares(self) -> np.ndarray:
        """Return the sum of the squared entries in each column, as a NumPy vector."""
        sums, axis = dict[int, Array](), int(self.is_transposed)
        for (_, j), tile in sorted(self.tiles.items()):
            total = sums[j] if j in sums else np.zeros(tile.shape[1 - axis], tile.dtype)
            sums[j] = _add_squares(total, tile, axis=axis)
        return _joined(sums, self.shape[1])

    def diagonal(self) -> np.ndarray:
        """Return the matrix's diagonal as a NumPy vector. Its tiles must be square."""
        parts = {i: _diagonal(tile) for (i, j), tile in self.tiles.items() if i == j}
        return _joined(parts, min(self.shape))


@record
class Cholesky:
    """The Cholesky factorisation L Lᵀ of a matrix, with the lower triangular L stored in tiles."""

    lower: TiledMatrix  # L
    inverses: list[Array]  # the inverse of each tile on the diagonal of L

    @staticmethod
    def of(matrix: TiledMatrix, added: np.ndarray | float = 0.0) -> "Cholesky":
        """Return the Cholesky factorisation of a symmetric matrix plus diag(`added`).

        `added` is one number or one for each row. Only the lower triangle is read, and all its
        tiles must be present. If the sum is not positive definite, `lower.diagonal()` ends in NaN,
        which the caller must check.
        """
        n, tiles, inverses = matrix.shape[0], dict[tuple[int, int], Array](), list[Array]()
        if matrix.is_transposed:
            raise ValueError("the matrix to factorise must not be a transpose.")
        indices = tile_indices(n)
        on_diagonal = np.broadcast_to(np.asarray(added, float), n)[indices]
        add, first = partial(_add_product, (False, True)), matrix.tiles[0, 0]
        if len(indices) == 1:
            add(None, first, first)  # so that a larger matrix compiles nothing more
        for i in range(len(indices)):
            for j in range(i + 1):
                rest = matrix.tiles[i, j]
                for k in range(j):
                    rest = add(rest, tiles[i, k], tiles[j, k], -1)
                if j < i:
                    tiles[i, j] = add(None, rest, inverses[j])
                else:
                    tiles[i, i], inverse = _factorise(rest, on_diagonal[i], indices[i] >= 0)
                    inverses.append(inverse)
        return Cholesky(TiledMatrix(tiles, matrix.shape), inverses)

    def solve(self, right: TiledMatrix, transposed: bool = False) -> TiledMatrix:
        """Return L⁻¹ `right` for the Cholesky factor L, or L⁻ᵀ `right` if `transposed`.

        `right` must not be the `.T` of another matrix.
        """
        if right.is_transposed or right.shape[0] != self.lower.shape[0]:
            raise ValueError(f"the right side needs {self.lower.shape[0]} rows, untransposed.")
        factor = self.lower.T if transposed else self.lower
        add = partial(_add_product, (transposed, False))
        rows, tiles = range(len(self.inverses)), {}
        for j in sorted({j for _, j in right.tiles}):
            solved: dict[int, Array] = {}
            for i in reversed(rows) if transposed else rows:
                rest = right.tiles.get((i, j))
                for k, tile in solved.items():
                    rest = add(rest, factor.tiles[i, k], tile, -1)
                if rest is not None:
                    solved[i] = add(None, self.inverses[i], rest)
            tiles.update({(i, j): tile for i, tile in solved.items()})
        return replace(right, tiles=tiles)

    def inverse(self) -> TiledMatrix:
        """Return the inverse L⁻¹ of the Cholesky factor, which is lower triangular too."""
        identity = _identity(self.inverses[0])
        diagonal = {(i, i): identity for i in range(len(self.inverses))}
        return self.solve(TiledMatrix(diagonal, self.lower.shape))


def _add_product(
    transposed: tuple[bool, bool], total: Array | None, a: Array, b: Array, sign: int = 1
) -> Array:
    """Return `total + sign * a @ b` for tiles, where a total of None stands for zero.

    `transposed` says whether to transpose `a`, and whether to transpose `b`, before multiplying.
    """
    if total is not None:
        return _combine(total, a, b, np.array([1, sign], np.int8), transposed=transposed)
    # The same program serves, with any array of the right shape in the place of the total.
    shape = a.shape[transposed[0]], b.shape[not transposed[1]]
    ignored = b if b.shape == shape else np.zeros(shape, b.dtype)
    return _combine(ignored, a, b, np.array([0, sign], np.int8), transposed=transposed)


def _joined(parts: dict[int, Array], size: int) -> np.ndarray:
    """Concatenate parts of equal length into a NumPy vector, cut to the length `size`.

    The keys give the positions of the parts, and a part that is missing is zero.
    """
    vector = np.zeros(size)
    for k, values in jax.device_get(parts).items():
        part = vector[k * len(values) : (k + 1) * len(values)]
        part[...] = values[: len(part)]
    return vector


@program
def _combine(
    total: Array, a: Array, b: Array, signs: Array, *, transposed: tuple[bool, bool]
) -> Array:
    """Return `total + signs[1] * a @ b` for tiles, leaving out `total` if `signs[0]` is 0.

    `transposed` says whether to transpose `a` and `b` first. The signs are data, so that all cases
    share their compiled code.
    """
    a, b = a.T if transposed[0] else a, b.T if transposed[1] else b
    product = signs[1].astype(total.dtype) * jnp.matmul(a, b, precision="highest")
    return jnp.where(signs[0] == 0, product, total + product)


@program
def _add_squares(total: Array, tile: Array, *, axis: int) -> Array:
    """Return `total` plus the sums of a tile's squared entries along `axis`."""
    return total + (tile * tile).sum(axis=axis)


@program
def _identity(like: Array) -> Array:
    """Return the identity matrix with the shape of the tile `like`, made on the device."""
    return jnp.eye(len(like), dtype=like.dtype)


@program
def _diagonal(tile: Array) -> Array:
    """Return the diagonal of one tile."""
    return tile.diagonal()


@program
def _factorise(tile: Array, added: Array, used: Array) -> tuple[Array, Array]:
    """Return the Cholesky factor of `tile` + diag(`added`), and the inverse of that factor.

    `used` marks the leading rows, which are not padding. Both results are zero in the other rows.
    """
    lower, inverse = cholesky_and_inverse(tile + jnp.diag(jnp.where(used, added, 1)), used.sum())
    return jnp.where(used[:, None], lower, 0), jnp.where(used[:, None], inverse, 0)
