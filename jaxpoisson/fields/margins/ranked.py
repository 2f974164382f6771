"""The predictive distribution of a count under a Gaussian copula."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from jaxpoisson.fields.margins.distributions import Margin
from jaxpoisson.fields.margins.normal_scores import Interval, count_at, normal_score
from jaxpoisson.fields.margins.sums import sum_over_counts
from jaxpoisson.special.differentiable import by_forward_mode
from jaxpoisson.special.normal_tails import log_between, log_cdf

_REACH = 6.5  # standard deviations of the normal variable that the sums for the moments cover


class Ranked(Margin):
    """The distribution of F⁻¹(Φ(Z)), for Z ~ N(`centre`, `sd`²) and F that of the margin `base`.

    It is a count's predictive distribution under a Gaussian copula, if the latent Gaussian field
    has that normal posterior.
    """

    base: Margin
    centre: Array
    sd: Array
    moments: tuple[Array, Array]  # the mean and the variance of the count

    @staticmethod
    def of(base: Margin, centre: Array, sd: Array) -> "Ranked":
        """Return the distribution of F⁻¹(Φ(Z)) for Z ~ N(`centre`, `sd`²), with its moments.

        F is the distribution function of `base`. The moments are sums of P(N > count) over the
        counts.
        """
        each = jax.tree.map(lambda x: jnp.broadcast_to(x, centre.shape), (base, centre, sd))
        return Ranked(base, centre, sd, by_forward_mode(_moments)(*each))

    def logpmf(self, count: Array) -> Array:
        """Return log P(Φ⁻¹(F(n − 1)) < Z ≤ Φ⁻¹(F(n))) at the count n, for Z ~ N(centre, sd²).

        F is the distribution function of `base`.
        """
        lower, upper, correction = Interval.of(self.base, count, self.base.logpmf(count))
        return log_between(*((end - self.centre) / self.sd for end in (lower, upper))) + correction

    def mean(self) -> Array:
        return self.moments[0]

    def variance(self) -> Array:
        return self.moments[1]

    def log_tails(self, count: Array) -> tuple[Array, Array]:
        """Return log P(N ≤ count) = log Φ(z) and log P(N > count) = log Φ(−z).

        Here z = (Φ⁻¹(F(count)) − centre) / sd, for the distribution function F of `base`.
        """
        z = (normal_score(self.base, count) - self.centre) / self.sd
        return log_cdf(z), log_cdf(-z)


def _moments(base: Margin, centre: Array, sd: Array) -> tuple[Array, Array]:
    """Return the mean and the variance of the count that `Ranked` describes."""
    ends = jnp.stack([centre - _REACH * sd, centre + _REACH * sd])
    low, high = count_at(base, ends).astype(centre.dtype)

    def terms(count: Array) -> Array:
        above = jnp.exp(log_cdf((centre - normal_score(base, count)) / sd))
        return jnp.stack([above, above * (2 * (count - low) + 1)])

    first, second = sum_over_counts(terms, low, high)
    mean = jnp.where((low < 0) | (high < 0), jnp.nan, low + first)
    return mean, jnp.maximum(second - first**2, 0)


def ranked_means(base: Margin, centres: Array, sd: Array) -> Array:
    """Return the mean of `Ranked` at several rising `centres`, which have shape (values, sites).

    All the values of a site share the normal scores of its counts, which are the costly part.
    """
    ends = jnp.stack([centres[0] - _REACH * sd, centres[-1] + _REACH * sd])
    low, high = count_at(base, ends).astype(sd.dtype)

    def terms(count: Array) -> Array:
        return ndtr((centres - normal_score(base, count)[None]) / sd[None])

    # The range has at least one count, so that the mean is never below the chance of presence.
    means = low[None] + sum_over_counts(terms, low, jnp.maximum(high, low + 1))
    return jnp.where(((low < 0) | (high < 0))[None], jnp.nan, means)
