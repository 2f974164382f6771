"""The compiled programs that condition a chunk of new sites on their nearest observations.

New sites that have the same neighbours form a group, and those neighbours are the group's members.
`chunk_correlations` evaluates the kernel. `condition_chunk` runs expectation propagation in each
group, and then kriges each site from its group's pseudo-observations. All arrays are padded to
fixed shapes, and the loops cover only the part that is in use.
"""

from collections.abc import Callable
from functools import partial
from math import ceil
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpoisson.arrays import HostOrDevice, PyTree, on_cpu, pad_rows, take
from jaxpoisson.fields.count_map import LatentRepresentation
from jaxpoisson.gaussian.propagation import (
    COLD_START,
    Schedule,
    SiteApproximations,
    propagate_in_groups,
)
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.kernels import Kernel
from jaxpoisson.prediction.predictive.observations import LEAST_VARIANCE, Observations
from jaxpoisson.prediction.predictive.places import LatentSites
from jaxpoisson.records import record
from jaxpoisson.runtime.programs import program
from jaxpoisson.special.elementwise import gather, in_steps


@record
class Layout:
    """A layout says where each group's correlations are stored, in a stack of square matrices.

    A group is the new sites that share their nearest observations, which are its members. Matrix t
    relates the observations `rows[t]` to the observations `columns[t]`, and the first `n_matrices`
    are in use. Members i and j of group g have their correlation in the flattened stack at

        row_offsets[g, i] + column_offsets[g, j].
    """

    rows: HostOrDevice
    columns: HostOrDevice
    n_matrices: HostOrDevice | np.int32
    row_offsets: HostOrDevice
    column_offsets: HostOrDevice

    @staticmethod
    def of(members: np.ndarray, n_groups: int, n_used: int) -> "Layout":
        """Return whichever of two layouts needs fewer matrices of correlations.

        One has a matrix for each of the `n_groups` groups, or sets of neighbouring observations.
        The other cuts the correlation matrix of all `n_used` observations into tiles, which saves
        work if the groups overlap much. `members` numbers each group's observations, with shape
        (padded groups, members).
        """
        length, k = members.shape
        side, within = ceil(n_used / k), np.arange(k, dtype=np.int32)
        number = np.arange(length, dtype=np.int32)[:, None]
        if side**2 >= n_groups:
            offsets = np.broadcast_arrays((number * k + within) * k, within)
            return Layout(members, members, np.int32(n_groups), *offsets)
        rows, columns = (np.minimum(x * k + within, n_used - 1) for x in divmod(number, side))
        tile, place = divmod(members, k)
        offsets = (tile * side * k + place) * k, tile * k * k + place
        return Layout(rows, columns, np.int32(side**2), *offsets)


@record
class Chunk:
    """The input for conditioning some nearby new sites on their neighbours, in fixed shapes.

    New sites that have the same nearest observations form a group, and those observations are its
    members. Expectation propagation runs in each group, after a pilot run in the first few that
    improves the start.

    Attributes:
        observations: The observations that any of the new sites needs.
        members: Each group's row numbers in `observations`, with shape (groups, members).
        layout: Where the correlations among each group's members are stored.
        start: The first Gaussian approximations to the members' likelihoods, with shape
            (fields, groups, members).
        n_groups: Two numbers: the groups in the pilot run, which may be none, and all in use.
        schedule: The step lengths and the tolerance of the main run.
        new: How the counts at the new sites depend on the latent Gaussian fields.
        group: The number of each new site's group.
        n_places: The number of new sites that are not padding.
    """

    observations: Observations
    members: HostOrDevice
    layout: Layout
    start: SiteApproximations
    n_groups: HostOrDevice
    schedule: Schedule
    new: LatentRepresentation
    group: HostOrDevice
    n_places: HostOrDevice | np.int32


class ChunkSites(NamedTuple):
    """The coordinates of a chunk's observations and of its new sites.

    They are kept apart from the `Chunk`, so that one compiled `condition_chunk` serves every
    metric.
    """

    observed: Sites
    new: Sites

    def places(self, chunk: Chunk) -> tuple[LatentSites, LatentSites]:
        """Return the observed and the new sites, each with its map from fields to counts."""
        observed = LatentSites(self.observed, chunk.observations.latent)
        return observed, LatentSites(self.new, chunk.new)


class Correlations(NamedTuple):
    """The Gaussian fields' correlations that a chunk needs.

    Attributes:
        among: The correlations among observations, in the stack that a `Layout` describes, with
            shape (fields, matrices, members, members).
        cross: The correlations of each new site with its nearest observations (the members), with
            shape (fields, sites, 1, members).
    """

    among: HostOrDevice
    cross: HostOrDevice


def n_blocks() -> int:
    """Return the number of blocks in which compiled loops work through a chunk of new sites."""
    return 64 if on_cpu() else 8


def chunk_correlations_on_host(kernel: Kernel, chunk: Chunk, sites: ChunkSites) -> Correlations:
    """Return the correlations among a chunk's observations and with its new sites, in NumPy.

    This replaces `chunk_correlations` for sites whose correlations JAX cannot trace, as on a graph.
    """
    (old, new), layout = sites.places(chunk), chunk.layout
    rows, columns = (old.select(x[: layout.n_matrices]) for x in (layout.rows, layout.columns))
    among = rows.host_correlations(columns, kernel)
    among = among[:, pad_rows(np.arange(among.shape[1]), len(chunk.group))]
    near = old.select(chunk.members[chunk.group])
    return Correlations(among, new.select(np.s_[:, None]).host_correlations(near, kernel))


