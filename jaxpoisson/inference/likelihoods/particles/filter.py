"""A particle filter that goes through the sites, and the Monte Carlo error of its likelihood.

Each particle holds the Gaussian fields at the earlier sites. At the next site those give normal
distributions by kriging, from which `proposals.py` draws the fields and a weight. The product of
the mean weights is unbiased for the likelihood. The fields are kept in single precision.

The sites are swept from one side of the survey to the other, so only a band of recent ones is
needed, and it is kept in a ring. Resampling moves no field, but only each particle's record of
which stored values are its own.
"""

from math import log
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpoisson.arrays import HostOrDevice, PyTree, Scalar, is_traced, take
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.count_map import CountMap
from jaxpoisson.fields.renewal.gamma_table import GammaTable
from jaxpoisson.gaussian.matrices.dense import inverse_cholesky
from jaxpoisson.gaussian.matrices.stacked import stacked_inverse_cholesky
from jaxpoisson.gaussian.matrices.vecchia.factor import JITTER
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.neighbors import in_gaps
from jaxpoisson.geometry.sequence import nearest_earlier
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.inference.likelihoods.particles.proposals import (
    UNIFORMS,
    Normals,
    propose,
)
from jaxpoisson.runtime.programs import program
from jaxpoisson.special.elementwise import gather

_LAG = 48  # the later sites over which a site's effect on the Monte Carlo error is followed
_NUDGE = 1e-5  # added to each kriged mean, so that a block of them always has a direction


class Sweep(NamedTuple):
    """An order of the sites, and the earlier ones on which each is conditioned."""

    order: np.ndarray
    near: np.ndarray | None  # positions in that order or −1, as (sites, neighbours); None for all

    @staticmethod
    def of(sites: Sites, neighbors: int) -> "Sweep":
        """Sweep along the longest axis of the sites. On a graph, or if traced, keep their order."""
        if is_traced(sites) or isinstance(sites.metric, Graph):
            return Sweep(np.arange(len(sites)), None)
        points = sites.points() - sites.points().mean(axis=0)
        if sites.time is not None:  # a typical gap in time counts as one between near sites
            gap = np.sqrt((points**2).sum(axis=1).mean() * len(np.unique(sites.time)) / len(sites))
            points = np.column_stack([points, in_gaps(sites) * (gap or 1)])
        order = np.lexsort(points.T[np.argsort(points.std(axis=0), kind="stable")])
        if neighbors >= len(sites) - 1:
            return Sweep(order, None)
        return Sweep(order, nearest_earlier(points[order], neighbors))

    @property
    def band(self) -> int:
        """The number of recent sites that must be kept."""
        if self.near is None:
            return len(self.order)
        back = np.arange(len(self.near))[:, None] - self.near
        return int(back.max(where=self.near >= 0, initial=0)) + 1


class Filtered(NamedTuple):
    """What one run of the filter finds."""

    loglik: Array
    std_error: Array
    effective: Array  # the effective number of particles after each site, in the sweep's order


class _State(NamedTuple):
    """The particles, between two sites."""

    stored: list[Array]  # each group's fields at recent sites, as (band · particles, fields)
    own: Array  # for each particle and place in the band, which stored values are its own
    log_weights: Array  # whose exponentials sum to 1
    ancestors: Array  # each particle's, at the last two multiples of `_LAG` sites


@program
def run_filter(
    key: Array,
    field: CountField,
    rate: Array,
    counts: Array,
    sites: Sites,
    near: Array | None,
    *,
    particles: int,
    n_fields: int,
    band: int,
) -> Filtered:
    """Estimate the log-likelihood of `counts`. All the arguments are in the order of the sweep.

    `n_fields` is the number of Gaussian fields in the first group, and `band` is at least that of
    the sweep. Sites that are not present only pad the arrays.
    """
    count_map, n = field.count_map(jnp.broadcast_to(rate, counts.shape)), len(counts)
    observed, count_map = count_map.observe(counts), count_map.for_sampler()
    krigings = [_kriging(field, nugget, sites, near) for nugget in field.gaussian_nuggets()]
    near = jnp.tri(n, k=-1, dtype=jnp.int32) * jnp.arange(n)[None] if near is None else near
    widths, every = [n_fields, 1][: len(krigings)], jnp.arange(particles, dtype=jnp.int32)

    def advance(state: _State, step: PyTree) -> tuple[_State, PyTree]:
        site, key, in_ring, krigings = step
        keys = jax.random.split(key, 2 + len(widths))
        parents, log_weights = _resampled(keys[0], state.log_weights)
        own, groups = gather(state.own, parents), []
        rows = in_ring[None] * particles + own[:, in_ring]
        for values, (weights, sd), own_key in zip(state.stored, krigings, keys[2:], strict=True):
            mean = _weighted_sum(values, rows, weights / sd) + _NUDGE
            groups.append(Normals(mean, sd, jax.random.normal(own_key, mean.shape, mean.dtype)))
        uniform = jax.random.uniform(keys[1], (UNIFORMS, particles), jnp.float32, 1e-7, 1 - 1e-7)
        fields, gains = propose(_at_site(count_map, site), take(observed, site), groups, uniform)

        log_weights += jnp.where(sites.present[site], gains, 0)
        gain, position = jax.nn.logsumexp(log_weights), site % band
        stored = [
            lax.dynamic_update_slice_in_dim(old, normals.sd * new, position * particles, 0)
            for old, normals, new in zip(state.stored, groups, fields, strict=True)
        ]
        own = lax.dynamic_update_slice_in_dim(own, every[:, None], position, 1)
        ancestors = jnp.where(
            site % _LAG == 0, jnp.stack([state.ancestors[1], every]), state.ancestors
        )
        state = _State(stored, own, log_weights - gain, ancestors[:, parents])
        chances = jnp.exp(state.log_weights)
        shares = jax.vmap(lambda x: jnp.zeros_like(chances).at[x].add(chances))(state.ancestors)
        return state, (gain, (shares**2).sum(axis=1), 1 / (chances @ chances))

    equal = jnp.full(particles, -np.log(particles), jnp.float32)
    stored = [jnp.zeros((band * particles, width), jnp.float32) for width in widths]
    start = _State(stored, jnp.zeros((particles, band), jnp.int32), equal, jnp.stack([every] * 2))
    in_ring = (jnp.maximum(near, 0) % band).astype(jnp.int32)
    steps = jnp.arange(n, dtype=jnp.int32), jax.random.split(key, n), in_ring, krigings
    gains, kinship, effective = lax.scan(advance, start, steps)[1]
    loglik = gains.astype(counts.dtype).sum(where=sites.present)
    error = _std_error(kinship, particles).astype(counts.dtype)
    is_impossible = (count_map.marginal().logpmf(counts) == -jnp.inf).any()
    loglik, error = jnp.where(is_impossible, -jnp.inf, loglik), jnp.where(is_impossible, 0, error)
    return Filtered(loglik, error, jnp.where(is_impossible, particles, effective))


