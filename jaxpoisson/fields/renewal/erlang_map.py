"""The count map of the Erlang field."""

from collections.abc import Callable
from dataclasses import replace
from math import ceil

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpoisson.arrays import Scalar, is_traced
from jaxpoisson.fields.count_map import CountMap, Gaussians, Groups
from jaxpoisson.fields.margins import Margin
from jaxpoisson.fields.margins.erlang import MOST_ORDER, Erlang, phase_weight, whole_orders
from jaxpoisson.fields.renewal.arrivals import exponential_from
from jaxpoisson.fields.renewal.count_map import Arrivals
from jaxpoisson.fields.renewal.latent import RenewalRanks
from jaxpoisson.gaussian.samplers.base import Sampler


class SpacedArrivals(CountMap):
    """Each count is ⌊(N + U) / k⌋, where N counts the arrivals of a Poisson field up to k · `rate`.

    The whole order k and the phase U are drawn for each observation by itself, so the Gaussian
    fields do not fix the count. As in `Arrivals`, each waiting time takes two of those fields.
    """

    rate: Array
    nugget: Scalar
    order: Array

    @property
    def determines_count(self) -> bool:
        return False

    def draw(self, key: Array, sampler: Sampler, size: int) -> Array:
        """Draw `size` independent fields of counts, with shape (size, sites)."""
        key, own = jax.random.split(key)
        return self._spaced(key, (size, sampler.n_sites), lambda x: x.draw(own, sampler, size))

    def counts_from(self, key: Array, gaussians: Gaussians) -> Array:
        """Return the counts for these Gaussian fields, with orders and phases drawn from `key`."""
        shape = jax.eval_shape(lambda: gaussians(0, 0)).shape
        return self._spaced(key, shape, lambda arrivals: arrivals.counts_from(key, gaussians))

    def marginal(self) -> Margin:
        return Erlang.of(self.rate, self.order)

    def for_prediction(self) -> RenewalRanks:
        """Return a Gaussian copula with the same margins and similar dependence.

        Its correlation is that of the copula for the arrivals, times two factors. The first is
        E[1 / max(k, l)] / E[1 / k], because two sites of different orders share only the earlier
        arrivals. The second is the arrivals' share of the variance beside the phase. With k the
        harmonic mean of the orders, and v = rate / k + (k + 1) / (12 k²), that share is
        v / (v + (1 − 1 / k²) / 12). Here rate / k is the variance of the arrivals divided by k, and
        (1 − 1 / k²) / 12 is that of the phase. The other term of v gives the share its right limit
        of 1 / k at the rate 0.
        """
        orders, chances = whole_orders(self.order)
        k = 1 / (chances / orders).sum(axis=0)
        shared = k * (chances[0] ** 2 / orders[0] + (1 - chances[0] ** 2) / orders[1])
        of_arrivals = self.rate / k + (k + 1) / (12 * k**2)
        factor = shared * of_arrivals / (of_arrivals + (1 - k**-2) / 12)
        ranks = RenewalRanks.of(self.marginal(), self.nugget, k * self.rate)
        a, b, c = (factor**0.5 * root for root in ranks.factors)
        return replace(ranks, factors=(a, b, c))

    def n_constrained(self, max_count: int) -> int:
        """Return two Gaussian fields for each arrival on which a count up to this can depend."""
        most = MOST_ORDER if is_traced(self.order) else ceil(float(np.max(self.order)))
        return 2 * most * (max_count + 1)

    def observe(self, counts: Array) -> Array:
        return counts.astype(self.rate.dtype)

    def blocks(self, observed: Array, k: Array) -> list[Array]:
        """Return one mask, of the waiting times up to the first arrival that every order needs.

        `k` numbers the Gaussian fields. The count depends on those waiting times only by their sum.
        """
        least = jnp.floor(self.order) * (observed - 1) + 1
        return [k < 2 * least[None]]

    def paired(self, observed: Array, k: Array) -> Array:
        """Return a mask of the later waiting times, each of which bears on the count by itself."""
        most = jnp.ceil(self.order) * (observed + 1)
        return ~self.blocks(observed, k)[0] & (k < 2 * most[None])

    def log_likelihood(self, observed: Array, groups: Groups) -> Array:
        """Return log P(count | Gaussian fields), which is averaged over the order and the phase."""
        (fields,) = groups
        times = jnp.cumsum(exponential_from(fields[0::2], fields[1::2]), axis=0)
        total: Array | float = 0.0
        for k, chance in zip(*whole_orders(self.order), strict=True):
            arrivals = (times <= (k * self.rate).astype(times.dtype)[None]).sum(axis=0)
            total += chance * phase_weight(arrivals - k * observed, k)
        return jnp.where(jnp.isnan(times[-1]), -jnp.inf, jnp.log(total))

    def start(self, key: Array, observed: Array, groups: Groups) -> Groups:
        """Return Gaussian values that give k times the count in arrivals, for the nearest k."""
        k = jnp.round(self.order)
        arrivals = Arrivals(k * self.rate, self.nugget)
        return arrivals.start(key, arrivals.observe(k * observed), groups)

    def _spaced(
        self, key: Array, shape: tuple[int, ...], count: Callable[[Arrivals], Array]
    ) -> Array:
        """Draw orders and phases of this `shape`, and keep every k-th arrival of `count`."""
        for_order, for_phase = jax.random.uniform(key, (2, *shape), self.rate.dtype)
        orders, chances = whole_orders(self.order)
        k = jnp.where(for_order < chances[1], orders[1], orders[0])
        arrivals = count(Arrivals(k * jnp.broadcast_to(self.rate, shape), self.nugget))
        phase = jnp.minimum(for_phase * k, k - 1).astype(jnp.int32)
        return jnp.where(arrivals < 0, -1, (arrivals + phase) // k.astype(jnp.int32))
