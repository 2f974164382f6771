"""Figures from the distribution of the count at each site."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from jaxpoisson.arrays import PyTree, pad_rows, take
from jaxpoisson.fields.latent import LatentRepresentation
from jaxpoisson.fields.margins import Margin
from jaxpoisson.fields.margins.normal_scores import count_at
from jaxpoisson.fields.margins.ranked import sum_over_counts
from jaxpoisson.prediction.predictive.moments import LatentMoments
from jaxpoisson.prediction.predictive.places import CHUNK, chunk_indices
from jaxpoisson.runtime.chunks import chunk_length, in_chunks
from jaxpoisson.runtime.devices import Devices, share_out
from jaxpoisson.runtime.programs import program

_REACH = 4.0  # the normal score beyond which a squared tail probability no longer counts


class CountDistributions(Protocol):
    """What `Forecast` has in common with the other ways to give such distributions."""

    mean: np.ndarray
    variance: np.ndarray

    def quantiles(self, levels: Sequence[float]) -> np.ndarray: ...
    def log_tails(self, counts: Any) -> np.ndarray: ...
    def logpmf(self, counts: Any) -> np.ndarray: ...
    def ranked_probability_score(self, counts: np.ndarray) -> np.ndarray: ...


class Forecast:
    """A count distribution for each of some sites. Counts are given one a site, or one for all.

    Args:
        chunks: The Gaussian fields at the sites.
        devices: The devices that share the sites.
    """

    def __init__(self, chunks: Iterable[LatentMoments], devices: Devices = ()) -> None:
        fields = LatentMoments.joined(chunks)
        self._margin, (mean, variance) = distribution(
            fields.latent, fields.mean, fields.variance, devices
        )
        self._copied, self._devices = fields.copied, devices
        self.mean = self._unless_copied(mean, self._copied)
        self.variance = self._unless_copied(variance, 0)

    def quantiles(self, levels: Sequence[float]) -> np.ndarray:
        """For each level, the least counts at which the distribution function reaches it."""
        found = [self._each(_quantile, ndtri(level)) for level in levels]
        return self._unless_copied(np.array(found), self._copied).astype(np.int64)

    def log_tails(self, counts: Any) -> np.ndarray:
        """log P(N ≤ count) and log P(N > count), for whole counts from −1 up."""
        found = self._each(_log_tails, np.maximum(counts, 0))
        reached = counts >= np.maximum(self._copied, 0)
        certain = np.where([reached, ~reached], 0, -np.inf)
        return np.where((counts < 0) | (self._copied >= 0), certain, found)

    def logpmf(self, counts: Any) -> np.ndarray:
        """The log-probabilities of counts."""
        certain = np.where(counts == self._copied, 0, -np.inf)
        return self._unless_copied(self._each(_logpmf, counts), certain)

    def ranked_probability_score(self, counts: np.ndarray) -> np.ndarray:
        """Σₖ (P(N ≤ k) − 1{count ≤ k})²."""
        low, high = (self._each(_quantile, z) for z in (-_REACH, _REACH))
        inside = np.clip(counts, low, high)
        score = self._each(_ranked_score, low, inside, high) + np.abs(counts - inside)
        return self._unless_copied(score, np.abs(counts - self._copied))

    def _unless_copied(self, values: np.ndarray, otherwise: Any) -> np.ndarray:
        return np.where(self._copied < 0, values, otherwise)

    def _each(self, function: Callable[..., Array], *columns: Any) -> np.ndarray:
        """`function(margin, *columns)` at every site."""
        columns = tuple(np.asarray(column, float) for column in columns)
        return _by_site(function, (self._margin, *columns), self._devices)


def distribution(
    latent: LatentRepresentation, mean: np.ndarray, variance: np.ndarray, devices: Devices = ()
) -> tuple[Margin, np.ndarray]:
    """The counts' predictive distribution, given normal posteriors of the Gaussian fields.

    Also returns its means and variances, with shape (2, sites).
    """
    return _by_site(_given, (latent, list(mean), list(variance)), devices)


def _by_site(function: Callable[..., PyTree], args: PyTree, devices: Devices) -> PyTree:
    """An elementwise program's results, for leaves that are scalars or have one value a site."""
    if not devices:
        return in_chunks(function, *args, length=CHUNK)
    size, length = max(map(np.size, jax.tree.leaves(args))), chunk_length(CHUNK)
    args = jax.tree.map(lambda leaf: np.broadcast_to(leaf, size), args)
    items = (take(args, pad_rows(index, length)) for index in chunk_indices(size, length))
    parts = share_out(lambda item: function(*item), items, devices)
    return jax.tree.map(lambda *x: np.concatenate(x, axis=-1)[..., :size], *parts)


@program
def _given(
    latent: LatentRepresentation, mean: list[Array], variance: list[Array]
) -> tuple[Margin, Array]:
    margin = latent.given(jnp.stack(mean), jnp.stack(variance))
    return margin, jnp.stack([margin.mean(), margin.variance()])


@program
def _quantile(margin: Margin, z: Array) -> Array:
    return count_at(margin, z)


@program
def _log_tails(margin: Margin, counts: Array) -> Array:
    return jnp.stack(margin.log_tails(counts))


@program
def _logpmf(margin: Margin, counts: Array) -> Array:
    return margin.logpmf(counts)


@program
def _ranked_score(margin: Margin, low: Array, counts: Array, high: Array) -> Array:
    def part(side: Array, first: Array, last: Array) -> Array:
        return sum_over_counts(lambda k: jnp.exp(2 * _log_tails(margin, k)[side]), first, last, 64)

    return jax.vmap(part)(jnp.arange(2), jnp.stack([low, counts]), jnp.stack([counts, high])).sum(0)
