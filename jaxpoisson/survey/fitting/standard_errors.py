"""The standard errors that a fit reports.

One of the methods in `error_methods.py` estimates the covariance of the objective's estimates. This
file combines it with the estimating equation's, corrects it for an estimated dependence and for
group effects, and marks the parameters that are not identified. docs/methods.md derives the steps.
"""

from dataclasses import dataclass, replace
from itertools import compress, product

import numpy as np

from jaxpoisson.arrays import choose
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.inference.gee.equation import EquationSolution
from jaxpoisson.inference.gee.linearisation import Linearisation
from jaxpoisson.inference.gee.penalty import Shrinkages, covariance_between
from jaxpoisson.inference.gee.small_sample import SmallSample
from jaxpoisson.inference.uncertainty.curvature import Curvature, just_inside, on_bound
from jaxpoisson.survey.fitting.error_methods import (
    METHODS,
    ErrorInputs,
    chosen_method,
    from_hessian,
)
from jaxpoisson.survey.fitting.missing_information import with_missing_information
from jaxpoisson.survey.fitting.parameter_map import ParameterMap
from jaxpoisson.survey.fitting.setup import FitSetup
from jaxpoisson.survey.fitting.stages import Maximum, Stages
from jaxpoisson.survey.fitting.zero_levels import ZeroLevels
from jaxpoisson.survey.fitting.zero_terms import for_dependence


@dataclass(frozen=True)
class StandardErrors:
    """The covariance of a fit's free parameters on their natural scales, and how it was found."""

    method: str  # "sandwich", "subsampling", "bootstrap" or "hessian"
    detail: str  # a description of the method, for the summary
    covariance: np.ndarray  # a parameter that is not identified has infinite variance
    effective_parameters: float  # tr(J H⁻¹), plus a charge for any penalised terms, for AIC and BIC
    degrees_of_freedom: float  # of the t intervals; infinite except for subsampling
    # The covariance within the directions that the data identify. A sum of unidentified
    # coefficients may well lie in those. Files saved in format 1 lack it.
    determined: np.ndarray | None = None
    # Satterthwaite's degrees of freedom for each free coefficient, which replace the common ones.
    coefficient_dof: np.ndarray | None = None
    # The Monte Carlo error of `effective_parameters`. It is None if they were not simulated, and in
    # a file saved before format 8.
    effective_error: float | None = None

    def __post_init__(self) -> None:
        """Mark an estimate whose variance is not above 0 as not identified, which is the cause."""
        covariance, lost = self.covariance.copy(), np.flatnonzero(self.covariance.diagonal() <= 0)
        covariance[lost, lost] = np.inf
        object.__setattr__(self, "covariance", covariance)

    @property
    def model_free(self) -> bool:
        """Whether the errors come from subsampling, and so do not assume the model to be right."""
        return self.method in METHODS and METHODS[self.method].model_free


def require_method(setup: FitSetup) -> None:
    """Raise a `ValueError` unless `se=` names a method that suits the model and its sites."""
    method = choose("se", setup.options.se, {"auto": None, **METHODS, None: None})
    if method and method.model_free:
        if isinstance(setup.schema.metric, Graph):
            raise ValueError("se='subsampling' needs coordinates; on a graph use se='sandwich'.")
        if setup.estimator.full:
            raise ValueError("se='subsampling' needs a sum over pairs; use method='pairwise'.")


