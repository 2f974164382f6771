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

from jaxpoisson.arrays import take
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.count_map import LatentRepresentation
from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.fields.latent_sites import latent_of
from jaxpoisson.fields.parts import margin_moments
from jaxpoisson.prediction.predictive.forecast import distribution
from jaxpoisson.prediction.predictive.mixture import with_uncertain_rates
from jaxpoisson.prediction.predictive.moments import LatentMoments
from jaxpoisson.survey.data.schema import ModelArrays
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.results.new_rows import calibrated_at
from jaxpoisson.survey.results.unseen_levels import UnseenLevels

_STEP = 0.02  # the step of a finite difference in a linear predictor or a Gaussian field
_NODES = 10  # the rates between which the change of c is interpolated
_SPACING = 0.2  # between the log rates from which c itself is interpolated
_LEAST_EQUIVALENT = 1e-6  # the least value of c for the log rate
_RATES = (1e-5, 1e9)  # c is worked out at no rate outside this range
_MATCHED = 1.645  # the two errors have the same quantiles at this many standard deviations
# The error leaves the mean of a count as it is up to the first of these means, and from the second
# on it leaves the median of the rate.
_RARE, _COMMON = 2.0, 6.0
_REACH = 20  # the shift that keeps a mean is sought within this many times the rise in the sd


class ParameterError:
    """The uncertainty of a fit's coefficients, as it bears on predictions at the rows `new`.

    An error in the probit of a zero, or in the log of the shape, counts as the error of the field
    that changes the mean count as much. A `ValueError` is raised if the fit has no standard errors.
    """

    def __init__(self, state: FitState, new: ModelArrays) -> None:
        parameters, survey = state.setup.parameters, state.setup.arrays
        k = parameters.model.n_coefficients
        covariance = state.determined_covariance + state.zero_levels.for_prediction(state.values)[1]
        self._covariance = covariance[:k, :k]

        here, there = calibrated_at(state, survey), calibrated_at(state, new)
        self._new, self._unseen = there, UnseenLevels(state, new).variance
        self._log_rate = _log_rate(there)
        self._curve = _equivalent_by_rate(here, np.append(_log_rate(here), self._log_rate))
        at_old, at_new = map(_field_equivalents, (here, there))
        # For each predictor: the survey's rows, the new rows, and a factor on their difference.
        self._predictors = []
        for prefix, names in parameters.coefficients.items():
            is_free, ones = np.isin(names, parameters.free), np.ones(len(new.sites))
            old, own = (x.matrices[prefix][:, is_free] for x in (survey, new))
            if prefix:
                self._predictors.append((old, own, at_new[prefix]))
            else:
                self._predictors.append(
                    (at_old[""][:, None] * old, at_new[""][:, None] * own, ones)
                )
        self._equivalent = at_new[""]

    def widened(self, chunk: LatentMoments) -> LatentMoments:
        """Return the Gaussian fields' posterior in a chunk, with this error added to the first.

        The chunk must have its kriging weights. A change of the log rate is worth the integral of c
        over it, and the normal error that is added has the 5% and 95% quantiles of that integral.
        """
        sd, log_rate_sd = self._errors(chunk)
        nodes, weights = np.polynomial.legendre.leggauss(4)
        log_rate = self._log_rate[chunk.index, None]
        path = np.multiply.outer([-log_rate_sd, log_rate_sd], _MATCHED * (nodes + 1) / 2)
        down, up = sd * (np.exp(self._curve(log_rate + path) - self._curve(log_rate)) @ weights) / 2
        mean, variance = chunk.mean.copy(), chunk.variance.copy()
        mean[0] += _MATCHED * (up - down) / 2
        variance[0] += ((up + down) / 2) ** 2
        wide = LatentMoments(chunk.index, chunk.latent, mean, variance, chunk.copied)
        return self._keeping_rare_means(wide, chunk)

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

    def _errors(self, chunk: LatentMoments) -> tuple[np.ndarray, np.ndarray]:
        """Return the error's sd at a chunk's sites, both in the field and in the log rate.

        The second leaves out the other predictors. It is at most the error of the site's own log
        rate, which matters where the mean hardly depends on that rate, so that c is near 0.
        """
        assert chunk.kriging is not None
        rows, gradients = chunk.index, []
        for k, (old, own, factor) in enumerate(self._predictors):
            kriged = chunk.kriging.of(old, -1 if k else 0)  # any field of excess zeros comes last
            gradients.append(factor[rows, None] * (own[rows] - kriged))
        of_rate = np.minimum(self._sd(gradients[0]), self._sd(self._predictors[0][1][rows]))
        return self._sd(np.hstack(gradients)), of_rate / self._equivalent[rows]

    def _sd(self, gradients: np.ndarray) -> np.ndarray:
        """Return the standard error of each row of `gradients` times the first coefficients."""
        covariance = self._covariance[: gradients.shape[1], : gradients.shape[1]]
        return np.sqrt(np.maximum((gradients @ covariance * gradients).sum(axis=1), 0))


