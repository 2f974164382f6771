"""The error that estimating the coefficients adds to the prediction of a count.

A coefficient that is too high raises the rate at a new site. It also makes the counts nearby look
low, which lowers the predicted field there, so the two effects cancel in part, as in universal
kriging. With x the row of the design, the net change of the new site's log rate is gᵀ δ for a
change δ of the coefficients, where

    g = x − Σⱼ wⱼ (cⱼ / c) xⱼ.

The wⱼ are the kriging weights of the observations in the Gaussian field. At each site, c is the
change of that field that is worth as much to the mean count as a unit change of the log rate. The
error is then a normal one in the log rate, with the variance gᵀ Cov(β̂) g. docs/methods.md has
more, under "The error of the estimates in a map".
"""

from dataclasses import replace

import numpy as np

from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.fields.parts import at_sites, margin_moments
from jaxpoisson.gaussian.matrices.vecchia.factor import sparse_rows
from jaxpoisson.prediction.predictive.forecast import distribution
from jaxpoisson.prediction.predictive.moments import LatentMoments
from jaxpoisson.prediction.predictive.places import latent_of
from jaxpoisson.survey.data.schema import ModelArrays
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.results.new_rows import calibrated_at

_STEP = 0.02  # the step of a finite difference in a linear predictor or a Gaussian field
_NODES = 10  # the rates at which c is worked out, between which it is interpolated
_RATES = (1e-4, 1e4)  # beyond these rates, c is taken as constant


class ParameterError:
    """The variance that the coefficients' errors add to the log rate of each of the rows `new`.

    An error in the probit of an excess zero counts as the error in the log rate that changes the
    mean count as much. A `ValueError` is raised if the fit has no standard errors.

    Attributes:
        variance: The variance for each row, which is 0 until `include` has been given that row.
    """

    def __init__(self, state: FitState, new: ModelArrays) -> None:
        parameters, survey = state.setup.parameters, state.setup.arrays
        k = parameters.model.n_coefficients
        covariance = state.determined_covariance + state.zero_levels.for_prediction(state.values)[1]
        self._covariance, self.variance = covariance[:k, :k], np.zeros(len(new.sites))

        here, there = calibrated_at(state, survey), calibrated_at(state, new)
        # For each predictor: the rows cⱼ xⱼ of the survey, and the new rows' x, 1 / c and factor.
        self._predictors = []
        for prefix, names in parameters.coefficients.items():
            is_free, ones = np.isin(names, parameters.free), np.ones(len(new.sites))
            old, own = (x.matrices[prefix][:, is_free] for x in (survey, new))
            if prefix:
                self._predictors.append((old, own, ones, ones * _log_mean_slope(there, prefix)))
            else:
                at_old, at_new = _field_equivalents(here, there)
                self._predictors.append((at_old[:, None] * old, own, 1 / at_new, ones))

    def include(self, chunk: LatentMoments) -> LatentMoments:
        """Work out the variance at a chunk's sites, and return the chunk without its weights."""
        assert chunk.conditioning_sets is not None
        assert chunk.weights is not None
        rows, sets, gradients = chunk.index, chunk.conditioning_sets, []
        for k, (old, own, inverse, factor) in enumerate(self._predictors):
            weights = chunk.weights[-1 if k else 0]  # any field of the excess zeros comes last
            kriged = sparse_rows(weights, sets.near[sets.group], len(old)) @ old
            gradients.append(factor[rows, None] * (own[rows] - inverse[rows, None] * kriged))
        gradient = np.hstack(gradients)
        variance = (gradient @ self._covariance * gradient).sum(axis=1)
        self.variance[rows] = np.maximum(variance, 0) * (chunk.copied < 0)
        return replace(chunk, weights=None, conditioning_sets=None)


def _field_equivalents(survey: FieldAtSites, new: FieldAtSites) -> list[np.ndarray]:
    """Return c at each site of the `survey`, and at each `new` one.

    It is the derivative of the mean count in the log rate, divided by its derivative in the mean of
    the first Gaussian field. Both are taken under the field's prior, at a few rates.
    """
    log_rates = [np.log(np.broadcast_to(x.rate, len(x.sites)).clip(*_RATES)) for x in (survey, new)]
    nodes = np.linspace(min(map(np.min, log_rates)), max(map(np.max, log_rates)) + _STEP, _NODES)
    rates = np.exp(np.concatenate([nodes, nodes + _STEP, nodes]))
    latent = latent_of(at_sites(survey.field, 0), rates)
    mean = np.zeros((latent.n_fields, len(rates)))
    mean[0, 2 * _NODES :] = _STEP
    base, by_rate, by_field = np.split(distribution(latent, mean, np.ones_like(mean))[1][0], 3)
    ratios = np.log(by_rate / base) / np.maximum(np.log(by_field / base), 1e-6)
    return [np.exp(np.interp(x, nodes, np.log(np.maximum(ratios, 1e-6)))) for x in log_rates]


def _log_mean_slope(model: FieldAtSites, prefix: str) -> np.ndarray:
    """Return the derivative of each count's log mean in the linear predictor with this `prefix`."""
    name = model.field.regressors[prefix]
    moved = replace(model.field, **{name: getattr(model.field, name) + _STEP})
    after, before = (margin_moments(field, model.rate)[0] for field in (moved, model.field))
    return np.log(np.maximum(after, 1e-300) / np.maximum(before, 1e-300)) / _STEP