def standard_errors(
    stages: Stages,
    maximum: Maximum,
    solved: EquationSolution | None,
    equation: Linearisation | None,
) -> tuple[StandardErrors, Shrinkages]:
    """Compute the standard errors of a converged fit, by the method that its options ask for.

    Args:
        stages: The steps of the fit, with its whole model and its counts.
        maximum: The last maximum of the objective.
        solved: The last solution of the estimating equation, or None if there is no equation.
        equation: The linearisation of the equation at that solution, or None likewise.

    Returns:
        The errors, and the results of REML for any smooths and groups. With groups, the
        errors of REML's variances then allow for the uncertainty of the field.
    """
    whole, setup, estimates = stages.whole, maximum.setup, maximum.estimates
    method, reason = chosen_method(setup, estimates)
    if not whole.parameters.free:
        empty = np.zeros((0, 0))
        detail = "none needed: every parameter is fixed"
        return StandardErrors(method, detail, empty, 0, np.inf, empty), {}

    curvature = _curvature(maximum)
    run = METHODS[method].run if method in METHODS else from_hessian
    none = Linearisation(np.zeros((0, setup.n_sites)), np.zeros(setup.n_sites), np.zeros(0), None)
    joint, detail, dof, draws = run(
        ErrorInputs(setup, maximum.task, estimates, curvature, equation or none)
    )
    if not np.isfinite(joint).all():
        raise ValueError(
            f"se={method!r} met a gradient that is not finite, so the fitted model is degenerate. "
            "Look at the estimates with se=None."
        )
    of_maximum = np.s_[: len(estimates), : len(estimates)]
    effective = curvature.effective_parameters(joint[of_maximum])
    effective_error = None
    if draws is not None:
        effective_error = curvature.effective_parameters_error(draws[:, : len(estimates)])
    shrinkage, uses = equation.shrinkage if equation else {}, maximum.task.uses_of_a_count
    # As under independence, where a count enters once for each of its pairs.
    effective += uses * sum(term.edf for term in shrinkage.values())
    of_zeros = for_dependence(maximum.shrinkage, maximum.task, curvature, joint[of_maximum])
    if (precision := maximum.task.precision) is not None:  # the bias that the penalty may cause
        joint[of_maximum] += uses * curvature.inverse @ precision @ curvature.inverse
    if solved is not None and stages.groups is not None:
        joint, shrinkage = with_missing_information(
            stages, maximum, solved, curvature, joint, shrinkage
        )

    shrinkage = {**shrinkage, **of_zeros}
    trusts_model = method in METHODS and not METHODS[method].model_free
    covariance, coefficient_dof = joint[of_maximum], None
    if equation:
        if not trusts_model and setup.options.se == "auto":  # windows only stand in for simulation
            joint = equation.at_least_the_model(joint)
        equation = equation if trusts_model else replace(equation, covariance=None)
        covariance = equation.joint_covariance(joint)
        if equation.keeps_pairwise_errors(joint):
            reason += "; pairwise where the estimating equation has no information"
    if trusts_model and whole.parameters.model.n_coefficients:
        covariance, coefficient_dof = _for_estimated_dependence(
            whole.parameters, maximum, joint[of_maximum], covariance, shrinkage
        )
    determined = whole.parameters.to_named @ covariance @ whole.parameters.to_named.T
    marked = _mark_unidentified(determined, whole, maximum, curvature)
    errors = StandardErrors(
        method,
        detail + reason,
        marked,
        effective,
        dof,
        determined,
        coefficient_dof,
        effective_error,
    )
    return errors, shrinkage


def degrees_of_freedom(
    rows: np.ndarray,
    small: SmallSample | None,
    parameters: ParameterMap,
    covariance: np.ndarray,
    shrinkage: Shrinkages,
) -> np.ndarray:
    """Return Satterthwaite's degrees of freedom for linear combinations of the coefficients.

    A combination's variance rests on the field's parameters, which alone would give it ν₀ degrees
    of freedom, and on the variance σ² of each penalised term, which makes up the share s of it.
    Then 1 / ν = (1 − Σ s)² / ν₀ + ½ Var(Σ s σ̂² / σ²), where the last sum is over the group terms
    alone. For a term with several effects, σ² is the sum of their variances. ν is at least 1.
    docs/methods.md derives this.

    Args:
        rows: The combinations of the estimates, with shape (combinations, coefficients).
        small: What gives ν₀, or None if every coefficient is penalised, when ν₀ is infinite.
        parameters: The parameters of the whole model.
        covariance: The covariance of all its estimates, of which the coefficients come first.
        shrinkage: The results of REML for any smooths and groups.
    """
    k = rows.shape[1]
    plain = rows[:, ~parameters.is_penalised[:k]]
    dof = np.full(len(rows), 1e12) if small is None else small.degrees_of_freedom(plain)
    if not shrinkage:
        return dof
    with_estimates, parts = rows @ covariance[:k, :k], []
    for prefix in parameters.coefficients:
        if (penalty := parameters.penalty(prefix)) is not None:
            by_coefficient = (with_estimates @ penalty.root(penalty.prior_of(shrinkage), k).T) ** 2
            parts.append(by_coefficient @ penalty.members.T)
    by_term = np.hstack(parts)
    total = np.maximum((with_estimates * rows).sum(axis=1), by_term.sum(axis=1))
    shares = by_term / np.maximum(total, 1e-300)[:, None]
    blocks, relative = parameters.blocks, np.zeros((len(parameters.blocks),) * 2)
    variances = {
        n: block.form.moments(shrinkage[block.label].prior)[: len(block.effects)]
        for n, block in enumerate(blocks)
        if block.effects
    }
    for (n, a), (m, b) in product(variances.items(), repeat=2):  # the covariance of the σ̂² / σ²
        between = covariance_between(shrinkage, blocks[n].label, blocks[m].label)
        relative[n, m] = between[: len(a), : len(b)].sum() / (a.sum() * b.sum())
    from_groups = np.maximum((shares @ relative * shares).sum(axis=1), 0) / 2
    return np.maximum(1 / ((1 - shares.sum(axis=1)) ** 2 / dof + from_groups + 1e-12), 1)


