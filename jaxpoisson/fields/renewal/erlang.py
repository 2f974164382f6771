"""The Erlang random field, whose counts vary less than Poisson counts."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpoisson.arrays import Scalar, floats
from jaxpoisson.fields.base import MappedField, Start
from jaxpoisson.fields.margins import Margin, Observed
from jaxpoisson.fields.margins.erlang import MOST_ORDER, Erlang, whole_orders
from jaxpoisson.fields.renewal.erlang_map import SpacedArrivals
from jaxpoisson.fields.renewal.erlang_pair import pair_logpmf
from jaxpoisson.fields.renewal.poisson_covariance import count_covariance
from jaxpoisson.fields.start_values import order_start
from jaxpoisson.gaussian.samplers.base import Sampler
from jaxpoisson.geometry.sites import Lag
from jaxpoisson.kernels import Kernel
from jaxpoisson.parameters import Bounds


class ErlangField(MappedField[Erlang]):
    """An Erlang random field: spatially dependent counts that vary less than Poisson counts.

    Each count keeps every k-th arrival of a `PoissonField` of k times the rate, starting at a
    random phase. Its mean is exactly `rate`, and its variance is about rate / k + 1/6 if the rate
    is not small. For an order that is not whole, each site takes one of the two nearest at random.

    Args:
        kernel, nugget: As for `PoissonField`.
        order: The mean of k, from 1 to 8. The order 1 gives the Poisson field. Probabilities have a
            kink at each whole order, where their derivative is the one from the left.

    Example:
        >>> field = jp.ErlangField(jp.kernels.Exponential(1.0), order=2.0)
        >>> print(jp.covariance(field, 2.0, [0.0, 0.5]).round(2))
        [[1.12 0.29]
         [0.29 1.12]]
    """

    kernel: Kernel
    nugget: Scalar = 0.0
    order: Scalar = eqx.field(default=2.0, kw_only=True)

    bounds: ClassVar[Bounds] = {"nugget": (0.0, 1.0), "order": (1.0, MOST_ORDER)}
    kinked: ClassVar[tuple[str, ...]] = ("order",)

    def margin(self, rate: Array) -> Margin:
        return Erlang.of(rate, self.order)

    def pair_logpmf(self, a: Observed[Erlang], b: Observed[Erlang], lag: Lag) -> Array:
        """Return the joint log-probability of two different counts that are `lag` apart.

        It is a weighted sum of the Poisson field's, over the arrivals that can give the counts.
        """
        return pair_logpmf(a, b, self.gaussian_correlation(lag), self.order)

    def pair_covariance(self, a: Erlang, b: Erlang, lag: Lag) -> Array:
        """Return the covariance of two different counts with margins `a` and `b`, `lag` apart.

        With the whole orders k and l, it is the covariance of the two numbers of arrivals, divided
        by k l. The result is the mean of that over the orders.
        """
        values = floats(self.gaussian_correlation(lag), a.rate, b.rate, self.order)
        rho, first, second, order = jnp.broadcast_arrays(*values)
        k, chances = whole_orders(order)
        rates = (k * first[None])[:, None], (k * second[None])[None]
        of_arrivals = count_covariance(rho[None, None], *rates, equal=False)
        return ((chances / k)[:, None] * (chances / k)[None] * of_arrivals).sum(axis=(0, 1))

    def count_map(self, rate: Array) -> SpacedArrivals:
        rate, order = floats(rate, self.order)
        return SpacedArrivals(rate, self.nugget, order)

    def draw(self, key: Array, rate: Array, samplers: tuple[Sampler, ...], size: int) -> Array:
        return self.count_map(rate).draw(key, samplers[0], size)

    def draw_cost(self, max_rate: float) -> float:
        return super().draw_cost(max_rate * float(self.order))

    def start_values(self, counts: np.ndarray, mean: np.ndarray, spread: float) -> Start:
        return order_start(counts, mean)
