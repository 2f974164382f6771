"""The predictive distribution of the count at each site: moments, quantiles, tails and scores."""

from collections.abc import Callable, Iterable, Sequence
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from jaxpoisson.arrays import PyTree, namespace, on_cpu
from jaxpoisson.fields.count_map import LatentRepresentation
from jaxpoisson.fields.latent_sites import CHUNK, as_floats
from jaxpoisson.fields.margins import Margin
from jaxpoisson.fields.margins.normal_scores import count_at
from jaxpoisson.fields.margins.sums import sum_over_counts
from jaxpoisson.prediction.predictive.moments import LatentMoments
from jaxpoisson.records import record, static
from jaxpoisson.runtime.chunks import chunk_length, in_chunks
from jaxpoisson.runtime.devices import Devices
from jaxpoisson.runtime.programs import program
from jaxpoisson.special.elementwise import in_steps

_REACH = 4.0  # the normal score beyond which a squared tail probability no longer counts
_SUMMED = 32  # the sites whose sums over counts run together, and so wait for the longest


class CountDistributions(Protocol):
    """The interface of a predictive distribution for the count N at each of some sites.

    `mean`, `variance` and every `counts` argument have one value for each site.
    """

    mean: np.ndarray
    variance: np.ndarray

    def quantiles(self, levels: Sequence[float]) -> np.ndarray:
        """Return the least k with P(N ≤ k) ≥ level, with shape (levels, sites)."""

    def log_tails(self, counts: np.ndarray) -> np.ndarray:
        """Return log P(N ≤ count) and log P(N > count), with shape (2, sites)."""

    def logpmf(self, counts: np.ndarray) -> np.ndarray:
        """Return log P(N = count) at each site."""

    def ranked_probability_score(self, counts: np.ndarray) -> np.ndarray:
        """Return the ranked probability score Σₖ (P(N ≤ k) − 1{count ≤ k})² at each site."""


@record
class Forecast:
    """The predictive distribution of the count N at each site, from the Gaussian fields' posterior.

    The methods take `counts` with one value for each site, or one for all. They return NumPy
    arrays, unless the posterior is traced.

    Args:
        chunks: The posterior means and variances of the Gaussian fields, in chunks of any order.
        devices: The devices that share the sites.

    Attributes:
        mean, variance: The moments of each site's count.
    """

    mean: PyTree
    variance: PyTree
    _margin: Margin
    _copied: PyTree  # the observed count that each site must equal, or −1
    _devices: Devices = static()

    def __init__(self, chunks: Iterable[LatentMoments], devices: Devices = ()) -> None:
        fields = LatentMoments.joined(chunks)
        self._margin, (mean, variance) = distribution(
            fields.latent, fields.mean, fields.variance, devices
        )
        self._copied, self._devices = fields.copied, devices
        self.mean = self._unless_copied(mean, self._copied)
        self.variance = self._unless_copied(variance, 0)

    def quantiles(self, levels: Sequence[float]) -> np.ndarray:
        """Return the least k with P(N ≤ k) ≥ level, with shape (levels, sites).

        The result is −1 where the distribution is invalid, as with a NaN rate, or where the
        quantile would not fit a 32-bit integer.
        """
        return np.array([self.at_score(ndtri(level)) for level in levels], np.int64)

    def at_score(self, z: PyTree) -> PyTree:
        """Return each site's quantile at the level Φ(z), or −1 where that is invalid."""
        return self._unless_copied(self._at_each_site(_quantile, z), self._copied.astype(np.int32))

    def log_tails(self, counts: PyTree) -> PyTree:
        """Return log P(N ≤ count) and log P(N > count), with shape (2, sites).

        The counts are whole numbers from −1 up.
        """
        xp = namespace(self._copied)
        found = self._at_each_site(_log_tails, xp.maximum(counts, 0))
        counts, copied = (xp.broadcast_to(x, found.shape[1:]) for x in (counts, self._copied))
        reached = counts >= xp.maximum(copied, 0)
        certain = xp.where(xp.stack([reached, ~reached]), 0, -np.inf)
        return xp.where(((counts < 0) | (copied >= 0))[None], certain, found)

    def logpmf(self, counts: PyTree) -> PyTree:
        """Return log P(N = count) at each site."""
        xp, found = namespace(self._copied), self._at_each_site(_logpmf, counts)
        counts, copied = (xp.broadcast_to(x, found.shape) for x in (counts, self._copied))
        return self._unless_copied(found, xp.where(counts == copied, 0, -np.inf))

    def ranked_probability_score(self, counts: np.ndarray) -> np.ndarray:
        """Return the ranked probability score Σₖ (P(N ≤ k) − 1{count ≤ k})² at each site.

        Lower is better (Gneiting and Raftery 2007). P(N ≤ k) is taken as 0 or 1 beyond the
        quantiles at the levels Φ(−4) and Φ(4).
        """
        low, high = (self._at_each_site(_quantile, z) for z in (-_REACH, _REACH))
        inside = np.clip(counts, low, high)
        score = self._at_each_site(_ranked_score, low, inside, high, counted=True)
        return self._unless_copied(score + np.abs(counts - inside), np.abs(counts - self._copied))

    def _unless_copied(self, values: PyTree, otherwise: PyTree) -> PyTree:
        """Return `values`, but `otherwise` at sites whose count must equal an observed one."""
        xp = namespace(self._copied)
        is_free, otherwise = (
            xp.broadcast_to(x, values.shape) for x in (self._copied < 0, otherwise)
        )
        return xp.where(is_free, values, otherwise)

    def _at_each_site(
        self, function: Callable[..., Array], *columns: PyTree, counted: bool = False
    ) -> PyTree:
        """Return the elementwise program `function(margin, *columns)` for all sites.

        `margin` is the predictive distribution. Each column broadcasts against the sites.
        `counted` is as for `in_chunks`.
        """
        args = self._margin, *as_floats(columns)
        return in_chunks(function, *args, length=CHUNK, devices=self._devices, counted=counted)


