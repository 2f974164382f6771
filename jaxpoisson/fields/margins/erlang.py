"""The count of a stationary renewal process with Erlang waiting times, which varies little.

A sum of k exponential waiting times is an Erlang waiting time. So the count keeps every k-th
arrival of a Poisson count N of mean k λ, starting at a random phase:

    Y = ⌊(N + U) / k⌋,    with U uniform on 0, ..., k − 1.

Its mean is exactly λ, and P(Y = y | N) = max(0, 1 − |N / k − y|). For a real order κ, each count
takes one of the two nearest whole orders at random, with the probabilities that give k the mean κ.
The phases and the orders are independent between sites. `renewal/erlang_pair.py` has the joint
probability of two counts, and `renewal/erlang_map.py` the copula that predicts them.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxpoisson.arrays import Scalar, floats
from jaxpoisson.fields.margins.distributions import Margin, Poisson, log_mixture

MOST_ORDER = 8  # the largest order; a pair's probability is a sum of about (4 κ)² Poisson ones
_MOST_EXPONENT = 60.0  # a cap on the log of a ratio of probabilities, which keeps it finite


def whole_orders(order: Array) -> tuple[Array, Array]:
    """Return the two whole orders that a real `order` mixes, and their probabilities.

    Each result has a new first axis of length 2, with the lower order first. A whole order above 1
    is the upper of its two, so a derivative there is the one from the left.
    """
    lower = lax.stop_gradient(jnp.maximum(jnp.ceil(order) - 1, 1))
    return jnp.stack([lower, lower + 1]), jnp.stack([lower + 1 - order, order - lower])


def phase_weight(excess: Array, k: Array) -> Array:
    """Return P(Y = y | N) for the whole order `k`, where `excess` is N − k y."""
    return jnp.maximum(1 - jnp.abs(excess) / k, 0)


class Erlang(Margin):
    """The distribution of an Erlang renewal count with the mean `rate` and a real `order`.

    The order runs from 1, which gives the Poisson distribution, to `MOST_ORDER`. For a large rate
    and a whole order k, the variance is about rate / k + (1 − 1 / k²) / 6.
    """

    rate: Array
    order: Array

    @staticmethod
    def of(rate: Scalar, order: Scalar) -> "Erlang":
        """Return the distribution, with both parameters in one floating-point type."""
        return Erlang(*floats(rate, order))

    def logpmf(self, count: Array) -> Array:
        """Return log Σₙ max(0, 1 − |n / k − count|) P(N = n), averaged over the whole order k."""
        count, k, chances, arrivals = self._by_order(count)
        excess = _numbers(1 - MOST_ORDER, MOST_ORDER, k)
        logs = _each(arrivals, excess + (k * count)[None])
        value = self._mixed(chances, _log_sum(phase_weight(excess, k[None]), logs))
        return jnp.where((count[0] == jnp.floor(count[0])) & (count[0] >= 0), value, -jnp.inf)

    def mean(self) -> Array:
        return self.rate

    def variance(self) -> Array:
        """Return the variance, which for a whole order k and the rate λ is

        λ / k + Σₜ [1 − exp(−2 k λ sin² θₜ) cos(k λ sin 2θₜ)] / (2 k² sin² θₜ),

        with θₜ = π t / k for t from 1 to k − 1. The sum is the variance that the phase adds.
        """
        _, k, chances, arrivals = self._by_order(0.0)
        t = _numbers(1, MOST_ORDER, k)
        is_used, mean = t < k[None], arrivals.rate[None]
        angle = jnp.pi * jnp.where(is_used, t / k[None], 0.5)
        decay, turn = 2 * mean * jnp.sin(angle) ** 2, mean * jnp.sin(2 * angle)
        gap = 2 * jnp.exp(-decay) * jnp.sin(turn / 2) ** 2 - jnp.expm1(-decay)
        of_phase = (is_used * gap / (2 * jnp.sin(angle) ** 2)).sum(axis=0)
        return (chances * (arrivals.rate + of_phase) / k**2).sum(axis=0)

    def log_tails(self, count: Array) -> tuple[Array, Array]:
        """Return log P(Y ≤ count) and log P(Y > count), for whole counts from 0 up.

        Given N = k · count + j with 0 < j < k, the count is exceeded with the probability j / k. It
        is never exceeded for a smaller N, and always for a larger one.
        """
        count, k, chances, arrivals = self._by_order(count)
        j = _numbers(1, MOST_ORDER, k)
        logs, share = _each(arrivals, j + (k * count)[None]), j / k[None]
        ends = jnp.stack([k * count, k * count + k - 1])
        (below, _), (_, above) = Poisson(jnp.broadcast_to(arrivals.rate, ends.shape)).log_tails(
            ends
        )
        below = log_mixture((1.0, below), (1.0, _log_sum((share < 1) * (1 - share), logs)))
        above = log_mixture((1.0, above), (1.0, _log_sum((share < 1) * share, logs)))
        return self._mixed(chances, below), self._mixed(chances, above)

    def _by_order(self, count: Scalar) -> tuple[Array, Array, Array, Poisson]:
        """Return `count`, the whole orders k, their probabilities, and the distributions of N.

        All are broadcast to one shape, after a first axis for the two orders.
        """
        count, rate, order = jnp.broadcast_arrays(*floats(count, self.rate, self.order))
        k, chances = whole_orders(order)
        return jnp.stack([count, count]), k, chances, Poisson(k * rate[None])

    @staticmethod
    def _mixed(chances: Array, logs: Array) -> Array:
        """Return log Σ chance · exp(log) over the two orders along the first axis.

        An order whose chance is 0 is kept in the sum, since the derivative in the order needs it.
        """
        top = lax.stop_gradient(jnp.where(chances > 0, logs, -jnp.inf).max(axis=0))
        is_empty = top == -jnp.inf
        gaps = jnp.minimum(logs - jnp.where(is_empty, 0, top)[None], _MOST_EXPONENT)
        return top + jnp.log(jnp.where(is_empty, 1, (chances * jnp.exp(gaps)).sum(axis=0)))


def _numbers(first: int, stop: int, like: Array) -> Array:
    """Return the whole numbers from `first` to before `stop`, along a new first axis of `like`."""
    return jnp.arange(first, stop, dtype=like.dtype).reshape(-1, *[1] * like.ndim)


def _each(margin: Poisson, counts: Array) -> Array:
    """Return the log-probabilities of `counts`, which have one more leading axis than `margin`."""
    return Poisson(margin.rate[None]).logpmf(counts)


def _log_sum(weights: Array, logs: Array) -> Array:
    """Return log Σ weight · exp(log) along the first axis, which is −∞ for an empty sum."""
    logs = jnp.where(weights > 0, logs, -jnp.inf)
    top = lax.stop_gradient(logs.max(axis=0))
    is_empty = top == -jnp.inf
    total = (weights * jnp.exp(logs - jnp.where(is_empty, 0, top)[None])).sum(axis=0)
    return top + jnp.log(jnp.where(is_empty, 1, total))
