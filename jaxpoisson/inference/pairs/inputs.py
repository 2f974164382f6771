"""From a model's estimates to the inputs of each pair's term.

These programs are small. They depend on the kernel and on the survey's padded size, so that the
costly program in `terms.py` does not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpoisson.arrays import capacity, pad_rows
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.inference.pairs.blocks import Block
from jaxpoisson.inference.pairs.terms import TermInputs, in_steps, with_slopes
from jaxpoisson.runtime.chunks import chunk_length
from jaxpoisson.runtime.programs import program
from jaxpoisson.special.elementwise import gather

# Sites are padded to the first of these numbers that holds them, and coefficients to the last
# number. A larger survey cannot afford so much padding, and gets the next powers of two.
_SITE_CAPACITIES, _COLUMNS, _COLUMNS_IF_LARGE = (4096, 16384), 64, 4
_KERNEL_STEP = 3840  # pairs


class Design(NamedTuple):
    """The k linear predictors at N sites, as functions of P coefficients. Both are padded."""

    matrix: Array  # (N, P), the columns of all the predictors side by side
    membership: Array  # (k, P), which is 1 where a column belongs to a predictor
    offsets: Array  # (k, N)
    n_columns: Array  # in use

    @staticmethod
    def of(predictors: list[tuple[np.ndarray, np.ndarray]]) -> "Design":
        """The design on the host, from each predictor's basis (p, n) and offset (n,)."""
        n, widths = len(predictors[0][1]), [len(basis) for basis, _ in predictors]
        size = next((size for size in _SITE_CAPACITIES if n <= size), capacity(n, 1))
        columns = capacity(sum(widths), _COLUMNS if size in _SITE_CAPACITIES else _COLUMNS_IF_LARGE)
        matrix, membership = np.zeros((size, columns)), np.zeros((len(widths), columns))
        for k, (basis, _) in enumerate(predictors):
            own = slice(sum(widths[:k]), sum(widths[: k + 1]))
            matrix[:n, own], membership[k, own] = basis.T, 1
        offsets = np.stack([pad_rows(offset, size) for _, offset in predictors])
        return Design(matrix, membership, offsets, np.int32(sum(widths)))


class Point(NamedTuple):
    """A model's parameters at one set of estimates."""

    predictors: Array  # (k, N)
    kernel: Array  # (q,), the kernel's scalar leaves
    scalars: Array  # (s,), the field's own


class Geometry(NamedTuple):
    """The padded sites, and the kernel with None in place of each of its scalar leaves."""

    sites: Sites
    kernel: list[Array | None]


@program
def point_at(design: Design, coefficients: Array, kernel: Array, scalars: Array) -> Point:
    """The linear predictors for these coefficients, together with the other parameters."""
    predictors = (design.membership * coefficients[None]) @ design.matrix.T + design.offsets
    return Point(predictors, kernel, scalars)


@program
def block_inputs(
    point: Point,
    geometry: Geometry,
    counts: Array,
    block: Block,
    *,
    structure: jax.tree_util.PyTreeDef,
    order: int = 1,
) -> tuple[TermInputs, Array]:
    """The inputs of a block's terms, and the derivatives of its kernel values.

    `structure` is the kernel's. The derivatives are in its q scalars, and have the shape
    (q, PAIRS). With `order=2`, q² rows of second derivatives follow.
    """
    arrays, metric = geometry.sites.split()

    def some_pairs(ends: Array) -> Array:
        at = (jax.tree.map(lambda x, i=i: gather(x, i), arrays) for i in gather(block.sites, ends))
        lag = Lag(*(Sites.join(end, metric) for end in at))

        def values(scalars: Array) -> Array:
            given = iter(scalars)
            leaves = [next(given) if leaf is None else leaf for leaf in geometry.kernel]
            return jax.tree.unflatten(structure, leaves).correlation(lag).astype(counts.dtype)

        def first_order(scalars: Array) -> Array:
            return jnp.vstack(with_slopes(values, scalars))

        if order == 1:
            return first_order(point.kernel)
        rows, slopes = with_slopes(first_order, point.kernel)
        return jnp.concatenate([rows, slopes[:, 1:].reshape(-1, rows.shape[1])])

    rows = in_steps(some_pairs, (block.ends,), block.sizes[1], chunk_length(_KERNEL_STEP), -1)
    predictors, counts = gather(point.predictors.T, block.sites).T, gather(counts, block.sites)
    return TermInputs(point.scalars, predictors, counts, block.ends, rows[0], block.sizes), rows[1:]
