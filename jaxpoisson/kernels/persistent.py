"""The kernel of a repeated survey: a field that lasts, plus one that changes with time."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from jax import Array

from jaxpoisson.arrays import Scalar
from jaxpoisson.geometry.sites import Lag
from jaxpoisson.kernels.base import Kernel
from jaxpoisson.kernels.isotropic import Exponential
from jaxpoisson.parameters import Bounds


class Persistent(Kernel):
    """This kernel is the mixture of a lasting spatial part and a part that changes with time:

        persistent · lasting(h) + (1 − persistent) · space(h) · time(u),

    at distance h and time lag u. `fit` builds it for its option `spatiotemporal`. It is valid in
    the dimensions and under the metrics in which the spatial kernels are.

    Args:
        space: The spatial kernel of the part that changes.
        persistent: The share of the lasting part, from 0 to 1.
        time: The correlation of the changing part over time, which for evenly spaced times is that
            of a first-order autoregression. None makes that part new at each time.
        lasting: The spatial kernel of the lasting part, or None if that is `space` too.
    """

    space: Kernel
    persistent: Scalar = 0.5
    time: Exponential | None = None
    lasting: Kernel | None = None

    bounds: ClassVar[Bounds] = {"persistent": (0.0, 1.0)}
    prefixes: ClassVar[Mapping[str, str]] = {"lasting": "persistent_"}

    def correlation(self, lag: Lag) -> Array:
        """Return persistent · lasting(h) + (1 − persistent) · space(h) · time(u) at each lag."""
        changing = self.space.correlation(lag)
        lasting = changing if self.lasting is None else self.lasting.correlation(lag)
        changing = changing * (lag.time == 0 if self.time is None else self.time(lag.time))
        return changing + self.persistent * (lasting - changing)

    def over_time(self, time_lag: float) -> float:
        """Return the correlation at one place between two times that are `time_lag` > 0 apart."""
        with np.errstate(all="ignore"):  # a search can end at a time scale of 0
            left = 0 if self.time is None else np.exp(-time_lag / np.float64(self.time.scale))
        return float(self.persistent + (1 - self.persistent) * left)

    @property
    def support(self) -> Scalar:
        return max(self.space.support, (self.lasting or self.space).support)

    @property
    def uses_time(self) -> bool:
        return True

    @property
    def is_isotropic(self) -> bool:
        return self.space.is_isotropic and (self.lasting or self.space).is_isotropic

    def check_geometry(self, metric: str, dimension: int) -> None:
        """Raise unless the spatial kernels are valid under this metric and in this dimension."""
        self.space.check_geometry(metric, dimension)
        (self.lasting or self.space).check_geometry(metric, dimension)
