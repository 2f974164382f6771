"""The data and the formulas of simple kriging.

Let the observed counts y have means μ and covariance matrix V = L Lᵀ. Let a new count have mean μ₀,
variance σ₀², and covariances c with y. Its best linear predictor and that predictor's mean squared
error are

    μ₀ + cᵀ V⁻¹ (y − μ) = μ₀ + (L⁻¹ c)ᵀ L⁻¹ (y − μ)     and     σ₀² − |L⁻¹ c|².
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxpoisson.arrays import take
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.margins import Margin
from jaxpoisson.fields.parts import nonsingular_covariance
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.records import record


@record
class KrigingProblem:
    """A kriging problem holds the observed counts, the sites to predict, and the model of both.

    Attributes:
        field: The field, which gives the covariance of two counts. Its attributes that vary by site
            are in the margins instead.
        margin, counts, sites: The observations' marginal distributions, values and positions.
        new_margin, new_sites: The marginal distributions and positions of the counts to predict.
    """

    field: CountField
    margin: Margin
    counts: Array
    sites: Sites
    new_margin: Margin
    new_sites: Sites

    def near(self, index: Array) -> "KrigingProblem":
        """Return the problem with only the observations at `index`, and all of the new sites."""
        observed = take(self.margin, index), self.counts[index], self.sites.select(index)
        return KrigingProblem(self.field, *observed, self.new_margin, self.new_sites)

    def covariance(self) -> Array:
        """Return the observations' covariance matrix V, with 1 in place of a variance of 0."""
        return nonsingular_covariance(self.field, self.margin, self.sites)

    def residuals(self) -> Array:
        """Return y − μ, the observed counts less their means."""
        return self.counts - self.margin.mean()

    def cross_covariance(self, index: Array) -> Array:
        """Return the covariances of the observed counts (rows) with the new ones at `index`."""
        lag = Lag.between(self.new_sites.select(index), self.sites)
        new, observed = take(self.new_margin, index), take(self.margin, np.s_[None])
        return self.field.pair_covariance(take(new, np.s_[:, None]), observed, lag).T

    def predictions(self, index: Any, adjustment: Array, explained: Array) -> tuple[Array, Array]:
        """Return the predictions and their mean squared errors at the new sites `index`.

        They are each count's mean plus `adjustment`, and its variance less `explained`. For a new
        count's covariances c with the observed counts y, which have means μ and covariance matrix
        V,

            adjustment = cᵀ V⁻¹ (y − μ)    and    explained = cᵀ V⁻¹ c.
        """
        new = take(self.new_margin, index)
        mse = jnp.maximum(new.variance() - explained, 0)  # it is below 0 only by rounding
        return new.mean() + adjustment, mse


def factorise(covariance: Array, residuals: Array) -> tuple[Array, Array]:
    """Return the lower Cholesky factor L of `covariance`, and the whitened L⁻¹ `residuals`.

    The whitened residuals are NaN if the matrix is singular.
    """
    lower = lax.linalg.cholesky(covariance, symmetrize_input=False)
    # A pivot that is zero but for rounding would give a wild prediction in place of an error.
    pivots = lower.diagonal() ** 2 / covariance.diagonal()
    is_regular = pivots.min() > 100 * jnp.finfo(lower.dtype).eps
    return lower, jnp.where(is_regular, solve_triangular(lower, residuals, lower=True), jnp.nan)


def kriging_terms(lower: Array, whitened_residuals: Array, cross: Array) -> tuple[Array, Array]:
    """Return cᵀ V⁻¹ (y − μ) and cᵀ V⁻¹ c, for each column c of the covariances `cross`.

    The first is what the observations add to a new count's mean, and the second is the part of its
    variance that they explain. `lower` and `whitened_residuals` are L and L⁻¹ (y − μ), for observed
    counts y with means μ and covariance matrix V = L Lᵀ. `cross` has shape
    (observations, new sites).
    """
    whitened = solve_triangular(lower, cross, lower=True)
    return whitened_residuals @ whitened, (whitened**2).sum(axis=0)
