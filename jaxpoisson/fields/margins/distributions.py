"""The base class of margins, the Poisson and negative binomial ones, and zero inflation."""

from abc import abstractmethod
from typing import Generic, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln, ndtr

from jaxpoisson.arrays import PyTree, Scalar
from jaxpoisson.special.beta import count_tails
from jaxpoisson.special.gamma import log_rising

_POISSON_SHAPE = 1e30  # a shape at which the negative binomial is Poisson, to rounding


class Margin(eqx.Module):
    """A margin is the distribution of the count at each site, taken on its own.

    Each attribute is a scalar or holds one value a site, and the methods work elementwise.
    """

    @abstractmethod
    def logpmf(self, count: Array) -> Array:
        """Return log P(N = count), which is −∞ for a count that cannot occur."""

    @abstractmethod
    def mean(self) -> Array:
        """Return the expected count."""

    @abstractmethod
    def variance(self) -> Array:
        """Return the variance of the count."""

    @abstractmethod
    def log_tails(self, count: Array) -> tuple[Array, Array]:
        """Return log P(N ≤ count) and log P(N > count), for whole counts from 0 up."""

    def observe(self, count: Array) -> "Observed[Self]":
        """Return the counts together with this margin and their log-probabilities under it."""
        return Observed(self, count, self.logpmf(count))

    def largest(self) -> Scalar:
        """Return the largest count that can occur, which in most families is infinite."""
        return jnp.inf

    def presence(self) -> Array:
        """Return the chance of presence, which is P(N > 0) unless there are excess zeros."""
        return -jnp.expm1(self.logpmf(jnp.zeros_like(self.mean())))

    def mean_where_present(self) -> Array:
        """Return the mean count, divided by the chance of presence."""
        presence = self.presence()
        return jnp.where(presence > 0, self.mean() / jnp.where(presence > 0, presence, 1), 1)

    def least_present(self) -> Scalar:
        """Return the least count that can occur given presence."""
        return 1


M = TypeVar("M", bound=Margin)


class Observed(eqx.Module, Generic[M]):
    """Observed counts, with their marginal distributions and their log-probabilities under those.

    These are computed once for each site, and then serve every pair that the site is in.
    """

    margin: M
    count: Array
    logpmf: Array
    extra: PyTree = None  # whatever else the field's `pair_logpmf` needs of each site


def split_impossible(count: Array, rate: Array) -> tuple[Array, Array, Array]:
    """Find the counts that cannot occur at this rate, and compute log(rate^count) safely.

    Returns:
        A mask of the counts that are negative, fractional, infinite, or positive at the rate 0;
        the counts with those set to 0; and count · log(rate), which is 0 for a count of 0.
    """
    impossible = (count < 0) | (count > jnp.floor(count)) | jnp.isinf(count)
    impossible |= (count > 0) & (rate == 0)
    count = jnp.where(impossible, 0, count)
    return impossible, count, count * jnp.log(jnp.where(count > 0, rate, 1))


class Poisson(Margin):
    """The Poisson distribution with mean `rate`."""

    rate: Array

    def logpmf(self, count: Array) -> Array:
        """Return n log(rate) − rate − log n! at the count n, or −∞ if n cannot occur."""
        impossible, count, power = split_impossible(count, self.rate)
        value = jnp.where(impossible, -jnp.inf, power - self.rate - gammaln(count + 1))
        return jnp.where(self.rate >= 0, value, jnp.nan)

    def mean(self) -> Array:
        return self.rate

    def variance(self) -> Array:
        return self.rate

    def log_tails(self, count: Array) -> tuple[Array, Array]:
        return count_tails(count, self.rate, _POISSON_SHAPE, self.logpmf(count + 1))


