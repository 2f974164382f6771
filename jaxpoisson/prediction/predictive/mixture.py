"""The distribution of counts whose log rates have a further normal error."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpoisson.arrays import take
from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.prediction.predictive.forecast import CountDistributions, Forecast
from jaxpoisson.prediction.predictive.moments import LatentMoments
from jaxpoisson.prediction.predictive.places import LatentSites
from jaxpoisson.runtime.devices import Devices

_REACH = 4.5  # of the error, in its standard deviations
_LEAST_SIDE, _MOST_SIDE = 5, 60  # nodes on each side of its mean
_TERMS = 200  # of a ranked probability score


def with_uncertain_rates(
    chunks: Iterable[LatentMoments],
    model: FieldAtSites,
    variance: np.ndarray,
    devices: Devices = (),
) -> CountDistributions:
    """The counts' distributions given their Gaussian fields. `MixedForecast` has the arguments."""
    if variance.any():
        return MixedForecast(chunks, model, variance, devices)
    return Forecast(chunks, devices)


class MixedForecast:
    """The methods of a `Forecast`, averaged over evenly spaced values of the error.

    Args:
        chunks: The Gaussian fields at the sites.
        model: The sites, without the error.
        variance: That of the error at each.
        devices: The devices that share the sites.
    """

    def __init__(
        self,
        chunks: Iterable[LatentMoments],
        model: FieldAtSites,
        variance: np.ndarray,
        devices: Devices = (),
    ) -> None:
        fields, sd = LatentMoments.joined(chunks), np.sqrt(variance)
        alone = Forecast([fields], devices)
        # Neighbouring nodes must give distributions that overlap.
        width = np.sqrt(alone.variance + 0.25) / np.maximum(alone.mean * np.exp(sd), 1e-9)
        side = (sd > 0) * np.ceil(_REACH * sd / width / 1.5).clip(_LEAST_SIDE, _MOST_SIDE).astype(
            int
        )
        self._site = site = np.repeat(np.arange(len(sd)), 2 * side + 1)
        self._first = np.searchsorted(site, np.arange(len(sd)))
        z = _REACH * (np.arange(len(site)) - (self._first + side)[site]) / np.maximum(side, 1)[site]
        self._log_weights = -(z**2) / 2 - np.log(np.bincount(site, np.exp(-(z**2) / 2)))[site]

        model = model.select(site)
        latent = LatentSites.of(model.field, model.rate * np.exp(sd[site] * z), model.sites).latent
        mean, spread, copied = take((fields.mean, fields.variance, fields.copied), np.s_[..., site])
        self._parts = parts = Forecast([replace(
            fields, index=np.arange(len(site)), latent=latent, mean=mean, variance=spread,
            copied=np.where(sd[site] > 0, -1, copied),
        )], devices)  # fmt: skip
        weights = np.exp(self._log_weights)
        # A wide error has much of its moments beyond the last node. There the counts are taken to
        # grow in proportion to the rate.
        last = self._first + 2 * side
        first_tail, second_tail = (
            (np.exp((k * sd) ** 2 / 2) - np.bincount(site, weights * np.exp(k * sd[site] * z)))
            * np.exp(-k * sd * _REACH)
            for k in (1, 2)
        )
        self.mean = np.bincount(site, weights * parts.mean) + first_tail * parts.mean[last]
        self.variance = (
            np.bincount(site, weights * (parts.variance + (parts.mean - self.mean[site]) ** 2))
            + second_tail * (parts.variance + parts.mean**2)[last]
            - 2 * first_tail * self.mean * parts.mean[last]
        )

    def quantiles(self, levels: Sequence[float]) -> np.ndarray:
        """For each level, the least counts at which the distribution function reaches it."""
        found, sd = [], np.sqrt(np.nan_to_num(self.variance))
        for level in levels:  # by bisection, between Cantelli's bounds
            low = np.maximum(np.floor(self.mean - sd * np.sqrt(1 / level - 1)), 0) - 1
            high = np.ceil(self.mean + sd * np.sqrt(level / (1 - level)))
            while (high - low > 1).any():
                middle = np.where(high - low > 1, (low + high) // 2, high)
                reached = self.log_tails(np.nan_to_num(middle))[0] >= np.log(level)
                low, high = np.where(reached, low, middle), np.where(reached, middle, high)
            found.append(np.nan_to_num(high, nan=-1))
        return np.array(found, np.int64)

    def log_tails(self, counts: Any) -> np.ndarray:
        """log P(N ≤ count) and log P(N > count), for whole counts from −1 up."""
        return self._average(self._parts.log_tails(counts[self._site]))

    def logpmf(self, counts: Any) -> np.ndarray:
        """The log-probabilities of counts."""
        return self._average(self._parts.logpmf(counts[self._site]))

    def ranked_probability_score(self, counts: np.ndarray) -> np.ndarray:
        """Σₖ (P(N ≤ k) − 1{count ≤ k})², in strides if the distribution is wide."""
        low, high = self.quantiles([0.002, 0.998])
        stride, score = np.ceil((high + 1 - low) / _TERMS), np.zeros(len(counts))
        for term in range(int(np.ceil((high + 1 - low) / stride).max())):
            first = np.minimum(low + term * stride, high + 1)
            size = np.minimum(first + stride, high + 1) - first
            below, above = np.exp(self.log_tails(first + size // 2))
            before = np.clip(counts - first, 0, size)
            score += before * below**2 + (size - before) * above**2
        return score + np.abs(counts - np.clip(counts, low, high + 1))

    def _average(self, logs: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduceat(logs + self._log_weights, self._first, axis=-1)
