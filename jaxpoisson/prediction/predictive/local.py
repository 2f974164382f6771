"""The Gaussian fields at new places, each given only its nearest observations.

Places with the same neighbours form a group, and expectation propagation runs once in each group.
The host finds the groups for a chunk of close places. Two programs do the rest, and their loops
cover only the part of the padded arrays that is in use.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import tee
from math import ceil
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.spatial import cKDTree

from jaxpoisson.arrays import HostOrDevice, PyTree, on_cpu, pad_rows, take
from jaxpoisson.fields.latent import LatentRepresentation
from jaxpoisson.gaussian.propagation import (
    COLD_START,
    WARM_START,
    Schedule,
    SiteApproximations,
    propagate_in_groups,
)
from jaxpoisson.gaussian.samplers.dense import not_positive_definite
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.kernels import Kernel
from jaxpoisson.kernels.ranges import in_ranges
from jaxpoisson.prediction.neighbors import neighbor_search
from jaxpoisson.prediction.predictive.moments import LatentMoments, Readings
from jaxpoisson.prediction.predictive.observations import LEAST_VARIANCE, Observations
from jaxpoisson.prediction.predictive.places import LatentSites, as_floats, chunk_indices
from jaxpoisson.records import record
from jaxpoisson.runtime.devices import Devices, replicate, share_out
from jaxpoisson.runtime.programs import program
from jaxpoisson.runtime.threads import in_parallel
from jaxpoisson.special.elementwise import gather

_ENTRIES = 32**2  # of a group's covariance matrix, beyond which a chunk has fewer places
_COVER = 3  # the mean number of pilot groups that an observation is in


class _Neighborhoods(NamedTuple):
    """The groups of a chunk of places. The fields are those of `LatentMoments` and `Readings`."""

    places: np.ndarray
    near: np.ndarray
    group: np.ndarray
    start: SiteApproximations | None = None


@record
class _Layout:
    """Where the correlations of a chunk's observations are, in a stack of square matrices.

    Matrix t relates the observations `rows[t]` to `columns[t]`. Members i and j of group g have
    their correlation at `row_offsets[g, i] + column_offsets[g, j]` in the flattened stack.
    """

    rows: HostOrDevice
    columns: HostOrDevice
    n_matrices: HostOrDevice | np.int32
    row_offsets: HostOrDevice
    column_offsets: HostOrDevice

    @staticmethod
    def of(members: np.ndarray, n_groups: int, n_used: int) -> "_Layout":
        """A matrix for each group, or the tiles of one for all observations if those are fewer."""
        length, k = members.shape
        side, within = ceil(n_used / k), np.arange(k, dtype=np.int32)
        number = np.arange(length, dtype=np.int32)[:, None]
        if side**2 >= n_groups:
            offsets = np.broadcast_arrays((number * k + within) * k, within)
            return _Layout(members, members, np.int32(n_groups), *offsets)
        rows, columns = (np.minimum(x * k + within, n_used - 1) for x in divmod(number, side))
        tile, place = divmod(members, k)
        offsets = (tile * side * k + place) * k, tile * k * k + place
        return _Layout(rows, columns, np.int32(side**2), *offsets)


@record
class _Chunk:
    """The programs' input for some close places. Every array is padded to a fixed length."""

    observations: Observations  # those that any of the places needs
    members: HostOrDevice  # of each group, as numbers among the observations
    layout: _Layout
    start: SiteApproximations  # with shape (fields, groups, members)
    n_groups: HostOrDevice  # in the pilot run, and in the main one
    schedule: Schedule  # of the main run
    new: LatentRepresentation  # the links of the new places
    group: HostOrDevice  # of each new place
    n_places: HostOrDevice | np.int32


class _ChunkSites(NamedTuple):
    """A chunk's coordinates. They are kept apart so that `_condition` suits every metric."""

    observed: Sites
    new: Sites

    def places(self, chunk: _Chunk) -> tuple[LatentSites, LatentSites]:
        """The observed and the new places."""
        observed = LatentSites(self.observed, chunk.observations.latent)
        return observed, LatentSites(self.new, chunk.new)


class _Correlations(NamedTuple):
    """The fields' correlations in a chunk."""

    among: HostOrDevice  # the stack of `_Layout`, with shape (fields, matrices, members, members)
    cross: HostOrDevice  # from each place to its group, with shape (fields, places, 1, members)


# The correlations are included if the host had to compute them.
_Item = tuple[_Chunk, _ChunkSites, _Correlations | None]


