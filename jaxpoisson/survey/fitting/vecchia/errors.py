"""The standard errors of a fit by Vecchia's likelihood, which need no simulation.

If the model is right, the gradients of the likelihood's terms are uncorrelated, and the sum J of
their outer products equals the Hessian H. The covariance is H⁻¹, raised to the sandwich H⁻¹ J H⁻¹
in any direction where that is larger. docs/methods.md has more, under "A fit by Vecchia's
likelihood".
"""

from collections.abc import Callable
from itertools import compress

import numpy as np

from jaxpoisson.inference.objective.differences import Differences
from jaxpoisson.inference.objective.marginal import MarginalLikelihood
from jaxpoisson.inference.optimize.stopping import Solution
from jaxpoisson.inference.penalties.penalty import Shrinkages
from jaxpoisson.inference.uncertainty.curvature import Curvature, on_bound
from jaxpoisson.inference.uncertainty.dependence import EstimatedDependence
from jaxpoisson.inference.uncertainty.information import LEAST_INFORMATION, identified_axes
from jaxpoisson.survey.fitting.error_methods import bootstrap
from jaxpoisson.survey.fitting.standard_errors import (
    StandardErrors,
    degrees_of_freedom,
    rounding_of,
    with_unidentified,
)
from jaxpoisson.survey.fitting.vecchia.search import MOST_SURPRISE, Search

_DETAIL = "from the likelihood's curvature and its terms' gradients"


def of_maximum(
    search: Search, found: Solution, refit: Callable[[np.ndarray], Solution]
) -> StandardErrors:
    """Return the errors of a fit with no penalty. The bootstrap calls `refit` on each survey."""
    setup, size = search.setup, len(found.params)
    if not size:
        return StandardErrors.of_nothing("hessian")
    objective = search.with_prior(search.likelihood.without_penalty())
    around = Differences.at(found.params, search.model.domains, range(size))
    _, hessian, scores = around.expansion(objective, np.zeros((0, 0)))
    curvature = Curvature.at(hessian, search.model.domains, found.params, _noise(search, found))
    method, covariance, detail = "hessian", _raised(curvature, around, scores), _DETAIL
    if setup.options.se == "bootstrap":
        method, (covariance, detail, *_) = "bootstrap", bootstrap(setup, found.params, refit)
    flat = curvature.undetermined(setup.parameters.to_named)
    flat[_without_effect(search, around, scores)] = True
    return _reported(search, found.params, covariance, flat, {}, method, detail)


def of_marginal(
    search: Search,
    marginal: MarginalLikelihood,
    peak: Solution,
    mode: Solution,
    shrinkage: Shrinkages,
) -> tuple[StandardErrors, Shrinkages]:
    """Return the errors of a fit with smooths or groups, and each term's results.

    Args:
        search: The likelihood and its weak prior.
        marginal: The marginal likelihood.
        peak: Its maximum, whose curvature gives the errors of all the parameters together.
        mode: The estimates that the fit reports.
        shrinkage: Each term's results. The errors of its variances take the field as known, and
            the result adds what they share with the field's parameters.
    """
    parameters, penalty, k = search.setup.parameters, marginal.penalty, search.model.n_coefficients
    point, size = peak.params, len(mode.params)
    of_terms = np.arange(k - len(penalty.positions), k)
    varied = np.delete(np.arange(len(point)), of_terms)
    domains = search.with_variances(penalty).domains
    around, p = Differences.at(point, domains, varied), of_terms[0]
    objective = search.with_prior(marginal.without_penalty())
    _, hessian, scores = around.expansion(objective, marginal.curvature(point)[p:, p:])
    curvature = Curvature.at(hessian, domains, point, _noise(search, peak))
    covariance = _raised(curvature, around, scores)
    slopes = np.zeros((size, len(point)))
    slopes[:, varied] = around.of(marginal.estimates)[1]
    slopes[:, of_terms], slopes[:, size:] = marginal.by_differences(point), 0
    # The coefficients take the variances as known, whose errors enter their degrees of freedom.
    with_variances = covariance[:, size:]
    shared = with_variances @ np.linalg.pinv(with_variances[size:], 1e-12, True) @ with_variances.T
    of_estimates = slopes @ (covariance - shared) @ slopes.T
    of_estimates[k:, k:] = covariance[k:size, k:size]

    # The regression of the terms' variances on the field's parameters, in units of their errors.
    moments = around.of(lambda x: penalty.form.moments(marginal.prior(x)))[1]
    units = curvature.units[k:size]
    values, vectors = np.linalg.eigh(covariance[k:size, k:size] / np.outer(units, units))
    whitening = vectors[:, values > 1e-12] / np.sqrt(values[values > 1e-12])
    with_field = moments @ covariance[varied, k:size] / units @ whitening
    shrinkage = penalty.with_shared_errors(shrinkage, with_field)

    flat = curvature.undetermined(parameters.to_named @ slopes)
    flat[_without_effect(search, around, scores)] = True
    flat[penalty.positions] = False
    given = mode.params, of_estimates, flat, shrinkage
    return _reported(search, *given, "hessian", _DETAIL), shrinkage


