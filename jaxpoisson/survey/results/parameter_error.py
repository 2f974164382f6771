"""The error that estimating the coefficients adds to the prediction of a count.

Averaging a prediction over the coefficients' errors would cost a dozen predictions. Instead each
error is converted to the shift of the first Gaussian field that changes the predicted count as
much, by the gradients of `prediction/predictive/sensitivity.py`. The variance of that shift widens
the field's posterior.
"""

from dataclasses import replace

import numpy as np

from jaxpoisson.arrays import take
from jaxpoisson.fields.expectations import conditional_factors
from jaxpoisson.prediction.predictive.mixture import with_uncertain_rates
from jaxpoisson.prediction.predictive.moments import LatentMoments
from jaxpoisson.prediction.predictive.posterior import Posterior
from jaxpoisson.prediction.predictive.sensitivity import Sensitivity
from jaxpoisson.survey.data.schema import ModelArrays
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.results.delta_method import DeltaMethod
from jaxpoisson.survey.results.new_rows import calibrated_at
from jaxpoisson.survey.results.unseen_levels import UnseenLevels

# The error leaves the mean of a count as it is up to the first of these means, and from the second
# on it leaves the median of the rate.
_RARE, _COMMON = 2.0, 6.0
_REACH = 20  # the shift that keeps a mean is sought within this many times the rise in the sd


class ParameterError:
    """The uncertainty of a fit's coefficients, as it bears on predictions at the rows `new`.

    A `ValueError` is raised if the fit has no standard errors.
    """

    def __init__(self, state: FitState, posterior: Posterior, new: ModelArrays) -> None:
        state.require_errors()
        old, self._delta = state.setup.arrays, DeltaMethod(state, state.setup.parameters.of_field)
        loadings = self._delta.loadings(old), self._delta.loadings(new)
        self._sensitivity = Sensitivity(posterior, calibrated_at(state, old), loadings, [])
        self._new, self._unseen = calibrated_at(state, new), UnseenLevels(state, new).variance

    def widened(self, chunk: LatentMoments) -> LatentMoments:
        """Return the Gaussian fields' posterior in a chunk, with this error added to the first.

        The chunk must have its kriging weights.
        """
        model = self._new.select(chunk.index)
        factors = conditional_factors(model, chunk.mean, chunk.variance, "mean")
        by_factor = self._sensitivity.of_factors(self._sensitivity.prepared(chunk), factors)
        gradients = np.einsum("fs,fsp->sp", factors.others, by_factor)
        slope = (factors.others * factors.by_mean)[0]
        variance = chunk.variance.copy()
        variance[0] += self._delta.variance(gradients / np.where(slope > 0, slope, np.inf)[:, None])
        return self._keeping_rare_means(replace(chunk, variance=variance, kriging=None), chunk)

    def _keeping_rare_means(self, wide: LatentMoments, plain: LatentMoments) -> LatentMoments:
        """Return the posterior `wide`, shifted so that a rare count has the mean it has in `plain`.

        An error that is symmetric in the log rate raises the mean, which a prediction reports
        unchanged. For a rare count, the chance of presence would then exceed that mean. The shift
        fades out between the means of 2 and 6.
        """
        from scipy.optimize.elementwise import find_root

        target = self._predicted_mean(plain, np.arange(len(plain.index)), plain.mean[0])
        if not len(rare := np.flatnonzero(target < _COMMON)):
            return wide

        def excess(centre: np.ndarray, rows: np.ndarray) -> np.ndarray:
            """Return the log of the mean over its target, which is nearly linear in `centre`."""
            found, tiny = self._predicted_mean(wide, rows, centre), np.finfo(float).tiny
            return np.log(found + tiny) - np.log(target[rows] + tiny)

        centre = plain.mean[0, rare]
        reach = _REACH * (np.sqrt(wide.variance[0]) - np.sqrt(plain.variance[0]))[rare]
        ends = centre - reach, centre + reach
        root = find_root(excess, ends, args=(rare,), tolerances={"fatol": 1e-10, "xatol": 1e-12})
        # There is no root only if the mean does not depend on the field, so any centre will do.
        shift = np.where(root.success, root.x, centre) - wide.mean[0, rare]
        mean = wide.mean.copy()
        mean[0, rare] += shift * np.interp(target[rare], [_RARE, _COMMON], [1, 0])
        return replace(wide, mean=mean)

    def _predicted_mean(
        self, chunk: LatentMoments, rows: np.ndarray, centre: np.ndarray
    ) -> np.ndarray:
        """Return the mean counts at a chunk's `rows`, if the first field's mean is `centre`."""
        mean, variance = np.vstack([centre, chunk.mean[1:, rows]]), chunk.variance[:, rows]
        latent, copied = take((chunk.latent, chunk.copied), rows)
        moments = LatentMoments(np.arange(len(rows)), latent, mean, variance, copied)
        index = chunk.index[rows]
        return with_uncertain_rates([moments], self._new.select(index), self._unseen[index]).mean