class LocalPosterior:
    """Conditions each place on the nearest `neighbors` of the observed places and counts."""

    def __init__(
        self, kernel: Kernel, places: LatentSites, counts: np.ndarray, neighbors: int
    ) -> None:
        self._kernel, self._places, self._counts = as_floats(kernel), places, counts
        self._neighbors = neighbors
        most = 16 if on_cpu() else 1024  # places in a block
        self._length = _n_blocks() * max(min(most, most * _ENTRIES // neighbors**2), 1)

    def at(self, new: LatentSites, devices: Devices, weights: bool) -> Iterator[LatentMoments]:
        """The fields at new places, a chunk at a time. The weights come at no cost."""
        return self._moments(new, self._search(new, skip_own=False), devices)

    def left_out(self, devices: Devices) -> Iterator[LatentMoments]:
        """The fields at each observed place, given the nearest other observations."""
        return self._moments(self._places, self._search(self._places, skip_own=True), devices)

    def moved(
        self,
        kernel: Kernel,
        places: LatentSites,
        new: LatentSites,
        chunks: list[LatentMoments],
        devices: Devices,
    ) -> Iterator[LatentMoments]:
        """The `chunks` of `at` under slightly different parameters, with the same neighbours."""

        def again(chunk: LatentMoments) -> _Neighborhoods:
            old = chunk.readings
            assert old is not None
            return _Neighborhoods(chunk.index, old.near, old.group, old.approximations)

        other = LocalPosterior(kernel, places, self._counts, self._neighbors)
        return other._moments(new, map(again, chunks), devices)

    def _search(self, new: LatentSites, skip_own: bool) -> Iterator[_Neighborhoods]:
        nearest = neighbor_search(self._kernel, self._places.sites, new.sites)

        def find(index: np.ndarray) -> _Neighborhoods:
            near = nearest(index, self._neighbors + skip_own)
            if skip_own:
                order = np.argsort(near == index[:, None], axis=1, kind="stable")
                near = np.take_along_axis(near, order[:, :-1], axis=1)
            return _Neighborhoods(index, *_distinct_rows(np.sort(near.astype(np.int32), axis=1)))

        # Close places share most of their neighbours, so they are taken together.
        order = cKDTree(in_ranges(self._kernel, new.sites, like=self._places.sites)).indices
        return in_parallel(find, (order[i] for i in chunk_indices(len(order), self._length)))

    def _moments(
        self, new: LatentSites, neighborhoods: Iterable[_Neighborhoods], devices: Devices
    ) -> Iterator[LatentMoments]:
        kernel, on_host = replicate(self._kernel, devices), new.need_host()

        def prepare(found: _Neighborhoods) -> _Item:
            chunk, sites = self._chunk(new, found)
            return chunk, sites, _host_correlations(self._kernel, chunk, sites) if on_host else None

        def condition(item: _Item) -> PyTree:
            chunk, sites, known = item
            return _condition(chunk, known or _correlations(kernel, chunk, sites))

        ahead, behind = tee(neighborhoods)
        results = share_out(condition, map(prepare, ahead), devices)
        for (sites, *moments), (index, near, group, _) in zip(results, behind, strict=True):
            sites = take(sites, np.s_[:, : len(near)])
            mean, variance, copied, weights = (x[:, : len(index)] for x in moments)
            if (np.isnan(variance) & np.isfinite(sites.precision).all(axis=-1)[:, group]).any():
                raise not_positive_definite(self._kernel)
            latent, readings = take(new.latent, index), Readings(near, sites, group)
            yield LatentMoments(index, latent, mean, variance, copied[0], readings, weights)

    def _chunk(self, new: LatentSites, found: _Neighborhoods) -> tuple[_Chunk, _ChunkSites]:
        length, (n_groups, k) = self._length, found.near.shape
        used, members = np.unique(found.near, return_inverse=True)
        members = pad_rows(members.reshape(n_groups, k).astype(np.int32), length)
        places = self._places.select(used)
        observations = Observations.of(places.latent, self._counts[used])
        if found.start is None:
            # Where the groups overlap much, a few of them give the others their start.
            block = length // _n_blocks()
            pilots = block * ceil(_COVER * len(used) / k / block)
            pilots *= 2 * pilots <= n_groups
            start = take(observations.readings(), np.s_[:, members])
            schedule = WARM_START if pilots else COLD_START
        else:
            start = take(found.start, np.s_[:, pad_rows(np.arange(n_groups), length)])
            pilots, schedule = 0, WARM_START
        pad = partial(pad_rows, size=length * k)
        observations, sites = jax.tree.map(pad, (observations, places.sites))
        new = new.select(pad_rows(found.places, length))
        chunk = _Chunk(
            observations,
            members,
            _Layout.of(members, n_groups, len(used)),
            start,
            np.array([pilots, n_groups], np.int32),
            jax.tree.map(np.asarray, schedule),
            new.latent,
            pad_rows(found.group, length),
            np.int32(len(found.places)),
        )
        return chunk, _ChunkSites(sites, new.sites)


def _n_blocks() -> int:
    """The number of blocks into which the programs' loops divide a chunk."""
    return 64 if on_cpu() else 8


def _distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows in a scrambled order, and the number of each row among them.

    Sorting by a hash brings equal rows together. A collision could only leave one listed twice.
    """
    factors = np.random.default_rng(0).integers(2**62, size=rows.shape[1])
    order = np.argsort(rows @ factors)
    ordered, numbers = rows[order], np.empty(len(rows), np.int32)
    is_first = np.append(True, (ordered[1:] != ordered[:-1]).any(axis=1))
    numbers[order] = np.cumsum(is_first) - 1
    return ordered[is_first], numbers


def _host_correlations(kernel: Kernel, chunk: _Chunk, sites: _ChunkSites) -> _Correlations:
    (old, new), layout = sites.places(chunk), chunk.layout
    rows, columns = (old.select(x[: layout.n_matrices]) for x in (layout.rows, layout.columns))
    among = rows.host_correlations(columns, kernel)
    among = among[:, pad_rows(np.arange(among.shape[1]), len(chunk.group))]
    near = old.select(chunk.members[chunk.group])
    return _Correlations(among, new.select(np.s_[:, None]).host_correlations(near, kernel))


def _first_rows(
    function: Callable[[Array], PyTree], count: HostOrDevice | np.int32, length: int
) -> PyTree:
    """`function(rows)` for the blocks that hold the first `count` rows, joined along axis 1.

    The results are padded with zeros to `length` rows.
    """
    block = length // _n_blocks()

    def step(k: Array, whole: PyTree) -> PyTree:
        parts = function(k * block + jnp.arange(block))
        return jax.tree.map(
            lambda a, b: lax.dynamic_update_slice_in_dim(a, b, k * block, axis=1), whole, parts
        )

    shapes = jax.eval_shape(function, jnp.arange(block))
    zeros = jax.tree.map(lambda x: jnp.zeros((x.shape[0], length, *x.shape[2:]), x.dtype), shapes)
    return lax.fori_loop(0, (count + block - 1) // block, step, zeros)


@program
def _correlations(kernel: Kernel, chunk: _Chunk, sites: _ChunkSites) -> _Correlations:
    (old, new), layout = sites.places(chunk), chunk.layout

    def among(matrices: Array) -> Array:
        rows, columns = old.select(layout.rows[matrices]), old.select(layout.columns[matrices])
        return rows.correlations(columns, kernel)

    def cross(places: Array) -> Array:
        near = old.select(chunk.members[chunk.group[places]])
        return new.select(places[:, None]).correlations(near, kernel)

    length = len(chunk.group)
    return _Correlations(
        _first_rows(among, layout.n_matrices, length), _first_rows(cross, chunk.n_places, length)
    )


@program
def _condition(chunk: _Chunk, correlations: _Correlations) -> PyTree:
    """The groups' readings, then the places' means, variances, repeated counts and weights."""
    sites, whiteners = _propagate(chunk, correlations.among)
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

    return sites, *_first_rows(extend, chunk.n_places, len(chunk.group))


def _propagate(chunk: _Chunk, among: HostOrDevice) -> tuple[SiteApproximations, Array]:
    """The readings and the whitener of every group, after a pilot run on the first few."""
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

    def run(stage: Array, before: tuple[SiteApproximations, Array]) -> PyTree:
        start = _averaged(before[0], chunk.members, stage * chunk.n_groups[0])
        schedule = jax.tree.map(partial(jnp.where, stage == 0), COLD_START, chunk.schedule)
        count = chunk.n_groups[stage]
        return propagate_in_groups(match, prior, start, count, schedule, length // _n_blocks())

    return lax.fori_loop(0, 2, run, (chunk.start, jnp.zeros_like(among)))


def _averaged(sites: SiteApproximations, members: HostOrDevice, count: Array) -> SiteApproximations:
    """Give each observation its mean reading in the first `count` groups, if it is in any."""
    chosen = jnp.broadcast_to((jnp.arange(len(members)) < count)[:, None], members.shape)

    def total(values: Array) -> Array:
        return jnp.zeros(members.size).at[members].add(jnp.where(chosen, values, 0))[members]

    times = total(jnp.ones(members.shape))
    average = jax.vmap(lambda x: jnp.where(times > 0, total(x) / jnp.maximum(times, 1), x))
    return jax.tree.map(average, sites)
