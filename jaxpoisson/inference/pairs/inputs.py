"""The inputs of each pair's term, worked out from a model's estimates.

The program here is small. It depends on the kernel and on the survey's padded size, so that the
costly program in `terms.py` need not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpoisson.arrays import HostOrDevice, capacity, on_cpu, pad_rows
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.inference.pairs.blocks import Block
from jaxpoisson.inference.pairs.terms import TermInputs
from jaxpoisson.runtime.programs import program
from jaxpoisson.special.differentiable import forward_jacobian
from jaxpoisson.special.elementwise import gather, in_steps

# Sites are padded to the first of these numbers that holds them. A larger survey cannot afford so
# much padding, and gets the next power of two.
_SITE_CAPACITIES = (4096, 16384)
_COLUMNS = 64  # the least number of columns to which the design is padded
_COLUMNS_IF_LARGE = 4  # that number for a survey beyond the site capacities
_SITE_STEP = 512  # sites whose predictors are evaluated at once on a CPU
_KERNEL_STEP = 3840  # pairs whose kernel values are evaluated at once on a CPU
_COLUMN_STEP = 4  # columns of the design that one pass of a loop adds


class Design(NamedTuple):
    """The design matrices and offsets of k linear predictors, padded to N sites and P columns."""

    matrix: Array  # (N, P), the columns of all the predictors side by side
    membership: Array  # (k, P), which is 1 where a column belongs to a predictor
    offsets: Array  # (k, N)
    n_columns: Array  # the number of columns that are not padding

    @staticmethod
    def of(predictors: list[tuple[np.ndarray, np.ndarray]]) -> "Design":
        """Build the design in NumPy, from each predictor's basis (p, n) and offset (n,)."""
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
        """Return the linear predictors at the sites numbered `sites`, with shape (k, len(sites)).

        `coefficients` has shape (P,). A CPU loops over the columns, and stops after the last one in
        use.
        """
        weights = self.membership * coefficients[None]
        if not on_cpu():
            return gather((weights @ self.matrix.T + self.offsets).T, sites).T

        def add_columns(n: Array, total: Array) -> Array:
            for column in range(_COLUMN_STEP):
                index = n * _COLUMN_STEP + column
                values = self.matrix.at[sites, index].get(mode="promise_in_bounds")
                total += weights[:, index, None] * values[None]
            return total

        steps = -(-self.n_columns // _COLUMN_STEP)
        return lax.fori_loop(0, steps, add_columns, gather(self.offsets.T, sites).T)


class Survey(NamedTuple):
    """The data that a fit's pairwise likelihood reads, padded to N sites."""

    design: Design
    counts: HostOrDevice  # (N,)
    sites: Sites
    kernel: list[Array | None]  # the kernel's pytree leaves, with None for its q scalar parameters


@program
def block_inputs(
    parameters: Array,
    survey: Survey,
    block: Block,
    *,
    structure: jax.tree_util.PyTreeDef,
    order: int = 1,
) -> tuple[TermInputs, Array]:
    """Return the linear predictors, counts and kernel correlations of a block of pairs.

    Args:
        parameters: The kernel's q scalar parameters, the field's others (such as the nugget), and
            the regression coefficients, padded to the design's width.
        survey, block: The data at all sites, and the pairs to evaluate.
        structure: The kernel's structure as a pytree.
        order: The highest order of the derivatives, 1 or 2.

    Returns:
        Those values as the argument of `pair_terms`, and the derivatives of each pair's
        correlation in the kernel's parameters, with shape (q, PAIRS). With `order=2`, q² rows of
        second derivatives follow.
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

    if on_cpu():
        by_site = in_steps(some_sites, (block.sites,), block.sizes[0], _SITE_STEP)
        by_pair = in_steps(some_pairs, (block.ends,), block.sizes[1], _KERNEL_STEP)
    else:  # the padding costs an accelerator less than the tests of two loops would
        by_site, by_pair = some_sites(block.sites), some_pairs(block.ends)
    return TermInputs(of_field, by_site, block.ends, by_pair[0], block.sizes), by_pair[1:]
