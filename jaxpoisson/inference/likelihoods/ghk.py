"""The full likelihood of a copula field, by the Geweke–Hajivassiliou–Keane (GHK) simulator.

The likelihood is the probability that a Gaussian vector lies in a box. Each draw walks through the
sites, samples the next value inside its interval given those before it, and is weighted by the
probabilities of those intervals. With the uniform numbers fixed, the result is a smooth function.

Plain draws ignore the sites still to come, and their weights grow more uneven with every site. Here
they are also conditioned on a guide for each of those sites, which the weights allow for. A guide
is a noisy Gaussian observation that stands in for the site's interval. It is the site approximation
of expectation propagation (Minka 2001).
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.margins.normal_scores import Interval
from jaxpoisson.gaussian.propagation import Solution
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

# The damping of each sweep of expectation propagation. Poor guides add noise, but no bias.
_SHARES = (1.0, 0.8, 0.8, 0.8)
_BLOCK = 16  # sites whose effect on all later ones is one matrix product; it divides their number


def uniforms(seed: int, n_sites: int, draws: int) -> np.ndarray:
    """Return a Latin hypercube of numbers between 0 and 1, with shape (n_sites, draws).

    Each row is a random permutation of the midpoints of `draws` equal strata. That removes each
    site's own share of the Monte Carlo error.
    """
    strata = np.broadcast_to(np.arange(draws), (n_sites, draws))
    return (np.random.default_rng(seed).permuted(strata, axis=1) + 0.5) / draws


def loglik(field: CountField, rate: Array, counts: Array, sites: Sites, uniform: Array) -> Array:
    """Return the GHK estimate of a Gaussian copula field's log-likelihood.

    It is the log of the mean importance weight, which estimates the probability that every latent
    Gaussian value lies in the interval that gives its count. `uniform` holds the fixed uniform
    numbers, with shape (sites, draws).
    """
    weights = _log_weights(field, rate, counts, sites, uniform)
    return jax.nn.logsumexp(weights) - np.log(len(weights))


@program
def noise(field: CountField, rate: Array, counts: Array, sites: Sites, uniform: Array) -> Array:
    """Return the Monte Carlo standard error of the GHK log-likelihood, for independent draws.

    For D importance weights w that are scaled to sum to 1, it is √(Σ w² − 1/D), and so is below 1.
    """
    weights = jax.nn.softmax(_log_weights(field, rate, counts, sites, uniform))
    return jnp.sqrt(jnp.maximum(weights @ weights - 1 / len(weights), 0))


def _log_weights(
    field: CountField, rate: Array, counts: Array, sites: Sites, uniform: Array
) -> Array:
    """Return the log importance weight of each GHK draw, with shape (draws,).

    The mean of the weights estimates the probability of the counts. Each count confines its latent
    Gaussian value to an interval. Its guide is a noisy Gaussian observation of that value, which
    expectation propagation fits to stand in for the interval.

    A weight is the joint density of all the guides, times one ratio for each site: the probability
    of its interval over the density of its guide, both given the values drawn so far and the later
    guides. `uniform` has shape (sites, draws).
    """
    # Large counts have narrow intervals. Taking them first keeps the weights even.
    order = jnp.argsort(-counts, stable=True)
    latent = field.latent_representation(rate)
    interval = latent.observe(counts)
    lower, upper, correction = (jnp.broadcast_to(x, counts.shape)[order] for x in interval)
    sites = sites.select(order)
    correction = jnp.where(sites.present, correction, -log_between(lower, upper))

    prior = field.gaussian_matrix(sites)[None]
    in_interval = partial(latent.evidence, Interval(lower, upper, correction))
    # A fixed number of sweeps keeps the likelihood smooth.
    sweep = jax.checkpoint(lambda state, share: (state.swept(in_interval, prior, share), None))
    guides, _, whitener, _ = lax.scan(sweep, Solution.start(prior), jnp.array(_SHARES))[0]
    whitener, value, noise = whitener[0], guides.value[0], guides.noise[0]
    whitened, scaled = whitener @ value, whitener * noise[None]
    evidence = (log_density(whitened) + jnp.log(whitener.diagonal())).sum()
    factor = lax.linalg.cholesky(jnp.diag(noise) - scaled.T @ scaled, symmetrize_input=False)
    n, blocks = len(sites), len(sites) // _BLOCK

    @jax.checkpoint
    def one_block(means: Array, block: Arrays) -> tuple[Array, Array]:
        first, columns, *rows = block
        own = lax.dynamic_slice_in_dim(columns, first, _BLOCK, axis=1)
        start = lax.dynamic_slice_in_dim(means, first, _BLOCK)
        steps = jnp.eye(_BLOCK, dtype=own.dtype), own, *rows
        innovations, logs = lax.scan(_one_site, start, steps)[1]
        return means + columns.T @ innovations, logs.sum(axis=0)

    rows = factor.T, lower, upper, value, noise, uniform
    steps = jnp.arange(0, n, _BLOCK), *(x.reshape(blocks, _BLOCK, *x.shape[1:]) for x in rows)
    means = jnp.broadcast_to((value - whitened @ scaled)[:, None], uniform.shape)
    return evidence + correction.sum() + lax.scan(one_block, means, steps)[1].sum(axis=0)


def _one_site(means: Array, step: Arrays) -> tuple[Array, Arrays]:
    """Draw one site's Gaussian value within its interval, in every GHK draw, as a step of a scan.

    The interval holds the values that give the site's count. A site's guide is a noisy Gaussian
    observation that stands in for its interval until its own value is drawn.

    Args:
        means: The means of a block's sites, given all guides and the values drawn so far, with
            shape (sites of the block, draws).
        step: The unit vector that picks this site from the block; its column of the Cholesky factor
            of the covariance given the guides; the two ends of its interval; its guide's value and
            variance; and its uniform number in each draw.

    Returns:
        The updated means, and a pair of arrays of shape (draws,): the standardised innovation of
        the drawn value, and the log of the site's factor in the importance weight.
    """
    unit_vector, column, lower, upper, guide, noise, uniform = step
    guided_mean, guided_sd = unit_vector @ means, unit_vector @ column
    # The site's own guide is taken out again, and its real interval put in.
    total = noise * noise / (noise - guided_sd**2)
    gap = (guide - guided_mean) * (total / noise)
    mean, sd = guide - gap, guided_sd * jnp.sqrt(total / noise)
    log_guide_density = log_density(gap * lax.rsqrt(total)) - jnp.log(total) / 2

    mirrored, low, high = reflect_left((lower - mean) / sd, (upper - mean) / sd)
    top = log_cdf(high)
    share = -jnp.expm1(log_cdf(low) - top)
    z = quantile_of_log(top + jnp.log1p(-share * jnp.where(mirrored, uniform, 1 - uniform)))
    innovation = (mean + sd * jnp.where(mirrored, -z, z) - guided_mean) / guided_sd
    log_weight = top + jnp.log(share) - log_guide_density
    return means + column[:, None] * innovation[None], (innovation, log_weight)
