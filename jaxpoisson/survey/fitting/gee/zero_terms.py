"""Smooths and group effects in `zero_formula`, which are fitted by penalising the objective.

The estimating equation describes only the mean count, which cannot tell excess zeros from a lower
rate. So these coefficients stay in the objective, which has ½ w bᵀ S b subtracted. S is their prior
precision, and w the number of times that a count enters the objective. REML chooses S from a
quadratic expansion of the objective divided by w, and the two steps take turns until they agree.
docs/gee.md derives this, under "Penalised terms of the excess zeros".
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxpoisson.inference.optimize.damping import Damping
from jaxpoisson.inference.optimize.stopping import Solution, Status
from jaxpoisson.inference.penalties.penalty import Penalty, Shrinkages
from jaxpoisson.inference.penalties.priors import Prior
from jaxpoisson.inference.uncertainty.curvature import Curvature, just_inside, onto_bounds
from jaxpoisson.survey.fitting.maximum import Maximum
from jaxpoisson.survey.fitting.task import FitTask

_MOST_ROUNDS = 40  # the most updates of the prior
_SETTLED = 0.02  # the rounds end at a change of the coefficients of this many standard errors each


def penalised_maximum(
    task: FitTask,
    penalty: Penalty,
    first_search: Callable[[FitTask], Solution],
    earlier: Shrinkages,
) -> Maximum:
    """Maximise the penalised objective, and estimate the penalty by REML.

    Args:
        task: The objective.
        penalty: The prior of the penalised coefficients of the excess zeros.
        first_search: Maximises a task for the first time. Later searches start from its result.
        earlier: The results of REML for a similar objective, from which to start, or no results.

    Returns:
        The maximum of the task with its last penalty, with the results of REML for each term. It
        has the status `UNSETTLED` if the rounds did not come to agree.
    """
    size, weight = len(task.search.origin), task.uses_of_a_count

    def penalised(prior: Prior) -> FitTask:
        root = penalty.root(prior, size)
        return replace(task, precision=weight * root.T @ root)

    prior = penalty.prior_of(earlier) if earlier else penalty.start
    solution, damping = first_search(task := penalised(prior)), Damping()
    tolerance = _SETTLED * np.sqrt(len(penalty.positions))
    for _ in range(_MOST_ROUNDS):
        information, score = _linear_model(task, solution.params, weight)
        if solution.status != Status.CONVERGED:
            break
        found = penalty.restricted_maximum(information, score, prior)
        prior, before = prior.towards(found, damping.share), solution.params
        task = penalised(prior)
        solution = task.solve_near(before)
        change = (solution.params - before)[: len(score)]
        if damping.record(change, information) < tolerance:
            break
    if solution.status == Status.CONVERGED and not damping.is_at_limit(tolerance):
        solution = solution._replace(status=Status.UNSETTLED)
    solution = solution._replace(params=onto_bounds(task.problem.model.domains, solution.params))
    return Maximum(task, solution, penalty.shrinkage(information, score, prior))


def for_dependence(
    shrinkage: Shrinkages,
    task: FitTask,
    curvature: Curvature,
    sandwich: np.ndarray,
) -> Shrinkages:
    """Return REML's results for the excess zeros, with each term's test allowing for dependence.

    REML took the variance J of the objective's gradient to be w F, where F is the unpenalised
    Hessian, as it is for independent counts. Each Wald statistic is divided by tr J / (w tr F) over
    the term's coefficients, if that exceeds 1, which is Rao and Scott's (1981) correction.
    `sandwich` is H⁻¹ J H⁻¹, for the penalised Hessian H in `curvature`.
    """
    penalty, corrected = task.setup.parameters.penalty("zero_"), dict(shrinkage)
    if penalty is not None and task.precision is not None:
        actual = (curvature.hessian @ sandwich @ curvature.hessian).diagonal()
        assumed = task.uses_of_a_count * (curvature.hessian - task.precision).diagonal()
        for label, inside in zip(penalty.terms, penalty.members, strict=True):
            own, term = penalty.positions[inside], shrinkage[label]
            ratio = actual[own].sum() / assumed[own].sum() if assumed[own].sum() > 0 else 1
            corrected[label] = term._replace(chi_square=term.chi_square / max(ratio, 1))
    return corrected


def _linear_model(
    task: FitTask, estimates: np.ndarray, weight: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients' information, and their score at 0, in the objective over `weight`.

    Both come from the quadratic expansion of the unpenalised objective at `estimates`, with the
    field's parameters held. A direction in which it is not concave gets no information.
    """
    model, likelihood = task.problem.model, replace(task, precision=None).likelihood
    k, hessian = model.n_coefficients, likelihood.hessian(just_inside(model.domains, estimates))
    values, vectors = np.linalg.eigh(np.nan_to_num(-hessian[:k, :k], posinf=0, neginf=0))
    information = (vectors * np.maximum(values, 0)) @ vectors.T
    slopes = likelihood(estimates).gradient[:k] @ vectors
    score = vectors @ np.where(values > 0, slopes, 0) + information @ estimates[:k]
    return information / weight, score / weight
