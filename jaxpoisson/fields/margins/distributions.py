"""The Poisson and negative binomial distributions, and excess zeros over either."""

from abc import abstractmethod
from typing import Generic, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln, ndtr

from jaxpoisson.arrays import PyTree, Scalar
from jaxpoisson.special.beta import count_tails
from jaxpoisson.special.gamma import log_rising

_POISSON_SHAPE = 1e30


class Margin(eqx.Module):
    """A count distribution. Each leaf is a scalar or holds one value a site."""

    @abstractmethod
    def logpmf(self, count: Array) -> Array:
        """Log-probability of `count`."""

    @abstractmethod
    def mean(self) -> Array:
        """Expected count."""

    @abstractmethod
    def variance(self) -> Array:
        """Variance of the count."""

    @abstractmethod
    def log_tails(self, count: Array) -> tuple[Array, Array]:
        """log P(N ≤ count) and log P(N > count), for whole counts from 0 up."""

    def observe(self, count: Array) -> "Observed[Self]":
        """Attach counts, with their log-probabilities."""
        return Observed(self, count, self.logpmf(count))


M = TypeVar("M", bound=Margin)


class Observed(eqx.Module, Generic[M]):
    """Counts with what can be worked out once a site instead of once a pair."""

    margin: M
    count: Array
    logpmf: Array
    extra: PyTree = None  # whatever else a field needs


def split_impossible(count: Array, rate: Array) -> tuple[Array, Array, Array]:
    """Which counts cannot occur; the counts with those set to 0; and count · log(rate)."""
    impossible = (count < 0) | (count > jnp.floor(count)) | jnp.isinf(count)
    impossible |= (count > 0) & (rate == 0)
    count = jnp.where(impossible, 0, count)
    return impossible, count, count * jnp.log(jnp.where(count > 0, rate, 1))


class Poisson(Margin):
    """The Poisson distribution with mean `rate`."""

    rate: Array

    def logpmf(self, count: Array) -> Array:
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
        impossible, count, power = split_impossible(count, self.rate)
        decay = (self.shape + count) * jnp.log1p(self.rate / self.shape)
        value = log_rising(self.shape, count) + power - decay - gammaln(count + 1)
        value = jnp.where(impossible, -jnp.inf, value)
        return jnp.where((self.rate >= 0) & (self.shape > 0), value, jnp.nan)

    def mean(self) -> Array:
        return self.rate

    def variance(self) -> Array:
        return self.rate * (1 + self.rate / self.shape)

    def log_tails(self, count: Array) -> tuple[Array, Array]:
        return count_tails(count, self.rate, self.shape, self.logpmf(count + 1))


class ZeroInflated(Margin):
    """A count from `base`, replaced by zero with probability `dropped` = Φ(probit)."""

    base: Margin
    probit: Array
    dropped: Array
    kept: Array

    @staticmethod
    def of(base: Margin, probit: Scalar) -> "ZeroInflated":
        """Inflate `base`."""
        return ZeroInflated(base, jnp.asarray(probit), ndtr(probit), ndtr(-probit))

    def logpmf(self, count: Array) -> Array:
        return log_mixture((self.kept, self.base.logpmf(count)), ((count == 0) * self.dropped, 0))

    def mean(self) -> Array:
        return self.kept * self.base.mean()

    def variance(self) -> Array:
        return self.kept * (self.base.variance() + self.dropped * self.base.mean() ** 2)

    def log_tails(self, count: Array) -> tuple[Array, Array]:
        below, above = self.base.log_tails(count)
        return log_mixture((self.kept, below), (self.dropped, 0)), above + jnp.log(self.kept)


def log_mixture(*parts: tuple[Array, Array | float]) -> Array:
    """log Σ weight · exp(value). A weight that is zero, or below it by rounding, drops out."""
    values = [jnp.where(weight <= 0, -jnp.inf, value) for weight, value in parts]
    top = values[0]
    for value in values[1:]:
        top = jnp.maximum(top, value)
    empty = top == -jnp.inf
    shift = lax.stop_gradient(jnp.where(empty, 0, top))
    total = sum(w * jnp.exp(value - shift) for (w, _), value in zip(parts, values, strict=True))
    return jnp.where(empty, -jnp.inf, shift + jnp.log(jnp.where(empty, 1, total)))
