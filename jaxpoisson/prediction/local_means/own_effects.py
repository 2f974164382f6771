"""An observed area's own effect, which is a part of its local mean in a log-Gaussian field.

The first Gaussian field is a shared part S plus a nugget ε. A new site that has the place and time
of just one observation, its twin, shares that one's ε too. Let z be the twin's pseudo-observation,
and v the variance of the noise in that. Given S,

    S + ε ~ N((1 − ρ) S + ρ z, ρ v),    with ρ = Var(ε) / (Var(ε) + v).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxpoisson.fields.latent_sites import LatentSites, shared_variance
from jaxpoisson.prediction.predictive.moments import LatentMoments


def twins_of(new: LatentSites, observed: LatentSites) -> np.ndarray:
    """Return the number of the one observation at each new site's place and time, or else −1.

    The result is all −1 if the Gaussian fields determine the counts. A nugget is then the chance of
    one sample, whereas in a log-Gaussian field it is a part of the rate.
    """
    if getattr(new.latent, "base", new.latent).determines_count:
        return np.full(len(new.sites), -1)
    both, n = observed.sites.joined(new.sites), len(observed.sites)
    keys = np.column_stack([*both.axes, *([] if both.time is None else [both.time])])
    _, first, place = np.unique(keys, return_index=True, return_inverse=True, axis=0)
    return np.where(np.bincount(place[:n], minlength=len(first)) == 1, first, -1)[place[n:]]


class OwnEffects(NamedTuple):
    """The terms of the module's formula at each site of a chunk, which are 0 with no twin."""

    share: np.ndarray  # ρ
    noise: np.ndarray  # v
    value: np.ndarray  # z

    @staticmethod
    def of(chunk: LatentMoments, twins: np.ndarray) -> "OwnEffects":
        """Return the terms for a chunk that has its kriging weights, and these `twins`."""
        if (twins < 0).all() or (kriging := chunk.kriging) is None:
            return OwnEffects(*np.zeros((3, len(twins))))
        is_twin, nugget = kriging.near == twins[:, None], 1 - shared_variance(chunk.latent)[0]
        noise, value = np.sum(is_twin * np.array([kriging.noise_sd[0] ** 2, kriging.value[0]]), -1)
        return OwnEffects(
            nugget / np.where(is_twin.any(axis=1), nugget + noise, np.inf), noise, value
        )

    def errors(self, of_shared: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """Return errors of S + ε from those of S and standard `normals`, all as (sites, draws)."""
        share, noise = self.share[:, None], self.noise[:, None]
        return (1 - share) * of_shared + np.sqrt(share * noise) * normals


def with_own_effects(chunk: LatentMoments, twins: np.ndarray) -> LatentMoments:
    """Return a chunk's posterior, in which each site that has a twin shares that one's nugget."""
    share, noise, value = OwnEffects.of(chunk, twins)
    if not share.any() or (kriging := chunk.kriging) is None:
        return chunk
    mean, variance, weights = map(np.array, (chunk.mean, chunk.variance, kriging.weights))
    shared = variance[0] - (1 - shared_variance(chunk.latent)[0])
    mean[0] += share * (value - mean[0])
    variance[0] = np.where(share > 0, (1 - share) ** 2 * shared + share * noise, variance[0])
    weights[0] += share[:, None] * ((kriging.near == twins[:, None]) - weights[0])
    return replace(chunk, mean=mean, variance=variance, kriging=replace(kriging, weights=weights))
