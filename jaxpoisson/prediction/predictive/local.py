"""The posterior of the Gaussian fields at new sites, each given only its nearest observations.

New sites that have the same neighbours form a group, and those neighbours are the group's members.
Expectation propagation runs once in each group. This file finds the groups for a chunk of nearby
sites, and pads them to fixed shapes. `local_programs.py` does the numerical work on each chunk.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import tee
from math import ceil
from typing import NamedTuple

import jax
import numpy as np
from scipy.spatial import cKDTree

from jaxpoisson.arrays import PyTree, on_cpu, pad_rows, take
from jaxpoisson.gaussian.propagation import (
    COLD_START,
    WARM_START,
    SiteApproximations,
)
from jaxpoisson.gaussian.samplers.dense import not_positive_definite
from jaxpoisson.kernels import Kernel
from jaxpoisson.kernels.ranges import range_scaled_points
from jaxpoisson.prediction.neighbors import neighbor_search
from jaxpoisson.prediction.predictive.local_programs import (
    Chunk,
    ChunkSites,
    Correlations,
    Layout,
    chunk_correlations,
    chunk_correlations_on_host,
    condition_chunk,
    n_blocks,
)
from jaxpoisson.prediction.predictive.moments import ConditioningSets, LatentMoments
from jaxpoisson.prediction.predictive.observations import Observations
from jaxpoisson.prediction.predictive.places import LatentSites, as_floats, chunk_indices
from jaxpoisson.runtime.devices import Devices, replicate, share_out
from jaxpoisson.runtime.threads import in_parallel

_ENTRIES = 32**2  # the entries in a group's covariance matrix, beyond which a chunk has fewer sites
_COVER = 3  # the mean number of the pilot run's groups that an observation is a member of


class _Neighborhoods(NamedTuple):
    """A chunk of new sites, grouped by the set of observations that are nearest to them."""

    places: np.ndarray  # the row numbers of the new sites
    near: np.ndarray  # the row numbers of each group's observations, with shape (groups, members)
    group: np.ndarray  # the number of each new site's group
    start: SiteApproximations | None = None  # the groups' pseudo-observations from an earlier run


# The work for one chunk. The correlations are included if the host had to compute them.
_Item = tuple[Chunk, ChunkSites, Correlations | None]


class LocalPosterior:
    """The posterior of the Gaussian fields at any site, given the counts that are nearest to it.

    It is a normal approximation, from expectation propagation within each set of neighbours.

    Args:
        kernel: The correlation function of the Gaussian fields.
        places, counts: The observed sites with the map from the fields to a count at each, and
            their counts.
        neighbors: The number of observations on which each site is conditioned.
    """

    def __init__(
        self, kernel: Kernel, places: LatentSites, counts: np.ndarray, neighbors: int
    ) -> None:
        self._kernel, self._places, self._counts = as_floats(kernel), places, counts
        self._neighbors = neighbors
        most = 16 if on_cpu() else 1024  # the most sites in a block
        self._length = n_blocks() * max(min(most, most * _ENTRIES // neighbors**2), 1)

    def at(self, new: LatentSites, devices: Devices, weights: bool) -> Iterator[LatentMoments]:
        """Return the Gaussian fields' posterior means and variances at the sites `new`, in chunks.

        A chunk holds nearby sites, and its moments have shape (fields, sites). `devices` share the
        chunks. The kriging weights of each site's neighbours cost nothing more, so the chunks have
        them whatever `weights` is.
        """
        return self._moments(new, self._search(new, skip_own=False), devices)

    def left_out(self, devices: Devices) -> Iterator[LatentMoments]:
        """Return the Gaussian fields' posterior at each observed site, without its own count.

        Each site is conditioned on the nearest other counts. The means and variances come in
        chunks, which `devices` share.
        """
        return self._moments(self._places, self._search(self._places, skip_own=True), devices)

    def moved(
        self,
        kernel: Kernel,
        places: LatentSites,
        new: LatentSites,
        chunks: list[LatentMoments],
        devices: Devices,
    ) -> Iterator[LatentMoments]:
        """Return the Gaussian fields' posterior at `new`, in chunks, under nearby parameters.

        `kernel` and the observed sites `places` carry the changed parameters, and `chunks` is what
        `at` gave under the old ones. Each site keeps its neighbours from there, and expectation
        propagation restarts from the solution there.
        """

        def again(chunk: LatentMoments) -> _Neighborhoods:
            old = chunk.conditioning_sets
            assert old is not None
            return _Neighborhoods(chunk.index, old.near, old.group, old.approximations)

        other = LocalPosterior(kernel, places, self._counts, self._neighbors)
        return other._moments(new, map(again, chunks), devices)

    def _search(self, new: LatentSites, skip_own: bool) -> Iterator[_Neighborhoods]:
        """Find each new site's nearest observations, and return the sites in grouped chunks.

        The sites of a chunk that have the same neighbours form a group. With `skip_own`, `new` must
        be the observed sites, and none is its own neighbour.
        """
        nearest = neighbor_search(self._kernel, self._places.sites, new.sites)

        def find(index: np.ndarray) -> _Neighborhoods:
            near = nearest(index, self._neighbors + skip_own)
            if skip_own:
                order = np.argsort(near == index[:, None], axis=1, kind="stable")
                near = np.take_along_axis(near, order[:, :-1], axis=1)
            return _Neighborhoods(index, *_distinct_rows(np.sort(near.astype(np.int32), axis=1)))

        # Close sites share most of their neighbours, so they are taken together.
        order = cKDTree(
            range_scaled_points(self._kernel, new.sites, like=self._places.sites)
        ).indices
        return in_parallel(find, (order[i] for i in chunk_indices(len(order), self._length)))

    def _moments(
        self, new: LatentSites, neighborhoods: Iterable[_Neighborhoods], devices: Devices
    ) -> Iterator[LatentMoments]:
        """Yield the Gaussian fields' posterior for each chunk of `new` in `neighborhoods`.

        The chunks keep their order. A `ValueError` is raised if the covariance matrix of a set of
        neighbours is not positive definite.
        """
        kernel, on_host = replicate(self._kernel, devices), new.need_host()

        def prepare(found: _Neighborhoods) -> _Item:
            chunk, sites = self._chunk(new, found)
            return (
                chunk,
                sites,
                chunk_correlations_on_host(self._kernel, chunk, sites) if on_host else None,
            )

        def condition(item: _Item) -> PyTree:
            chunk, sites, known = item
            return condition_chunk(chunk, known or chunk_correlations(kernel, chunk, sites))

        to_prepare, to_report = tee(neighborhoods)
        results = share_out(condition, map(prepare, to_prepare), devices)
        for (sites, mismatch, *moments), found in zip(results, to_report, strict=True):
            index, near, group, _ = found
            sites = take(sites, np.s_[:, : len(near)])
            mean, variance, copied, weights = (x[:, : len(index)] for x in moments)
            if (np.isnan(variance) & np.isfinite(sites.precision).all(axis=-1)[:, group]).any():
                raise not_positive_definite(self._kernel)
            latent, sets = take(new.latent, index), ConditioningSets(near, sites, group)
            yield LatentMoments(
                index, latent, mean, variance, copied[0], sets, weights, mismatch.max()
            )

    def _chunk(self, new: LatentSites, found: _Neighborhoods) -> tuple[Chunk, ChunkSites]:
        """Return the input of `condition_chunk` for the chunk `found`, padded to fixed shapes.

        The first part holds the observations, the groups of new sites that share their neighbours,
        and the start of expectation propagation in each group. The second holds the coordinates of
        the observed and the new sites.
        """
        length, (n_groups, k) = self._length, found.near.shape
        used, members = np.unique(found.near, return_inverse=True)
        members = pad_rows(members.reshape(n_groups, k).astype(np.int32), length)
        places = self._places.select(used)
        observations = Observations.of(places.latent, self._counts[used])
        if found.start is None:
            # Where the groups overlap much, a pilot run on a few gives the others their start.
            block = length // n_blocks()
            n_pilots = block * ceil(_COVER * len(used) / k / block)
            n_pilots *= 2 * n_pilots <= n_groups
            start = take(observations.pseudo_observations(), np.s_[:, members])
            schedule = WARM_START if n_pilots else COLD_START
        else:
            start = take(found.start, np.s_[:, pad_rows(np.arange(n_groups), length)])
            n_pilots, schedule = 0, WARM_START
        pad = partial(pad_rows, size=length * k)
        observations, sites = jax.tree.map(pad, (observations, places.sites))
        new = new.select(pad_rows(found.places, length))
        chunk = Chunk(
            observations,
            members,
            Layout.of(members, n_groups, len(used)),
            start,
            np.array([n_pilots, n_groups], np.int32),
            jax.tree.map(np.asarray, schedule),
            new.latent,
            pad_rows(found.group, length),
            np.int32(len(found.places)),
        )
        return chunk, ChunkSites(sites, new.sites)


def _distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct rows of an integer matrix, and the position of each row among those.

    Sorting by a hash brings equal rows together, and a collision could only leave a row listed
    twice. The order is thus pseudo-random, so the first few rows are a fair sample of all.
    """
    factors = np.random.default_rng(0).integers(2**62, size=rows.shape[1])
    order = np.argsort(rows @ factors)
    ordered, numbers = rows[order], np.empty(len(rows), np.int32)
    is_first = np.append(True, (ordered[1:] != ordered[:-1]).any(axis=1))
    numbers[order] = np.cumsum(is_first) - 1
    return ordered[is_first], numbers
