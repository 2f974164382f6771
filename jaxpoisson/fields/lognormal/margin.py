"""The Poisson log-normal distribution."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, logsumexp

from jaxpoisson.arrays import floats
from jaxpoisson.fields.margins import Margin, Poisson
from jaxpoisson.fields.margins.distributions import split_impossible
from jaxpoisson.special.normal_tails import log_cdf
from jaxpoisson.special.poisson_lognormal import log_average

# The Gauss–Hermite rule for an integral over the normal log rate.
_NORMAL_NODES, _NORMAL_WEIGHTS = np.polynomial.hermite_e.hermegauss(12)
# The nodes of an even rule over the log of a gamma variable, in standard deviations from its mode.
_GAMMA_NODES = np.arange(-44, 16) * 0.4
# The ratio of the log rate's variance to the log gamma variable's, below which the integral is
# taken over the log rate.
_NARROW = 0.25


class PoissonLognormal(Margin):
    """A Poisson log-normal count is Poisson(rate · exp(f)), with f ~ N(0, `log_variance`)."""

    rate: Array
    log_variance: Array

    def log_factor(self, count: Array) -> tuple[Array, Array]:
        """Return the counts with impossible ones set to 0, and log(rate^count / count!).

        The second is the part of the log-probability that needs no integral. It is −∞ for an
        impossible count: one that is negative, fractional, infinite, or positive at the rate 0.
        """
        impossible, count, power = split_impossible(count, self.rate)
        value = jnp.where(impossible, -jnp.inf, power - gammaln(count + 1))
        return count, jnp.where(self.rate >= 0, value, jnp.nan)

    def logpmf(self, count: Array) -> Array:
        """Return log[rate^n / n! · E exp(n f − rate · exp(f))] at the count n, by quadrature."""
        count, log_factor = self.log_factor(count)
        return log_factor + log_average(*floats(count, self.rate, self.log_variance))

    def mean(self) -> Array:
        """Return the expected count, rate · exp(log_variance / 2)."""
        return self.rate * jnp.exp(self.log_variance / 2)

    def variance(self) -> Array:
        """Return the count's variance, μ + μ² (exp(log_variance) − 1), where μ is its mean."""
        return self.mean() * (1 + self.mean() * jnp.expm1(self.log_variance))

    def log_tails(self, count: Array) -> tuple[Array, Array]:
        """Return log P(N ≤ count) and log P(N > count), by quadrature in one variable.

        With f the normal term of the log rate, N ≤ count exactly when a Gamma(count + 1) variable G
        exceeds rate · exp(f). The quadrature runs over the narrower of f and log G, because the
        other's tail probability is smooth on that scale.
        """
        count, rate, log_variance = jnp.broadcast_arrays(
            *floats(count, self.rate, self.log_variance)
        )
        sd, shape = jnp.sqrt(log_variance), count + 1

        def over_normal(node: Array, weight: Array) -> Array:
            return jnp.stack(Poisson(rate * jnp.exp(sd * node)).log_tails(count)) + jnp.log(weight)

        def over_gamma(node: Array) -> Array:
            t = node / jnp.sqrt(shape)
            z = (jnp.log(shape / rate) + t) / sd
            return jnp.stack([log_cdf(z), log_cdf(-z)]) + (shape * (t - jnp.expm1(t)))[None]

        def integral(needed: Array, terms: Callable[..., Array], *rule: np.ndarray) -> Array:
            def add_up() -> Array:
                return logsumexp(jax.vmap(terms)(*(x.astype(rate.dtype) for x in rule)), axis=0)

            return lax.cond(needed.any(), add_up, lambda: jnp.stack([rate, rate]))

        narrow = log_variance * shape < _NARROW
        by_normal = integral(narrow, over_normal, _NORMAL_NODES, _NORMAL_WEIGHTS)
        tails = jnp.where(narrow[None], by_normal, integral(~narrow, over_gamma, _GAMMA_NODES))
        below, above = tails - logsumexp(tails, axis=0, keepdims=True)
        return below, above
