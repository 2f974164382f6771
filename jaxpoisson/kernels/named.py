"""The kernels that a fit can be given by name."""

from collections.abc import Callable

from jaxpoisson import kernels
from jaxpoisson.arrays import choose
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.kernels import Isotropic, Kernel
from jaxpoisson.kernels.persistent import Persistent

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


# For each value of `spatiotemporal`, the time kernel of the part of the field that changes.
SPATIOTEMPORAL = {"iid": None, "ar1": kernels.Exponential(1.0)}


def kernel_for(
    given: str | Kernel, sites: Sites, spatiotemporal: str | None = None, share_scale: bool = True
) -> Kernel:
    """Return the kernel that the options `kernel`, `spatiotemporal` and `share_scale` ask for.

    A name gives a kernel with placeholder scales. With `spatiotemporal`, the kernel is the spatial
    part of a `Persistent` one. Otherwise, if the sites have times and the name is of a spatial
    kernel, the result is its `Separable` product with the same kind of kernel in time, or with an
    exponential one if it is not `Isotropic`.
    """
    kernel = choose("kernel", given, KERNELS)(len(sites.axes)) if isinstance(given, str) else given
    if spatiotemporal is not None:
        if not isinstance(kernel, Kernel) or kernel.uses_time:
            raise ValueError(
                "spatiotemporal= says how the field changes with time, so kernel= must be a kernel "
                "of space alone, such as 'exponential'."
            )
        in_time = SPATIOTEMPORAL[spatiotemporal]
        return Persistent(kernel, time=in_time, lasting=None if share_scale else kernel)
    if not isinstance(given, str) or sites.time is None or kernel.uses_time:
        return kernel
    return kernels.Separable(
        kernel, kernel if isinstance(kernel, Isotropic) else kernels.Exponential(1.0)
    )