def _kriging(
    field: CountField, nugget: Scalar, sites: Sites, near: Array | None
) -> tuple[Array, Array]:
    """Return each site's kriging weights on its earlier neighbours, and its remaining sd."""
    sets = jnp.arange(len(sites))
    if near is not None:
        sets = jnp.hstack([near, sets[:, None]])
    some, diagonal = sites.select(sets), jnp.eye(sets.shape[-1], dtype=bool)
    used = (sets >= 0) & some.present
    matrices = field.gaussian_correlation(Lag.between(some, some), nugget)
    matrices = jnp.where(used[..., None] & used[..., None, :], matrices, 0)
    matrices = jnp.where(jnp.broadcast_to(diagonal, matrices.shape), 1 + JITTER, matrices)
    if near is None:
        whitener = inverse_cholesky(matrices)
        rows, sd = jnp.tril(whitener, -1), 1 / whitener.diagonal()
    else:
        last = stacked_inverse_cholesky(matrices)[:, -1]
        rows, sd = last[:, :-1], 1 / last[:, -1]
    return (-rows * sd[:, None]).astype(jnp.float32), sd.astype(jnp.float32)


def _at_site(count_map: CountMap, site: Array) -> CountMap:
    """Return the count map of one site. A table of the gamma field is common to all."""

    def is_table(node: object) -> bool:
        return isinstance(node, GammaTable)

    return jax.tree.map(lambda x: x if is_table(x) else take(x, site), count_map, is_leaf=is_table)


def _weighted_sum(stored: Array, rows: Array, weights: Array) -> Array:
    """Return each particle's sum of the `rows` (particles, neighbours) of `stored`, weighted."""

    def add(total: Array, neighbor: tuple[Array, Array]) -> tuple[Array, None]:
        return total + neighbor[1] * gather(stored, neighbor[0]), None

    zeros = jnp.zeros((len(rows), stored.shape[1]), stored.dtype)
    return lax.scan(add, zeros, (rows.T, weights))[0]


def _resampled(key: Array, log_weights: Array) -> tuple[Array, Array]:
    """Return the parent of each new particle, and its log-weight.

    The particles are resampled systematically if under two thirds of them are effective.
    """
    n, chances = len(log_weights), jnp.exp(log_weights)
    below, is_uneven = jnp.cumsum(chances), chances @ chances > 1.5 / n
    ends = (below / below[-1] * n + jax.random.uniform(key, (), below.dtype)).astype(jnp.int32)
    parents = jnp.zeros(n, jnp.int32).at[ends[:-1]].add(1, mode="drop").cumsum(dtype=jnp.int32)
    parents = jnp.where(is_uneven, parents, jnp.arange(n, dtype=jnp.int32))
    return parents, jnp.where(is_uneven, -log(n), log_weights)


def _std_error(kinship: HostOrDevice, particles: int) -> Array:
    """Return the Monte Carlo error of the log-likelihood, from the particles' descent.

    `kinship` has, after each site, the chance that two particles had one ancestor at each of the
    last two multiples of `_LAG` sites. It measures the variance that has arisen since then (Chan
    and Lai 2013). The difference of the two is the share of the earlier stretch of sites, which
    counts its effect on the next one (Olsson and Douc 2019).
    """
    ends = np.append(np.arange(_LAG - 1, len(kinship) - 1, _LAG), len(kinship) - 1)
    older, younger = -jnp.log1p(-jnp.minimum(kinship[ends].T, 1 - 1 / particles))
    return jnp.sqrt(jnp.maximum((older - younger).sum() + younger[-1] - 1 / particles, 0))
