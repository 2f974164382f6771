"""Covariances of the counts in square blocks, which one compiled program serves for any kernel."""

from dataclasses import replace
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpoisson.arrays import pad_rows, take
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.parts import margin_moments, shared_part, with_given_kernel
from jaxpoisson.gaussian.matrices.blocks import BLOCK, Blocks, batch_size, kernel_blocks
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.records import record
from jaxpoisson.runtime.chunks import chunk_length
from jaxpoisson.runtime.programs import program

# The blocks that a CPU evaluates together. They are few, since a loop over a series runs until its
# slowest entry is done.
_AT_ONCE = 2


@record
class _SiteValues:
    """The values at each site that the covariances of the counts depend on."""

    number: np.ndarray  # of the site, by which the diagonal is recognised
    rate: np.ndarray
    attributes: dict[str, np.ndarray]  # those of the field that vary by site
    scale: np.ndarray  # a factor on the count, which is 0 for padding


def correlation_blocks(field: CountField, rate: np.ndarray, sites: Sites) -> Blocks:
    """Return a function that evaluates blocks of the counts' correlation matrix, less its diagonal.

    The function takes the site numbers of the rows and of the columns, each with shape
    (blocks, BLOCK) and with −1 for padding. It returns an array of shape (blocks, BLOCK, BLOCK),
    which is 0 on the matrix's diagonal, for padding, and for a count whose variance is 0.
    """
    sd = np.sqrt(np.broadcast_to(margin_moments(field, rate)[1], len(sites)))
    shared, counts = _split(field, rate, 1 / np.where(sd > 0, sd, np.inf))
    kernel = kernel_blocks(field.kernel, sites)
    return lambda i, j: _covariances(shared, take(counts, i), take(counts, j), kernel(i, j))


def covariance_curve(field: CountField, rate: float, kernel: np.ndarray) -> np.ndarray:
    """Return the covariance of two counts of one rate, for each of the kernel's values in `kernel`.

    The values are those before the nugget, and there may be up to BLOCK² of them.
    """
    shared, counts = _split(field, rate, np.ones(2))
    ends = (take(counts, pad_rows(np.full((1, BLOCK), k), batch_size(), -1)) for k in (0, 1))
    values = pad_rows(np.asarray(kernel, float), batch_size() * BLOCK**2, 0)
    found = _covariances(shared, *ends, values.reshape(-1, BLOCK, BLOCK))
    return jax.device_get(found).ravel()[: len(kernel)]


def _split(
    field: CountField, rate: np.ndarray | float, scale: np.ndarray
) -> tuple[CountField, _SiteValues]:
    """Return the part of the field that all sites share, and the values that belong to each site.

    `scale` holds a factor for each site's count. One more site, with the factor 0, is appended as
    padding, so that the index −1 selects it.
    """

    def by_site(values: np.ndarray | float) -> np.ndarray:
        return pad_rows(np.broadcast_to(values, len(scale)).astype(float), len(scale) + 1)

    field = jax.tree.map(lambda leaf: np.asarray(leaf, float), with_given_kernel(field))
    attributes = {name: by_site(getattr(field, name)) for name in field.regressors.values()}
    number = np.arange(len(scale) + 1, dtype=np.int32)
    return shared_part(field), _SiteValues(number, by_site(rate), attributes, np.append(scale, 0))


@program
def _covariances(
    field: CountField, rows: _SiteValues, columns: _SiteValues, kernel: Array
) -> Array:
    """Return the scaled counts' covariances in a batch of blocks, or 0 for a site with itself.

    Each count is multiplied by its site's `scale`. The arrays in `rows` and `columns` have shape
    (blocks, BLOCK). `kernel` holds the kernel's values, and like the result has shape
    (blocks, BLOCK, BLOCK). Blocks of padding are skipped.
    """

    def some_blocks(blocks: tuple[_SiteValues, _SiteValues, Array]) -> Array:
        a, b, kernel = (
            take(blocks[0], np.s_[:, :, None]),
            take(blocks[1], np.s_[:, None]),
            blocks[2],
        )

        def evaluate() -> Array:
            first, second = (
                replace(field, **x.attributes).margin(jnp.asarray(x.rate)) for x in (a, b)
            )
            values = field.pair_covariance(first, second, cast(Lag, kernel)) * a.scale * b.scale
            return jnp.where(a.number == b.number, 0, values)

        return lax.cond(a.scale.any() & b.scale.any(), evaluate, lambda: jnp.zeros_like(kernel))

    step = min(chunk_length(_AT_ONCE), len(kernel))
    steps = jax.tree.map(lambda x: x.reshape(-1, step, *x.shape[1:]), (rows, columns, kernel))
    return lax.map(some_blocks, steps).reshape(kernel.shape)
