"""The Gaussian fields behind the counts, given the observations.

The host does the linear algebra. The compiled steps are all elementwise, so they suit any survey.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, count
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial import cKDTree

from jaxpoisson.arrays import choose, require_whole, take
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.fields.latent import LatentRepresentation
from jaxpoisson.fields.parts import without_kernel
from jaxpoisson.gaussian.propagation import SiteApproximations, propagate
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.search import label_rows
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.kernels import Kernel
from jaxpoisson.kernels.evaluation import correlations
from jaxpoisson.kernels.ranges import in_ranges
from jaxpoisson.memory import require_dense
from jaxpoisson.prediction.neighbors import neighbor_search
from jaxpoisson.records import record
from jaxpoisson.runtime.chunks import in_chunks
from jaxpoisson.runtime.programs import program
from jaxpoisson.runtime.threads import SMALL_MATRIX, in_parallel, serial_blas

CHUNK = 256  # sites predicted at once
_LOCAL_CHUNK = 1024  # the same for a large map, each site from its neighbours
_ELEMENTS = 2048  # in a call of a step that has no loop
_MOST_DENSE = 1536  # observations


@record
class LatentSites:
    """Sites, and how their counts depend on the Gaussian fields."""

    sites: Sites
    latent: LatentRepresentation

    @staticmethod
    def of(field: CountField, rate: Any, sites: Sites) -> "LatentSites":
        """Every leaf of the link gets one value a site, on the host."""
        latent = latent_of(field, rate)
        return LatentSites(sites, jax.tree.map(lambda a: np.broadcast_to(a, len(sites)), latent))

    def select(self, index: Any) -> "LatentSites":
        """The places at a NumPy-style index."""
        return LatentSites(self.sites.select(index), take(self.latent, index))

    def joined(self, other: "LatentSites") -> "LatentSites":
        """These places, followed by the others."""
        latent = jax.tree.map(lambda *x: np.concatenate(x), self.latent, other.latent)
        return LatentSites(self.sites.joined(other.sites), latent)

    def correlations(self, other: "LatentSites", kernel: Kernel) -> np.ndarray:
        """For each Gaussian field, the matrix from each of these places to each of the others."""
        rows, columns = take(self.latent, np.s_[..., None]), take(other.latent, np.s_[..., None, :])
        values = correlations(kernel, Lag.between(self.sites, other.sites))
        return np.stack(rows.correlations(columns, values))


@dataclass(frozen=True)
class Readings:
    """Groups of observations, and what expectation propagation made of each."""

    near: np.ndarray  # a row for each group
    approximations: SiteApproximations
    group: np.ndarray  # that of each new place

    def by_place(self) -> tuple[np.ndarray, np.ndarray]:
        """A row of observations for each place, and the noise of their readings."""
        return self.near[self.group], self.approximations.noise[:, self.group]


@dataclass(frozen=True)
class LatentMoments:
    """The Gaussian fields at some places. Arrays have a row for each field."""

    index: np.ndarray  # of these places among all
    latent: LatentRepresentation
    mean: np.ndarray
    variance: np.ndarray
    copied: np.ndarray  # the count of an observation that this one must equal, or −1
    readings: Any = None
    weights: Any = None  # of each place's readings in `mean`

    @staticmethod
    def joined(chunks: Iterable["LatentMoments"]) -> "LatentMoments":
        """All places in their order, without the readings."""
        parts = [(c.index, c.latent, c.mean, c.variance, c.copied) for c in chunks]
        whole = jax.tree.map(lambda *x: np.concatenate(x, axis=-1), *parts)
        return LatentMoments(*take(whole, np.s_[..., np.argsort(whole[0])]))


def latent_of(field: CountField, rate: Any) -> LatentRepresentation:
    """The link, with leaves of the rate's shape."""
    given = jax.tree.map(lambda a: np.asarray(a, float), (without_kernel(field), rate))
    return in_chunks(_latent, *given, length=_ELEMENTS)


def chunk_indices(size: int, length: int = CHUNK) -> list[np.ndarray]:
    """The places of each chunk."""
    return [np.arange(first, min(first + length, size)) for first in range(0, size, length)]


