"""Expectation propagation: a Gaussian field given one non-Gaussian observation a site.

Each observation is replaced by a stand-in, a noisy reading of the field at its site. The stand-in
is chosen so that, given all the others, it leaves the field there with the same mean and variance
as the real observation would. Arrays have a row for each of several independent Gaussian fields.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxpoisson.records import record

# The log-probability of each site's observation, given the means and variances of its fields.
Evidence = Callable[[Array, Array], Array]

_LEAST = 1e-5  # of a stand-in's noise and of its precision, which keeps the algebra well scaled


@record
class StandIns:
    """Readings of the fields, as their precisions and precision-weighted values."""

    precision: Array
    pull: Array

    @staticmethod
    def matching(evidence: Evidence, mean: Array, variance: Array) -> "StandIns":
        """The stand-ins for observations of fields with the given distribution.

        An observation that would widen the distribution only moves it.
        """
        slope, by_variance = jax.grad(lambda *x: evidence(*x).sum(), (0, 1))(mean, variance)
        bend = jnp.maximum(slope * slope - 2 * by_variance, 0)
        precision = bend / (jnp.maximum(1 - variance * bend, 0) + _LEAST * bend) + _LEAST
        return StandIns(precision, slope + precision * (mean + variance * slope))

    @property
    def value(self) -> Array:
        return self.pull / self.precision

    @property
    def noise(self) -> Array:
        return 1 / self.precision

    def whitener(self, prior: Array) -> Array:
        """The inverse Cholesky factor of the readings' covariance."""
        identity = jnp.broadcast_to(jnp.eye(prior.shape[-1], dtype=prior.dtype), prior.shape)
        lower = lax.linalg.cholesky(prior + identity * self.noise[:, None], symmetrize_input=False)
        return solve_triangular(lower, identity, lower=True)

    def weights(self, whitener: Array) -> Array:
        """The readings times their inverse covariance."""
        return jnp.einsum("fki,fk->fi", whitener, jnp.einsum("fkj,fj->fk", whitener, self.value))

    def left_out(self, whitener: Array) -> tuple[Array, Array]:
        """The mean and variance at each site, given the readings at all the others."""
        total = 1 / (whitener**2).sum(axis=1)
        variance = jnp.maximum(total - self.noise, _LEAST / 100)
        return self.value - self.weights(whitener) * total, variance

    def towards(self, other: "StandIns", share: Array | float) -> "StandIns":
        """A step of the given share of the way to `other`."""
        return jax.tree.map(lambda a, b: a + share * (b - a), self, other)


def first_stand_ins(evidence: Evidence, prior: Array) -> StandIns:
    """The stand-ins that each observation has on its own."""
    zeros = jnp.zeros(prior.shape[:2], prior.dtype)
    return StandIns.matching(evidence, zeros, zeros + 1)
