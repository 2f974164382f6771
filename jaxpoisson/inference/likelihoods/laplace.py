"""The full likelihood of a log-Gaussian field, by Laplace's approximation.

The log rates f have covariance K. Everything is written in a = K⁻¹ f, so K may be singular. At the
mode a equals the gradient of the counts' log-probability, whose curvature is the diagonal W.
"""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from jaxpoisson.arrays import PyTree
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.count_map import LatentRepresentation
from jaxpoisson.fields.latent import ExcessZeros
from jaxpoisson.fields.lognormal.latent import LogRates
from jaxpoisson.fields.margins.distributions import Margin, Poisson, ZeroInflated
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.records import record

_MOST_STEPS = 100  # the limit on Newton steps towards the mode
_STEP_LENGTHS = 0.5 ** np.arange(20)  # the fractions of a Newton step that the line search tries
_SETTLED = 1e-7  # the change in the log rates that ends the search; the next would be its square

_Factors = tuple[Array, Array]  # an LU factorisation and its pivots
# The steps taken, a, f, whether to ignore negative curvature, whether it is done, and the factors.
_State = tuple[Array, Array, Array, Array, Array, _Factors]


@record
class _Posterior:
    """The posterior of the random part f of a log-Gaussian field's log rates, a priori N(0, K)."""

    latent: LatentRepresentation
    counts: Array
    present: Array  # false at the sites that only pad the arrays
    prior: Array  # K, with shape (sites, sites)

    def logpmf(self, f: Array) -> Array:
        """Return log P(counts | f): each is Poisson(rate · eᶠ), with any zero inflation."""
        margin = _conditional_margin(self.latent, f)
        return jnp.where(self.present, margin.logpmf(self.counts), 0).sum()

    def score_and_curvature(self, f: Array) -> tuple[Array, Array]:
        """Return the gradient in f of log P(counts | f), and minus the diagonal of its Hessian."""
        return jax.jvp(jax.grad(self.logpmf), (f,), (-jnp.ones_like(f),))

    def newton_matrix(self, w: Array) -> Array:
        """Return I + diag(w) K, for the curvatures `w` and the prior covariance K."""
        return jnp.eye(len(w), dtype=w.dtype) + w[:, None] * self.prior


def loglik(field: CountField, rate: Array, counts: Array, sites: Sites, _: object) -> Array:
    """Return Laplace's approximation to the log-likelihood of a log-Gaussian field.

    At the posterior mode f of the Gaussian field, whose covariance is K, it is

        log P(counts | f) − fᵀ K⁻¹ f / 2 − log det(I + W K) / 2,

    where the diagonal W is minus the Hessian of the first term. Zero inflation can make an entry w
    negative, and it is then replaced by tanh(2σ²w) / (2σ²), for the variance σ² of f. The result is
    NaN if the mode is not found. JAX's first derivatives of it are exact, but not its second ones.
    """
    latent = field.latent_representation(rate)
    variance = _log_rates(latent).sd ** 2
    model = _Posterior(latent, counts, sites.present, variance * field.gaussian_matrix(sites))
    a, factors = _mode(lax.stop_gradient(model))
    # One more step goes nowhere, but carries the mode's exact first derivatives.
    a += lu_solve(factors, jax.grad(model.logpmf)(model.prior @ a) - a)
    f = model.prior @ a
    w = model.score_and_curvature(f)[1]
    # An excess zero has negative curvature. It is eased towards half the prior's precision, since
    # at the whole of it the determinant would vanish, and the approximation would be infinite.
    w = jnp.where(w < 0, jnp.tanh(2 * variance * w) / (2 * variance), w)
    return model.logpmf(f) - (a @ f + _log_determinant(model.newton_matrix(w))) / 2


def _log_rates(latent: LatentRepresentation) -> LogRates:
    """Return the part of `latent` with the rate and the log rate's sd, without zero inflation."""
    return cast(LogRates, latent.base if isinstance(latent, ExcessZeros) else latent)


def _conditional_margin(latent: LatentRepresentation, f: Array) -> Margin:
    """Return the counts' distribution given the field f: Poisson(rate · eᶠ) and any extra zeros."""
    poisson = Poisson(_log_rates(latent).rate * jnp.exp(f))
    return ZeroInflated.of(poisson, latent.probit) if isinstance(latent, ExcessZeros) else poisson


@jax.custom_jvp
def _log_determinant(matrix: Array) -> Array:
    """Return log |det matrix|, by an LU factorisation."""
    return jnp.log(jnp.abs(lu_factor(matrix)[0].diagonal())).sum()


_log_determinant.defjvps(lambda change, _, matrix: jnp.vdot(jnp.linalg.inv(matrix).T, change))


def _mode(model: _Posterior) -> tuple[Array, _Factors]:
    """Return a = K⁻¹ f at the posterior mode f, and the LU factors of I + W K at the last step.

    K is the prior covariance of f, and the diagonal W is minus the Hessian of log P(counts | f).
    The search is Newton's method with a line search. If it does not converge, a is NaN.
    """

    def step(state: _State) -> _State:
        steps, a, f, cautious, _, _ = state
        gradient, w = model.score_and_curvature(f)
        convex = w < 0
        w = jnp.where(cautious & convex, 0, w)
        factors = lu_factor(model.newton_matrix(w))
        # The first f is a guess from the counts alone, and not yet K a.
        now = model.prior @ a
        change = lu_solve(factors, gradient + w * (f - now) - a)
        move = model.prior @ change

        def height(length: Array) -> Array:
            a_new, f_new = a + length * change, now + length * move
            return model.logpmf(f_new) - a_new @ f_new / 2

        lengths = jnp.asarray(_STEP_LENGTHS, f.dtype)
        heights = jax.vmap(height)(lengths)
        size = jnp.abs(move).max()
        length = jnp.where(size < 1e-3, 1, lengths[jnp.nanargmax(heights)])
        # Where the true curvature leads downhill, the next step leaves out its negative part.
        uphill = (move @ (gradient - a) > 0) | (steps == 0) | (size < _SETTLED)
        length = jnp.where(uphill, length, 0)
        exact = ~(cautious & convex.any()) & (steps > 0)
        done = ~(size >= _SETTLED) & exact
        cautious = ~uphill | (length * size > 0.5)
        return steps + 1, a + length * change, now + length * move, cautious, done, factors

    counts, zeros = model.counts, jnp.zeros_like(model.counts)
    guess = jnp.log((counts + 0.5) / (_log_rates(model.latent).rate + 0.5 * (counts == 0)))
    blank = jnp.zeros_like(model.prior), jnp.zeros(len(counts), jnp.int32)
    start: PyTree = 0, zeros, guess, True, False, blank
    _, a, _, _, done, factors = lax.while_loop(lambda s: (s[0] < _MOST_STEPS) & ~s[4], step, start)
    return jnp.where(done, a, jnp.nan), factors
