"""A fit by the estimating equation: its stages, and then the standard errors of their result."""

from dataclasses import replace

import numpy as np

from jaxpoisson.inference.optimize.stopping import Status
from jaxpoisson.inference.penalties.penalty import Shrinkages
from jaxpoisson.runtime.progress import doing
from jaxpoisson.survey.fitting.gee.equation import EquationSolution
from jaxpoisson.survey.fitting.gee.linearisation import Linearisation
from jaxpoisson.survey.fitting.gee.missing_information import with_missing_information
from jaxpoisson.survey.fitting.gee.stages import Stages
from jaxpoisson.survey.fitting.gee.zero_terms import for_dependence
from jaxpoisson.survey.fitting.maximum import Maximum
from jaxpoisson.survey.fitting.outcome import Outcome, Similar
from jaxpoisson.survey.fitting.setup import FitSetup
from jaxpoisson.survey.fitting.standard_errors import (
    SamplingVariance,
    StandardErrors,
    standard_errors,
)


def estimate(setup: FitSetup, counts: np.ndarray, near: Similar | None) -> Outcome:
    """Maximise the objective, solve the estimating equation, and work out any standard errors.

    `counts` are in the table's order, and the search starts from any similar fit `near`.
    """
    stages = Stages.of(setup, counts)
    maximum, solved = stages.run(near and near.values)
    solution, errors, linearisation = maximum.solution, None, None
    status, loglik = Status(int(solution.status)), float(solution.value)
    if solved is not None and (setup.options.se is not None or solved.prior is not None):
        with stages.solving():
            linearisation = stages.equation.linearisation(solved)
    shrinkage = {} if linearisation is None else linearisation.shrinkage
    if stages.groups is not None:  # report the objective at the predicted effects, not its average
        plain = maximum.task.for_any_counts()
        loglik = float(plain.likelihood(maximum.estimates).value)
    if status is Status.CONVERGED and setup.options.se is not None:
        with doing("working out standard errors"):
            errors, shrinkage = combined_errors(stages, maximum, solved, linearisation)
    estimates, shrinkage = stages.estimates(maximum, solved), {**maximum.shrinkage, **shrinkage}
    steps = int(solution.steps)
    return Outcome(estimates, loglik + maximum.penalty, status, steps, errors, shrinkage)


def combined_errors(
    stages: Stages,
    maximum: Maximum,
    solved: EquationSolution | None,
    equation: Linearisation | None,
) -> tuple[StandardErrors, Shrinkages]:
    """Combine the errors of the objective's estimates with those of the equation's coefficients.

    Args:
        stages: The steps of the fit, with its whole model and its counts.
        maximum: The last maximum of the objective.
        solved: The last solution of the estimating equation, or None if there is no equation.
        equation: The linearisation of the equation at that solution, or None likewise.

    Returns:
        The errors, and the results of REML for any smooths and groups. With groups, the
        errors of REML's variances then allow for the uncertainty of the field.
    """
    setup, p = stages.whole, len(maximum.estimates)
    if not setup.parameters.free:
        return standard_errors(maximum), {}
    none = Linearisation(np.zeros((0, setup.n_sites)), np.zeros(setup.n_sites), np.zeros(0), None)
    variance = SamplingVariance.of(
        maximum, (equation or none).weights, (equation or none).residuals
    )
    joint, detail, curvature = variance.found.matrix, variance.found.detail, variance.curvature
    shrinkage, uses = equation.shrinkage if equation else {}, maximum.task.uses_of_a_count
    # As under independence, where a count enters once for each of its pairs.
    effective = variance.effective_parameters + uses * sum(x.edf for x in shrinkage.values())
    of_zeros = for_dependence(maximum.shrinkage, maximum.task, curvature, joint[:p, :p])
    if (precision := maximum.task.precision) is not None:  # the bias that the penalty may cause
        joint[:p, :p] += uses * curvature.inverse @ precision @ curvature.inverse
    if solved is not None and stages.groups is not None:
        joint, shrinkage = with_missing_information(
            stages, maximum, solved, curvature, joint, shrinkage
        )

    shrinkage, covariance = {**shrinkage, **of_zeros}, joint[:p, :p]
    if equation:
        if not variance.trusts_model:
            if setup.options.se == "auto":  # windows only stand in for simulation
                joint = equation.at_least_the_model(joint)
            equation = replace(equation, covariance=None)
        covariance = equation.joint_covariance(joint)
        if equation.keeps_pairwise_errors(joint):
            detail += "; pairwise where the estimating equation has no information"
    found = variance.found._replace(matrix=joint, detail=detail)
    variance = variance._replace(found=found, effective_parameters=effective)
    return variance.reported(setup, maximum, covariance, shrinkage), shrinkage
