"""The count map of the Poisson and negative binomial renewal fields."""

from dataclasses import replace
from math import inf
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpoisson.arrays import Scalar, floats, is_traced
from jaxpoisson.fields.count_map import CountMap, Gaussians, Groups
from jaxpoisson.fields.margins import Margin, NegativeBinomial, Poisson
from jaxpoisson.fields.renewal.arrivals import (
    MOST_SQUARES,
    count_arrivals,
    draw_arrivals,
    exponential_fields,
    exponential_from,
    gamma_fields,
    half_sum_of_squares,
)
from jaxpoisson.fields.renewal.gamma_table import GammaTable, gamma_table
from jaxpoisson.fields.renewal.latent import RenewalRanks
from jaxpoisson.gaussian.samplers.base import Sampler


class Arrivals(CountMap):
    """Each count is the number of arrivals before a horizon, with Exp(1) waiting times.

    A waiting time is the mean of two squared Gaussian fields. The horizon is `rate`, times a gamma
    field of mean 1 if there is a `shape`. All the Gaussian fields are in one group: first those
    of the gamma field, and then two for each waiting time in turn.

    Conditional simulation asks for Gaussian fields one at a time, through `counts_from`. That would
    slow plain simulation down, so `draw` feeds `count_arrivals` with fields drawn in batches.
    """

    rate: Array
    nugget: Scalar
    shape: Scalar | None = None  # of the gamma field; None for Poisson counts
    table: GammaTable | None = None  # of the gamma field, which `for_sampler` adds

    def draw(self, key: Array, sampler: Sampler, size: int) -> Array:
        """Draw `size` independent fields of counts, with shape (size, sites)."""
        horizon = self.rate
        if self.shape is not None:
            gamma_key, key = jax.random.split(key)
            gamma = gamma_fields(self.shape, gamma_key, sampler, size)
            horizon = gamma * jnp.broadcast_to(self.rate, gamma.shape)
        return draw_arrivals(key, exponential_fields, horizon, sampler, size)

    def counts_from(self, key: Array, gaussians: Gaussians) -> Array:
        """Return the number of arrivals that these Gaussian fields give, with shape (draws, sites).

        `gaussians(0, k)` returns the values of Gaussian field number k. A map with a `shape` must
        have come from `for_sampler`.
        """

        def gaussian(k: Array) -> Array:
            return gaussians(0, k).astype(self.rate.dtype)

        def next_wait(k: Array, unfinished: Array) -> tuple[Array, Array]:
            return k + 2, exponential_from(gaussian(k), gaussian(k + 1))[None]

        first = jnp.int32(self._n_squares)
        gamma_sum = [] if self.shape is None else [half_sum_of_squares(gaussian, first)]
        horizon = jnp.broadcast_to(self._horizon(*gamma_sum), jax.eval_shape(gaussian, first).shape)
        return count_arrivals(horizon, next_wait, first)

    def marginal(self) -> Margin:
        """Return the Poisson margin of mean `rate`, or the negative binomial with a `shape`."""
        if self.shape is None:
            return Poisson(self.rate)
        return NegativeBinomial(*floats(self.rate, self.shape))

    def for_prediction(self) -> RenewalRanks:
        """Return a Gaussian copula with the same margins and similar dependence."""
        shape = inf if self.shape is None else self.shape
        return RenewalRanks.of(self.marginal(), self.nugget, self.rate, shape)

    def for_sampler(self) -> Self:
        """Return the map with a table that turns sums of squared Gaussians into its gamma field.

        A map without a `shape` has no gamma field, and is returned as it is.
        """
        return self if self.shape is None else replace(self, table=gamma_table(self.shape))

    def n_constrained(self, max_count: int) -> int:
        """Return how many Gaussian fields a count of at most `max_count` depends on.

        They are those of the gamma field, and two for each of `max_count` + 1 waiting times.
        """
        squares = MOST_SQUARES if is_traced(self._n_squares) else int(np.asarray(self._n_squares))
        return squares + 2 * (max_count + 1)

    def observe(self, counts: Array) -> Array:
        return counts.astype(jnp.int32)

    def blocks(self, observed: Array, k: Array) -> list[Array]:
        """Return masks of the Gaussian fields, numbered by `k`, that a count n at each site uses.

        The first marks the fields of the n waiting times that were completed, and the second those
        of the next waiting time. If a gamma field multiplies the rate, a third marks its fields.
        """
        among_waits, end = k - self._n_squares, 2 * observed[None]
        within = (among_waits >= 0) & (among_waits < end)
        passing = (among_waits >= end) & (among_waits < end + 2)
        return [within, passing] if self.shape is None else [within, passing, among_waits < 0]

    def log_likelihood(self, observed: Array, groups: Groups) -> Array:
        """Return 0 where the Gaussian values in `groups` give the observed count n, and else −∞.

        They do if the rate, times any gamma field, lies between the times of arrivals n and n + 1.
        """
        _, (within, passing, *gamma_sum) = self._half_sums(observed, groups[0])
        horizon = self._horizon(*gamma_sum)
        return jnp.where((within <= horizon) & (horizon < within + passing), 0.0, -jnp.inf)

    def start(self, key: Array, observed: Array, groups: Groups) -> Groups:
        """Return Gaussian values that give the observed counts, to start Markov chains from.

        They are those in `groups`, rescaled at each site. For a count n and a shape a, the gamma
        field is put near its posterior mean (a + n) / (a + rate). Arrivals are counted up to the
        time T = rate · gamma field. Arrival n is put where the last of n uniform times before T
        would fall, and arrival n + 1 after T.
        """
        (fields,), n = groups, observed.astype(self.rate.dtype)
        blocks, sums = self._half_sums(observed, fields)
        share, surplus = jax.random.uniform(key, (2, fields.shape[1], 1), n.dtype, 0.1, 0.9)
        gamma_sum = []
        if self.table is not None:
            # A lone Gaussian field cannot change its sign within a patch of high counts, so a
            # random sign would leave borders there that never move.
            fields = fields.at[0].set(jnp.where(self._n_squares == 1, abs(fields[0]), fields[0]))
            a = self.table.shape
            jitter = 3 * (surplus - 0.5) * lax.rsqrt(jnp.maximum(a + n, 1))
            gamma_sum = [self.table.half_sum((a + n) / (a + self.rate) * jnp.exp(jitter))]
        horizon = self._horizon(*gamma_sum)
        within = jnp.where(n > 0, horizon * share ** (1 / jnp.maximum(n, 1)), 0)
        passing = jnp.maximum(sums[1], horizon - within + surplus)
        for block, now, wanted in zip(blocks, sums, [within, passing, *gamma_sum], strict=True):
            factor = jnp.sqrt(wanted / jnp.maximum(now, 1e-30)).astype(fields.dtype)
            fields = jnp.where(block, fields * factor[None], fields)
        # Arrivals cannot come at the rate 0.
        return (jnp.where(((n > 0) & (self.rate == 0))[None], jnp.nan, fields),)

    @property
    def _n_squares(self) -> Array | int:
        """The number of Gaussian fields in the gamma field, or 0 if there is none."""
        if self.shape is None:
            return 0
        assert self.table is not None, "call for_sampler first"
        return self.table.squares

    def _half_sums(self, observed: Array, fields: Array) -> tuple[list[Array], list[Array]]:
        """Return masks of three sets of Gaussian fields, and half of each set's sum of squares.

        For a count n, the sets make up the first n waiting times, the next one, and the gamma
        field. The third is left out if there is no gamma field. `fields` has shape
        (fields, chains, sites), and each half sum has shape (chains, sites).
        """
        blocks = self.blocks(observed, jnp.arange(len(fields), dtype=jnp.int32)[:, None, None])
        sums = [jnp.where(block, fields**2, 0).sum(axis=0) / 2 for block in blocks]
        return blocks, [x.astype(self.rate.dtype) for x in sums]

    def _horizon(self, *gamma_sum: Array) -> Array:
        """Return the time up to which arrivals are counted: the rate, times any gamma field.

        `gamma_sum` is half the sum of squares of the Gaussian fields that make the gamma field.
        """
        return self.rate if self.table is None else self.rate * self.table.value(*gamma_sum)
