"""Figures from the distribution of the count at each site."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from jaxpoisson.compilation import compiled
from jaxpoisson.fields.links import Link
from jaxpoisson.fields.margins import Margin
from jaxpoisson.fields.normal_scores import count_at
from jaxpoisson.fields.ranked import sum_over_counts
from jaxpoisson.prediction.posterior import CHUNK, Chunk

_REACH = 4.0  # the normal score beyond which a squared tail probability no longer counts


class Forecast:
    """A count distribution for each of some sites. Counts are given one a site, or one for all."""

    def __init__(self, chunks: Iterable[Chunk]) -> None:
        self._parts = [
            (c.size, c.quickly, margin_of(c, c.mean), np.asarray(c.copied)[: c.size])
            for c in chunks
        ]
        self._copied = np.concatenate([part[3] for part in self._parts])
        mean, variance = self._each(_moments)
        self.mean, self.variance = (
            self._unless_copied(mean, self._copied),
            self._unless_copied(variance, 0),
        )

    def quantiles(self, levels: Sequence[float]) -> np.ndarray:
        """For each level, the least counts at which the distribution function reaches it."""
        found = [self._each(_quantile, ndtri(level))[0] for level in levels]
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
        return self._unless_copied(self._each(_logpmf, counts)[0], certain)

    def ranked_probability_score(self, counts: np.ndarray) -> np.ndarray:
        """Σₖ (P(N ≤ k) − 1{count ≤ k})²."""
        low, high = (self._each(_quantile, z)[0] for z in (-_REACH, _REACH))
        inside = np.clip(counts, low, high)
        score = self._each(_ranked_score, low, inside, high)[0] + np.abs(counts - inside)
        return self._unless_copied(score, np.abs(counts - self._copied))

    def _unless_copied(self, values: np.ndarray, otherwise: Any) -> np.ndarray:
        return np.where(self._copied < 0, values, otherwise)

    def _each(self, function: Callable[..., Array], *columns: Any) -> np.ndarray:
        """The rows of `function(margin, *columns)`, chunk by chunk."""
        table = np.array([np.broadcast_to(c, self._copied.shape) for c in columns], float)
        results = []
        for k, (size, quickly, margin, _) in enumerate(self._parts):
            index = k * CHUNK + np.minimum(np.arange(CHUNK), size - 1)
            found = compiled(function, quickly=quickly)(margin, *(row[index] for row in table))
            results.append(np.atleast_2d(found)[:, :size])
        return np.concatenate(results, axis=1)


def margin_of(chunk: Chunk, mean: Any) -> Margin:
    """The distribution of the counts, if the chunk's fields had this mean."""
    return compiled(_given, quickly=chunk.quickly)(chunk.link, mean, chunk.variance)


def moments_of(chunk: Chunk, mean: Any) -> np.ndarray:
    """The mean and variance of that distribution."""
    return np.asarray(compiled(_moments, quickly=chunk.quickly)(margin_of(chunk, mean)))


def _given(link: Link, mean: Array, variance: Array) -> Margin:
    return link.given(mean, variance)


def _moments(margin: Margin) -> Array:
    return jnp.stack([margin.mean(), margin.variance()])


def _quantile(margin: Margin, z: Array) -> Array:
    return count_at(margin, z)


def _log_tails(margin: Margin, counts: Array) -> Array:
    return jnp.stack(margin.log_tails(counts))


def _logpmf(margin: Margin, counts: Array) -> Array:
    return margin.logpmf(counts)


def _ranked_score(margin: Margin, low: Array, counts: Array, high: Array) -> Array:
    def part(side: Array, first: Array, last: Array) -> Array:
        return sum_over_counts(lambda k: jnp.exp(2 * _log_tails(margin, k)[side]), first, last, 64)

    return jax.vmap(part)(jnp.arange(2), jnp.stack([low, counts]), jnp.stack([counts, high])).sum(0)
