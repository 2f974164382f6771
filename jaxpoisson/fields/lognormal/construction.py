"""Poisson counts given their Gaussian log rate."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpoisson.fields.construction import Construction, Gaussians, Groups
from jaxpoisson.fields.margins import Poisson
from jaxpoisson.fields.margins.normal_scores import count_at


class RandomRate(Construction):
    """The count is Poisson with mean rate · exp(σ G)."""

    rate: Array
    sd: Array

    @property
    def determines_count(self) -> bool:
        return False

    def log_likelihood(self, observed: Any, groups: Groups) -> Array:
        log_mean = jnp.log(self.rate) + self.sd * groups[0][0].astype(self.rate.dtype)
        excess = log_mean - jnp.log(jnp.maximum(observed, 1))  # keeps large counts accurate
        return jnp.where(observed > 0, observed * (excess - jnp.expm1(excess)), -jnp.exp(log_mean))

    def start(self, key: Array, observed: Any, groups: Groups) -> Groups:
        """A count is taken as a normal reading of the log rate, with itself as the precision."""
        prior, n = groups[0][0], jnp.maximum(observed, 1)
        moved = (prior + n * self.sd * jnp.log(n / self.rate)) / (1 + n * self.sd**2)
        moved = jnp.where(observed > 0, moved, jnp.minimum(prior, moved))
        return (moved.astype(prior.dtype)[None],)

    def counts(self, key: Array, gaussians: Gaussians) -> Array:
        mean = self.rate * jnp.exp(self.sd * gaussians(0, 0).astype(self.rate.dtype))
        return count_at(Poisson(mean), jax.random.normal(key, mean.shape, mean.dtype))
