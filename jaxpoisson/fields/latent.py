"""How the counts of a field depend on unit Gaussian fields, for the purpose of prediction.

A copula or log-Gaussian field is such a function of one Gaussian field. A renewal field is built
from endlessly many, and is represented by a copula with its own margins and like dependence.
"""

from abc import abstractmethod
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxpoisson.arrays import HostOrDevice
from jaxpoisson.fields.margins import Margin, ZeroInflated
from jaxpoisson.fields.margins.normal_scores import Interval, count_at
from jaxpoisson.fields.margins.ranked import Ranked
from jaxpoisson.special.normal_tails import log_between, log_cdf


class LatentRepresentation(eqx.Module):
    """Each leaf has one value a site. Means and variances have a row for each Gaussian field."""

    @property
    def n_fields(self) -> int:
        """The number of Gaussian fields."""
        return 1

    @property
    def determines_count(self) -> bool:
        """Whether the Gaussian fields leave nothing to chance."""
        return True

    @abstractmethod
    def correlations(self, other: Self, kernel: HostOrDevice) -> list[HostOrDevice]:
        """Each field's correlation between different observations, given the kernel's.

        This runs within a JAX program. If it cannot be traced, as when it calls NumPy, it is
        given NumPy arrays on the host instead, which is slower.
        """

    def observe(self, counts: Array) -> Any:
        """What `evidence` needs of the counts."""
        return counts

    @abstractmethod
    def evidence(self, observed: Any, mean: Array, variance: Array) -> Array:
        """The log-probability of each count, up to a constant, if the fields are normal so."""

    @abstractmethod
    def given(self, mean: Array, variance: Array) -> Margin:
        """The distribution of the counts, if the fields are normal so."""

    def counts(self, fields: Array, chance: Array) -> Array:
        """Counts for values of the fields. Two rows of normal deviates settle all the rest."""
        return count_at(self.given(fields, jnp.full_like(fields, 1e-12)), chance[0])


class Ranks(LatentRepresentation):
    """The count has the same rank in `margin` as the Gaussian field has."""

    margin: Margin
    nugget: Array

    def correlations(self, other: Self, kernel: HostOrDevice) -> list[HostOrDevice]:
        return [(1 - self.nugget) * kernel]

    def observe(self, counts: Array) -> Any:
        return Interval.of(self.margin, counts, self.margin.logpmf(counts))

    def evidence(self, observed: Any, mean: Array, variance: Array) -> Array:
        ends = ((end - mean[0]) * lax.rsqrt(variance[0]) for end in observed[:2])
        return log_between(*ends) + observed.correction

    def given(self, mean: Array, variance: Array) -> Margin:
        return Ranked.of(self.margin, mean[0], jnp.sqrt(variance[0]))

    def counts(self, fields: Array, chance: Array) -> Array:
        return count_at(self.margin, fields[0])


class Gated(LatentRepresentation):
    """The count of `base`, set to zero where one more Gaussian field exceeds −probit."""

    base: LatentRepresentation
    probit: Array
    nugget: Array | None  # None for independent zeros, which need no field

    @property
    def n_fields(self) -> int:
        return self.base.n_fields + (self.nugget is not None)

    @property
    def determines_count(self) -> bool:
        return self.base.determines_count and self.nugget is not None

    def correlations(self, other: Self, kernel: HostOrDevice) -> list[HostOrDevice]:
        own = [] if self.nugget is None else [(1 - self.nugget) * kernel]
        return self.base.correlations(other.base, kernel) + own

    def observe(self, counts: Array) -> Any:
        return counts == 0, self.base.observe(counts)

    def evidence(self, observed: Any, mean: Array, variance: Array) -> Array:
        probit = self._probit(mean, variance)
        kept = log_cdf(-probit) + self.base.evidence(observed[1], mean, variance)
        return jnp.logaddexp(kept, jnp.where(observed[0], log_cdf(probit), -jnp.inf))

    def given(self, mean: Array, variance: Array) -> Margin:
        return ZeroInflated.of(self.base.given(mean, variance), self._probit(mean, variance))

    def counts(self, fields: Array, chance: Array) -> Array:
        counts, gate = self.base.counts(fields, chance), chance if self.nugget is None else fields
        return jnp.where((gate[-1] + self.probit >= 0) & (counts > 0), 0, counts)

    def _probit(self, mean: Array, variance: Array) -> Array:
        if self.nugget is None:
            return self.probit
        return (self.probit + mean[-1]) * lax.rsqrt(variance[-1])
