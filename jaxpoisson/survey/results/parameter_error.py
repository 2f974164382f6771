"""The error that estimating the coefficients adds to the prediction of a count.

A coefficient that is too high raises the rate at a new site. It also makes the counts nearby look
low, which lowers the predicted field there, so the two effects cancel in part, as in universal
kriging. With x the row of the design, the net change of the new site's log rate is gᵀ δ for a
change δ of the coefficients, where

    g = x − Σⱼ wⱼ (cⱼ / c) xⱼ.

The wⱼ are the kriging weights of the observations in the Gaussian field. At each site, c is the
change of that field that is worth as much to the mean count as a unit change of the log rate. The
error is then a normal one in the log rate, with the variance gᵀ Cov(β̂) g. Averaging over it would
cost a dozen predictions, so it is converted by c into an error of the field, which widens the
field's posterior. docs/methods.md has more, under "The error of the estimates in a map".
"""

from collections.abc import Callable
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
_RATES = (1e-5, 1e5)  # the widest range of those rates, beyond which log c is extrapolated
_MATCHED = 1.645  # the two errors have the same quantiles at this many standard deviations


class ParameterError:
    """The uncertainty of a fit's coefficients, as it bears on predictions at the rows `new`.

    An error in the probit of an excess zero counts as the error in the log rate that changes the
    mean count as much. A `ValueError` is raised if the fit has no standard errors.
    """

    def __init__(self, state: FitState, new: ModelArrays) -> None:
        parameters, survey = state.setup.parameters, state.setup.arrays
        k = parameters.model.n_coefficients
        covariance = state.determined_covariance + state.zero_levels.for_prediction(state.values)[1]
        self._covariance = covariance[:k, :k]

        here, there = calibrated_at(state, survey), calibrated_at(state, new)
        observed, self._log_rate = (_log_rate(model) for model in (here, there))
        self._equivalent = _field_equivalent(here, np.append(observed, self._log_rate))
        # For each predictor: the rows cⱼ xⱼ of the survey, and the new rows' x, c and factor on g.
        self._predictors = []
        for prefix, names in parameters.coefficients.items():
            is_free, ones = np.isin(names, parameters.free), np.ones(len(new.sites))
            old, own = (x.matrices[prefix][:, is_free] for x in (survey, new))
            if prefix:
                self._predictors.append((old, own, ones, ones * _log_mean_slope(there, prefix)))
            else:
                at_old, at_new = map(self._equivalent, (observed, self._log_rate))
                self._predictors.append((at_old[:, None] * old, own, at_new, ones))

    def variance(self, chunk: LatentMoments) -> np.ndarray:
        """Return gᵀ Cov(β̂) g at the sites of a chunk, which must have its kriging weights."""
        assert chunk.conditioning_sets is not None
        assert chunk.weights is not None
        rows, sets, gradients = chunk.index, chunk.conditioning_sets, []
        for k, (old, own, equivalent, factor) in enumerate(self._predictors):
            weights = chunk.weights[-1 if k else 0]  # any field of the excess zeros comes last
            kriged = sparse_rows(weights, sets.near[sets.group], len(old)) @ old
            gradients.append(factor[rows, None] * (own[rows] - kriged / equivalent[rows, None]))
        gradient = np.hstack(gradients)
        return np.maximum((gradient @ self._covariance * gradient).sum(axis=1), 0)

    def widened(self, chunk: LatentMoments) -> LatentMoments:
        """Return the Gaussian fields' posterior in a chunk, with this error added to the first.

        A change of the log rate is worth the integral of c over it. The normal error that is added
        has the 5% and 95% quantiles of that integral.
        """
        reach = _MATCHED * np.sqrt(self.variance(chunk))
        nodes, weights = np.polynomial.legendre.leggauss(4)
        path = np.multiply.outer([-reach, reach], (nodes + 1) / 2)
        down, up = (
            reach * (self._equivalent(self._log_rate[chunk.index, None] + path) @ weights) / 2
        )
        mean, variance = chunk.mean.copy(), chunk.variance.copy()
        mean[0] += (up - down) / 2
        variance[0] += ((up + down) / (2 * _MATCHED)) ** 2
        return LatentMoments(chunk.index, chunk.latent, mean, variance, chunk.copied)


def _log_rate(model: FieldAtSites) -> np.ndarray:
    """Return the log of the rate at each of the model's sites, which is finite even at 0."""
    return np.log(np.maximum(np.broadcast_to(model.rate, len(model.sites)), 1e-30))


def _field_equivalent(
    model: FieldAtSites, log_rates: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Return c as a function of the log rate, for the model's field and around these `log_rates`.

    It is the derivative of the mean count in the log rate, divided by its derivative in the mean of
    the first Gaussian field. Both are taken under the field's prior, at a few rates.
    """
    from scipy.interpolate import make_interp_spline

    low, high = np.clip([log_rates.min(), log_rates.max()], *np.log(_RATES))
    nodes = np.linspace(low - 1, high + 1, _NODES)
    latent = latent_of(at_sites(model.field, 0), np.exp(np.r_[nodes, nodes + _STEP, nodes]))
    mean = np.zeros((latent.n_fields, 3 * _NODES))
    mean[0, 2 * _NODES :] = _STEP
    base, by_rate, by_field = np.split(distribution(latent, mean, np.ones_like(mean))[1][0], 3)
    ratios = np.log(by_rate / base) / np.maximum(np.log(by_field / base), 1e-12)
    line = make_interp_spline(nodes, np.log(np.maximum(ratios, 1e-6)), k=1)
    return lambda x: np.exp(line(x))


def _log_mean_slope(model: FieldAtSites, prefix: str) -> np.ndarray:
    """Return the derivative of each count's log mean in the linear predictor with this `prefix`."""
    name = model.field.regressors[prefix]
    moved = replace(model.field, **{name: getattr(model.field, name) + _STEP})
    after, before = (margin_moments(field, model.rate)[0] for field in (moved, model.field))
    return np.log(np.maximum(after, 1e-300) / np.maximum(before, 1e-300)) / _STEP
