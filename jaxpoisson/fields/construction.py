"""The counts of a field as an exact function of Gaussian fields, for conditional simulation.

The Gaussian fields come in groups, one for each of the field's nuggets. A group is an array with
the axes (field, chain, site). Only the first group can have more than one field. Counts, and a
construction's leaves that vary by site, have one row.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxpoisson.fields.margins import Margin
from jaxpoisson.fields.margins.normal_scores import Interval, count_at
from jaxpoisson.special.normal_tails import log_cdf

Groups = tuple[Array, ...]
# Gives field k of a group, with a row for each draw and a column for each site.
Gaussians = Callable[[int, Any], Array]


class Construction(eqx.Module):
    """How the counts at some sites follow from the Gaussian fields there."""

    @property
    def determines_count(self) -> bool:
        """Whether the Gaussian fields leave nothing to chance."""
        return True

    def n_fields(self, max_count: int) -> int:
        """How many fields of the first group are constrained by counts up to this."""
        return 1

    def observe(self, counts: Array) -> Any:
        """What the other methods need of the counts."""
        return counts

    def blocks(self, observed: Any, k: Array) -> list[Array]:
        """Masks of the numbers `k` of the first group's fields.

        The likelihood does not change as a block is rotated, nor with the fields that are in none.
        """
        return [k == 0]

    @abstractmethod
    def log_likelihood(self, observed: Any, groups: Groups) -> Array:
        """The log-probability of each count, up to a constant if it is not zero."""

    @abstractmethod
    def start(self, key: Array, observed: Any, groups: Groups) -> Groups:
        """The fields, changed site by site until they can give the counts."""

    @abstractmethod
    def counts(self, key: Array, gaussians: Gaussians) -> Array:
        """The counts that the fields give, or −1 where that is invalid."""


class SameRank(Construction):
    """The count has the same rank in `margin` as the Gaussian field has."""

    margin: Margin

    def observe(self, counts: Array) -> Any:
        return Interval.of(self.margin, counts, self.margin.logpmf(counts))

    def log_likelihood(self, observed: Any, groups: Groups) -> Array:
        value = groups[0][0].astype(observed.lower.dtype)
        inside = (observed.lower < value) & (value <= observed.upper)
        return jnp.where(inside & jnp.isfinite(observed.correction), 0.0, -jnp.inf)

    def start(self, key: Array, observed: Any, groups: Groups) -> Groups:
        edge = jnp.minimum((observed.upper - observed.lower) / 4, 0.1)
        ends = (observed.lower + edge, observed.upper - edge)
        return (jnp.clip(groups[0], *(end.astype(groups[0].dtype)[None] for end in ends)),)

    def counts(self, key: Array, gaussians: Gaussians) -> Array:
        return count_at(self.margin, gaussians(0, 0).astype(self.margin.mean().dtype))


class ExcessZeros(Construction):
    """The count of `base`, set to zero where the last group's field reaches −probit."""

    base: Construction
    margin: Margin  # of the base
    probit: Array

    @property
    def determines_count(self) -> bool:
        return self.base.determines_count

    def n_fields(self, max_count: int) -> int:
        return self.base.n_fields(max_count)

    def observe(self, counts: Array) -> Any:
        return counts == 0, self.base.observe(counts)

    def blocks(self, observed: Any, k: Array) -> list[Array]:
        return self.base.blocks(observed[1], k)

    def log_likelihood(self, observed: Any, groups: Groups) -> Array:
        kept = self.base.log_likelihood(observed[1], groups[:-1])
        return jnp.where(self._drops(groups[-1][0]), jnp.where(observed[0], 0, -jnp.inf), kept)

    def start(self, key: Array, observed: Any, groups: Groups) -> Groups:
        key, own = jax.random.split(key)
        dtype, probit = groups[0].dtype, self.probit
        odds = log_cdf(probit) - log_cdf(-probit) - self.margin.logpmf(jnp.zeros_like(probit))
        dropped = observed[0] & (jax.random.logistic(own, groups[-1].shape[1:]) < odds)
        limit = -probit.astype(dtype)
        gate = jnp.where(
            dropped,
            jnp.maximum(groups[-1][0], limit + 0.1),
            jnp.minimum(groups[-1][0], limit - 0.1),
        )
        (changed,) = self.base.start(key, observed[1], groups[:-1])
        return jnp.where(dropped[None], groups[0], changed), gate[None]

    def counts(self, key: Array, gaussians: Gaussians) -> Array:
        counts = self.base.counts(key, gaussians)
        return jnp.where(self._drops(gaussians(1, 0)) & (counts > 0), 0, counts)

    def _drops(self, gaussian: Array) -> Array:
        return gaussian >= -self.probit.astype(gaussian.dtype)
