"""Covariances of the counts, in square blocks that one program serves for every kernel."""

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

_AT_ONCE = 2  # blocks on a CPU, where a loop over a series waits for its slowest entry


@record
class _Counts:
    """What the covariances need of each site's count."""

    number: np.ndarray
    rate: np.ndarray
    attributes: dict[str, np.ndarray]  # those of the field that vary by site
    scale: np.ndarray  # multiplies the count. It is 0 for padding.


def correlation_blocks(field: CountField, rate: np.ndarray, sites: Sites) -> Blocks:
    """The correlations between the counts at different sites, with zeros on the diagonal.

    A count that cannot vary is uncorrelated with all others.
    """
    sd = np.sqrt(np.broadcast_to(margin_moments(field, rate)[1], len(sites)))
    shared, counts = _split(field, rate, 1 / np.where(sd > 0, sd, np.inf))
    kernel = kernel_blocks(field.kernel, sites)
    return lambda i, j: _covariances(shared, take(counts, i), take(counts, j), kernel(i, j))


def covariance_curve(field: CountField, rate: float, kernel: np.ndarray) -> np.ndarray:
    """The covariance of two counts with one margin, at up to BLOCK² values of the kernel."""
    shared, counts = _split(field, rate, np.ones(2))
    ends = (take(counts, pad_rows(np.full((1, BLOCK), k), batch_size(), -1)) for k in (0, 1))
    values = pad_rows(np.asarray(kernel, float), batch_size() * BLOCK**2, 0)
    found = _covariances(shared, *ends, values.reshape(-1, BLOCK, BLOCK))
    return jax.device_get(found).ravel()[: len(kernel)]


def _split(
    field: CountField, rate: np.ndarray | float, scale: np.ndarray
) -> tuple[CountField, _Counts]:
    """The part of the field that all sites share, and each site's own. A padding site is last."""

    def by_site(values: np.ndarray | float) -> np.ndarray:
        return pad_rows(np.broadcast_to(values, len(scale)).astype(float), len(scale) + 1)

    field = jax.tree.map(lambda leaf: np.asarray(leaf, float), with_given_kernel(field))
    attributes = {name: by_site(getattr(field, name)) for name in field.regressors.values()}
    number = np.arange(len(scale) + 1, dtype=np.int32)
    return shared_part(field), _Counts(number, by_site(rate), attributes, np.append(scale, 0))


@program
def _covariances(field: CountField, rows: _Counts, columns: _Counts, kernel: Array) -> Array:
    """The scaled counts' covariances in a batch of blocks. Blocks of padding cost nothing."""

    def some(blocks: tuple[_Counts, _Counts, Array]) -> Array:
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
    return lax.map(some, steps).reshape(kernel.shape)
