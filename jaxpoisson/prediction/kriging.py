"""The best linear predictor of a count."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jaxpoisson.arrays import floats, is_traced, require_counts, require_rate, take
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.margins import Margin
from jaxpoisson.geometry.sites import Lag, Sites, as_sites
from jaxpoisson.memory import require_dense

_CHUNK = 512  # new sites predicted at once


def krige(
    field: CountField,
    rate: ArrayLike,
    counts: ArrayLike,
    coords: Any,
    new_rate: ArrayLike,
    new_coords: Any,
    *,
    new_field: CountField | None = None,
) -> tuple[Array, Array]:
    """Predict counts at new sites by the best linear predictor, with the parameters as known.

    Args:
        field: The field.
        rate, counts, coords: The rates (or one for all), counts and places of the observations.
        new_rate, new_coords: The same for the new sites.
        new_field: The field at the new sites, if it has an attribute that varies by site, such
            as `zero_probit`.

    Returns:
        The prediction and its mean squared error. Being linear, the prediction can be negative.
        A new site is a new observation, so with a nugget it differs from one at the same place.
    """
    CountField._require(field, "kriging")
    sites, new_sites = as_sites(coords), as_sites(new_coords)
    if _geometry(sites) != _geometry(new_sites):
        raise ValueError(
            f"new_coords ({_geometry(new_sites)}) must be of the same kind as coords "
            f"({_geometry(sites)})."
        )
    if not len(sites):
        raise ValueError("kriging needs at least one observation.")
    new_field = field if new_field is None else new_field
    field._check(sites)
    new_field._check(new_sites)
    require_rate("rate", rate, len(sites))
    require_rate("new_rate", new_rate, len(new_sites))
    require_counts(counts, len(sites))
    require_dense(len(sites), "kriging", "Krige from fewer sites.")

    rate, new_rate, counts = floats(rate, new_rate, counts)
    if not len(new_sites):
        return jnp.zeros(0, rate.dtype), jnp.zeros(0, rate.dtype)
    margin = field._margin(rate)
    new_margin = _unless_same(new_field._margin(new_rate), margin, len(new_sites))
    new_sites, sites = new_sites.relative_to(sites), sites.relative_to(sites)
    mean, mse = _dense(field._shared_part(), margin, counts, sites, new_margin, new_sites)
    if not is_traced(mean) and np.isnan(mean).any():
        raise ValueError(
            "the covariance matrix of the observations is singular, as it is when sites are "
            "repeated and the nugget is 0. Use a positive nugget, or merge the repeated sites."
        )
    return mean, mse


def _geometry(sites: Sites) -> str:
    times = "no times" if sites.time is None else "times"
    return f"{sites.metric.name} metric, {len(sites.axes)} axes, {times}"


def _unless_same(new: Margin, old: Margin, size: int) -> Margin:
    """Spread each scalar over the new sites unless it is known to equal the observations'."""

    def spread(a: Array, b: Array) -> Array:
        same = np.ndim(a) + np.ndim(b) == 0 and not is_traced(a, b) and float(a) == float(b)
        return a if same else jnp.broadcast_to(a, (size,))

    return jax.tree.map(spread, new, old)


@jax.jit
def _dense(
    field: CountField,
    margin: Margin,
    counts: Array,
    sites: Sites,
    new_margin: Margin,
    new_sites: Sites,
) -> tuple[Array, Array]:
    covariance = field._covariance_matrix(margin, sites)
    lower = lax.linalg.cholesky(covariance, symmetrize_input=False)
    # A pivot that is zero but for rounding would give a wild prediction in place of an error.
    pivots = lower.diagonal() ** 2 / covariance.diagonal()
    regular = pivots.min() > 100 * jnp.finfo(lower.dtype).eps
    residual = solve_triangular(lower, counts - margin.mean(), lower=True)

    def predict(index: Array) -> tuple[Array, Array]:
        here = take(new_margin, index)
        lag = Lag.between(new_sites.select(index), sites)
        cross = field._covariance(take(here, np.s_[:, None]), take(margin, np.s_[None]), lag)
        weights = solve_triangular(lower, cross.T, lower=True)
        mse = here.variance() - (weights**2).sum(axis=0)
        return here.mean() + residual @ weights, jnp.maximum(mse, 0)  # below 0 only by rounding

    size = len(new_sites)
    chunks = -(-size // _CHUNK)
    index = jnp.minimum(jnp.arange(chunks * -(-size // chunks)), size - 1).reshape(chunks, -1)
    mean, mse = (jnp.where(regular, a.ravel()[:size], jnp.nan) for a in lax.map(predict, index))
    return mean, mse
