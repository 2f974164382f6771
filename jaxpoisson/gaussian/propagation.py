"""Expectation propagation: a Gaussian field given one non-Gaussian observation a site.

Each observation is replaced by a site approximation, a noisy reading of the field at its site. It
is chosen so that, given all the others, it leaves the field there with the same mean and variance
as the real observation would (Minka 2001). Arrays have a row for each of several independent
Gaussian fields, and may be NumPy's, except in `matching`.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpoisson.arrays import namespace, take
from jaxpoisson.gaussian.triangular import inverse_cholesky
from jaxpoisson.records import record

# The log-probability of each site's observation, given the means and variances of its fields.
Evidence = Callable[[Array, Array], Array]

_LEAST = 1e-5  # of a reading's noise and of its precision, which keeps the algebra well scaled
_SETTLED = 1e-4  # a change in the cavities' means and standard deviations
_SETTLED_AGAIN = 1e-3  # from near the answer, whole steps leave a small share of the last change


@record
class SiteApproximations:
    """Readings of the fields, as their precisions and precision-weighted values."""

    precision: Any
    pull: Any

    @staticmethod
    def matching(evidence: Evidence, mean: Array, variance: Array) -> "SiteApproximations":
        """The readings for observations of fields with the given distribution.

        An observation that would widen the distribution only moves it.
        """
        slope, by_variance = jax.grad(lambda *x: evidence(*x).sum(), (0, 1))(mean, variance)
        bend = jnp.maximum(slope * slope - 2 * by_variance, 0)
        precision = bend / (jnp.maximum(1 - variance * bend, 0) + _LEAST * bend) + _LEAST
        return SiteApproximations(precision, slope + precision * (mean + variance * slope))

    @property
    def value(self) -> Any:
        return self.pull / self.precision

    @property
    def noise(self) -> Any:
        return 1 / self.precision

    def whitener(self, prior: Any) -> Any:
        """The inverse Cholesky factor of the readings' covariance."""
        xp = namespace(prior)
        identity = xp.broadcast_to(xp.eye(prior.shape[-1], dtype=prior.dtype), prior.shape)
        return inverse_cholesky(prior + identity * self.noise[..., None])

    def weights(self, whitener: Any) -> Any:
        """The readings times their inverse covariance."""
        return (whitener.mT @ (whitener @ self.value[..., None]))[..., 0]

    def cavity(self, whitener: Any) -> tuple[Any, Any]:
        """The mean and variance at each site, given the readings at all the others."""
        xp = namespace(whitener)
        total = 1 / xp.einsum("...ki,...ki->...i", whitener, whitener)
        variance = xp.maximum(total - self.noise, _LEAST / 100)
        return self.value - self.weights(whitener) * total, variance

    def towards(self, other: "SiteApproximations", share: Array | float) -> "SiteApproximations":
        """A step of the given share of the way to `other`."""
        return jax.tree.map(lambda a, b: a + share * (b - a), self, other)


class _State(NamedTuple):
    sites: SiteApproximations
    whitener: Any
    mean: Any  # of the cavities
    variance: Any


def propagate(
    match: Callable[[Any, Any, Any], SiteApproximations], prior: Any, shares: Iterable[float],
    start: SiteApproximations | None = None,
) -> tuple[SiteApproximations, Any]:  # fmt: skip
    """The site approximations and their whitener. All sites move at once, by each share in turn.

    `match(groups, mean, variance)` is `SiteApproximations.matching` for the given cavities. In JAX
    every share is taken, which keeps the result smooth. On the host the second axis holds separate
    groups of sites, and each stops once it has settled. A `start` must be near the answer.
    """

    def state_of(approximations: SiteApproximations, prior: Any) -> _State:
        whitener = approximations.whitener(prior)
        return _State(approximations, whitener, *approximations.cavity(whitener))

    def sweep(state: _State, share: Any, groups: Any, prior: Any) -> _State:
        return state_of(state.sites.towards(match(groups, *state[2:]), share), prior)

    xp = namespace(prior)
    precision, pull, mean, variance = xp.zeros((4, *prior.shape[:-1]), prior.dtype)
    state = _State(SiteApproximations(precision, pull), xp.zeros_like(prior), mean, variance + 1)
    if xp is jnp:
        step = jax.checkpoint(lambda state, share: (sweep(state, share, None, prior), None))
        return lax.scan(step, state, jnp.array(shares, prior.dtype))[0][:2]

    moving, settled = np.arange(prior.shape[1]), _SETTLED
    if start is not None:
        state, settled = state_of(jax.tree.map(np.copy, start), prior), _SETTLED_AGAIN
    for share in shares:
        part = np.s_[:, moving] if len(moving) < prior.shape[1] else np.s_[:]
        old = take(state, part)
        new = sweep(old, share, moving, prior[part])
        change = abs(new.mean - old.mean) + abs(new.variance**0.5 - old.variance**0.5)
        for whole, values in zip(jax.tree.leaves(state), jax.tree.leaves(new), strict=True):
            whole[part] = values
        if not len(moving := moving[change.max(axis=(0, 2)) > settled]):
            break
    return state[:2]
