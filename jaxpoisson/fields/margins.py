"""The distribution of the count at each site."""

from abc import abstractmethod
from typing import Generic, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln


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

    def observe(self, count: Array) -> "Observed[Self]":
        """Attach counts, with their log-probabilities."""
        return Observed(self, count, self.logpmf(count))


M = TypeVar("M", bound=Margin)


class Observed(eqx.Module, Generic[M]):
    """Counts with what can be worked out once a site instead of once a pair."""

    margin: M
    count: Array
    logpmf: Array


class Poisson(Margin):
    """The Poisson distribution with mean `rate`."""

    rate: Array

    def logpmf(self, count: Array) -> Array:
        impossible = (count < 0) | (count > jnp.floor(count)) | jnp.isinf(count)
        impossible |= (count > 0) & (self.rate == 0)
        count = jnp.where(impossible, 0, count)
        log_rate = jnp.log(jnp.where(count > 0, self.rate, 1))
        value = jnp.where(impossible, -jnp.inf, count * log_rate - self.rate - gammaln(count + 1))
        return jnp.where(self.rate >= 0, value, jnp.nan)

    def mean(self) -> Array:
        return self.rate

    def variance(self) -> Array:
        return self.rate
