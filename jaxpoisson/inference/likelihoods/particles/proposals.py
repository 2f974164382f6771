"""Weighted draws of the Gaussian fields at one site, given its count.

Given the earlier sites, the fields are independent normals. Each proposal draws values of them that
can give the count. The mean of its weight is the probability of that count, and the weighted draws
have the fields' distribution given it.
"""

from functools import singledispatch
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxpoisson.arrays import PyTree
from jaxpoisson.fields.count_map import CountMap
from jaxpoisson.fields.latent import ExcessZeros, Ranks
from jaxpoisson.fields.lognormal.latent import LogRates
from jaxpoisson.fields.margins import Poisson
from jaxpoisson.fields.margins.erlang import phase_weight, whole_orders
from jaxpoisson.fields.renewal.count_map import Arrivals
from jaxpoisson.fields.renewal.erlang_map import SpacedArrivals
from jaxpoisson.inference.likelihoods.particles.radial import TINY, Block, beyond, choice, on_grid
from jaxpoisson.special.normal_tails import log_cdf, quantile_of_log, reflect_left

UNIFORMS = 8  # the uniform numbers that a particle may use at a site
_CELLS, _GAMMA_CELLS = 12, 32  # of the grids for the last arrival, and for the gamma field
_SPREAD = 0.9  # about the standard deviation of the length of a normal vector
_NEWTON_STEPS = 8  # towards the mode of a log rate


class Normals(NamedTuple):
    """The distribution of one group of Gaussian fields at a site, with a draw of their noise."""

    mean: Array  # in units of `sd`, with shape (particles, fields)
    sd: Array
    noise: Array  # standard normals, with the shape of `mean`


# The fields of each group in units of their sd, and the log-weight of each particle.
Proposed = tuple[list[Array], Array]


@singledispatch
def propose(
    count_map: CountMap, observed: PyTree, groups: list[Normals], uniform: Array
) -> Proposed:
    """Draw a site's fields for all the particles, given its count in the form `observed`.

    `uniform` has `UNIFORMS` rows of numbers between 0 and 1.
    """
    raise ValueError(f"the full likelihood does not know the count map {type(count_map).__name__}.")


@propose.register
def _renewal(count_map: Arrivals, observed: Array, groups: list, uniform: Array) -> Proposed:
    """Draw any gamma field, guided by the count, and then the waiting times up to its horizon."""
    (mean, sd, noise), table = groups[0], count_map.table
    numbers = jnp.arange(mean.shape[1], dtype=jnp.int32)[None]
    masks = count_map.blocks(observed[None], numbers)
    within, passing, *gamma = (Block.of(mask, mean, noise) for mask in masks)
    limit = jnp.sqrt(2 * count_map.rate).astype(mean.dtype) / sd
    if table is None:
        return _arrivals(within, passing, limit, groups[0], uniform)

    def limit_at(length: Array) -> Array:
        return limit * jnp.sqrt(table.value((sd * length) ** 2 / 2)).astype(mean.dtype)

    (block,), first = gamma, jnp.sqrt(within.offset**2 + within.size)
    last = jnp.sqrt(first**2 + passing.offset**2 + 2)

    def log_guide(length: Array) -> Array:
        reached = limit_at(length)
        gap = reached - jnp.clip(reached, first[None], last[None])
        return block.rough_log_density(length) + jnp.log(length + TINY) - gap**2 / 2

    # The outer cells reach so far that nothing lies beyond them.
    steps = np.r_[-20, np.linspace(-4, 4, _GAMMA_CELLS - 1), 20].astype(mean.dtype)[:, None]
    edges = jnp.maximum(jnp.sqrt(block.offset**2 + block.size)[None] + steps, 0)
    length, log_density = on_grid(edges, log_guide, uniform[3:5])
    values, log_weight = block.at_length(length, mean, noise)
    (fields,), of_arrivals = _arrivals(within, passing, limit_at(length), groups[0], uniform)
    return [jnp.where(block.mask, values, fields)], of_arrivals + log_weight - log_density


def _arrivals(
    within: Block, passing: Block, limit: Array, normals: Normals, uniform: Array
) -> Proposed:
    """Draw waiting times whose block `within` is shorter than `limit`, but not with `passing`.

    The least length t that `passing` then needs is drawn first, on a grid. It fixes the length of
    `within`, as √(limit² − t²).
    """
    (mean, _, noise), has_arrivals = normals, within.size > 0
    limit = jnp.broadcast_to(limit, within.offset.shape)

    def log_guide(least: Array) -> Array:
        length = jnp.sqrt(jnp.maximum(limit[None] ** 2 - least**2, 0))
        passes = -(jnp.maximum(least - jnp.maximum(passing.offset - 0.8, 0)[None], 0) ** 2) / 2
        return within.rough_log_density(length) + jnp.log(least + TINY) + passes

    # If the waiting times are expected to fall short, both blocks are stretched alike.
    own = passing.offset**2 + 2
    stretch = jnp.maximum(limit * lax.rsqrt(own + within.offset**2 + within.size), 1)
    reach = jnp.minimum(stretch * jnp.sqrt(own) + 2.5, limit)
    shares = np.linspace(0, 1, _CELLS, dtype=mean.dtype)[:, None]
    least, log_density = on_grid(jnp.vstack([shares * reach[None], limit]), log_guide, uniform)
    length = jnp.sqrt(jnp.maximum((limit - least) * (limit + least), TINY))
    first, of_first = within.at_length(length, mean, noise)
    of_first += jnp.log((least + TINY) / length) - log_density

    length, log_density = beyond(jnp.where(has_arrivals, least, limit), passing.offset, uniform[2])
    last, of_last = passing.at_length(length, mean, noise)
    fields = jnp.where(within.mask, first, jnp.where(passing.mask, last, mean + noise))
    return [fields], jnp.where(has_arrivals, of_first, 0) + of_last - log_density


