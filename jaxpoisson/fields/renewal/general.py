"""Renewal fields whose waiting times are not exponential. They can be simulated, not fitted."""

from collections.abc import Callable
from functools import partial
from math import inf, lgamma

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxpoisson.arrays import Scalar, choose
from jaxpoisson.fields.base import Field
from jaxpoisson.fields.renewal.arrivals import draw_arrivals, exponential_fields, gamma_fields
from jaxpoisson.gaussian.samplers.base import Sampler
from jaxpoisson.kernels import Kernel


def weibull_fields(shape: float, key: Array, sampler: Sampler, size: int) -> Array:
    """Draw `size` independent fields with Weibull margins of mean 1, with shape (size, sites).

    Each is E^(1 / shape) / Γ(1 + 1 / shape), for a field E with Exp(1) margins.
    """
    return jnp.exp(jnp.log(exponential_fields(key, sampler, size)) / shape - lgamma(1 + 1 / shape))


_WAITS: dict[str, Callable[[float, Array, Sampler, int], Array]] = {
    "gamma": gamma_fields,
    "weibull": weibull_fields,
}


class RenewalField(Field):
    """A renewal field counts arrivals in unit time, with gamma or Weibull waiting times.

    The waiting times have mean 1 / rate. The field can be simulated, but not fitted.

    Args:
        kernel, nugget: As for `PoissonField`.
        waiting: "gamma" or "weibull".
        shape: Shape of the waiting times. 1 gives the Poisson field, more than 1 gives counts that
            vary less than Poisson counts, and less than 1 counts that vary more.

    Example:
        >>> field = jp.RenewalField(jp.kernels.Exponential(1.0), waiting="weibull", shape=2.0)
        >>> jp.simulate(jax.random.key(0), field, 2.0, [0.0, 0.5]).shape
        (2,)

    References:
        Morales-Navarrete, Bevilacqua, Caamaño-Carrillo and Castro, Journal of the American
        Statistical Association, doi:10.1080/01621459.2022.2140053.
    """

    kernel: Kernel
    nugget: Scalar = 0.0
    waiting: str = eqx.field(default="gamma", static=True, kw_only=True)
    shape: float = eqx.field(default=1.0, static=True, kw_only=True)

    def __check_init__(self) -> None:
        """Raise unless `waiting` names a known distribution and `shape` is finite and positive."""
        choose("waiting time", self.waiting, _WAITS)
        if not 0 < self.shape < inf:
            raise ValueError(f"shape must be finite and above 0; got {self.shape}.")

    def draw(self, key: Array, rate: Array, samplers: tuple[Sampler, ...], size: int) -> Array:
        waits = partial(_WAITS[self.waiting], self.shape)
        return draw_arrivals(key, waits, rate, samplers[0], size)
