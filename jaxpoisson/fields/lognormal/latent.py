"""The count map of the log-Gaussian field: Poisson counts with a Gaussian log rate."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxpoisson.arrays import HostOrDevice, Scalar, floats
from jaxpoisson.fields.count_map import Groups, LatentRepresentation
from jaxpoisson.fields.lognormal.margin import PoissonLognormal
from jaxpoisson.fields.margins.distributions import Margin, Poisson
from jaxpoisson.fields.margins.normal_scores import count_at


class LogRates(LatentRepresentation):
    """Given a unit Gaussian field G, the counts are independent Poisson(rate · exp(sd · G))."""

    rate: Array
    sd: Scalar
    nugget: Scalar

    @property
    def determines_count(self) -> bool:
        return False

    def counts(self, fields: Array, chance: Array) -> Array:
        """Return the Poisson quantile at Φ(chance[0]), for the mean rate · exp(sd · fields[0]).

        JAX's own Poisson sampler works in single precision, which distorts large counts.
        """
        mean = jnp.broadcast_to(self.rate, fields[0].shape) * jnp.exp(self.sd * fields[0])
        return count_at(Poisson(mean), chance[0])

    def marginal(self) -> Margin:
        return PoissonLognormal(*floats(self.rate, self.sd**2))

    def correlations(self, other: Self, kernel: HostOrDevice) -> list[HostOrDevice]:
        """Return a list of one array, the Gaussian field's correlation (1 − nugget) · `kernel`."""
        return [(1 - self.nugget) * kernel]

    def evidence(self, observed: Array, mean: Array, variance: Array) -> Array:
        """Return each count's log-probability, averaged over a Gaussian field N(mean, variance)."""
        return self.given(mean, variance).logpmf(observed)

    def given(self, mean: Array, variance: Array) -> Margin:
        """Return the distribution of Poisson(rate · exp(sd · G)) for G ~ N(mean, variance)."""
        return PoissonLognormal(self.rate * jnp.exp(self.sd * mean[0]), self.sd**2 * variance[0])

    def log_likelihood(self, observed: Array, groups: Groups) -> Array:
        """Return n log(μ / n) − (μ − n) for a count n with Poisson mean μ, or −μ if n = 0.

        That is the Poisson log-likelihood less its maximum, which keeps large counts accurate.
        """
        log_mean = jnp.log(self.rate) + self.sd * groups[0][0].astype(self.rate.dtype)
        log_ratio = log_mean - jnp.log(jnp.maximum(observed, 1))
        positive = observed * (log_ratio - jnp.expm1(log_ratio))
        return jnp.where(observed > 0, positive, -jnp.exp(log_mean))

    def start(self, key: Array, observed: Array, groups: Groups) -> Groups:
        """Return the Gaussian field, moved at each site towards the value that its count suggests.

        A count n is treated as a normal observation log n of the log mean, with precision n. A
        count of 0 is treated as 1, but may only lower the field.
        """
        prior, n = groups[0][0], jnp.maximum(observed, 1)
        moved = (prior + n * self.sd * jnp.log(n / self.rate)) / (1 + n * self.sd**2)
        moved = jnp.where(observed > 0, moved, jnp.minimum(prior, moved))
        return (moved.astype(prior.dtype)[None],)
