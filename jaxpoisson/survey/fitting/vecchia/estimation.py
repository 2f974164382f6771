"""A fit by Vecchia's likelihood, from the counts to the estimates and their standard errors."""

import numpy as np

from jaxpoisson.inference.objective.marginal import MarginalLikelihood
from jaxpoisson.inference.optimize.stopping import Solution, Status
from jaxpoisson.inference.penalties.penalty import Penalty, Shrinkages
from jaxpoisson.inference.penalties.priors import Prior
from jaxpoisson.runtime.progress import doing
from jaxpoisson.survey.fitting.outcome import Outcome, Similar
from jaxpoisson.survey.fitting.setup import FitSetup
from jaxpoisson.survey.fitting.vecchia import errors
from jaxpoisson.survey.fitting.vecchia.search import Search

_FIRST_TOLERANCE = 1e-2  # for the search that only finds where to expand the likelihood


def estimate(setup: FitSetup, counts: np.ndarray, near: Similar | None) -> Outcome:
    """Maximise Vecchia's likelihood of `counts`, which are in the table's order.

    The search starts from any similar fit `near`. The log-likelihood that is returned has neither
    the weak prior nor any penalty.
    """
    search, options = Search(setup, counts[setup.order]), setup.options
    if (penalty := setup.parameters.penalty(None)) is not None:
        return _with_penalty(search, penalty, near)
    none = np.zeros((0, search.model.n_coefficients))
    found = search.penalised_maximum(none, near and near.values, options.tolerance)
    loglik, found_errors = search.likelihood(found.params).terms.sum(), None

    def refit(counts: np.ndarray) -> Solution:
        start = setup.parameters.named(found.params)
        return Search(setup, counts).penalised_maximum(none, start, options.tolerance)

    if found.status is Status.CONVERGED and options.se is not None:
        with doing("working out standard errors"):
            found_errors = errors.of_maximum(search, found, refit)
    return Outcome(found.params, float(loglik), found.status, int(found.steps), found_errors, {})


def _with_penalty(search: Search, penalty: Penalty, near: Similar | None) -> Outcome:
    """Fit a model with smooths or group effects.

    The marginal likelihood gives their variances and the field's parameters. At those, the
    penalised likelihood gives the coefficients.
    """
    setup, k = search.setup, search.model.n_coefficients
    prior = penalty.start_near(near.shrinkage) if near else penalty.start
    found = search.penalised_maximum(penalty.root(prior, k), near and near.values, _FIRST_TOLERANCE)
    steps, peak, found_errors = int(found.steps), None, None
    if found.status is Status.CONVERGED:
        to_estimates = setup.parameters.from_plain_and_penalised
        marginal = MarginalLikelihood(search.likelihood, penalty, to_estimates, found.params)
        peak = search.marginal_maximum(marginal, prior)
        prior, steps = marginal.prior(peak.params), steps + int(peak.steps)
        found = peak._replace(params=marginal.estimates(peak.params))
    if found.status is Status.CONVERGED:
        found = search.mode(penalty.root(prior, k), found.params)
        steps += int(found.steps)
    at_mode = search.likelihood(found.params)
    shrinkage = _shrinkage(search, penalty, prior, found.params, at_mode.gradient[:k])
    if peak and found.status is Status.CONVERGED and setup.options.se is not None:
        with doing("working out standard errors"):
            found_errors, shrinkage = errors.of_marginal(search, marginal, peak, found, shrinkage)
    loglik = float(at_mode.terms.sum())
    return Outcome(found.params, loglik, found.status, steps, found_errors, shrinkage)


def _shrinkage(
    search: Search, penalty: Penalty, prior: Prior, estimates: np.ndarray, gradient: np.ndarray
) -> Shrinkages:
    """Return each penalised term's degrees of freedom, errors and test, with the field as known.

    `gradient` is the log-likelihood's in the coefficients, at `estimates`. A search that failed
    may have left it, or the information, infinite. The terms are then given no information.
    """
    information = search.likelihood.information(estimates, search.design)
    score = gradient + information @ estimates[: len(gradient)]
    if not np.isfinite(score).all():
        information, score = np.zeros_like(information), np.zeros_like(score)
    return penalty.shrinkage(information, score, prior)
