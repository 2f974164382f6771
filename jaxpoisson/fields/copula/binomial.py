"""The Gaussian copula with binomial margins, for presence and for k successes out of n."""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxpoisson.arrays import Scalar, floats
from jaxpoisson.fields.copula.base import Copula
from jaxpoisson.fields.margins import Margin, NegativeBinomial
from jaxpoisson.fields.margins.distributions import split_impossible


class Binomial(Margin):
    """The number of successes in `trials` independent trials, each with these `odds`."""

    odds: Array
    trials: Array

    def logpmf(self, count: Array) -> Array:
        """Return log[C(n, k) oddsᵏ / (1 + odds)ⁿ] at the count k, or −∞ if k cannot occur."""
        n = self.trials
        impossible, k, power = split_impossible(jnp.where(count > n, -1, count), self.odds)
        ways = gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
        value = jnp.where(impossible, -jnp.inf, ways + power - n * jnp.log1p(self.odds))
        return jnp.where(self.odds >= 0, value, jnp.nan)

    def mean(self) -> Array:
        return self.trials * (self.odds / (1 + self.odds))

    def variance(self) -> Array:
        return self.mean() / (1 + self.odds)

    def log_tails(self, count: Array) -> tuple[Array, Array]:
        """Return log P(N ≤ count) and log P(N > count), for whole counts from 0 up.

        There are at most k successes in n trials just if there are at most k before the failure
        number n − k, and the number of those is negative binomial.
        """
        is_all = count >= self.trials
        count = jnp.where(is_all, 0, count)
        failures = self.trials - count
        below, above = NegativeBinomial(failures * self.odds, failures).log_tails(count)
        return jnp.where(is_all, 0, below), jnp.where(is_all, -jnp.inf, above)

    def largest(self) -> Scalar:
        return self.trials


class BinomialCopula(Copula):
    """A Gaussian copula field of binomial counts. Its `rate` is the odds of a success.

    A fit treats `trials` as a linear predictor that has an offset and no coefficients.
    """

    trials: Scalar = eqx.field(default=1.0, kw_only=True)

    @property
    def regressors(self) -> Mapping[str, str]:
        return {"trials_": "trials"}

    def margin(self, rate: Array) -> Margin:
        rate, trials = floats(rate, self.trials)
        return Binomial(rate, jnp.round(lax.stop_gradient(trials)))