def _curvature(maximum: Maximum) -> Curvature:
    """Return H, the Hessian of minus the objective at its maximum, with its flat directions."""
    setup, estimates = maximum.setup, maximum.estimates
    domains = [setup.parameters.domains[name] for name in setup.parameters.free]
    free = list(zip(domains, estimates, strict=True))
    return Curvature.split(
        -maximum.task.likelihood.hessian(just_inside(setup.problem.model.domains, estimates)),
        units=np.array([domain.unit(value) for domain, value in free]),
        bound=np.array([on_bound(domain, value) for domain, value in free]),
        noise=30 * min(setup.options.tolerance, 1e-7) * abs(float(maximum.solution.value)),
    )


def _for_estimated_dependence(
    parameters: ParameterMap,
    maximum: Maximum,
    pairwise: np.ndarray,
    covariance: np.ndarray,
    shrinkage: Shrinkages,
) -> tuple[np.ndarray, np.ndarray]:
    """Apply the corrections of `SmallSample`, for a dependence estimated from the same counts.

    Args:
        parameters: The parameters of the whole model.
        maximum: The last maximum of the objective.
        pairwise: The covariance of the estimates of `maximum`.
        covariance: The covariance of the whole model's estimates.
        shrinkage: The results of REML for any smooths and groups.

    Returns:
        `covariance` with its bias corrected, and the degrees of freedom of each free coefficient.
    """
    small, model = None, maximum.setup.parameters.model
    if model.n_coefficients:
        small = SmallSample(model, maximum.setup.ordering.pairs, maximum.estimates, pairwise)
        change, plain = np.eye(len(covariance)), ~parameters.is_penalised
        change[np.ix_(plain, plain)] = small.correction(len(pairwise))
        covariance = change @ covariance @ change.T
    k = parameters.model.n_coefficients
    rows = parameters.to_named[:k, :k]
    return covariance, degrees_of_freedom(rows, small, parameters, covariance, shrinkage)


def _mark_unidentified(
    covariance: np.ndarray, whole: FitSetup, maximum: Maximum, curvature: Curvature
) -> np.ndarray:
    """Return the free parameters' `covariance` with infinite variance for the unidentified ones.

    Those are the parameters that move along a flat direction of the objective, and the coefficients
    of factor levels that have only zeros. Their covariances with the others are set to 0.
    """
    parameters, counts = maximum.setup.parameters, maximum.task.counts[: whole.n_sites]
    of_zero_levels = ZeroLevels(whole, counts).coefficients
    flat = compress(parameters.free, curvature.undetermined(parameters.to_named))
    unidentified = np.flatnonzero(np.isin(whole.parameters.free, [*flat, *of_zero_levels]))
    marked = covariance.copy()
    marked[unidentified, :] = marked[:, unidentified] = 0
    marked[unidentified, unidentified] = np.inf
    return marked
