"""Kernels of distance and time lag."""

from math import log
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxpoisson.arrays import Scalar, safe_power
from jaxpoisson.geometry.sites import Lag
from jaxpoisson.kernels.base import Isotropic, Kernel
from jaxpoisson.parameters import Bounds


class Separable(Kernel):
    """A separable kernel is the product space(h) · time(u), at distance h and time lag u.

    It is valid in the dimensions and under the metrics in which `space` is. The parameters of the
    time kernel are named `time_...`.

    Args:
        space: Any kernel of space.
        time: An `Isotropic` kernel.

    Example:
        >>> kernel = jp.kernels.Separable(jp.kernels.Exponential(1.0), jp.kernels.Askey(9.0))
        >>> sites = jp.Sites([0.0, 0.5], time=[0.0, 1.0])
        >>> print(jp.covariance(jp.PoissonField(kernel), 2.0, sites)[0].round(2))
        [2.   0.18]
    """

    space: Kernel
    time: Isotropic

    def correlation(self, lag: Lag) -> Array:
        """Return the spatial kernel at each lag times the time kernel at its difference in time."""
        return self.space.correlation(lag) * self.time(lag.time)

    @property
    def support(self) -> Scalar:
        return self.space.support

    @property
    def time_support(self) -> Scalar:
        return self.time.support

    @property
    def uses_time(self) -> bool:
        return True

    @property
    def is_isotropic(self) -> bool:
        return self.space.is_isotropic

    @property
    def is_stationary(self) -> bool:
        return self.space.is_stationary

    def check_geometry(self, metric: str, dimension: int) -> None:
        """Raise unless `space` is valid for this geometry, and `time` is isotropic on a line."""
        if not isinstance(self.time, Isotropic):
            raise ValueError("the time kernel must be Isotropic, such as kernels.Exponential.")
        self.space.check_geometry(metric, dimension)
        self.time.check_geometry("euclidean", 1)


class Gneiting(Kernel):
    """Gneiting's non-separable class, for distance h and time lag u:

        exp(−(h / (scale ψ^(interaction/2)))^power) / ψ^decay,
        ψ = 1 + (u / time_scale)^time_power.

    Interaction 0 is separable. `power` and `time_power` lie in (0, 2]. In d dimensions `decay` must
    be at least d/2, so three coordinates and the chordal metric need `decay=1.5`. The kernel is not
    valid on great circles.

    Args:
        scale, time_scale: A length and a time.
        interaction: From 0 to 1.
        power, time_power, decay: The exponents, which a fit holds fixed.

    Example:
        >>> kernel = jp.kernels.Gneiting(1.0, 5.0)
        >>> sites = jp.Sites([0.0, 0.5], time=[0.0, 1.0])
        >>> print(jp.covariance(jp.PoissonField(kernel), 2.0, sites)[0].round(2))
        [2.   0.36]

    References:
        Gneiting (2002).
    """

    scale: Scalar
    time_scale: Scalar
    interaction: Scalar = 0.5
    power: float = eqx.field(default=1.0, static=True)
    time_power: float = eqx.field(default=1.0, static=True)
    decay: float = eqx.field(default=1.0, static=True)

    bounds: ClassVar[Bounds] = {"interaction": (0.0, 1.0)}

    def correlation(self, lag: Lag) -> Array:
        """Return exp(−(h / (scale ψ^(interaction/2)))^power) / ψ^decay at each lag.

        Here h is the distance, and ψ = 1 + (u / time_scale)^time_power for the time lag u.
        """
        log_psi = jnp.log1p(safe_power(lag.time / self.time_scale, self.time_power))
        x = lag.distance / self.scale * jnp.exp(-self.interaction / 2 * log_psi)
        return jnp.exp(-safe_power(x, self.power) - self.decay * log_psi)

    @property
    def uses_time(self) -> bool:
        return True

    @property
    def is_isotropic(self) -> bool:
        return True

    def check_geometry(self, metric: str, dimension: int) -> None:
        """Raise unless the metric is Euclidean or chordal, and the exponents are valid there.

        Both powers must lie in (0, 2], and `decay` must be at least half the dimension.
        """
        super().check_geometry(metric, dimension)
        if not (0 < self.power <= 2 and 0 < self.time_power <= 2):
            raise ValueError("Gneiting's power and time_power must be above 0 and at most 2.")
        if self.decay < dimension / 2:
            raise ValueError(
                f"in {dimension} dimensions use kernels.Gneiting(..., decay={dimension / 2:g}) or "
                f"more; decay={self.decay:g} is not a valid correlation there."
            )

    def practical_range_of(
        self, attribute: str, level: float, precise: bool = True
    ) -> float | None:
        """Return the lag at which the correlation falls to `level`, in closed form.

        For "scale" it is the distance at time lag 0, and for "time_scale" the time lag at distance
        0. For any other `attribute` the result is None.
        """
        if attribute == "scale":
            return float(self.scale) * (-log(level)) ** (1 / self.power)
        if attribute == "time_scale":
            return float(self.time_scale) * (level ** (-1 / self.decay) - 1) ** (
                1 / self.time_power
            )
        return None
