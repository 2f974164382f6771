"""Functions that check a count field, select a part of it, or compute its moments."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpoisson.arrays import take
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.margins.distributions import Margin
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.kernels.evaluation import GivenKernel
from jaxpoisson.runtime.chunks import in_chunks
from jaxpoisson.runtime.programs import program


def require_count_field(field: object, purpose: str) -> None:
    """Raise unless `field` is a `CountField`. The message says that `purpose` needs one."""
    if not isinstance(field, CountField):
        raise ValueError(
            f"{purpose} needs a field with known pair probabilities, such as "
            f"PoissonField(kernel); got {type(field).__name__}."
        )


def has_costly_pairs(field: CountField) -> bool:
    """Return whether a pair's probability takes at least ten times the work of a Poisson pair's."""
    return field.pair_cost >= 10


def shared_part(field: CountField) -> CountField:
    """Return the field with None for each attribute that may vary by site, as `zero_probit` may.

    Its `pair_logpmf` and `pair_covariance` still work, since they read such attributes from the
    margins that they are given.
    """
    return replace(field, **dict.fromkeys(field.regressors.values())) if field.regressors else field


def without_kernel(field: CountField) -> CountField:
    """Return the field with None for its kernel, for work on one site at a time.

    Code that is compiled for the result then serves every kernel.
    """
    return field if field.kernel is None else eqx.tree_at(lambda field: field.kernel, field, None)


def with_given_kernel(field: CountField) -> CountField:
    """Return the field with a kernel that returns its argument unchanged.

    The result's `pair_logpmf` and `pair_covariance` take the real kernel's values in place of a
    lag, so that their compiled code serves every kernel.
    """
    return eqx.tree_at(lambda field: field.kernel, field, GivenKernel())


def at_sites(field: CountField, index: object) -> CountField:
    """Return the field with each of its per-site attributes indexed by a NumPy-style `index`."""
    values = {name: take(getattr(field, name), index) for name in field.regressors.values()}
    return replace(field, **values)


def nonsingular_covariance(field: CountField, margin: Margin, sites: Sites) -> Array:
    """Return the covariance matrix of the counts, with 1 in place of each variance that is 0.

    A count that cannot vary, as at the rate 0, would otherwise make the matrix singular.
    """
    variance = margin.variance()
    return field.covariance_matrix(margin, sites, jnp.where(variance == 0, 1, variance))


def margin_moments(field: CountField, rate: ArrayLike) -> np.ndarray:
    """Return the counts' marginal means and variances, as a NumPy array of shape (2, sites).

    The shape is (2,) if the rate and the field's attributes are all scalars.
    """
    return moments_with_slope(field, rate)[:2]


def moments_with_slope(field: CountField, rate: ArrayLike) -> np.ndarray:
    """Return the two rows of `margin_moments`, and a third with the mean's slope in the log rate.

    That slope equals the mean in most families, but not in a truncated one or a hurdle.
    """
    return in_chunks(_moments, without_kernel(field), np.asarray(rate, float), length=4096)


@program
def _moments(field: CountField, rate: Array) -> Array:
    """Return the counts' means, variances and the means' slopes in the log rate, as three rows."""
    mean, slope = jax.jvp(lambda x: field.margin(x).mean(), (rate,), (rate,))
    return jnp.stack([mean, field.margin(rate).variance(), slope])
