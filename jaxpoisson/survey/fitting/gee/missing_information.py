"""Standard errors of a field's parameters and of group variances that allow for each other.

The sandwich takes the group effects as known, and REML takes the field as known. Where the two can
explain the same variation, as at revisited stations, both errors are then too small. The
supplemented EM algorithm (Meng and Rubin 1991) corrects the first, and the delta method then
corrects the second. docs/gee.md derives both, under "The missing information".
"""

import numpy as np

from jaxpoisson.inference.penalties.penalty import Shrinkages
from jaxpoisson.inference.uncertainty.curvature import Curvature
from jaxpoisson.parameters import Domain
from jaxpoisson.survey.fitting.gee.equation import EquationSolution
from jaxpoisson.survey.fitting.gee.stages import Stages
from jaxpoisson.survey.fitting.maximum import Maximum

_STEP = 0.5  # the step of a finite difference in a parameter, in its standard errors
_MOST_STEP = 0.2  # the limit on that step, as a share of the parameter's `Domain.unit`
_MOST_MISSING = 0.95  # the limit on a missing share, as differences cannot measure one nearer to 1


def with_missing_information(
    stages: Stages,
    maximum: Maximum,
    solved: EquationSolution,
    curvature: Curvature,
    covariance: np.ndarray,
    shrinkage: Shrinkages,
) -> tuple[np.ndarray, Shrinkages]:
    """Correct the errors of the field's parameters θ and of REML's variances for each other.

    Let M be the Jacobian of one round of the fit, as a map from θ to its next value. It is found by
    finite differences, and is the share of the information on θ that is missing. The covariance of
    θ̂ becomes (I − M)⁻¹ times the sandwich, within the parameters' ranges. The squared error of
    each of REML's variances then gains gᵀ Cov(θ̂) g, where g is the derivative of that variance in
    θ.

    Args:
        stages: The steps of the fit.
        maximum: The last maximum of the pairwise objective, whose estimates end with θ̂.
        solved: The last solution of the estimating equation.
        curvature: The Hessian of the objective at `maximum`.
        covariance: A sandwich covariance whose first rows belong to the estimates of `maximum`.
        shrinkage: The results of REML, with the field taken as known.

    Returns:
        The corrected `covariance` and `shrinkage`.
    """
    others, size = solved.estimates[stages.n_coefficients :], len(maximum.estimates)
    first = size - len(others)
    varied = [m for m in range(first, size) if covariance[m, m] > 0]
    penalty = stages.equation.penalty
    if not varied or penalty is None:
        return covariance, shrinkage

    def response(moved: EquationSolution) -> tuple[np.ndarray, np.ndarray]:
        """Return Newton's step for θ given the effects in `moved`, and REML's variances."""
        gradient = stages.objective_given(moved).likelihood(maximum.estimates).gradient
        assert moved.prior is not None
        return curvature.influence(gradient)[varied], penalty.form.moments(moved.prior)

    before, slopes = response(solved), []
    for m in varied:
        domain, value = maximum.setup.parameters.model.domains[m], others[m - first]
        step = min(_STEP * covariance[m, m] ** 0.5, _MOST_STEP * domain.unit(value))
        step = step if value + step < domain.upper else -step
        after = response(stages.solved_at(solved, others + step * np.eye(len(others))[m - first]))
        slopes.append([(a - b) / step for a, b in zip(after, before, strict=True)])
    jacobian, variance_slopes = (np.transpose(x) for x in zip(*slopes, strict=True))

    # In coordinates that whiten the sandwich, M is symmetric but for the error of its differences.
    sd = np.sqrt(covariance.diagonal()[varied])
    values, vectors = np.linalg.eigh(covariance[np.ix_(varied, varied)] / np.outer(sd, sd))
    root = sd[:, None] * vectors * np.sqrt(np.maximum(values, 1e-9))
    whitened = np.linalg.solve(root, jacobian @ root)
    missing, axes = np.linalg.eigh((whitened + whitened.T) / 2)
    raised = root @ (axes / np.sqrt(1 - np.clip(missing, 0, _MOST_MISSING))) @ axes.T
    domains = maximum.setup.parameters.model.domains
    raised = within_ranges(raised, [domains[m] for m in varied])
    change = np.eye(len(covariance))
    change[np.ix_(varied, varied)] = raised @ np.linalg.inv(root)
    corrected = penalty.with_shared_errors(shrinkage, variance_slopes @ raised)
    return change @ covariance @ change.T, corrected


def within_ranges(root: np.ndarray, domains: list[Domain]) -> np.ndarray:
    """Return a square root of a covariance matrix, changed so that no error exceeds its range.

    On a bound the Hessian can be nearly singular, along a ridge that leaves the range at once, and
    nearly all the information along it then seems to be missing. That gives a nugget, say, an error
    of 10, and passes it on to every parameter that trades off with it. Such an error is shrunk to
    the width of the range, and each other parameter's regression on it is shrunk likewise. `root`
    has a row for each of the `domains`.
    """
    for k, domain in enumerate(domains):
        error, width = np.linalg.norm(root[k]), domain.upper - domain.lower
        if error > width:
            root = root - (1 - width / error) * np.outer(root @ root[k], root[k]) / error**2
    return root
