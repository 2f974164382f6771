"""The predictive distribution of counts whose log rates have a further normal error.

Such an error is the random effect of a level of a grouping factor that the survey lacks.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.prediction.predictive.forecast import CountDistributions, Forecast
from jaxpoisson.prediction.predictive.moments import LatentMoments
from jaxpoisson.runtime.devices import Devices

_REACH = 4.5  # how far the quadrature nodes reach from 0, in standard deviations of the error
_LEAST_SIDE = 5  # the fewest nodes on each side of 0
_MOST_SIDE = 60  # the most nodes on each side of 0
_TERMS = 200  # the most terms that are evaluated for a ranked probability score


def with_uncertain_rates(
    chunks: Iterable[LatentMoments],
    model: FieldAtSites,
    variance: np.ndarray,
    devices: Devices = (),
) -> CountDistributions:
    """Return the counts' predictive distributions, allowing for a normal error in each log rate.

    `chunks` holds the Gaussian fields' posterior at the sites of `model`. Each site's error has
    mean 0 and the given `variance`. If that is 0 everywhere, the result is a plain `Forecast`.
    """
    if variance.any():
        return MixedForecast(chunks, model, variance, devices)
    return Forecast(chunks, devices)


class MixedForecast:
    """The predictive distribution of each site's count N, when its log rate has a normal error.

    It is a mixture of the forecasts at the rates λ exp(sd · z), for evenly spaced nodes z with
    weights in proportion to exp(−z² / 2). The Gaussian fields have the same posterior at all nodes.

    Args:
        chunks: The posterior means and variances of the Gaussian fields at the sites.
        model: The field, the sites, and their rates λ without the error.
        variance: The variance sd² of the error at each site.
        devices: The devices that share the sites.

    Attributes:
        mean, variance: The moments of each site's count.
    """

    def __init__(
        self,
        chunks: Iterable[LatentMoments],
        model: FieldAtSites,
        variance: np.ndarray,
        devices: Devices = (),
    ) -> None:
        fields, sd = LatentMoments.joined(chunks), np.sqrt(variance)
        without_error = Forecast([fields], devices)
        # Neighbouring nodes must give distributions that overlap.
        relative_sd = np.sqrt(without_error.variance + 0.25) / np.maximum(
            without_error.mean * np.exp(sd), 1e-9
        )
        needed = np.ceil(_REACH * sd / relative_sd / 1.5)
        n_each_side = (sd > 0) * needed.clip(_LEAST_SIDE, _MOST_SIDE).astype(int)
        # The nodes of all sites are in one array. `site` gives the site of each node, and `_first`
        # the first node of each site.
        self._site = site = np.repeat(np.arange(len(sd)), 2 * n_each_side + 1)
        self._first = np.searchsorted(site, np.arange(len(sd)))
        from_middle = np.arange(len(site)) - (self._first + n_each_side)[site]
        z = _REACH * from_middle / np.maximum(n_each_side, 1)[site]
        self._log_weights = -(z**2) / 2 - np.log(np.bincount(site, np.exp(-(z**2) / 2)))[site]

        model = model.select(site)
        latent = replace(model, rate=model.rate * np.exp(sd[site] * z)).latent_sites().latent
        copied = np.where(sd[site] > 0, -1, fields.copied[site])
        moments = fields.mean[:, site], fields.variance[:, site], copied
        at_nodes = LatentMoments(np.arange(len(site)), latent, *moments)
        self._parts = parts = Forecast([at_nodes], devices)
        weights = np.exp(self._log_weights)
        # A wide error has much of its moments beyond the last node. There the counts are taken to
        # grow in proportion to the rate. For k = 1 and 2, a tail is the part of E exp(k · error)
        # that the nodes miss, divided by the value of exp(k · error) at the last node.
        last = self._first + 2 * n_each_side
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
        """Return the least k with P(N ≤ k) ≥ level, with shape (levels, sites).

        The result is −1 where the distribution is invalid, as with a NaN rate.
        """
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

    def log_tails(self, counts: np.ndarray) -> np.ndarray:
        """Return log P(N ≤ count) and log P(N > count), with shape (2, sites).

        `counts` has one whole number from −1 up for each site.
        """
        return self._average(self._parts.log_tails(counts[self._site]))

    def logpmf(self, counts: np.ndarray) -> np.ndarray:
        """Return log P(N = count), for one count at each site."""
        return self._average(self._parts.logpmf(counts[self._site]))

    def ranked_probability_score(self, counts: np.ndarray) -> np.ndarray:
        """Return the ranked probability score Σₖ (P(N ≤ k) − 1{count ≤ k})² at each site.

        P(N ≤ k) is taken as 0 or 1 outside the central 99.6% of the distribution. If that range
        holds over 200 counts, one evaluation stands for a run of consecutive k.
        """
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
        """Return the mixture's log-probabilities at each site, from those at each of its nodes.

        Each is log Σ w exp(`logs`) over the site's quadrature nodes, which have the weights w. The
        nodes are along the last axis of `logs`, and the sites along that of the result.
        """
        total = np.logaddexp.reduceat(logs + self._log_weights, self._first, axis=-1)
        return np.minimum(total, 0)  # the weights add up to 1 only within rounding