class NegativeBinomial(Margin):
    """The negative binomial distribution with mean `rate` and variance rate + rate² / shape."""

    rate: Array
    shape: Array

    def logpmf(self, count: Array) -> Array:
        """Return log P(N = n) at the count n, or −∞ if n cannot occur.

        With a = shape and p = rate / (a + rate), the probability is

            Γ(a + n) / (Γ(a) n!) · pⁿ (1 − p)ᵃ.

        Γ(a + n) is divided by Γ(a) for a large shape, and by n! for a large count. Their logarithms
        would otherwise cancel, and leave no digit of a long tail in single precision.
        """
        (impossible, count, power), a = split_impossible(count, self.rate), self.shape
        is_large, decay = (count > a) & (self.rate > a), jnp.log1p(self.rate / a)
        first, steps = jnp.where(is_large, count + 1, a), jnp.where(is_large, a - 1, count)
        ratio = log_rising(first, steps) - gammaln(jnp.where(is_large, a, count + 1))
        log_p = -jnp.log1p(a / jnp.where(is_large, self.rate, 1))
        rest = jnp.where(is_large, steps * jnp.log(first) + count * log_p, power - count * decay)
        value = ratio + rest - a * decay
        value = jnp.where(impossible, -jnp.inf, value)
        return jnp.where((self.rate >= 0) & (self.shape > 0), value, jnp.nan)

    def mean(self) -> Array:
        return self.rate

    def variance(self) -> Array:
        """Return the count's variance, rate + rate² / shape."""
        return self.rate * (1 + self.rate / self.shape)

    def log_tails(self, count: Array) -> tuple[Array, Array]:
        return count_tails(count, self.rate, self.shape, self.logpmf(count + 1))


class ZeroInflated(Margin):
    """A zero-inflated distribution: a count from `base`, set to 0 with probability Φ(`probit`)."""

    base: Margin
    probit: Array
    dropped: Array  # Φ(probit), the probability of an excess zero
    kept: Array  # Φ(−probit), which stays accurate where 1 − dropped would not

    @staticmethod
    def of(base: Margin, probit: Scalar) -> "ZeroInflated":
        """Return the distribution `base` with excess zeros of probability Φ(`probit`)."""
        return ZeroInflated(base, jnp.asarray(probit), ndtr(probit), ndtr(-probit))

    def logpmf(self, count: Array) -> Array:
        """Return log[(1 − p) P(base = count) + p 1{count = 0}], where p = Φ(probit)."""
        return log_mixture((self.kept, self.base.logpmf(count)), ((count == 0) * self.dropped, 0))

    def mean(self) -> Array:
        """Return the expected count, (1 − p) E(base), where p = Φ(probit)."""
        return self.kept * self.base.mean()

    def variance(self) -> Array:
        """Return the count's variance, (1 − p) (Var(base) + p E(base)²), where p = Φ(probit)."""
        return self.kept * (self.base.variance() + self.dropped * self.base.mean() ** 2)

    def log_tails(self, count: Array) -> tuple[Array, Array]:
        """Return log P(N ≤ count) and log P(N > count), for whole counts from 0 up.

        With p = Φ(probit), the second probability is (1 − p) P(base > count).
        """
        below, above = self.base.log_tails(count)
        return log_mixture((self.kept, below), (self.dropped, 0)), above + jnp.log(self.kept)

    def presence(self) -> Array:
        """Return the chance that a count is not an excess zero, though it may still be 0."""
        return jnp.broadcast_to(self.kept, self.mean().shape)

    def mean_where_present(self) -> Array:
        return self.base.mean()

    def least_present(self) -> Scalar:
        return jnp.where(self.base.presence() < 1, 0, 1)


def log_mixture(*parts: tuple[Scalar, Scalar]) -> Array:
    """Return log Σ weight · exp(value) over the (weight, value) pairs in `parts`, elementwise.

    A part whose weight is zero, or negative through rounding, is left out.
    """
    values = [jnp.where(weight <= 0, -jnp.inf, value) for weight, value in parts]
    top = values[0]
    for value in values[1:]:
        top = jnp.maximum(top, value)
    empty = top == -jnp.inf
    shift = lax.stop_gradient(jnp.where(empty, 0, top))
    total = sum(w * jnp.exp(value - shift) for (w, _), value in zip(parts, values, strict=True))
    return jnp.where(empty, -jnp.inf, shift + jnp.log(jnp.where(empty, 1, total)))
