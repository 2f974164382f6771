"""Expectation propagation: a Gaussian field given one non-Gaussian observation a site.

Each observation is replaced by a site approximation, a noisy reading of the field at its site. It
is chosen so that, given all the others, it leaves the field there with the same mean and variance
as the real observation would (Minka 2001). Arrays have a row for each of several independent
Gaussian fields, and the sites along their last axis.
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

_LEAST = 1e-5  # of a reading's noise and of its precision, which keeps the algebra well scaled


class Cavity(NamedTuple):
    """The mean and variance of the fields at each site, given the readings at all the others."""

    mean: HostOrDevice
    variance: HostOrDevice

    def change_from(self, other: "Cavity") -> HostOrDevice:
        """The largest change in a mean plus a standard deviation, over the fields and the sites."""
        xp = namespace(self.mean)
        sd, other_sd = xp.sqrt(self.variance), xp.sqrt(other.variance)
        return (abs(self.mean - other.mean) + abs(sd - other_sd)).max(axis=(0, -1))


class Schedule(NamedTuple):
    """How far each sweep moves the site approximations, and when the sweeps stop."""

    whole_steps: int | HostOrDevice  # the number of sweeps before the steps are damped
    tolerance: float | HostOrDevice  # for `Cavity.change_from`

    def share(self, sweep: int | Array) -> HostOrDevice:
        """The share of a whole step that a sweep takes, where the first is number 0.

        Sites that all move at once can overshoot. Shrinking steps always settle.
        """
        xp, damped = namespace(sweep), sweep - self.whole_steps
        return xp.where(damped < 0, 1.0, 0.8 * 0.95**damped)


# For a start from the readings that each observation would give if it were the only one.
COLD_START = Schedule(0, 1e-4)
# For a start near the answer, where whole steps leave a small share of the last change.
WARM_START = Schedule(4, 1e-3)


@record
class SiteApproximations:
    """Readings of the fields, as their precisions and precision-weighted values."""

    precision: HostOrDevice
    weighted_value: HostOrDevice

    @staticmethod
    def matching(
        evidence: Evidence, mean: HostOrDevice, variance: HostOrDevice
    ) -> "SiteApproximations":
        """The readings for observations of fields with the given distribution.

        An observation that would widen the distribution only moves it.
        """
        score, by_variance = jax.grad(lambda *x: evidence(*x).sum(), (0, 1))(mean, variance)
        curvature = jnp.maximum(score * score - 2 * by_variance, 0)
        remaining = jnp.maximum(1 - variance * curvature, 0)
        precision = curvature / (remaining + _LEAST * curvature) + _LEAST
        return SiteApproximations(precision, score + precision * (mean + variance * score))

    @property
    def value(self) -> HostOrDevice:
        return self.weighted_value / self.precision

    @property
    def noise(self) -> HostOrDevice:
        return 1 / self.precision

    def covariance(self, prior: Array) -> Array:
        """The covariance of the readings, given that of the fields."""
        identity = jnp.broadcast_to(jnp.eye(prior.shape[-1], dtype=prior.dtype), prior.shape)
        return prior + identity * self.noise[..., None]

    def cavity(self, whitener: Array) -> Cavity:
        """The cavity distributions, given the inverse Cholesky factor of `covariance`."""
        weights = whitener.mT @ (whitener @ self.value[..., None])
        return self.cavity_from((whitener * whitener).sum(axis=-2), weights[..., 0])

    def cavity_from(self, diagonal: HostOrDevice, weights: HostOrDevice) -> Cavity:
        """The cavity distributions, from the inverse of the readings' covariance.

        `diagonal` is the diagonal of that inverse, and `weights` its product with the readings.
        """
        variance = namespace(diagonal).maximum(1 / diagonal - self.noise, _LEAST / 100)
        return Cavity(self.value - weights / diagonal, variance)

    def towards(self, other: "SiteApproximations", share: HostOrDevice) -> "SiteApproximations":
        """A step of the given share of the way to `other`."""
        return jax.tree.map(lambda a, b: a + share * (b - a), self, other)


# `SiteApproximations.matching` for some numbered groups, given their cavities' means and variances.
Match = Callable[[Array, HostOrDevice, HostOrDevice], SiteApproximations]


class _State(NamedTuple):
    sites: SiteApproximations
    whitener: Array
    cavity: Cavity


def propagate(
    evidence: Evidence, prior: Array, shares: Sequence[float]
) -> tuple[SiteApproximations, Array]:
    """The site approximations of one group and their whitener, after one sweep for each share.

    The number of sweeps is fixed, which keeps the result smooth and differentiable. `prior` has
    shape (fields, sites, sites).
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
) -> tuple[SiteApproximations, Array]:
    """The site approximations and whiteners of separate groups, each swept until it has settled.

    Args:
        match: The readings for the cavities of `block` numbered groups.
        prior: The fields' covariance in such groups, with shape (fields, block, sites, sites).
        start: The first readings, with shape (fields, groups, sites).
        count: The number of groups in use. The others only pad the arrays, and cost no work.
        schedule: The steps and the tolerance.
        block: The number of groups that are worked on at once.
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

    def sweep(carry: tuple[Array, Array, _State]) -> tuple[Array, Array, _State]:
        number, moving, old = carry

        def factorise(groups: Array) -> tuple[Array, Cavity]:
            sites = take(old.sites, np.s_[:, groups])
            whitener = stacked_inverse_cholesky(sites.covariance(prior(groups)))
            return whitener, sites.cavity(whitener)

        whitener, cavity = for_groups(moving, factorise, (old.whitener, old.cavity))
        moving &= cavity.change_from(old.cavity) > schedule.tolerance

        def move(groups: Array) -> SiteApproximations:
            sites, given = take((old.sites, cavity), np.s_[:, groups])
            return sites.towards(match(groups, *given), schedule.share(number))

        return number + 1, moving, _State(for_groups(moving, move, old.sites), whitener, cavity)

    whitener = jnp.zeros((*zeros.shape, n_sites), zeros.dtype)
    first = _State(start, whitener, Cavity(zeros + jnp.inf, zeros))
    carry = jnp.zeros((), int), jnp.arange(n_groups) < count, first
    return lax.while_loop(lambda carry: carry[1].any(), sweep, carry)[2][:2]