def estimated_dependence(
    search: Search, estimates: np.ndarray, covariance: np.ndarray
) -> EstimatedDependence | None:
    """Return the allowance for an estimated dependence, or None with no plain coefficient.

    Let I be the information on the coefficients. REML adds −½ log det I to the log-likelihood, and
    one Newton step on that gives the change in the field's parameters that undoes their bias. The
    rate's penalised coefficients are held. `covariance` is that of the vector of `estimates`.
    """
    model, k = search.model, search.model.n_coefficients
    plain = np.flatnonzero(~search.setup.parameters.is_penalised[:k])
    if not len(plain):
        return None
    design = search.design if len(plain) == k else search.likelihood.design(np.eye(k)[:, plain])
    varied = [m for m in range(k, len(estimates)) if covariance[m, m] > 0]
    around = Differences.at(estimates, model.domains, varied)
    information, slopes = around.of(lambda x: search.likelihood.field_information(x, design))
    axes = identified_axes(information)
    slopes = -axes.T @ np.moveaxis(slopes, -1, 0) @ axes
    of_field = covariance[np.ix_(varied, varied)]
    # An estimate on a bound stays there, and the others are conditioned on that.
    is_free = np.array([not on_bound(model.domains[m], estimates[m]) for m in varied], bool)
    held = of_field[:, ~is_free]
    given_bounds = of_field - held @ np.linalg.solve(held[~is_free], held.T)
    shift = given_bounds @ np.trace(slopes, axis1=1, axis2=2) / 2
    varied = [m - k + len(plain) for m in varied]
    return EstimatedDependence(varied, of_field, information, axes, slopes, shift)


def _reported(
    search: Search,
    estimates: np.ndarray,
    covariance: np.ndarray,
    flat: np.ndarray,
    shrinkage: Shrinkages,
    method: str,
    detail: str,
) -> StandardErrors:
    """Return the errors that a fit reports, given the `covariance` of its vector of `estimates`.

    The mask `flat` picks the free parameters that the counts do not identify. A fit with penalised
    terms has used REML already, so only its degrees of freedom allow for the estimated dependence.
    """
    parameters, k = search.setup.parameters, search.model.n_coefficients
    allowance = estimated_dependence(search, estimates, covariance)
    if allowance is not None and not shrinkage:
        change = allowance.correction(len(estimates))
        covariance = change @ covariance @ change.T
    rows = parameters.to_named[:k, :k]
    dof = degrees_of_freedom(rows, allowance, parameters, covariance, shrinkage) if k else None
    named = parameters.to_named @ covariance @ parameters.to_named.T
    marked = with_unidentified(named, search.setup, search.counts, compress(parameters.free, flat))
    size = parameters.effective_size(shrinkage)
    return StandardErrors(method, detail, marked, size, np.inf, named, dof)


def _noise(search: Search, found: Solution) -> float:
    """Return the scaled curvature that the search for `found` would leave on a plateau."""
    most = MOST_SURPRISE * len(search.counts)
    return rounding_of(search.setup, min(abs(float(found.value)), most))


def _raised(curvature: Curvature, around: Differences, scores: np.ndarray) -> np.ndarray:
    """Return H⁻¹ (H + E) H⁻¹, where E is the positive part of J − H in the varied entries.

    `scores` has the gradients of the terms in those entries, as rows.
    """
    varied, units = around.varied, curvature.units[around.varied]
    hessian = curvature.hessian[np.ix_(varied, varied)]
    axes = units[:, None] * identified_axes(hessian * np.outer(units, units))
    whitened = np.where(axes.any(axis=1), scores, 0) @ axes
    ratios, directions = np.linalg.eigh(whitened.T @ whitened)
    excess = hessian @ axes @ directions * np.sqrt(np.maximum(ratios - 1, 0))
    excess = curvature.inverse[:, varied] @ excess
    return curvature.inverse + excess @ excess.T


def _without_effect(search: Search, around: Differences, scores: np.ndarray) -> np.ndarray:
    """Return the positions of the kernel's scales that only the weak prior determines."""
    scales = search.weak_prior.positions
    by_log = scores[:, np.searchsorted(around.varied, scales)] * around.centre[scales]
    return scales[(by_log**2).sum(axis=0) < LEAST_INFORMATION]
