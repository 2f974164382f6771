"""The Gaussian fields behind the counts, given the observations. This is driven from the host."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpoisson.arrays import capacity, choose, pad_rows, require_whole, take
from jaxpoisson.compilation import compiled
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.links import Link
from jaxpoisson.gaussian.propagation import StandIns
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.matrices import with_diagonal
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.kernels import Kernel
from jaxpoisson.memory import require_dense
from jaxpoisson.prediction.local import neighbor_search
from jaxpoisson.records import record

CHUNK = 256  # sites predicted at once
_MOST_DENSE = 1536  # observations
_SETTLED = 1e-4  # a change in the fields' means and standard deviations
_LONG_JOB = 10_000  # sites, from which fast code repays its compilation


@record
class Places:
    """Sites, and how their counts depend on the Gaussian fields."""

    sites: Sites
    link: Link

    @staticmethod
    def of(field: CountField, rate: Any, sites: Sites) -> "Places":
        """Every leaf of the link gets one value a site, on the host."""
        n, size = len(sites), capacity(len(sites), 8 * CHUNK)
        padded = jax.tree.map(
            lambda a: pad_rows(a, size) if np.ndim(a) else np.float64(a), (field, rate)
        )
        link = compiled(_link, quickly=True, once=True)(*padded)
        return Places(sites, jax.tree.map(lambda a: np.broadcast_to(a, size)[:n], link))

    def select(self, index: Any) -> "Places":
        """The places at a NumPy-style index."""
        return Places(self.sites.select(index), take(self.link, index))

    def correlations(self, other: "Places", kernel: Kernel) -> Array:
        """For each Gaussian field, the matrix from each of these places to each of the others."""
        rows, columns = take(self.link, np.s_[:, None]), take(other.link, np.s_[None])
        values = kernel.correlation(Lag.between(self.sites, other.sites))
        return jnp.stack(rows.correlations(columns, values))


@dataclass(frozen=True)
class Chunk:
    """The Gaussian fields at `CHUNK` places, of which those after the first `size` are padding."""

    size: int
    quickly: bool
    link: Link
    mean: Any
    variance: Any
    copied: Any  # the count of an observation that this one must equal, or −1
    near: Any = None  # the observations used: one list for all places, or a row each
    weights: Any = None  # of their stand-ins in `mean`
    noise: Any = None  # of those stand-ins


def chunk_indices(size: int) -> Iterator[tuple[int, np.ndarray]]:
    """The number of real places in each chunk, and the index of all."""
    for first in range(0, size, CHUNK):
        yield min(CHUNK, size - first), np.minimum(first + np.arange(CHUNK), size - 1)


class Posterior:
    """Conditions on all observations if they are few, and else on the nearest to each site."""

    def __init__(
        self, kernel: Kernel, places: Places, counts: np.ndarray, method: str, neighbors: int
    ) -> None:
        choose("method", method, dict.fromkeys(("auto", "dense", "local")))
        require_whole("neighbors", neighbors, 1)
        self.kernel, self.places, self.counts = kernel, places, counts
        n, on_graph = len(counts), isinstance(places.sites.metric, Graph)
        if method == "local" and on_graph:
            raise ValueError("method='local' needs coordinates; on a graph use method='dense'.")
        self.neighbors = min(int(neighbors), n - 1)
        self._dense: Any = None
        if method == "dense" or (method == "auto" and (on_graph or n <= _MOST_DENSE)):
            require_dense(n, "prediction", "Use method='local'.", 16)
            size = -(-n // CHUNK) * CHUNK
            link = jax.tree.map(lambda a: pad_rows(a, size), places.link)
            known = kernel, Places(places.sites.padded(size), link), pad_rows(counts, size)
            self._dense = *known, *compiled(_condition, quickly=True)(*known)
        else:
            require_dense(16 * self.neighbors, "local prediction", "Use fewer neighbors.", 16)

    def at(self, new: Places) -> Iterator[Chunk]:
        """The fields at new places."""
        if self._dense is None:
            yield from self._local(new, skip_own=False)
            return
        for size, index in chunk_indices(len(new.sites)):
            here, quickly = new.select(index), len(new.sites) < _LONG_JOB
            extend = compiled(_extend, quickly=quickly)
            mean, variance, copied, weights, noise = extend(*self._dense, here)
            near = np.minimum(np.arange(noise.shape[-1]), len(self.counts) - 1)
            yield Chunk(size, quickly, here.link, mean, variance, copied, near, weights, noise)

    def left_out(self) -> Iterator[Chunk]:
        """The fields at each observed place, given the other observations."""
        if self._dense is None:
            yield from self._local(self.places, skip_own=True)
            return
        mean, variance = map(
            np.asarray, compiled(StandIns.left_out, quickly=True)(*self._dense[3:])
        )
        for size, index in chunk_indices(len(self.counts)):
            link, copied = take(self.places.link, index), np.full(CHUNK, -1.0)
            yield Chunk(size, True, link, mean[:, index], variance[:, index], copied)

    def _local(self, new: Places, skip_own: bool) -> Iterator[Chunk]:
        nearest = neighbor_search(self.kernel, self.places.sites, new.sites)
        quickly = len(new.sites) < _LONG_JOB / 4
        for size, index in chunk_indices(len(new.sites)):
            near = nearest(index, self.neighbors + skip_own)
            if skip_own:
                order = np.argsort(near == index[:, None], axis=1, kind="stable")
                near = np.take_along_axis(near, order[:, :-1], axis=1)
            known = self.kernel, self.places.select(near), self.counts[near]
            found = compiled(_each_alone, quickly=quickly)(*known, new.select(index[:, None]))
            mean, variance, copied, weights, noise = found
            yield Chunk(
                size, quickly, take(new.link, index), mean, variance, copied, near, weights, noise
            )


def unconditioned(places: Places) -> Iterator[Chunk]:
    """The fields with no observations, which give the margins."""
    zeros = np.zeros((places.link.n_fields, CHUNK))
    for size, index in chunk_indices(len(places.sites)):
        quickly = len(places.sites) < _LONG_JOB
        yield Chunk(size, quickly, take(places.link, index), zeros, zeros + 1, zeros[0] - 1)


def _link(field: CountField, rate: Array) -> Link:
    return field._link(rate)


def _condition(kernel: Kernel, places: Places, counts: Array) -> tuple[StandIns, Array]:
    """The stand-ins of the observations, and their whitener."""
    prior = jax.vmap(lambda matrix: with_diagonal(matrix, 1.0, places.sites))(
        places.correlations(places, kernel)
    )
    observed = places.link.observe(counts)

    def evidence(mean: Array, variance: Array) -> Array:
        return places.link.evidence(observed, mean, variance)

    def sweep(state: Any) -> Any:
        share, stand_ins, _, mean, variance, _ = state
        stand_ins = stand_ins.towards(StandIns.matching(evidence, mean, variance), share)
        whitener = stand_ins.whitener(prior)
        new_mean, new_variance = stand_ins.left_out(whitener)
        change = jnp.abs(new_mean - mean) + jnp.abs(jnp.sqrt(new_variance) - jnp.sqrt(variance))
        # All sites move at once, which can overshoot. Shrinking steps always settle.
        share = jnp.minimum(0.95 * share, 0.8)
        return share, stand_ins, whitener, new_mean, new_variance, change.max()

    zeros = jnp.zeros(prior.shape[:2], prior.dtype)
    start = 1.0, StandIns(zeros, zeros), jnp.zeros_like(prior), zeros, zeros + 1, jnp.inf
    return lax.while_loop(lambda state: state[-1] > _SETTLED, sweep, start)[1:3]


def _extend(
    kernel: Kernel, places: Places, counts: Array, stand_ins: StandIns, whitener: Array, new: Places
) -> tuple[Array, ...]:
    cross = new.correlations(places, kernel)
    if places.sites.present is not None:
        cross = jnp.where(places.sites.present[None, None], cross, 0)
    white = jnp.einsum("fmj,fkj->fmk", cross, whitener)
    mean = jnp.einsum("fmj,fj->fm", cross, stand_ins.weights(whitener))
    variance = jnp.maximum(1 - (white**2).sum(axis=2), 1e-9)

    # With no nugget, a second observation like one already made repeats its count.
    same = (cross > 1 - 1e-12).all(axis=0) & new.link.determines_count
    for a, b in zip(*map(jax.tree.leaves, (new.link, places.link)), strict=True):
        same &= jnp.isclose(a[:, None], b[None], rtol=1e-9, atol=0)
    copied = jnp.where(same, counts[None], -1).max(axis=1)
    return mean, variance, copied, white @ whitener, stand_ins.noise[:, None]


def _each_alone(kernel: Kernel, near: Places, counts: Array, new: Places) -> tuple[Array, ...]:
    metric = near.sites.metric

    def one(sites: Any, link: Link, counts: Array, new_sites: Any, new_link: Link) -> Any:
        known = kernel, Places(Sites.join(sites, metric), link), counts
        here = Places(Sites.join(new_sites, metric), new_link)
        mean, variance, copied, weights, noise = _extend(*known, *_condition(*known), here)
        return mean[:, 0], variance[:, 0], copied[0], weights[:, 0], noise[:, 0]

    args = near.sites.split()[0], near.link, counts, new.sites.split()[0], new.link
    return jax.vmap(one, out_axes=(1, 1, 0, 1, 1))(*args)
