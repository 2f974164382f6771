"""The coordinates in which the array layer hands sites to a kernel."""

from collections.abc import Sequence

import equinox as eqx

from jaxpoisson.fields.base import F
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.kernels import Warped


def in_frame(
    field: F, sites: Sequence[Sites], origin: Sites | None = None
) -> tuple[F, Sequence[Sites]]:
    """Return a field and sets of sites with the same correlations, which are safer to compute.

    A stationary kernel gets the sites measured from the first, which keeps large coordinates
    accurate in single precision. Any other kernel gets the user's own coordinates. A `Warped`
    kernel gives way to its base, so that each site is moved once, and not once for each pair.

    Args:
        field: The field.
        sites: One or more sets of sites, such as the observed and the new ones.
        origin: The point from which the sites are already measured, if they are.
    """
    kernel = field.kernel
    if kernel.is_stationary:
        return field, Sites.from_first(sites)
    sites = [x.plus(origin) for x in sites]
    if not isinstance(kernel, Warped):
        return field, sites
    field = eqx.tree_at(lambda field: field.kernel, field, kernel.base)
    return in_frame(field, [kernel.moved(x) for x in sites])