def _first_rows(
    function: Callable[[Array], PyTree], count: HostOrDevice | np.int32, length: int
) -> PyTree:
    """Return `function(rows)` for the row numbers below `count`, evaluated a block at a time.

    The results have the rows along axis 1, and are padded to `length` rows.
    """
    return in_steps(function, (jnp.arange(length),), count, length // n_blocks(), axis=1)


@program
def chunk_correlations(kernel: Kernel, chunk: Chunk, sites: ChunkSites) -> Correlations:
    """Return the Gaussian fields' correlations among a chunk's observations and with new sites."""
    (old, new), layout = sites.places(chunk), chunk.layout

    def among(matrices: Array) -> Array:
        rows, columns = old.select(layout.rows[matrices]), old.select(layout.columns[matrices])
        return rows.correlations(columns, kernel)

    def cross(places: Array) -> Array:
        near = old.select(chunk.members[chunk.group[places]])
        return new.select(places[:, None]).correlations(near, kernel)

    length = len(chunk.group)
    return Correlations(
        _first_rows(among, layout.n_matrices, length), _first_rows(cross, chunk.n_places, length)
    )


@program
def condition_chunk(chunk: Chunk, correlations: Correlations) -> PyTree:
    """Return the posterior of the Gaussian fields at each new site of a chunk, given its group.

    A group is the new sites that share their nearest observations, which are its members.
    Expectation propagation replaces the members' counts by pseudo-observations z, which are a
    field's values plus normal noise. Let L Lᵀ be their covariance matrix, and c their correlations
    with a new site. The site's kriging weights are w = (L Lᵀ)⁻¹ c.

    Returns:
        Six things, all padded.

        - The pseudo-observations z, with shape (fields, groups, members).
        - The last `Schedule.mismatch` of each group.
        - The posterior means wᵀ z, with shape (fields, sites).
        - The posterior variances 1 − |L⁻¹ c|², with the same shape.
        - The observed count that each site must equal, or −1, with shape (1, sites).
        - The weights w, with shape (fields, sites, members).
    """
    sites, whiteners, mismatch = _propagate(chunk, correlations.among)
    values = sites.value

    def extend(places: Array) -> tuple[Array, ...]:
        groups, cross = chunk.group[places], correlations.cross[:, places, 0]
        whitener = whiteners[:, groups]
        whitened = whitener @ cross[..., None]
        weights = (whitened.mT @ whitener)[..., 0, :]
        variance = jnp.maximum(1 - (whitened**2).sum(axis=(-2, -1)), LEAST_VARIANCE)
        near = take(chunk.observations, chunk.members[groups])
        copied = near.repeated_at(take(chunk.new, places), cross)
        return (weights * values[:, groups]).sum(axis=-1), variance, copied[None], weights

    return sites, mismatch, *_first_rows(extend, chunk.n_places, len(chunk.group))


def _propagate(chunk: Chunk, among: HostOrDevice) -> tuple[SiteApproximations, Array, Array]:
    """Run expectation propagation separately in each of a chunk's groups of observations.

    The results are those of `propagate_in_groups`. `among` holds the prior correlations, in the
    order of `chunk.layout`. A pilot run on the first few groups gives the main run its start.
    """
    layout, (length, k) = chunk.layout, chunk.members.shape
    flat = jnp.reshape(among, (len(among), -1))

    def prior(groups: Array) -> Array:
        offsets = layout.row_offsets[groups][:, :, None] + layout.column_offsets[groups][:, None]
        matrices = jax.vmap(gather, (0, None))(flat, offsets)
        return jnp.where(jnp.eye(k, dtype=bool)[None, None], 1, matrices)

    def match(groups: Array, *cavity: HostOrDevice) -> SiteApproximations:
        observations = take(chunk.observations, chunk.members[groups].ravel())
        found = observations.matching(*(x.reshape(len(x), -1) for x in cavity))
        return jax.tree.map(lambda x: x.reshape(len(x), -1, k), found)

    def run(stage: Array, before: tuple[SiteApproximations, Array, Array]) -> PyTree:
        start = _averaged_over_groups(before[0], chunk.members, stage * chunk.n_groups[0])
        schedule = jax.tree.map(partial(jnp.where, stage == 0), COLD_START, chunk.schedule)
        count = chunk.n_groups[stage]
        return propagate_in_groups(match, prior, start, count, schedule, length // n_blocks())

    return lax.fori_loop(
        0, 2, run, (chunk.start, jnp.zeros_like(among), jnp.zeros(length, among.dtype))
    )


def _averaged_over_groups(
    sites: SiteApproximations, members: HostOrDevice, count: Array
) -> SiteApproximations:
    """Average each observation's Gaussian likelihood approximation over the first `count` groups.

    The groups are overlapping sets of observations, and the means are of the natural parameters.
    `sites` has shape (fields, groups, members), and `members` says which observation each entry
    belongs to. An observation that is in none of those groups keeps its entries.
    """
    chosen = jnp.broadcast_to((jnp.arange(len(members)) < count)[:, None], members.shape)

    def total(values: Array) -> Array:
        return jnp.zeros(members.size).at[members].add(jnp.where(chosen, values, 0))[members]

    n_memberships = total(jnp.ones(members.shape))
    average = jax.vmap(
        lambda x: jnp.where(n_memberships > 0, total(x) / jnp.maximum(n_memberships, 1), x)
    )
    return jax.tree.map(average, sites)
