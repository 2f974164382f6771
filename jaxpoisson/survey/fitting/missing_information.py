"""What the errors of a field and of its groups' standard deviations owe to each other.

The sandwich takes the group effects as known, and REML takes the field as known. Where the two can
explain the same variation, as at revisited stations, both errors are then too small. The
supplemented EM algorithm (Meng and Rubin 1991) mends the first. If one round of the fit passes on
the share J of a small change in the field's parameters, then J is also the share of their
information that is missing, and their covariance is (I − J)⁻¹ times the sandwich. The second error
then gains, by the delta method, what that covariance passes on to each variance.
"""

import numpy as np

from jaxpoisson.inference.gee.equation import EquationSolution
from jaxpoisson.inference.gee.penalty import Shrinkage
from jaxpoisson.inference.uncertainty.curvature import Curvature
from jaxpoisson.survey.fitting.stages import Maximum, Stages

_STEP = 0.5  # of a difference, in standard errors
_MOST_STEP = 0.2  # the same, in a parameter's units
_MOST_MISSING = 0.95  # a share that is nearer to 1 cannot be measured by such differences


def with_missing_information(
    stages: Stages,
    maximum: Maximum,
    solved: EquationSolution,
    curvature: Curvature,
    covariance: np.ndarray,
    shrinkage: Shrinkage,
) -> tuple[np.ndarray, Shrinkage]:
    """Raise the errors of REML's variances, and a covariance that starts with the maximum's."""
    others, size = solved.estimates[stages.n_coefficients :], len(maximum.estimates)
    first = size - len(others)
    varied = [m for m in range(first, size) if covariance[m, m] > 0]
    if not varied:
        return covariance, shrinkage

    def response(moved: EquationSolution) -> tuple[np.ndarray, np.ndarray]:
        """Where the objective then has its maximum, to first order, and the variances."""
        gradient = stages.objective_given(moved)[1].likelihood(maximum.estimates).gradient
        return curvature.influence(gradient)[varied], np.asarray(moved.sd) ** 2

    before, slopes = response(solved), []
    for m in varied:
        domain, value = maximum.setup.parameters.model.domains[m], others[m - first]
        step = min(_STEP * covariance[m, m] ** 0.5, _MOST_STEP * domain.unit(value))
        step = step if value + step < domain.upper else -step
        after = response(stages.solved_at(solved, others + step * np.eye(len(others))[m - first]))
        slopes.append([(a - b) / step for a, b in zip(after, before, strict=True)])
    passed_on, by_variance = (np.transpose(x) for x in zip(*slopes, strict=True))

    # In coordinates that whiten the sandwich, J is symmetric but for the error of its differences.
    sd = np.sqrt(covariance.diagonal()[varied])
    values, vectors = np.linalg.eigh(covariance[np.ix_(varied, varied)] / np.outer(sd, sd))
    root = sd[:, None] * vectors * np.sqrt(np.maximum(values, 1e-9))
    whitened = np.linalg.solve(root, passed_on @ root)
    missing, axes = np.linalg.eigh((whitened + whitened.T) / 2)
    raised = root @ (axes / np.sqrt(1 - np.clip(missing, 0, _MOST_MISSING))) @ axes.T
    change = np.eye(len(covariance))
    change[np.ix_(varied, varied)] = raised @ np.linalg.inv(root)
    added = np.linalg.norm(by_variance @ raised, axis=1)
    errors = np.hypot(shrinkage.variance_error, added)
    return change @ covariance @ change.T, shrinkage._replace(variance_error=errors)
