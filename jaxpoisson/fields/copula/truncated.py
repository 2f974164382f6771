"""The Gaussian copula with margins that are truncated at zero, for surveys that record no zeros."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpoisson.fields.base import Start
from jaxpoisson.fields.copula.field import CopulaField
from jaxpoisson.fields.margins import Margin
from jaxpoisson.fields.start_values import shape_start

_LEAST_RATE = 1e-12  # a smaller rate is taken as this, at which the count is 1 all but surely


class Truncated(Margin):
    """The distribution of a count from `base`, given that it is not 0."""

    base: Margin
    log_positive: Array  # log P(base > 0)

    @staticmethod
    def of(base: Margin) -> "Truncated":
        """Return the distribution `base` without its zeros."""
        return Truncated(base, jnp.log(-jnp.expm1(base.logpmf(jnp.zeros_like(base.mean())))))

    def logpmf(self, count: Array) -> Array:
        """Return log P(base = count) − log P(base > 0), or −∞ at the count 0."""
        return jnp.where(count == 0, -jnp.inf, self.base.logpmf(count) - self.log_positive)

    def mean(self) -> Array:
        return self.base.mean() * jnp.exp(-self.log_positive)

    def variance(self) -> Array:
        """Return the variance, m (Var(base) / E(base) + E(base) − m), where m is the mean."""
        mean, before = self.mean(), self.base.mean()
        return mean * jnp.maximum(self.base.variance() / before + before - mean, 0)

    def log_tails(self, count: Array) -> tuple[Array, Array]:
        """Return log P(N ≤ count) and log P(N > count), for whole counts from 0 up.

        The first is taken from the second where that is under a half. Elsewhere it is the base's,
        less its zeros.
        """
        below, above = self.base.log_tails(jnp.maximum(count, 1))
        above -= self.log_positive
        is_far = above < -np.log(2)
        of_zero = self.base.logpmf(jnp.zeros_like(below))
        rest = jnp.log(-jnp.expm1(jnp.where(is_far, above, of_zero - below)))
        below = rest + jnp.where(is_far, 0, below - self.log_positive)
        return jnp.where(count < 1, -jnp.inf, below), jnp.where(count < 1, 0, above)


class TruncatedCopula(CopulaField):
    """A Gaussian copula field of Poisson or negative binomial counts, given that none is 0.

    `rate` is the mean that a count would have if zeros were recorded.
    """

    def count_margin(self, rate: Array) -> Margin:
        return Truncated.of(super().count_margin(jnp.maximum(rate, _LEAST_RATE)))

    def start_values(self, counts: np.ndarray, mean: np.ndarray, spread: float) -> Start:
        """Return the rate at which truncated Poisson counts have the mean of the positive counts.

        Any shape comes from the overdispersion `spread`, but is at most 2, since truncation hides
        some of the variation.
        """
        positive = counts[counts > 0].mean()
        rate = max(positive - np.exp(1.3 * (1 - positive)), 0.01)  # within 25% of the solution
        base = shape_start(max(spread, 0.5)) if self.has_shape else Start(0.0, {}, 0.0)
        return Start(float(np.log(rate / mean.mean())), base.values, base.spread)
