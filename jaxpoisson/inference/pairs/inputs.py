"""From a model's estimates to the inputs of each pair's term.

These programs are small. They depend on the kernel and on the survey's padded size, so that the
costly program in `terms.py` does not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpoisson.arrays import HostOrDevice, capacity, pad_rows
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.inference.pairs.blocks import Block
from jaxpoisson.inference.pairs.terms import TermInputs
from jaxpoisson.runtime.chunks import chunk_length
from jaxpoisson.runtime.programs import program
from jaxpoisson.special.differentiable import forward_jacobian
from jaxpoisson.special.elementwise import gather, in_steps

# Sites are padded to the first of these numbers that holds them, and coefficients to the last
# number. A larger survey cannot afford so much padding, and gets the next powers of two.
_SITE_CAPACITIES, _COLUMNS, _COLUMNS_IF_LARGE = (4096, 16384), 64, 4
_SITE_STEP, _KERNEL_STEP, _COLUMN_STEP = 512, 3840, 4  # sites, pairs and columns at once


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
        return Design._make((matrix, membership, offsets, np.int32(sum(widths))))

    def predictors(self, coefficients: Array, sites: Array) -> Array:
        """The linear predictors at the numbered sites, as (k, sites), from the columns in use."""
        weights = self.membership * coefficients[None]

        def add_columns(n: Array, total: Array) -> Array:
            for column in range(_COLUMN_STEP):
                index = n * _COLUMN_STEP + column
                values = self.matrix.at[sites, index].get(mode="promise_in_bounds")
                total += weights[:, index, None] * values[None]
            return total

        steps = -(-self.n_columns // _COLUMN_STEP)
        return lax.fori_loop(0, steps, add_columns, gather(self.offsets.T, sites).T)


class Survey(NamedTuple):
    """All that a fit's objective reads of its N padded sites."""

    design: Design
    counts: HostOrDevice  # (N,)
    sites: Sites
    kernel: list[Array | None]  # the kernel's leaves, with None in place of each of its q scalars


@program
def block_inputs(
    parameters: Array,
    survey: Survey,
    block: Block,
    *,
    structure: jax.tree_util.PyTreeDef,
    order: int = 1,
) -> tuple[TermInputs, Array]:
    """The inputs of a block's terms, and the derivatives of its kernel values.

    Args:
        parameters: The q scalars of the kernel, those of the field, and the P coefficients.
        survey, block: The data.
        structure: The kernel's, as a pytree.
        order: The derivatives are in the kernel's scalars, with the shape (q, PAIRS). With
            `order=2`, q² rows of second derivatives follow.
    """
    design, (arrays, metric) = survey.design, survey.sites.split()
    q, columns = sum(leaf is None for leaf in survey.kernel), design.matrix.shape[1]
    of_kernel, of_field, coefficients = jnp.split(parameters, [q, len(parameters) - columns])

    def some_sites(sites: Array) -> Array:
        predictors = design.predictors(coefficients, sites)
        return jnp.vstack([predictors, gather(jnp.asarray(survey.counts), sites)])

    def some_pairs(ends: Array) -> Array:
        at = (jax.tree.map(lambda x, i=i: gather(x, i), arrays) for i in gather(block.sites, ends))
        lag = Lag(*(Sites.join(end, metric) for end in at))

        def values(scalars: Array) -> Array:
            given = iter(scalars)
            leaves = [next(given) if leaf is None else leaf for leaf in survey.kernel]
            return jax.tree.unflatten(structure, leaves).correlation(lag).astype(scalars.dtype)

        def first_order(scalars: Array) -> Array:
            return jnp.vstack(forward_jacobian(values, scalars))

        if order == 1:
            return first_order(of_kernel)
        rows, slopes = forward_jacobian(first_order, of_kernel)
        return jnp.concatenate([rows, slopes[:, 1:].reshape(-1, rows.shape[1])])

    n_sites, n_pairs = block.sizes
    by_site = in_steps(some_sites, (block.sites,), n_sites, chunk_length(_SITE_STEP))
    by_pair = in_steps(some_pairs, (block.ends,), n_pairs, chunk_length(_KERNEL_STEP))
    return TermInputs(of_field, by_site, block.ends, by_pair[0], block.sizes), by_pair[1:]
