"""Renewal counts as a function of the Gaussian fields behind their waiting times."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpoisson.arrays import is_traced
from jaxpoisson.fields.construction import Construction, Gaussians, Groups
from jaxpoisson.fields.renewal.arrivals import MOST_SQUARES, max_rate
from jaxpoisson.fields.renewal.gamma_quantiles import change_gamma_shape
from jaxpoisson.records import record
from jaxpoisson.runtime.programs import program

_NODES = 1024


@record
class GammaTable:
    """The gamma field of mean 1, as a function of half the sum of `squares` squared Gaussians."""

    shape: Array
    squares: Array
    log_sums: Array  # evenly spaced
    log_values: Array

    def value(self, half_sum: Array) -> Array:
        """The gamma field."""
        step = (self.log_sums[-1] - self.log_sums[0]) / (_NODES - 1)
        position = (jnp.log(jnp.maximum(half_sum, 1e-37)) - self.log_sums[0]) / step
        cell = jnp.clip(position.astype(jnp.int32), 0, _NODES - 2)
        low, high = self.log_values[cell], self.log_values[cell + 1]
        return jnp.exp(low + (position - cell) * (high - low))

    def half_sum(self, value: Array) -> Array:
        """The inverse of `value`."""
        return jnp.exp(jnp.interp(jnp.log(value), self.log_values, self.log_sums))


@program
def gamma_table(shape: Array) -> GammaTable:
    """It spans all but about 1e-12 of the probability."""
    squares = jnp.clip(jnp.round(2 * shape), 1, MOST_SQUARES)
    a = squares / 2
    ends = jnp.log(a) - 20 / a - 6 / jnp.sqrt(a), jnp.log(a + 7 * jnp.sqrt(a) + 25)
    log_sums = jnp.linspace(*ends, _NODES)
    values = change_gamma_shape(jnp.exp(log_sums), a, shape) / shape
    log_values = jnp.log(jnp.maximum(values, jnp.finfo(values.dtype).tiny))
    return GammaTable(shape, squares.astype(jnp.int32), log_sums, log_values)


class Arrivals(Construction):
    """The fields of any gamma field come first, and then two for each waiting time."""

    rate: Array
    gamma: GammaTable | None = None

    def n_fields(self, max_count: int) -> int:
        squares = MOST_SQUARES if is_traced(self._squares) else int(np.asarray(self._squares))
        return squares + 2 * (max_count + 1)

    def observe(self, counts: Array) -> Any:
        return counts.astype(jnp.int32)

    def blocks(self, observed: Any, k: Array) -> list[Array]:
        """The waits that end within the horizon, the one that passes it, and the gamma field."""
        wait, end = k - self._squares, 2 * observed[None]
        blocks = [(wait >= 0) & (wait < end), (wait >= end) & (wait < end + 2)]
        return blocks if self.gamma is None else [*blocks, wait < 0]

    def log_likelihood(self, observed: Any, groups: Groups) -> Array:
        _, (within, passing, *gamma) = self._half_sums(observed, groups[0])
        horizon = self._horizon(*gamma)
        return jnp.where((within <= horizon) & (horizon < within + passing), 0.0, -jnp.inf)

    def start(self, key: Array, observed: Any, groups: Groups) -> Groups:
        """Each block is scaled to a length that is likely, given the site's own count alone."""
        (fields,), n = groups, observed.astype(self.rate.dtype)
        blocks, sums = self._half_sums(observed, fields)
        share, surplus = jax.random.uniform(key, (2, fields.shape[1], 1), n.dtype, 0.1, 0.9)
        gamma = []
        if self.gamma is not None:
            # A lone Gaussian field cannot change its sign within a patch of high counts, so a
            # random sign would leave walls there that never move.
            fields = fields.at[0].set(jnp.where(self._squares == 1, abs(fields[0]), fields[0]))
            a = self.gamma.shape
            spread = 3 * (surplus - 0.5) * lax.rsqrt(jnp.maximum(a + n, 1))
            gamma = [self.gamma.half_sum((a + n) / (a + self.rate) * jnp.exp(spread))]
        horizon = self._horizon(*gamma)
        within = jnp.where(n > 0, horizon * share ** (1 / jnp.maximum(n, 1)), 0)
        passing = jnp.maximum(sums[1], horizon - within + surplus)
        for block, now, wanted in zip(blocks, sums, [within, passing, *gamma], strict=True):
            factor = jnp.sqrt(wanted / jnp.maximum(now, 1e-30)).astype(fields.dtype)
            fields = jnp.where(block, fields * factor[None], fields)
        # Arrivals cannot come at the rate 0.
        return (jnp.where(((n > 0) & (self.rate == 0))[None], jnp.nan, fields),)

    def counts(self, key: Array, gaussians: Gaussians) -> Array:
        def half_square(k: Array) -> Array:
            return gaussians(0, k).astype(self.rate.dtype) ** 2 / 2

        zeros, gamma = jnp.zeros_like(jax.eval_shape(half_square, 0)), []
        if self.gamma is not None:
            first = jnp.zeros_like(self._squares)
            gamma = [lax.fori_loop(first, self._squares, lambda k, x: x + half_square(k), zeros)]
        horizon = zeros + self._horizon(*gamma)
        valid = (horizon >= 0) & (horizon <= max_rate(horizon.dtype))

        def wait(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            k, left, begun = state
            return k + 2, left - half_square(k) - half_square(k + 1), begun + (left >= 0)

        start = jnp.int32(self._squares), jnp.where(valid, horizon, 0), zeros.astype(jnp.int32)
        _, left, begun = lax.while_loop(lambda state: state[1].max() >= 0, wait, start)
        return jnp.where(valid & (left < 0), begun - 1, -1)

    @property
    def _squares(self) -> Any:
        return 0 if self.gamma is None else self.gamma.squares

    def _half_sums(self, observed: Array, fields: Array) -> tuple[list[Array], list[Array]]:
        blocks = self.blocks(observed, jnp.arange(len(fields), dtype=jnp.int32)[:, None, None])
        sums = [jnp.where(block, fields**2, 0).sum(axis=0) / 2 for block in blocks]
        return blocks, [x.astype(self.rate.dtype) for x in sums]

    def _horizon(self, *half_sum: Array) -> Array:
        return self.rate if self.gamma is None else self.rate * self.gamma.value(*half_sum)