def _mean_count(latent: LatentRepresentation, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return the mean of each count, if its Gaussian fields have this `mean` and `variance`."""
    return distribution(latent, mean, variance)[1][0]


def _log_rate(model: FieldAtSites) -> np.ndarray:
    """Return the log of the rate at each of the model's sites, which is finite even at 0."""
    return np.log(np.maximum(np.broadcast_to(model.rate, len(model.sites)), 1e-30))


def _field_equivalents(model: FieldAtSites) -> dict[str, np.ndarray]:
    """Return c at each of the model's sites, for each linear predictor by its prefix.

    It is the derivative of the mean count in that predictor, divided by its derivative in the mean
    of the first Gaussian field. Both are taken under the field's prior. Where c depends on the rate
    alone, it is interpolated, since the mean of a count given its field is costly.
    """
    field, log_rate = model.field, np.clip(_log_rate(model), *np.log(_RATES))
    nodes = np.arange(log_rate.min() - 2 * _SPACING, log_rate.max() + 3 * _SPACING, _SPACING)
    by_site = any(np.ndim(getattr(field, name)) for name in field.regressors.values())
    if by_site or len(nodes) >= len(log_rate):
        return _equivalents(field, np.exp(log_rate))
    from scipy.interpolate import make_interp_spline

    found = _equivalents(field, np.exp(nodes))
    found = {prefix: make_interp_spline(nodes, x)(log_rate) for prefix, x in found.items()}
    return found | {"": np.maximum(found[""], _LEAST_EQUIVALENT)}


def _equivalents(field: CountField, rate: np.ndarray) -> dict[str, np.ndarray]:
    """Return the result of `_field_equivalents`, worked out at each of these rates."""
    latent = latent_of(field, rate)
    prior = np.zeros((latent.n_fields, len(rate)))
    raised = prior + _STEP * (np.arange(latent.n_fields)[:, None] == 0)
    by_field = np.log(
        _mean_count(latent, raised, prior + 1) / _mean_count(latent, prior, prior + 1)
    )
    moved = {"": (field, rate * np.exp(_STEP))}
    for prefix, name in field.regressors.items():
        moved[prefix] = replace(field, **{name: getattr(field, name) + _STEP}), rate
    before = margin_moments(field, rate)[0]
    with np.errstate(all="ignore"):  # a count that is surely 0 has no error of any kind
        found = {p: np.log(margin_moments(*x)[0] / before) / by_field for p, x in moved.items()}
    found = {prefix: np.nan_to_num(x, posinf=0, neginf=0) for prefix, x in found.items()}
    return found | {"": np.maximum(found[""], _LEAST_EQUIVALENT)}


def _equivalent_by_rate(
    model: FieldAtSites, log_rates: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Return log c as a function of the log rate, around these `log_rates`.

    It is interpolated between a few rates, for the field as it is at the model's site with the
    median mean. A prediction needs only its changes.
    """
    from scipy.interpolate import make_interp_spline

    low, high = np.clip([log_rates.min() - 1, log_rates.max() + 1], *np.log(_RATES))
    nodes = np.linspace(min(low, high - 1), high, _NODES)
    means = np.broadcast_to(margin_moments(model.field, model.rate)[0], len(model.sites))
    typical = model.select(np.full(_NODES, np.argsort(means)[len(means) // 2]))
    equivalents = _field_equivalents(replace(typical, rate=np.exp(nodes)))[""]
    return make_interp_spline(nodes, np.log(equivalents), k=1)
