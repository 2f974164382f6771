"""The means and variances of the Gaussian fields at some places."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import jax
import numpy as np

from jaxpoisson.arrays import take
from jaxpoisson.fields.latent import LatentRepresentation
from jaxpoisson.gaussian.propagation import SiteApproximations
from jaxpoisson.prediction.predictive.places import LatentSites


@dataclass(frozen=True)
class Readings:
    """Groups of observations, and what expectation propagation made of each."""

    near: np.ndarray  # the observations' numbers, with shape (groups, members)
    approximations: SiteApproximations  # with shape (fields, groups, members)
    group: np.ndarray  # the number of each new place's group

    def by_place(self) -> tuple[np.ndarray, np.ndarray]:
        """A row of observations for each place, and the noise of their readings."""
        return self.near[self.group], np.asarray(self.approximations.noise)[:, self.group]


@dataclass(frozen=True)
class LatentMoments:
    """The Gaussian fields at some places. Arrays have a row for each field."""

    index: np.ndarray  # of these places among all
    latent: LatentRepresentation
    mean: np.ndarray
    variance: np.ndarray
    copied: np.ndarray  # the count of an observation that this one must equal, or −1
    readings: Readings | None = None
    weights: np.ndarray | None = None  # of each place's readings in `mean`, if they were asked for

    @staticmethod
    def joined(chunks: Iterable["LatentMoments"]) -> "LatentMoments":
        """All places in their order, without the readings."""
        parts = [(c.index, c.latent, c.mean, c.variance, c.copied) for c in chunks]
        whole = jax.tree.map(lambda *x: np.concatenate(x, axis=-1), *parts)
        return LatentMoments(*take(whole, np.s_[..., np.argsort(whole[0])]))


def unconditioned(places: LatentSites) -> Iterator[LatentMoments]:
    """The fields with no observations, which give the margins."""
    zeros = np.zeros((places.latent.n_fields, len(places.sites)))
    yield LatentMoments(np.arange(len(zeros[0])), places.latent, zeros, zeros + 1, zeros[0] - 1)
