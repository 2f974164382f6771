"""The kernels that a fit can be given by name."""

from collections.abc import Callable

from jaxpoisson import kernels
from jaxpoisson.arrays import choose
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.kernels import Isotropic, Kernel

# Each entry builds its kernel, given the number of spatial dimensions. The scales of 1 are
# placeholders, which a fit replaces by start values from the data.
KERNELS: dict[str, Callable[[int], Kernel]] = {
    "exponential": lambda _: kernels.Exponential(1.0),
    "matern32": lambda _: kernels.Matern32(1.0),
    "matern52": lambda _: kernels.Matern52(1.0),
    "matern": lambda _: kernels.Matern(1.0),
    "powered_exponential": lambda _: kernels.PoweredExponential(1.0),
    "cauchy": lambda _: kernels.Cauchy(1.0),
    "askey": lambda _: kernels.Askey(1.0),
    "spherical": lambda _: kernels.Spherical(1.0),
    "wendland": lambda _: kernels.Wendland(1.0),
    "gneiting": lambda d: kernels.Gneiting(1.0, 1.0, decay=max(1.0, d / 2)),
    "car": lambda _: kernels.CAR(),
}


def named_kernel(name: str, sites: Sites) -> Kernel:
    """Return the kernel called `name`, with placeholder scales, in a form that suits the sites.

    If the sites have times and the kernel is purely spatial, the result is its `Separable` product
    with the same kind of kernel in time, or with an exponential one if it is not `Isotropic`.
    """
    kernel = choose("kernel", name, KERNELS)(len(sites.axes))
    if sites.time is None or kernel.uses_time:
        return kernel
    in_time = kernel if isinstance(kernel, Isotropic) else kernels.Exponential(1.0)
    return kernels.Separable(kernel, in_time)
