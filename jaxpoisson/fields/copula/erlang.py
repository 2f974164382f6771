"""The Gaussian copula with Erlang margins, for counts that vary less than Poisson counts."""

from typing import ClassVar

import numpy as np
from jax import Array

from jaxpoisson.arrays import Scalar
from jaxpoisson.fields.base import Start
from jaxpoisson.fields.copula.base import Copula
from jaxpoisson.fields.margins import Margin
from jaxpoisson.fields.margins.erlang import MOST_ORDER, Erlang
from jaxpoisson.fields.start_values import order_start
from jaxpoisson.parameters import Bounds


class ErlangCopula(Copula):
    """A Gaussian copula field whose counts have the margins of an `ErlangField` of this `order`."""

    order: Scalar = 2.0

    bounds: ClassVar[Bounds] = {"nugget": (0.0, 1.0), "order": (1.0, MOST_ORDER)}
    kinked: ClassVar[tuple[str, ...]] = ("order",)

    def margin(self, rate: Array) -> Margin:
        return Erlang.of(rate, self.order)

    def start_values(self, counts: np.ndarray, mean: np.ndarray, spread: float) -> Start:
        return order_start(counts, mean)
