"""The negative binomial renewal field."""

from dataclasses import replace

import equinox as eqx
import numpy as np
from jax import Array

from jaxpoisson.arrays import Scalar, floats
from jaxpoisson.fields.base import MappedField, Start
from jaxpoisson.fields.margins import Margin, NegativeBinomial, Observed
from jaxpoisson.fields.renewal.arrivals import (
    MOST_SQUARES,
)
from jaxpoisson.fields.renewal.count_map import Arrivals
from jaxpoisson.fields.renewal.latent import RenewalRanks
from jaxpoisson.fields.renewal.negbin_pair import count_covariance, pair_logpmf
from jaxpoisson.fields.start_values import shape_start
from jaxpoisson.gaussian.samplers.base import Sampler
from jaxpoisson.geometry.sites import Lag
from jaxpoisson.kernels import Kernel


class NegativeBinomialField(MappedField[NegativeBinomial]):
    """A Poisson field whose rate is multiplied by a gamma field of mean 1 with the same kernel.

    Args:
        kernel, nugget: As for `PoissonField`.
        shape: The counts are negative binomial, with variance rate + rate² / shape.

    Example:
        >>> field = jp.NegativeBinomialField(jp.kernels.Exponential(1.0), shape=4.0)
        >>> print(jp.covariance(field, 2.0, [0.0, 0.5]).round(2))
        [[3.   0.83]
         [0.83 3.  ]]

    References:
        The Poisson field is that of Morales-Navarrete, Bevilacqua, Caamaño-Carrillo and Castro,
        Journal of the American Statistical Association, doi:10.1080/01621459.2022.2140053.
    """

    kernel: Kernel
    nugget: Scalar = 0.0
    shape: Scalar = eqx.field(kw_only=True)

    def margin(self, rate: Array) -> Margin:
        return NegativeBinomial(*floats(rate, self.shape))

    def pair_logpmf(
        self, a: Observed[NegativeBinomial], b: Observed[NegativeBinomial], lag: Lag
    ) -> Array:
        """Return the joint log-probability of two different counts that are `lag` apart.

        It is the Poisson field's probability averaged over the gamma field at the two sites, and is
        computed by a contour integral. The parameter `shape` must be equal in the two margins.
        """
        return pair_logpmf(a, b, self.gaussian_correlation(lag))

    def pair_covariance(self, a: NegativeBinomial, b: NegativeBinomial, lag: Lag) -> Array:
        """Return the covariance of two different counts with margins `a` and `b`, `lag` apart.

        For rates λ ≤ μ and Gaussian correlation ρ it is ρ² (λ − I + λ μ / shape), where I is the
        contour integral `special.lauricella.mean_excess`. The parameter `shape` must be equal in
        the two margins.
        """
        return count_covariance(self.gaussian_correlation(lag), a.rate, b.rate, a.shape)

    def count_map(self, rate: Array) -> Arrivals:
        return Arrivals(rate, self.nugget, self.shape)

    def latent_representation(self, rate: Array) -> RenewalRanks:
        """Return a Gaussian copula with similar dependence to this field's, for use in prediction.

        Its margins come from the method `margin`, which a subclass may change.
        """
        return replace(self.count_map(rate).for_prediction(), margin=self.margin(rate))

    def draw(self, key: Array, rate: Array, samplers: tuple[Sampler, ...], size: int) -> Array:
        return self.count_map(rate).draw(key, samplers[0], size)

    def draw_cost(self, max_rate: float) -> float:
        """Return about how many Gaussian fields one realisation takes, at rates up to `max_rate`.

        They make the gamma field, and the waiting times at a site where that field is high.
        """
        shape = float(self.shape)
        largest = max_rate * (1 + 3 / shape**0.5 + 5 / shape)
        return min(2 * shape, MOST_SQUARES) + super().draw_cost(largest)

    def start_values(self, counts: np.ndarray, mean: np.ndarray, spread: float) -> Start:
        """Return the start shape = 1 / spread, with `spread` first clipped to [0.01, 20].

        `spread` is the counts' overdispersion, (variance − mean) / mean².
        """
        return shape_start(spread)