class Posterior:
    """Conditions on all observations if they are few, and else on the nearest to each site."""

    def __init__(
        self, kernel: Kernel, places: LatentSites, counts: np.ndarray, method: str, neighbors: int,
        start: SiteApproximations | None = None,
    ) -> None:  # fmt: skip
        choose("method", method, dict.fromkeys(("auto", "dense", "local")))
        require_whole("neighbors", neighbors, 1)
        self.kernel, self.places, self.counts = kernel, places, counts
        n, on_graph = len(counts), isinstance(places.sites.metric, Graph)
        if method == "local" and on_graph:
            raise ValueError("method='local' needs coordinates; on a graph use method='dense'.")
        self.neighbors = min(int(neighbors), n - 1)
        self._dense = None
        if method == "dense" or (method == "auto" and (on_graph or n <= _MOST_DENSE)):
            require_dense(n, "prediction", "Use method='local'.", 16)
            with serial_blas(n <= SMALL_MATRIX):
                self._dense = _Groups(self, np.arange(n)[None], start)
        else:
            require_dense(32 * self.neighbors, "local prediction", "Use fewer neighbors.", 16)

    def at(self, new: LatentSites) -> Iterator[LatentMoments]:
        """The fields at new places, a chunk at a time and in any order."""
        if (dense := self._dense) is None:
            return self._local(new, skip_own=False)
        chunks = chunk_indices(len(new.sites))
        return in_parallel(serial_blas()(lambda index: dense.extend(new, index)), chunks)

    def left_out(self) -> Iterator[LatentMoments]:
        """The fields at each observed place, given the other observations."""
        if self._dense is None:
            return self._local(self.places, skip_own=True)
        mean, variance = self._dense.approximations.cavity(self._dense.whitener)
        index, copied = np.arange(len(self.counts)), np.full(len(self.counts), -1.0)
        return iter([LatentMoments(index, self.places.latent, mean[:, 0], variance[:, 0], copied)])

    def moved(self, model: FieldAtSites) -> "Posterior":
        """The same under slightly different parameters."""
        places, dense = LatentSites.of(model.field, model.rate, model.sites), self._dense
        method, start = ("local", None) if dense is None else ("dense", dense.approximations)
        return Posterior(model.field.kernel, places, self.counts, method, self.neighbors, start)

    def like(self, chunks: list[LatentMoments], new: LatentSites) -> Iterator[LatentMoments]:
        """`at`, with the neighbours of `chunks` from the posterior that this one was moved from."""

        def again(chunk: LatentMoments) -> LatentMoments:
            old = chunk.readings
            groups = self._dense or _Groups(self, old.near, old.approximations)
            return groups.extend(new, chunk.index, old.group)

        return in_parallel(serial_blas()(again), chunks)

    def _local(self, new: LatentSites, skip_own: bool) -> Iterator[LatentMoments]:
        nearest = neighbor_search(self.kernel, self.places.sites, new.sites)

        def each_alone(index: np.ndarray) -> LatentMoments:
            near = nearest(index, self.neighbors + skip_own)
            if skip_own:
                order = np.argsort(near == index[:, None], axis=1, kind="stable")
                near = np.take_along_axis(near, order[:, :-1], axis=1)
            near = np.sort(near, axis=1)
            _, first, group = np.unique(label_rows(near), return_index=True, return_inverse=True)
            return _Groups(self, near[first]).extend(new, index, group)

        # Close places share most of their neighbours, so they are taken together.
        order = cKDTree(in_ranges(self.kernel, new.sites, like=self.places.sites)).indices
        length = _LOCAL_CHUNK if len(order) > 8 * _LOCAL_CHUNK else CHUNK
        chunks = (order[index] for index in chunk_indices(len(order), length))
        return in_parallel(serial_blas()(each_alone), chunks)


def unconditioned(places: LatentSites) -> Iterator[LatentMoments]:
    """The fields with no observations, which give the margins."""
    zeros = np.zeros((places.latent.n_fields, len(places.sites)))
    yield LatentMoments(np.arange(len(zeros[0])), places.latent, zeros, zeros + 1, zeros[0] - 1)


