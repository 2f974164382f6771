"""Expectation propagation: a Gaussian field given one non-Gaussian observation a site.

Each observation is replaced by a normal pseudo-observation, or site approximation: a noisy reading
of the field at its site. The cavity distribution of a site is the field there, given all the other
pseudo-observations. Each is chosen so that, combined with its cavity, it gives the field the same
mean and variance as the real observation would (Minka 2001). A sweep updates all of them at once.

Arrays have a row for each of several independent Gaussian fields, and the sites along their last
axis. The whitener is the inverse Cholesky factor of the pseudo-observations' covariance.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpoisson.arrays import HostOrDevice, namespace, take
from jaxpoisson.gaussian.matrices.stacked import stacked_inverse_cholesky
from jaxpoisson.gaussian.matrices.triangular import inverse_cholesky
from jaxpoisson.records import record
from jaxpoisson.special.elementwise import packed

T = TypeVar("T")

# The log-probability of each site's observation, given the means and variances of its fields.
Evidence = Callable[[Array, Array], Array]

# A floor on a pseudo-observation's noise variance and on its precision, which keeps the algebra
# well scaled.
_LEAST = 1e-5


class Cavity(NamedTuple):
    """The cavity distributions of expectation propagation, which leave out one site at a time.

    Each is the normal distribution of a latent Gaussian field at a site, given the Gaussian
    approximations to the likelihood terms of all other sites. Both arrays have shape
    (fields, ..., sites).
    """

    mean: HostOrDevice
    variance: HostOrDevice

    def change_from(self, other: "Cavity") -> HostOrDevice:
        """Return the largest |change in mean| + |change in sd| between two cavity distributions.

        The arrays have shape (fields, ..., sites), and the maximum is over their first and last
        axes.
        """
        xp = namespace(self.mean)
        sd, other_sd = xp.sqrt(self.variance), xp.sqrt(other.variance)
        return (abs(self.mean - other.mean) + abs(sd - other_sd)).max(axis=(0, -1))


class Schedule(NamedTuple):
    """A schedule sets the damping of expectation propagation, and when its sweeps stop."""

    whole_steps: int | HostOrDevice  # the number of sweeps before the steps are damped
    tolerance: float | HostOrDevice  # the sweeps stop once `Cavity.change_from` is at most this

    def share(self, sweep: int | Array) -> HostOrDevice:
        """Return the fraction of a full update that sweep number `sweep` takes, counting from 0.

        It is 1 for the first `whole_steps` sweeps, and then 0.8, falling by 5% a sweep. Updates of
        all sites at once can overshoot, which shorter steps cure.
        """
        xp, damped = namespace(sweep), sweep - self.whole_steps
        return xp.where(damped < 0, 1.0, 0.8 * 0.95**damped)

    def mismatch(self, change: HostOrDevice, sweep: int | Array) -> HostOrDevice:
        """Return the change that a full update would have made, if that `sweep` made `change`.

        Ever shorter steps stop the sweeps whether or not they have reached a solution, so only this
        tells which it was. It is 0 at a solution.
        """
        return change / self.share(sweep)


# The schedule for a start at which each observation was matched as if it were the only one.
COLD_START = Schedule(0, 1e-4)
# The schedule for a start near the answer, where undamped steps converge quickly.
WARM_START = Schedule(4, 1e-3)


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
        it. τ is kept between about `_LEAST` and its reciprocal.
        """
        score, by_variance = jax.grad(lambda *x: evidence(*x).sum(), (0, 1))(mean, variance)
        curvature = jnp.maximum(score * score - 2 * by_variance, 0)
        remaining = jnp.maximum(1 - variance * curvature, 0)
        precision = curvature / (remaining + _LEAST * curvature) + _LEAST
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

        The data are the pseudo-observations `value`, each a Gaussian field plus normal noise.
        `whitener` is the inverse Cholesky factor of their covariance matrix.
        """
        weights = whitener.mT @ (whitener @ self.value[..., None])
        return self.cavity_from((whitener * whitener).sum(axis=-2), weights[..., 0])

    def cavity_from(self, diagonal: HostOrDevice, weights: HostOrDevice) -> Cavity:
        """Return the latent fields' mean and variance at each site, by the leave-one-out formulas.

        Let y be the pseudo-observations `value`, each a Gaussian field plus normal noise, and K
        their covariance matrix. `diagonal` is diag(K⁻¹), and `weights` is K⁻¹ y. Then

            mean = y − weights / diagonal,    variance = 1 / diagonal − noise variance,

        and the variance is kept above zero.
        """
        variance = namespace(diagonal).maximum(1 / diagonal - self.noise, _LEAST / 100)
        return Cavity(self.value - weights / diagonal, variance)

    def with_means_of(self, other: "SiteApproximations", cavity: Cavity) -> "SiteApproximations":
        """Return approximations with these precisions, and the posterior means that `other` gives.

        The posterior at each site combines its approximation with the distribution `cavity`. Since
        the precisions are kept, the result needs no new factorisation.
        """
        prior = 1 / cavity.variance
        mean = (prior * cavity.mean + other.weighted_value) / (prior + other.precision)
        weighted_value = mean * (prior + self.precision) - prior * cavity.mean
        return SiteApproximations(self.precision, weighted_value)

    def towards(self, other: "SiteApproximations", share: HostOrDevice) -> "SiteApproximations":
        """Return these approximations moved the fraction `share` of the way to `other`.

        The step is linear in the precisions and in the precision-weighted values.
        """
        return jax.tree.map(lambda a, b: a + share * (b - a), self, other)


# Takes the numbers of some groups and their cavities' means and variances, and returns
# `SiteApproximations.matching` for the observations in those groups.
Match = Callable[[Array, HostOrDevice, HostOrDevice], SiteApproximations]


class _State(NamedTuple):
    """The state between two sweeps of expectation propagation.

    It holds the Gaussian approximations to the likelihood terms, and the last computed inverse
    Cholesky factor of their covariance (`whitener`) and cavity distributions.
    """

    sites: SiteApproximations
    whitener: Array
    cavity: Cavity


class _Sweeps(NamedTuple):
    """The progress of expectation propagation in several groups of sites."""

    done: Array  # the number of sweeps so far
    moving: Array  # whether each group still needs more
    mismatch: Array  # each group's last `Schedule.mismatch`
    state: _State


def propagate(
    evidence: Evidence, prior: Array, shares: Sequence[float]
) -> tuple[SiteApproximations, Array]:
    """Run a fixed number of sweeps of expectation propagation on one set of sites.

    Each observation's likelihood is approximated by a pseudo-observation: a latent Gaussian field's
    value at its site plus normal noise. The fixed number of sweeps keeps the result smooth and
    differentiable.

    Args:
        evidence: Gives each observation's log-probability from its fields' means and variances.
        prior: The fields' correlation matrices, with shape (fields, sites, sites).
        shares: The fraction of a full update that each sweep takes.

    Returns:
        The pseudo-observations, with shape (fields, sites), and the inverse Cholesky factor of
        their covariance, with the shape of `prior`.
    """

    def sweep(state: _State, share: Array) -> tuple[_State, None]:
        sites = state.sites.towards(SiteApproximations.matching(evidence, *state.cavity), share)
        whitener = inverse_cholesky(sites.covariance(prior))
        return _State(sites, whitener, sites.cavity(whitener)), None

    zeros = jnp.zeros(prior.shape[:-1], prior.dtype)
    start = _State(
        SiteApproximations(zeros, zeros), jnp.zeros_like(prior), Cavity(zeros, zeros + 1)
    )
    return lax.scan(jax.checkpoint(sweep), start, jnp.array(shares, prior.dtype))[0][:2]


def propagate_in_groups(
    match: Match,
    prior: Callable[[Array], Array],
    start: SiteApproximations,
    count: Array,
    schedule: Schedule,
    block: int,
) -> tuple[SiteApproximations, Array, Array]:
    """Run expectation propagation on separate groups of sites, until each group has come to rest.

    Each observation's likelihood is approximated by a pseudo-observation: a latent Gaussian field's
    value at its site plus normal noise.

    Args:
        match: Takes the numbers of `block` groups and their cavity means and variances, and gives
            their moment-matched pseudo-observations.
        prior: Gives the fields' covariance in such groups, with shape
            (fields, block, sites, sites).
        start: The first pseudo-observations, with shape (fields, groups, sites).
        count: The number of groups in use. The others only pad the arrays, and cost no work.
        schedule: The damping and the tolerance.
        block: The number of groups that are worked on at once.

    Returns:
        The pseudo-observations; the inverse Cholesky factors of their covariances, with shape
        (fields, groups, sites, sites); and the last `Schedule.mismatch` of each group.
    """
    zeros = jnp.zeros_like(start.precision)
    _, n_groups, n_sites = zeros.shape

    def for_groups(chosen: Array, update: Callable[[Array], T], whole: T) -> T:
        """Replace the chosen groups in each array of `whole` by the result of `update`."""
        numbers, rank = packed(chosen)

        def step(k: Array, whole: T) -> T:
            # The last block is filled by repeating its last group.
            groups = numbers[jnp.minimum(k * block + jnp.arange(block), rank[-1])]
            return jax.tree.map(lambda a, b: a.at[:, groups].set(b), whole, update(groups))

        return lax.fori_loop(0, (rank[-1] + block) // block, step, whole)

    def sweep(carry: _Sweeps) -> _Sweeps:
        number, moving, mismatch, old = carry

        def factorise(groups: Array) -> tuple[Array, Cavity]:
            sites = take(old.sites, np.s_[:, groups])
            whitener = stacked_inverse_cholesky(sites.covariance(prior(groups)))
            return whitener, sites.cavity(whitener)

        whitener, cavity = for_groups(moving, factorise, (old.whitener, old.cavity))
        change = cavity.change_from(old.cavity)
        mismatch = jnp.where(moving, schedule.mismatch(change, number - 1), mismatch)
        moving &= change > schedule.tolerance

        def move(groups: Array) -> SiteApproximations:
            sites, given = take((old.sites, cavity), np.s_[:, groups])
            return sites.towards(match(groups, *given), schedule.share(number))

        state = _State(for_groups(moving, move, old.sites), whitener, cavity)
        return _Sweeps(number + 1, moving, mismatch, state)

    whitener = jnp.zeros((*zeros.shape, n_sites), zeros.dtype)
    first = _State(start, whitener, Cavity(zeros + jnp.inf, zeros))
    carry = _Sweeps(jnp.zeros((), int), jnp.arange(n_groups) < count, zeros[0, :, 0], first)
    last = lax.while_loop(lambda carry: carry.moving.any(), sweep, carry)
    return last.state.sites, last.state.whitener, last.mismatch
