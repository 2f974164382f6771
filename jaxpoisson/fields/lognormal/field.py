"""The Poisson log-Gaussian field."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpoisson.arrays import Scalar, floats
from jaxpoisson.fields.base import MappedField, Start
from jaxpoisson.fields.lognormal.latent import LogRates
from jaxpoisson.fields.lognormal.margin import PoissonLognormal
from jaxpoisson.fields.margins import Margin, Observed
from jaxpoisson.fields.start_values import usable_spread
from jaxpoisson.geometry.sites import Lag
from jaxpoisson.kernels import Kernel
from jaxpoisson.special.poisson_lognormal import log_pair_average


class LogGaussianField(MappedField[PoissonLognormal]):
    """A Poisson log-Gaussian field, whose log rate is a Gaussian field.

    Given a unit Gaussian field G, the counts are independent and Poisson with mean rate · exp(σ G).
    The mean count is therefore rate · exp(σ² / 2).

    Args:
        kernel, nugget: As for `PoissonField`.
        variance: σ², the variance of the log rate.

    Example:
        >>> field = jp.LogGaussianField(jp.kernels.Exponential(1.0), variance=0.5)
        >>> print(jp.covariance(field, 2.0, [0.0, 0.5]).round(2))
        [[6.85 2.34]
         [2.34 6.85]]

    References:
        Diggle, Tawn and Moyeed (1998), Model-based geostatistics.
    """

    kernel: Kernel
    nugget: Scalar = 0.0
    variance: Scalar = eqx.field(kw_only=True)

    def margin(self, rate: Array) -> Margin:
        return PoissonLognormal(*floats(rate, self.variance))

    def observe(self, margin: PoissonLognormal, counts: Array) -> Observed[PoissonLognormal]:
        """Return the counts with their margins and their marginal log-probabilities.

        `extra` holds the counts n with impossible ones set to 0, and log(rateⁿ / n!).
        """
        return Observed(margin, counts, margin.logpmf(counts), margin.log_factor(counts))

    def pair_logpmf(
        self, a: Observed[PoissonLognormal], b: Observed[PoissonLognormal], lag: Lag
    ) -> Array:
        """Return the log of two Poisson probabilities' product, averaged over their log rates.

        The average over the bivariate normal is taken by Gauss–Hermite quadrature.
        """
        (n, first), (m, second) = a.extra, b.extra
        margins = a.margin.rate, b.margin.rate, a.margin.log_variance
        args = floats(n, m, *margins, self.gaussian_correlation(lag))
        return first + second + log_pair_average(*args)

    def pair_covariance(self, a: PoissonLognormal, b: PoissonLognormal, lag: Lag) -> Array:
        """Return the covariance E(Nᵢ) E(Nⱼ) (exp(σ² ρ) − 1), for the Gaussian correlation ρ."""
        return a.mean() * b.mean() * jnp.expm1(self.variance * self.gaussian_correlation(lag))

    def count_map(self, rate: Array) -> LogRates:
        return LogRates(rate, self.variance**0.5, self.nugget)

    def draw_cost(self, max_rate: float) -> float:
        """Return 100, the rough cost of a realisation at any rate, in Gaussian fields drawn."""
        return 100

    def start_values(self, counts: np.ndarray, mean: np.ndarray, spread: float) -> Start:
        """Return the start σ² = log(1 + spread), which matches the counts' overdispersion.

        `spread` is (variance − mean) / mean², and is first clipped to [0.01, 20]. The log rate
        starts σ² / 2 below the log of the mean count.
        """
        spread = usable_spread(spread)
        variance = float(np.log1p(spread))
        return Start(-variance / 2, {"variance": variance}, spread)
