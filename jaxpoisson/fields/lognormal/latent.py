"""Poisson counts as a function of their Gaussian log rate."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxpoisson.arrays import HostOrDevice
from jaxpoisson.fields.latent import LatentRepresentation
from jaxpoisson.fields.lognormal.margin import PoissonLognormal
from jaxpoisson.fields.margins.distributions import Margin, Poisson
from jaxpoisson.fields.margins.normal_scores import count_at


class LogRates(LatentRepresentation):
    """The count is Poisson with mean rate · exp(σ G)."""

    rate: Array
    sd: Array
    nugget: Array

    @property
    def determines_count(self) -> bool:
        return False

    def correlations(self, other: Self, kernel: HostOrDevice) -> list[HostOrDevice]:
        return [(1 - self.nugget) * kernel]

    def evidence(self, observed: Any, mean: Array, variance: Array) -> Array:
        return self.given(mean, variance).logpmf(observed)

    def given(self, mean: Array, variance: Array) -> Margin:
        return PoissonLognormal(self.rate * jnp.exp(self.sd * mean[0]), self.sd**2 * variance[0])

    def counts(self, fields: Array, chance: Array) -> Array:
        return count_at(Poisson(self.rate * jnp.exp(self.sd * fields[0])), chance[0])
