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
        return pair_logpmf(a, b, self.gaussian_correlation(lag))

    def pair_covariance(self, a: NegativeBinomial, b: NegativeBinomial, lag: Lag) -> Array:
        return count_covariance(self.gaussian_correlation(lag), a.rate, b.rate, a.shape)

    def count_map(self, rate: Array) -> Arrivals:
        return Arrivals(rate, self.nugget, self.shape)

    def latent_representation(self, rate: Array) -> RenewalRanks:
        """Return the count map's copula with this field's `margin`, which a subclass may change."""
        return replace(self.count_map(rate).for_prediction(), margin=self.margin(rate))

    def draw(self, key: Array, rate: Array, samplers: tuple[Sampler, ...], size: int) -> Array:
        return self.count_map(rate).draw(key, samplers[0], size)

    def draw_cost(self, max_rate: float) -> float:
        """Return about how many Gaussian fields the gamma field and the longest horizon take."""
        shape = float(self.shape)
        largest = max_rate * (1 + 3 / shape**0.5 + 5 / shape)
        return min(2 * shape, MOST_SQUARES) + super().draw_cost(largest)

    def start_values(self, counts: np.ndarray, mean: np.ndarray, spread: float) -> Start:
        return shape_start(spread)
