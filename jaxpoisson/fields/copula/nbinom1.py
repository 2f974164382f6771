"""The Gaussian copula with negative binomial margins whose variance is proportional to the mean."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpoisson.arrays import floats
from jaxpoisson.fields.base import Start
from jaxpoisson.fields.copula.field import CopulaField
from jaxpoisson.fields.margins import Margin, NegativeBinomial
from jaxpoisson.fields.start_values import shape_start


class Nbinom1Copula(CopulaField):
    """A Gaussian copula field whose counts have the variance rate · (1 + 1 / shape).

    A count is negative binomial, with a shape of its own that is `shape` times its rate.
    """

    def margin(self, rate: Array) -> Margin:
        rate, shape = floats(rate, self.shape_by_site)
        return NegativeBinomial(rate, shape * jnp.where(rate > 0, rate, 1))

    def start_values(self, counts: np.ndarray, mean: np.ndarray, spread: float) -> Start:
        """Return the shape at which the counts' mean squared residual is their mean variance."""
        excess = np.mean((counts - mean) ** 2) / mean.mean() - 1
        return Start(0.0, shape_start(excess).values, max(spread, 0))
