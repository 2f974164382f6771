"""The Poisson random field."""

from jax import Array

from jaxpoisson.arrays import Scalar
from jaxpoisson.fields.base import MappedField
from jaxpoisson.fields.margins import Margin, Observed, Poisson
from jaxpoisson.fields.renewal.count_map import Arrivals
from jaxpoisson.fields.renewal.poisson_covariance import count_covariance
from jaxpoisson.fields.renewal.poisson_pair import pair_logpmf
from jaxpoisson.gaussian.samplers.base import Sampler
from jaxpoisson.geometry.sites import Lag
from jaxpoisson.kernels import Kernel


class PoissonField(MappedField[Poisson]):
    """A Poisson random field: spatially dependent counts whose margins are exactly Poisson.

    Each count is the number of arrivals of a Poisson process up to the time `rate`. The processes
    at nearby sites have correlated waiting times, each the mean of two squared Gaussian fields.

    Args:
        kernel: Correlation of the underlying Gaussian field.
        nugget: From 0 to 1. The correlation of any two different observations is multiplied by
            1 − nugget, also when they share a location.

    Example:
        >>> field = jp.PoissonField(jp.kernels.Exponential(1.0))
        >>> print(jp.covariance(field, 2.0, [0.0, 0.5]).round(2))
        [[2.   0.51]
         [0.51 2.  ]]

    References:
        Morales-Navarrete, Bevilacqua, Caamaño-Carrillo and Castro, Journal of the American
        Statistical Association, doi:10.1080/01621459.2022.2140053.
    """

    kernel: Kernel
    nugget: Scalar = 0.0

    @property
    def pair_cost(self) -> float:
        return 1

    def margin(self, rate: Array) -> Margin:
        return Poisson(rate)

    def pair_logpmf(self, a: Observed[Poisson], b: Observed[Poisson], lag: Lag) -> Array:
        """Return the joint log-probability of two different counts that are `lag` apart.

        `a` and `b` hold the counts and their Poisson margins. The result is that of
        `bivariate_logpmf`, at the Gaussian correlation (1 − nugget) · kernel(lag).
        """
        return pair_logpmf(a, b, self.gaussian_correlation(lag))

    def pair_covariance(self, a: Poisson, b: Poisson, lag: Lag) -> Array:
        """Return the covariance of two different counts with margins `a` and `b`, elementwise.

        `lag` is their separation in space and time. With ρ = (1 − nugget) · kernel(lag), q = 1 − ρ²
        and the rates λ ≤ μ, the covariance is

            ρ² λ [1 − exp(−x − y) Φ(2, 2; x, x y)],    x = λ/q,  y = μ/q,

        where Φ is Humbert's confluent function. Two scalar rates are assumed to be equal, which
        allows a cheaper formula. If they differ, both are replaced by their mean.
        """
        return count_covariance(
            self.gaussian_correlation(lag), a.rate, b.rate, equal=a.rate.ndim + b.rate.ndim == 0
        )

    def count_map(self, rate: Array) -> Arrivals:
        return Arrivals(rate, self.nugget)

    def draw(self, key: Array, rate: Array, samplers: tuple[Sampler, ...], size: int) -> Array:
        return self.count_map(rate).draw(key, samplers[0], size)
