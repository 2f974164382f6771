"""The covariance matrix of any count field."""

from jax import Array
from jax.typing import ArrayLike

from jaxpoisson.arrays import floats, require_rate
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.frame import in_frame
from jaxpoisson.fields.parts import require_count_field
from jaxpoisson.geometry.sites import Coordinates, Sites, as_sites
from jaxpoisson.memory import require_dense
from jaxpoisson.runtime.programs import program


def covariance(field: CountField, rate: ArrayLike, coords: Coordinates) -> Array:
    """Return the covariance matrix of a field's counts at some sites.

    Args:
        field: The field.
        rate: A scalar, or one value a site. It is the mean count, before any excess zeros. In a
            log-Gaussian field it is the median of the random Poisson mean.
        coords: An array with one row a site, or `Sites`.

    Returns:
        A matrix with a row and a column for each site.

    Example:
        >>> field = jp.PoissonField(jp.kernels.Exponential(1.0))
        >>> print(jp.covariance(field, 2.0, [0.0, 0.5]).round(2))
        [[2.   0.51]
         [0.51 2.  ]]
    """
    require_count_field(field, "a covariance matrix")
    sites = as_sites(coords)
    field.check_sites(sites)
    require_rate("rate", rate, len(sites))
    require_dense(len(sites), "the covariance", "Take fewer sites at a time.")
    field, (sites,) = in_frame(field, [sites])
    return _covariance(field, *floats(rate), sites)


@program
def _covariance(field: CountField, rate: Array, sites: Sites) -> Array:
    """Return the counts' covariance matrix, of shape (sites, sites), with no check of the input."""
    margin = field.margin(rate)
    return field.covariance_matrix(margin, sites, margin.variance())
