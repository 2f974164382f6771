"""The fields that a fit can be given by name."""

from collections.abc import Callable

from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.poisson import PoissonField
from jaxpoisson.fields.zero_inflated import ZeroInflatedField
from jaxpoisson.kernels import Kernel

_NUGGET = 0.2  # where the search for a nugget starts

FAMILIES: dict[str, Callable[[Kernel], CountField]] = {
    "poisson": lambda kernel: PoissonField(kernel, _NUGGET),
    "zip": lambda kernel: ZeroInflatedField(PoissonField(kernel, _NUGGET), 0.0, _NUGGET),
}
