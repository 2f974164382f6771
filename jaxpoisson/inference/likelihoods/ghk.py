"""The full likelihood of a copula field, by the Geweke–Hajivassiliou–Keane simulator.

The likelihood is the probability that a Gaussian vector lies in a box. Each draw walks through the
sites, samples the next value inside its interval given those before it, and is weighted by the
probabilities of those intervals. With the uniform numbers fixed, the result is a smooth function.

Plain draws ignore the sites still to come, and their weights grow more uneven with every site. Here
they are also conditioned on Gaussian guides for those sites, which the weights allow for.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.margins.normal_scores import Interval
from jaxpoisson.gaussian.propagation import propagate
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.runtime.programs import program
from jaxpoisson.special.elementwise import Arrays
from jaxpoisson.special.normal_tails import (
    log_between,
    log_cdf,
    log_density,
    quantile_of_log,
    reflect_left,
)

_SHARES = (1.0, 0.8, 0.8, 0.8)  # of the sweeps; any guides leave the result unbiased
_BLOCK = 16  # sites whose effect on all later ones is one matrix product; it divides their number


def uniforms(seed: int, n_sites: int, draws: int) -> np.ndarray:
    """A Latin hypercube with a row a site, which removes each site's own share of the noise."""
    strata = np.broadcast_to(np.arange(draws), (n_sites, draws))
    return (np.random.default_rng(seed).permuted(strata, axis=1) + 0.5) / draws


def loglik(field: CountField, rate: Array, counts: Array, sites: Sites, uniform: Any) -> Array:
    """The simulated log-likelihood."""
    weights = _log_weights(field, rate, counts, sites, uniform)
    return jax.nn.logsumexp(weights) - np.log(len(weights))


@program
def noise(field: CountField, rate: Array, counts: Array, sites: Sites, uniform: Any) -> Array:
    """The standard error of `loglik` if the draws were independent. It cannot exceed 1."""
    weights = jax.nn.softmax(_log_weights(field, rate, counts, sites, uniform))
    return jnp.sqrt(jnp.maximum(weights @ weights - 1 / len(weights), 0))


def _log_weights(
    field: CountField, rate: Array, counts: Array, sites: Sites, uniform: Any
) -> Array:
    # Large counts have narrow intervals. Taking them first keeps the weights even.
    order = jnp.argsort(-counts, stable=True)
    latent = field.latent_representation(rate)
    interval = latent.observe(counts)
    lower, upper, correction = (jnp.broadcast_to(x, counts.shape)[order] for x in interval)
    sites = sites.select(order)
    correction = jnp.where(sites.present, correction, -log_between(lower, upper))

    prior = field.gaussian_matrix(sites)[None]
    in_interval = partial(latent.evidence, Interval(lower, upper, correction))
    guides, whitener = propagate(in_interval, prior, _SHARES)
    whitener, value, noise = whitener[0], guides.value[0], guides.noise[0]
    white, scaled = whitener @ value, whitener * noise[None]
    evidence = (log_density(white) + jnp.log(whitener.diagonal())).sum()
    factor = lax.linalg.cholesky(jnp.diag(noise) - scaled.T @ scaled, symmetrize_input=False)
    n, blocks = len(sites), len(sites) // _BLOCK

    @jax.checkpoint
    def one_block(means: Array, block: Arrays) -> tuple[Array, Array]:
        first, columns, *rows = block
        own = lax.dynamic_slice_in_dim(columns, first, _BLOCK, axis=1)
        start = lax.dynamic_slice_in_dim(means, first, _BLOCK)
        steps = jnp.eye(_BLOCK, dtype=own.dtype), own, *rows
        shocks, logs = lax.scan(_one_site, start, steps)[1]
        return means + columns.T @ shocks, logs.sum(axis=0)

    rows = factor.T, lower, upper, value, noise, uniform
    steps = jnp.arange(0, n, _BLOCK), *(x.reshape(blocks, _BLOCK, *x.shape[1:]) for x in rows)
    means = jnp.broadcast_to((value - white @ scaled)[:, None], uniform.shape)
    return evidence + correction.sum() + lax.scan(one_block, means, steps)[1].sum(axis=0)


def _one_site(means: Array, step: Arrays) -> tuple[Array, Arrays]:
    pick, column, lower, upper, guide, noise, uniform = step
    guided_mean, guided_sd = pick @ means, pick @ column
    # The site's own guide is taken out again, and its real interval put in.
    total = noise * noise / (noise - guided_sd**2)
    gap = (guide - guided_mean) * (total / noise)
    mean, sd = guide - gap, guided_sd * jnp.sqrt(total / noise)
    own = log_density(gap * lax.rsqrt(total)) - jnp.log(total) / 2

    mirrored, low, high = reflect_left((lower - mean) / sd, (upper - mean) / sd)
    top = log_cdf(high)
    share = -jnp.expm1(log_cdf(low) - top)
    z = quantile_of_log(top + jnp.log1p(-share * jnp.where(mirrored, uniform, 1 - uniform)))
    shock = (mean + sd * jnp.where(mirrored, -z, z) - guided_mean) / guided_sd
    return means + column[:, None] * shock[None], (shock, top + jnp.log(share) - own)
