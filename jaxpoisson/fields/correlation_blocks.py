"""The counts' correlations in square blocks, which one compiled program serves for any kernel.

They are interpolated from a `CorrelationTable` wherever it covers them, and are otherwise computed
one by one.
"""

from dataclasses import replace
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpoisson.arrays import take
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.correlation_table import CorrelationTable
from jaxpoisson.fields.parts import margin_moments, shared_part, with_given_kernel
from jaxpoisson.gaussian.matrices.blocks import Blocks, kernel_blocks
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.records import record
from jaxpoisson.runtime.chunks import chunk_length
from jaxpoisson.runtime.programs import program

# The blocks that a CPU evaluates together. They are few, since a loop over a series runs until its
# slowest entry is done.
_AT_ONCE = 2


@record
class _SiteValues:
    """The values at each site that the correlations of the counts depend on."""

    rate: np.ndarray
    basis: np.ndarray  # the rate in the form that `CorrelationTable.interpolate` takes
    attributes: dict[str, np.ndarray]  # those of the field that vary by site
    inverse_sd: np.ndarray  # 1 over the count's standard deviation, or 0 if it cannot vary


def correlation_blocks(field: CountField, rate: np.ndarray, sites: Sites) -> Blocks:
    """Return a function that evaluates blocks of the counts' correlation matrix, less its diagonal.

    The function takes the site numbers of the rows and of the columns, each with shape
    (blocks, BLOCK) and with −1 for padding. It returns an array of shape (blocks, BLOCK, BLOCK),
    which is 0 on the matrix's diagonal, for padding, and for a count whose variance is 0. An entry
    that comes from the table has an error of up to about 3e-4.
    """

    def by_site(values: np.ndarray | float) -> np.ndarray:
        return np.broadcast_to(values, len(sites)).astype(float)

    sd, rate = np.sqrt(by_site(margin_moments(field, rate)[1])), by_site(rate)
    attributes = {name: by_site(getattr(field, name)) for name in field.regressors.values()}
    table = CorrelationTable.of(field, rate)
    counts = _SiteValues(rate, table.basis(rate), attributes, 1 / np.where(sd > 0, sd, np.inf))
    shared = jax.tree.map(lambda x: np.asarray(x, float), shared_part(with_given_kernel(field)))
    shared, table = jax.device_put((shared, table))
    kernel = kernel_blocks(field.kernel, sites)
    return lambda i, j: _correlations(shared, table, take(counts, i), take(counts, j), kernel(i, j))


@program
def _correlations(
    field: CountField,
    table: CorrelationTable,
    rows: _SiteValues,
    columns: _SiteValues,
    kernel: Array,
) -> Array:
    """Return the counts' correlations in a batch of blocks, or 0 where the kernel is 0.

    The arrays in `rows` and `columns` have the leading axes (blocks, BLOCK). `kernel` holds the
    kernel's values, and like the result has shape (blocks, BLOCK, BLOCK).
    """

    def some_blocks(blocks: tuple[_SiteValues, _SiteValues, Array]) -> Array:
        rows, columns, kernel = blocks
        a, b = take(rows, np.s_[:, :, None]), take(columns, np.s_[:, None])
        scale = a.inverse_sd * b.inverse_sd
        is_covered = table.covers(kernel) & (scale > 0)
        rest = jnp.where(is_covered | (scale == 0), 0, kernel)

        def interpolated() -> Array:
            return jnp.where(is_covered, table.interpolate(rows.basis, columns.basis, kernel), 0)

        def exact() -> Array:
            first, second = (
                replace(field, **x.attributes).margin(jnp.asarray(x.rate)) for x in (a, b)
            )
            covariance = field.working_covariance(first, second, cast(Lag, rest))
            return jnp.where(rest == 0, 0, covariance * scale)

        def zeros() -> Array:
            return jnp.zeros_like(kernel)

        return lax.cond(is_covered.any(), interpolated, zeros) + lax.cond(rest.any(), exact, zeros)

    step = min(chunk_length(_AT_ONCE), len(kernel))
    steps = jax.tree.map(lambda x: x.reshape(-1, step, *x.shape[1:]), (rows, columns, kernel))
    return lax.map(some_blocks, steps).reshape(kernel.shape)
