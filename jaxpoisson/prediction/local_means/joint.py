"""The joint distribution of the local means at some sites, given a survey.

A Gaussian field is a shared part S plus a nugget, which is new in each sample. An error in the
parameters counts as the shift of S that would change the predicted count as much. So S has the
error

    √dispersion · (that of kriging) + (gradient of that shift) · (that of the parameters),

and its score is this over its standard deviation. S is centred so that the added variance does not
change the expectation of the local mean.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np

from jaxpoisson.fields.expectations import conditional_factors
from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.fields.latent_sites import LatentSites, shared_variance
from jaxpoisson.gaussian.propagation import LEAST_VARIANCE
from jaxpoisson.prediction.local_means.own_effects import OwnEffects, twins_of, with_own_effects
from jaxpoisson.prediction.local_means.tables import Tables
from jaxpoisson.prediction.predictive.draws import KrigingErrors
from jaxpoisson.prediction.predictive.moments import LatentMoments
from jaxpoisson.prediction.predictive.posterior import Posterior
from jaxpoisson.prediction.predictive.sensitivity import Sensitivity
from jaxpoisson.runtime.chunks import in_order
from jaxpoisson.runtime.threads import in_parallel

T = TypeVar("T")

_FLAT = 1e-9  # a factor whose relative slope is below this does not depend on its field


class _Chunk(NamedTuple):
    """The local means at a chunk of sites, and the change of their scores with each error."""

    fields: LatentMoments  # the posterior with known parameters
    own: OwnEffects
    tables: Tables
    by_kriging: np.ndarray  # (fields, sites)
    by_parameters: np.ndarray  # (fields, sites, independent errors of the parameters)
    by_effect: np.ndarray  # (tabulated functions, sites)


@dataclass(frozen=True)
class LocalMeans:
    """The joint distribution of the local means at some sites, given a survey.

    Attributes:
        posterior: The Gaussian fields given the survey.
        new: The model at the sites, whose rates allow for the mean effect of any unseen groups.
        part: "mean", "presence" or "positive", as in `fields/expectations.py`.
        sensitivity: The gradients of the predictions in the parameters.
        error_mean, root: The mean of the parameters' errors, and a matrix whose product with its
            transpose is their covariance.
        common_sd: At each site, the sd of one further error of the log rates that all sites share.
        dispersion: A factor on the variance of the kriging error.
        effect_variance: The variance of each site's log rate that is due to new groups.
        is_proportional: Whether the local mean is taken to be in proportion to the rate. If not,
            the effect of a new group acts like an error of the parameters.
    """

    posterior: Posterior
    new: FieldAtSites
    part: str
    sensitivity: Sensitivity
    error_mean: np.ndarray
    root: np.ndarray
    common_sd: np.ndarray
    dispersion: float
    effect_variance: np.ndarray
    is_proportional: bool

    def summary(self, levels: Sequence[float], thresholds: np.ndarray) -> np.ndarray:
        """Return `Tables.summary` for all the sites."""

        def of_chunk(found: _Chunk) -> tuple[np.ndarray, np.ndarray]:
            rows = found.fields.index
            return rows, found.tables.summary(levels, thresholds[:, rows])

        return in_order(self._each(of_chunk))[1]

    def draws(self, rng: np.random.Generator, size: int, effects: np.ndarray) -> np.ndarray:
        """Return joint draws with shape (size, sites), given draws of the new groups' `effects`."""
        kriging_errors = KrigingErrors.drawn(rng, self.posterior, self._latent_sites, size)
        of_parameters = rng.standard_normal((self.root.shape[1] + 1, size))
        areas, area = np.unique(self._twins, return_inverse=True)
        of_areas, draws = rng.standard_normal((len(areas), size)), np.empty((len(area), size))

        def draw(found: _Chunk) -> None:
            rows, errors = found.fields.index, kriging_errors.at(found.fields)
            if found.own.share.any():
                errors[0] = found.own.errors(errors[0], of_areas[area[rows]])
            scores = np.zeros((len(found.by_effect), len(rows), size), np.float32)
            if self.effect_variance.any():
                scores += found.by_effect[..., None] * effects.T[rows]
            for k, error in enumerate(errors):
                scores[k] += found.by_kriging[k, :, None].astype(np.float32) * error
                scores[k] += found.by_parameters[k] @ of_parameters
            draws[rows] = found.tables.at(scores)

        list(self._each(draw))
        return draws.T

    @cached_property
    def _latent_sites(self) -> LatentSites:
        return self.new.latent_sites()

    @cached_property
    def _twins(self) -> np.ndarray:
        return twins_of(self._latent_sites, self.posterior.latent_sites)

    def _each(self, function: Callable[[_Chunk], T]) -> Iterator[T]:
        """Yield `function` of each chunk of the sites, worked out on several threads."""
        chunks = map(self.sensitivity.prepared, self.posterior.at(self._latent_sites, weights=True))
        twins = self._twins
        return in_parallel(lambda x: function(self._tabulate(x, twins[x.index])), chunks)

    def _tabulate(self, chunk: LatentMoments, twins: np.ndarray) -> _Chunk:
        """Tabulate the local means of a chunk, whose sites have these `twins`."""
        rows, own, adjusted = (
            chunk.index,
            OwnEffects.of(chunk, twins),
            partial(with_own_effects, twins=twins),
        )
        whole, effect_sd = adjusted(chunk), np.sqrt(self.effect_variance[rows])
        nugget = np.maximum(1 - shared_variance(chunk.latent), LEAST_VARIANCE)
        nugget[0, own.share > 0] = LEAST_VARIANCE

        # The shifts of the shared parts that are worth as much as each error.
        found = conditional_factors(self.new.select(rows), whole.mean, whole.variance, self.part)
        slope = np.where(abs(found.by_mean) > _FLAT * found.value, found.by_mean, np.inf)
        shifts = self.sensitivity.of_factors(chunk, found, adjusted) / slope[..., None]
        by_log_rate = found.partials[0] / slope
        by_parameters = np.dstack([shifts @ self.root, by_log_rate * self.common_sd[rows]])
        by_effect = by_log_rate * (not self.is_proportional)

        variance = self.dispersion * np.maximum(whole.variance - nugget, LEAST_VARIANCE)
        sd = np.sqrt(variance + (by_parameters**2).sum(axis=-1) + (by_effect * effect_sd) ** 2)
        tables = Tables.of(whole, sd, nugget, found.value, self.part)
        tables, by_effect = tables.shifted(shifts @ self.error_mean / sd), by_effect / sd
        if self.part == "mean":  # with no nugget, a site that was counted is known
            tables = tables.known(chunk.copied)
        if self.is_proportional and effect_sd.any():
            tables = tables.times_lognormal(effect_sd)
            by_effect = np.vstack([by_effect, 1 / np.where(effect_sd > 0, effect_sd, 1)])
        by_kriging = np.sqrt(self.dispersion) / sd
        return _Chunk(chunk, own, tables, by_kriging, by_parameters / sd[..., None], by_effect)
