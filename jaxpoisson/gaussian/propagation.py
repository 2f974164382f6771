"""Expectation propagation: a Gaussian field given one non-Gaussian observation a site.

Each observation is replaced by a normal pseudo-observation, or site approximation: a noisy reading
of the field at its site. The cavity distribution of a site is the field there, given all the other
pseudo-observations. Each is chosen so that, combined with its cavity, it gives the field the same
mean and variance as the real observation would (Minka 2001). A sweep updates all of them at once.

Arrays have a row for each of several independent Gaussian fields, and the sites along their last
axis. The whitener is the inverse Cholesky factor of the pseudo-observations' covariance.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpoisson.arrays import HostOrDevice
from jaxpoisson.gaussian.matrices.dense import inverse_cholesky
from jaxpoisson.gaussian.matrices.stacked import stacked_inverse_cholesky
from jaxpoisson.records import record
from jaxpoisson.special.loops import repeat_while

# The log-probability of each site's observation, given the means and variances of its fields.
Evidence = Callable[[Array, Array], Array]

LEAST_VARIANCE = 1e-9  # the floor on a Gaussian field's posterior variance
_WHOLE_SWEEPS = 6  # the sweeps before the steps are damped
_MOST_SWEEPS = 100
_UPDATES = 2  # the updates of the means alone after each sweep


def _least(like: HostOrDevice) -> float:
    """Return the floor on a pseudo-observation's noise variance and on its precision.

    It keeps the algebra well scaled in the precision of the array `like`.
    """
    return 1e-5 if jnp.finfo(like.dtype).bits == 64 else 1e-3


class Cavity(NamedTuple):
    """The cavity distributions of expectation propagation, which leave out one site at a time.

    Each is the normal distribution of a latent Gaussian field at a site, given the Gaussian
    approximations to the likelihood terms of all other sites. Both arrays have shape
    (fields, ..., sites).
    """

    mean: HostOrDevice
    variance: HostOrDevice

    @staticmethod
    def prior(shape: tuple[int, ...]) -> "Cavity":
        """Return the standard normal distribution, which treats each site as the only one."""
        return Cavity(np.zeros(shape), np.ones(shape))

    def change_from(self, other: "Cavity") -> Array:
        """Return the largest |change in mean| + |change in sd| between two cavity distributions.

        The arrays have shape (fields, ..., sites), and the maximum is over their first and last
        axes.
        """
        sd, other_sd = jnp.sqrt(self.variance), jnp.sqrt(other.variance)
        return (jnp.abs(self.mean - other.mean) + abs(sd - other_sd)).max(axis=(0, -1))


@record
class SiteApproximations:
    """The Gaussian approximations to the likelihood terms, in expectation propagation.

    Each is written as a pseudo-observation: a latent Gaussian field's value at a site plus
    independent normal noise. Both arrays have shape (fields, ..., sites).
    """

    precision: HostOrDevice  # the reciprocal of the noise variance
    weighted_value: HostOrDevice  # the precision times the value

    @staticmethod
    def matching(
        evidence: Evidence, mean: HostOrDevice, variance: HostOrDevice
    ) -> "SiteApproximations":
        """Return Gaussian approximations to the likelihood terms, by moment matching.

        Each latent field at a site has the normal cavity distribution with `mean` m and `variance`
        v, and `evidence(m, v)` is the log-probability ℓ of the site's observation under it. The
        approximation gives the field the same posterior mean and variance as the observation does.
        Its precision τ and its precision-weighted value ν follow from the score s and the curvature
        c:

            s = ∂ℓ/∂m,    c = −∂²ℓ/∂m² = s² − 2 ∂ℓ/∂v,
            τ = c / (1 − v c),    ν = s + τ (m + v s).

        A negative c is taken as 0, so an observation that would widen the distribution only moves
        it. τ is kept between about `_least` and its reciprocal.
        """
        score, by_variance = jax.grad(lambda *x: evidence(*x).sum(), (0, 1))(mean, variance)
        curvature = jnp.maximum(score * score - 2 * by_variance, 0)
        remaining = jnp.maximum(1 - variance * curvature, 0)
        precision = curvature / (remaining + _least(score) * curvature) + _least(score)
        return SiteApproximations(precision, score + precision * (mean + variance * score))

    @property
    def value(self) -> HostOrDevice:
        """The mean of each Gaussian approximation to a likelihood term, read as a noisy datum."""
        return self.weighted_value / self.precision

    @property
    def noise(self) -> HostOrDevice:
        """The variance of each Gaussian approximation to a likelihood term, 1 / precision."""
        return 1 / self.precision

    def covariance(self, prior: Array) -> Array:
        """Return `prior` + diag(`noise`), the covariance of the latent fields observed with noise.

        `prior` is the Gaussian fields' covariance, with shape (fields, ..., sites, sites).
        """
        identity = jnp.broadcast_to(jnp.eye(prior.shape[-1], dtype=prior.dtype), prior.shape)
        return prior + identity * self.noise[..., None]

    def cavity(self, whitener: Array) -> Cavity:
        """Return the latent fields' mean and variance at each site, given all the other sites.

        Let y be the pseudo-observations `value`, each a Gaussian field plus normal noise, and K
        their covariance matrix, whose inverse Cholesky factor is `whitener`. Then

            mean = y − K⁻¹ y / diag(K⁻¹),    variance = 1 / diag(K⁻¹) − noise variance,

        and the variance is kept above zero.
        """
        weights = ((whitener @ self.value[..., None]).mT @ whitener)[..., 0, :]
        diagonal = (whitener * whitener).sum(axis=-2)
        variance = jnp.maximum(1 / diagonal - self.noise, _least(whitener) / 100)
        return Cavity(self.value - weights / diagonal, variance)

    def towards(self, other: "SiteApproximations", share: Array) -> "SiteApproximations":
        """Return these approximations moved the fraction `share` of the way to `other`.

        The step is linear in the precisions and in the precision-weighted values. `share` has a
        value for each set of sites.
        """
        return jax.tree.map(lambda a, b: a + share[None, ..., None] * (b - a), self, other)

    def whitener(self, prior: Array) -> Array:
        """Return the inverse Cholesky factor of `covariance(prior)`."""
        if prior.ndim > 3:
            return stacked_inverse_cholesky(self.covariance(prior))
        return jnp.stack([inverse_cholesky(matrix) for matrix in self.covariance(prior)])


class Solution(NamedTuple):
    """The state of expectation propagation in one set of sites, or in each of several.

    Attributes:
        sites: The pseudo-observations, with shape (fields, ..., sites).
        cavity: The fields at each site, given the other pseudo-observations.
        whitener: The inverse Cholesky factor of the pseudo-observations' covariance.
        mismatch: For each set, how far a full update would have moved the cavities in the last
            sweep, in standard deviations of the field. It is 0 at a solution.
    """

    sites: SiteApproximations
    cavity: Cavity
    whitener: Any
    mismatch: Array

    @staticmethod
    def start(prior: Array) -> "Solution":
        """Return a state whose first sweep matches the counts to the prior."""
        zeros = jnp.zeros(prior.shape[:-1], prior.dtype)
        cavity = Cavity(zeros, zeros + 1)
        sites = SiteApproximations(zeros, zeros)
        return Solution(sites, cavity, jnp.zeros_like(prior), zeros[0, ..., 0] + jnp.inf)

    def swept(self, evidence: Evidence, prior: Array, share: Array) -> "Solution":
        """Return the state after one sweep, which takes the fraction `share` of a full update.

        `share` has a value for each set of sites, and a set for which it is 0 stays as it is.
        """
        sites = self.sites.towards(SiteApproximations.matching(evidence, *self.cavity), share)
        whitener = sites.whitener(prior)
        cavity = sites.cavity(whitener)
        change = lax.stop_gradient(cavity).change_from(lax.stop_gradient(self.cavity))
        mismatch = jnp.where(share > 0, change / share, self.mismatch)
        return Solution(sites, cavity, whitener, lax.stop_gradient(mismatch))

    def with_new_means(self, evidence: Evidence, share: Array) -> "Solution":
        """Return the state after a sweep that keeps the precisions, and so needs no factorisation.

        The pseudo-observations move the fraction `share` of the way to those that would give each
        site the posterior mean of a full update.
        """
        (mean, variance), old = self.cavity, self.sites
        new = SiteApproximations.matching(evidence, mean, variance)
        posterior = (mean + variance * new.weighted_value) / (1 + variance * new.precision)
        weighted_value = new.weighted_value + (old.precision - new.precision) * posterior
        sites = old.towards(SiteApproximations(old.precision, weighted_value), share)
        return self._replace(sites=sites, cavity=sites.cavity(self.whitener))


def propagate(evidence: Evidence, prior: Array, differentiable: bool) -> Solution:
    """Run expectation propagation until it comes to rest, in one set of sites or in several.

    Updates of all sites at once can overshoot, so after the first sweeps the steps are 0.8 of a
    full update, and then fall by 5% a sweep. That ends the sweeps whether or not they have found a
    solution, and the result's `mismatch` tells which it was.

    Args:
        evidence: Gives each observation's log-probability from its fields' means and variances.
        prior: The fields' correlation matrices, with shape (fields, ..., sites, sites).
        differentiable: Whether JAX must be able to differentiate the sweeps in reverse, which
            costs one more factorisation.
    """
    tolerance = 1e-3 if prior.dtype == np.float64 else 3e-3

    def share_of(sweep: Array) -> Array:
        damped = (sweep - _WHOLE_SWEEPS).astype(prior.dtype)
        return jnp.where(damped < 0, 1, 0.8 * 0.95**damped)

    def is_moving(sweep: Array, state: Solution) -> Array:
        return state.mismatch * share_of(sweep - 1) > tolerance

    def advance(sweep: Array, state: Solution) -> Solution:
        share = is_moving(sweep, state) * share_of(sweep)
        state = state.swept(evidence, prior, share)
        # The means settle more slowly than the variances, so they get further updates. In a small
        # set those cost nearly as much as a sweep, so they wait until it has proved slow.
        share *= (state.mismatch > tolerance / 10) & (sweep >= (2 if prior.ndim > 3 else 0))

        def update(_: Array, small: Solution) -> Solution:
            found = small._replace(whitener=state.whitener).with_new_means(evidence, share)
            return found._replace(whitener=None)

        small = state._replace(whitener=None)
        small = repeat_while(lambda *_: share > 0, update, small, _UPDATES, differentiable)
        # A gradient keeps the state of every sweep, so that must not hold a matrix.
        return small if differentiable else small._replace(whitener=state.whitener)

    state = Solution.start(prior)
    state = state._replace(whitener=None) if differentiable else state
    state = repeat_while(is_moving, advance, state, _MOST_SWEEPS, differentiable)
    return state._replace(whitener=state.sites.whitener(prior)) if differentiable else state
