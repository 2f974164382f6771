"""Normal likelihoods with the mean and covariance of the counts."""

from math import log, pi

import jax
import jax.numpy as jnp
from jax import Array

from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.margins.distributions import Margin
from jaxpoisson.fields.parts import nonsingular_covariance
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.inference.likelihoods.multinormal import conditional_logpdfs, normal_logpdf
from jaxpoisson.inference.pairs.terms import PairTerm

# At each site: the margin, the standardised count, 1 / sd and the log of the variance.
_Standardised = tuple[Margin, Array, Array, Array]


def _standardise(_: CountField, margin: Margin, counts: Array) -> _Standardised:
    """Return the counts' distribution `margin`, (count − mean) / sd, 1 / sd and log variance."""
    variance = margin.variance()
    inverse_sd = jax.lax.rsqrt(variance)
    return margin, (counts - margin.mean()) * inverse_sd, inverse_sd, jnp.log(variance)


def _gaussian_pair(field: CountField, a: _Standardised, b: _Standardised, lag: Lag) -> Array:
    """Return the bivariate normal log-density of each pair's counts, with the field's moments.

    For the standardised counts z₁ and z₂, their correlation r and the variances v₁ and v₂, it is

        −[z₁² + (z₂ − r z₁)² / (1 − r²) + log(1 − r²) + log v₁ + log v₂] / 2 − log 2π.
    """
    (margin_a, z_a, inverse_a, log_var_a), (margin_b, z_b, inverse_b, log_var_b) = a, b
    correlation = field.pair_covariance(margin_a, margin_b, lag) * inverse_a * inverse_b
    unexplained = (1 - correlation) * (1 + correlation)
    square = z_a**2 + (z_b - correlation * z_a) ** 2 / unexplained
    return -(square + jnp.log(unexplained) + log_var_a + log_var_b) / 2 - log(2 * pi)


NORMAL_PAIRS = PairTerm(_standardise, _gaussian_pair)


def _moments(field: CountField, rate: Array, counts: Array, sites: Sites) -> tuple[Array, ...]:
    """Return the counts minus their means, their covariance matrix, and a mask of the real sites.

    The mask is false at the sites that only pad the arrays, whose residuals are 0.
    """
    margin = field.margin(rate)
    present = jnp.ones(len(sites), bool) if sites.present is None else sites.present
    residual = jnp.where(present, counts - margin.mean(), 0)
    return residual, nonsingular_covariance(field, margin, sites), present


def loglik(field: CountField, rate: Array, counts: Array, sites: Sites, _: object) -> Array:
    """Return the counts' multivariate normal log-density, with the field's mean and covariance."""
    return normal_logpdf(*_moments(field, rate, counts, sites))


def by_site(field: CountField, rate: Array, counts: Array, sites: Sites, _: object) -> Array:
    """Return the normal log-density of each count given the counts before it, with shape (sites,).

    The mean and covariance are the field's. The terms add up to the Gaussian log-likelihood.
    """
    return conditional_logpdfs(*_moments(field, rate, counts, sites))
