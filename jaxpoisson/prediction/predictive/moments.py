"""The posterior means and variances of the Gaussian fields at some sites."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import jax
import numpy as np

from jaxpoisson.arrays import take
from jaxpoisson.fields.count_map import LatentRepresentation
from jaxpoisson.gaussian.propagation import SiteApproximations
from jaxpoisson.prediction.predictive.places import LatentSites


@dataclass(frozen=True)
class ConditioningSets:
    """The sets of observations on which new sites are conditioned, with their pseudo-observations.

    A pseudo-observation is a latent Gaussian field's value plus normal noise, and stands for a
    count. New sites that use the same observations form a group, and share one set, whose elements
    are its members. The dense method has a single group, whose set holds every observation.

    Attributes:
        near: The row numbers of each group's observations, with shape (groups, members).
        approximations: The pseudo-observations that expectation propagation found for those, with
            shape (fields, groups, members).
        group: The number of each new site's group.
    """

    near: np.ndarray
    approximations: SiteApproximations
    group: np.ndarray

    def by_place(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the observations that each new site uses, and their noise variances.

        The first array holds row numbers, with shape (sites, members). The second holds the
        variances of the Gaussian approximations to their likelihoods, with shape
        (fields, sites, members).
        """
        return self.near[self.group], np.asarray(self.approximations.noise)[:, self.group]


@dataclass(frozen=True)
class LatentMoments:
    """The normal posterior of the Gaussian fields at each of some sites.

    Attributes:
        index: The row numbers of these sites among all that were asked for.
        latent: The way in which their counts depend on the fields.
        mean, variance: The fields' posterior moments, with shape (fields, sites).
        copied: The observed count that each site's count must equal, or −1 if there is none. A
            count is copied when there is no nugget and the site repeats an observation exactly.
        conditioning_sets: The observations on which the sites were conditioned, as the noisy
            Gaussian data that stand for them in expectation propagation. It may be None.
        weights: The kriging weight of each of those in `mean`, with shape (fields, sites, members).
            It may be None unless it was asked for.
        mismatch: How far expectation propagation was from a solution when it stopped, as
            `Schedule.mismatch` measures that.
    """

    index: np.ndarray
    latent: LatentRepresentation
    mean: np.ndarray
    variance: np.ndarray
    copied: np.ndarray
    conditioning_sets: ConditioningSets | None = None
    weights: np.ndarray | None = None
    mismatch: float = 0.0

    @staticmethod
    def joined(chunks: Iterable["LatentMoments"]) -> "LatentMoments":
        """Return the chunks as one record, sorted by `index`.

        The record has no `conditioning_sets` or `weights`.
        """
        parts = [(c.index, c.latent, c.mean, c.variance, c.copied) for c in chunks]
        whole = jax.tree.map(lambda *x: np.concatenate(x, axis=-1), *parts)
        return LatentMoments(*take(whole, np.s_[..., np.argsort(whole[0])]))


def unconditioned(places: LatentSites) -> Iterator[LatentMoments]:
    """Yield one chunk with the Gaussian fields' prior at every site: mean 0 and variance 1.

    A forecast from this chunk gives the counts' marginal distributions.
    """
    zeros = np.zeros((places.latent.n_fields, len(places.sites)))
    yield LatentMoments(np.arange(len(zeros[0])), places.latent, zeros, zeros + 1, zeros[0] - 1)