class _Groups:
    """Groups of observations, a row of `near` each, that are conditioned on separately.

    Arrays have the axes (Gaussian field, group, ...).
    """

    def __init__(
        self, posterior: Posterior, near: np.ndarray, start: SiteApproximations | None = None
    ) -> None:
        self._posterior, self._near = posterior, near
        used, place = np.unique(near, return_inverse=True)
        union, place = posterior.places.select(used), place.reshape(near.shape)
        observed = in_chunks(_observe, union.latent, posterior.counts[used] * 1.0, length=CHUNK)

        def match(rows: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> SiteApproximations:
            given = *take((union.latent, observed), rows), list(mean), list(variance)
            return in_chunks(_matching, *given, length=_ELEMENTS)

        def solve(rows: np.ndarray, prior: np.ndarray, start: Any) -> tuple[Any, np.ndarray]:
            # Sites that all move at once can overshoot. Shrinking steps always settle.
            shares = chain([1.0] * (1 if start is None else 4), (0.8 * 0.95**k for k in count()))
            return propagate(lambda groups, *x: match(rows[groups], *x), prior, shares, start)

        if 2 * len(used) ** 2 > near.size * near.shape[1]:
            prior = _prior(posterior.places.select(near), posterior.kernel)
        else:  # the groups overlap much
            whole = _prior(union, posterior.kernel)
            prior = whole[:, place[:, :, None], place[:, None]]
            if start is None and len(used) <= len(near):
                together = solve(np.arange(len(used))[None], whole[:, None], None)[0]
                start = take(together, np.s_[:, 0, place])
        self.approximations, self.whitener = solve(place, prior, start)
        self._weights = self.approximations.weights(self.whitener)

    def extend(
        self, places: LatentSites, index: np.ndarray, group: np.ndarray | None = None
    ) -> LatentMoments:
        """The fields at the numbered new places, each given its own group."""
        group = np.zeros(len(index), int) if group is None else group
        # The places of a single group make one product of matrices.
        rows, own = (index[None], np.s_[:]) if len(self._near) == 1 else (index[:, None], group)
        new, old = places.select(rows), self._posterior.places.select(self._near[own])
        cross, whitener = new.correlations(old, self._posterior.kernel), self.whitener[:, own]
        white = cross @ whitener.mT
        mean = (cross @ self._weights[:, own, :, None])[..., 0]
        variance = np.maximum(1 - (white**2).sum(axis=-1), 1e-9)

        # With no nugget, a second observation like one already made repeats its count.
        same = (cross > 1 - 1e-12).all(axis=0) & new.latent.determines_count
        for a, b in zip(*map(jax.tree.leaves, (new.latent, old.latent)), strict=True):
            if same.any():
                same &= np.isclose(a[..., None], b[:, None], rtol=1e-9, atol=0)
        counts = self._posterior.counts[self._near[own]]
        copied = np.where(same, counts[:, None], -1).max(axis=-1).ravel()

        mean, variance = (x.reshape(len(x), len(index)) for x in (mean, variance))
        weights = (white @ whitener).reshape(*mean.shape, -1)
        latent, readings = (
            take(places.latent, index),
            Readings(self._near, self.approximations, group),
        )
        return LatentMoments(index, latent, mean, variance, copied, readings, weights)


def _prior(places: LatentSites, kernel: Kernel) -> np.ndarray:
    matrices = places.correlations(places, kernel)
    np.einsum("...ii->...i", matrices)[...] = 1
    return matrices


@program
def _latent(field: CountField, rate: Array) -> LatentRepresentation:
    return jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf, rate.shape), field.latent_representation(rate)
    )


@program
def _observe(latent: LatentRepresentation, counts: Array) -> Any:
    return latent.observe(counts)


@program
def _matching(
    latent: LatentRepresentation, observed: Any, mean: list[Array], variance: list[Array]
) -> SiteApproximations:
    evidence = partial(latent.evidence, observed)
    return SiteApproximations.matching(evidence, jnp.stack(mean), jnp.stack(variance))