def distribution(
    latent: LatentRepresentation, mean: np.ndarray, variance: np.ndarray, devices: Devices = ()
) -> tuple[Margin, np.ndarray]:
    """Return the counts' predictive distribution, given normal posteriors of the Gaussian fields.

    `latent` says how each count depends on the fields, whose posterior `mean` and `variance` have
    shape (fields, sites). The second result holds the counts' means and variances, with shape
    (2, sites).
    """
    args = latent, list(mean), list(variance)
    return in_chunks(_given, *args, length=CHUNK, devices=devices, counted=True)


@program
def _given(
    n_sites: Array | None, latent: LatentRepresentation, mean: list[Array], variance: list[Array]
) -> tuple[Margin, Array]:
    """Return one chunk's predictive distribution, and its means and variances as two rows.

    `latent` says how each count depends on the Gaussian fields. `mean` and `variance` hold the
    posterior moments of each field. Only the first `n_sites` are in use.
    """

    def some_sites(latent: LatentRepresentation, mean: Array, variance: Array) -> PyTree:
        margin = latent.given(mean, variance)
        margin = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, mean.shape[1:]), margin)
        return margin, jnp.stack([margin.mean(), margin.variance()])

    args = latent, jnp.stack(mean), jnp.stack(variance)
    return in_steps(some_sites, args, n_sites, _summed_together())


@program
def _quantile(margin: Margin, z: Array) -> Array:
    """Return the quantile of `margin` at the level Φ(z), or −1 where that is invalid."""
    return count_at(margin, z)


@program
def _log_tails(margin: Margin, counts: Array) -> Array:
    """Return a row of log P(N ≤ count) and a row of log P(N > count), for N from `margin`."""
    return jnp.stack(margin.log_tails(counts))


@program
def _logpmf(margin: Margin, counts: Array) -> Array:
    """Return log P(N = count) for N from `margin`, for one chunk of sites."""
    return margin.logpmf(counts)


@program
def _ranked_score(n_sites: Array, margin: Margin, low: Array, counts: Array, high: Array) -> Array:
    """Return the terms of the ranked probability score from `low` up to `high`, summed.

    For N from `margin`, that is

        Σ P(N ≤ k)² over low ≤ k < count, plus Σ P(N > k)² over count ≤ k < high.

    Only the first `n_sites` are in use. A sum of 64 terms or more may be approximated by Simpson's
    rule.
    """

    def some_sites(margin: Margin, low: Array, counts: Array, high: Array) -> Array:
        def part(side: Array, first: Array, last: Array) -> Array:
            return sum_over_counts(lambda k: jnp.exp(2 * _log_tails(margin, k)[side]), first, last)

        ends = jnp.stack([low, counts]), jnp.stack([counts, high])
        return jax.vmap(part)(jnp.arange(2), *ends).sum(axis=0)

    return in_steps(some_sites, (margin, low, counts, high), n_sites, _summed_together())


def _summed_together() -> int:
    """Return the number of sites whose sums run together. An accelerator takes a whole chunk."""
    return _SUMMED if on_cpu() else chunk_length(CHUNK)