@propose.register
def _erlang(count_map: SpacedArrivals, observed: Array, groups: list, uniform: Array) -> Proposed:
    """Draw an order and a number of arrivals that can give the count, and then those arrivals."""
    mean, sd, noise = groups[0]
    orders, chances = (x.astype(mean.dtype)[:, None] for x in whole_orders(count_map.order))
    arrivals = jnp.arange(mean.shape[1] // 2, dtype=mean.dtype)[None]
    prior = chances * phase_weight(arrivals - orders * observed.astype(mean.dtype), orders)
    limits = jnp.sqrt(2 * orders * count_map.rate.astype(mean.dtype)) / sd
    waits = (mean**2 + 1).reshape(len(mean), -1, 2).sum(axis=2)
    lengths = jnp.sqrt(jnp.pad(waits.cumsum(axis=1), ((0, 0), (1, 0)))).T
    reached = ndtr((limits[..., None] - lengths[None]) / _SPREAD).at[:, 0].set(1)
    guide = jnp.maximum(-jnp.diff(reached, axis=1), 0) + 1e-4
    row, chance = choice((prior[..., None] * guide).reshape(prior.size, -1), uniform[3])

    numbers, count = jnp.arange(mean.shape[1], dtype=jnp.int32)[None], row % arrivals.size
    masks = numbers // 2 < count[:, None], numbers // 2 == count[:, None]
    within, passing = (Block.of(mask, mean, noise) for mask in masks)
    limit = limits[row // arrivals.size, 0]
    fields, log_weight = _arrivals(within, passing, limit, groups[0], uniform)
    return fields, log_weight + jnp.log(prior.ravel()[row] / chance)


@propose.register
def _copula(count_map: Ranks, observed: PyTree, groups: list, uniform: Array) -> Proposed:
    """Draw the field within the interval that gives the count, as the GHK simulator does."""
    field, log_weight = _between(groups[0], observed.lower, observed.upper, uniform[0])
    return [field], log_weight + observed.correction.astype(log_weight.dtype)


@propose.register
def _log_gaussian(count_map: LogRates, observed: Array, groups: list, uniform: Array) -> Proposed:
    """Draw the field from a logistic distribution about its mode, with Laplace's variance."""
    mean, slope = groups[0].mean[:, 0].astype(observed.dtype), count_map.sd * groups[0].sd
    log_rate = jnp.log(count_map.rate)

    def curvature(field: Array) -> Array:
        return 1 + slope**2 * jnp.exp(log_rate + slope * field)

    def improve(_: Array, field: Array) -> Array:
        score = mean - field + slope * (observed - jnp.exp(log_rate + slope * field))
        return field + score / curvature(field)

    # The search starts between the prior's mode and the count's own, and above the posterior's.
    own = jnp.log(observed + 0.5) - log_rate - slope * mean
    start = mean + slope * (observed + 0.5) * own / (1 + slope**2 * (observed + 0.5))
    mode = lax.fori_loop(0, _NEWTON_STEPS, improve, start)
    scale, u = 0.6 * lax.rsqrt(curvature(mode)), uniform[0].astype(mode.dtype)
    field = mode + scale * jnp.log(u / (1 - u))
    log_weight = Poisson(jnp.exp(log_rate + slope * field)).logpmf(observed)
    log_weight += jax.scipy.stats.norm.logpdf(field - mean) - jnp.log(u * (1 - u) / scale)
    return [field[:, None].astype(uniform.dtype)], log_weight.astype(uniform.dtype)


@propose.register
def _excess_zeros(
    count_map: ExcessZeros, observed: PyTree, groups: list, uniform: Array
) -> Proposed:
    """Draw the base's fields as if the count were its own, and then perhaps make a zero excess."""
    (is_zero, of_base), (*base, zeros) = observed, groups
    fields, log_weight = propose(count_map.base, of_base, base, uniform)
    kept, of_kept = _between(zeros, -np.inf, -count_map.probit, uniform[-1])
    dropped, of_dropped = _between(zeros, -count_map.probit, np.inf, uniform[-1])
    of_dropped = jnp.where(is_zero, of_dropped, -jnp.inf)
    log_weight = jnp.logaddexp(log_weight + of_kept, of_dropped)
    is_excess = (jnp.log(uniform[-2]) < of_dropped - log_weight)[:, None]
    fields = [jnp.where(is_excess, x.mean + x.noise, y) for x, y in zip(base, fields, strict=True)]
    return [*fields, jnp.where(is_excess, dropped, kept)], log_weight


def _between(normals: Normals, lower: PyTree, upper: PyTree, uniform: Array) -> tuple[Array, Array]:
    """Draw a single field between two limits. Return it, and the log-probability of that range."""
    dtype = jnp.result_type(lower, upper)
    mean, u = normals.mean[:, 0].astype(dtype), uniform.astype(dtype)
    mirrored, low, high = reflect_left(lower / normals.sd - mean, upper / normals.sd - mean)
    top = log_cdf(high)
    share = -jnp.expm1(log_cdf(low) - top)
    z = quantile_of_log(top + jnp.log1p(-share * u))
    field, log_weight = mean + jnp.where(mirrored, -z, z), top + jnp.log(share)
    return field[:, None].astype(uniform.dtype), log_weight.astype(uniform.dtype)
