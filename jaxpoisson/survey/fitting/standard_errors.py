"""The standard errors that a fit reports.

One of the methods in `error_methods.py` estimates the covariance of the objective's estimates. This
file corrects it for an estimated dependence, and marks the parameters that are not identified.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import compress, product
from typing import NamedTuple

import numpy as np

from jaxpoisson.arrays import HostOrDevice, choose
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.inference.penalties.penalty import Shrinkages, covariance_between
from jaxpoisson.inference.uncertainty.curvature import Curvature, just_inside
from jaxpoisson.inference.uncertainty.dependence import EstimatedDependence
from jaxpoisson.survey.fitting.error_methods import (
    METHODS,
    ErrorInputs,
    JointCovariance,
    chosen_method,
    from_hessian,
)
from jaxpoisson.survey.fitting.maximum import Maximum
from jaxpoisson.survey.fitting.parameter_map import ParameterMap
from jaxpoisson.survey.fitting.setup import FitSetup
from jaxpoisson.survey.fitting.small_sample import SmallSample
from jaxpoisson.survey.fitting.zero_levels import ZeroLevels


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

    @staticmethod
    def of_nothing(method: str) -> "StandardErrors":
        """Return the errors of a fit that has no free parameter."""
        empty, detail = np.zeros((0, 0)), "none needed: every parameter is fixed"
        return StandardErrors(method, detail, empty, 0, np.inf, empty)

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
    if (
        setup.options.se == "bootstrap"
        and setup.estimator.uses_neighbors
        and setup.parameters.blocks
    ):
        raise ValueError(
            "se='bootstrap' cannot refit the smooths or groups of method='vecchia'. Leave out se=."
        )


class SamplingVariance(NamedTuple):
    """What the chosen method of standard errors finds at the maximum of a fit's objective."""

    method: str  # its name
    found: JointCovariance
    curvature: Curvature  # the Hessian of minus the objective
    effective_parameters: float  # tr(J H⁻¹)
    effective_error: float | None  # the Monte Carlo error of that, if it was simulated

    @staticmethod
    def of(maximum: Maximum, weights: np.ndarray, residuals: np.ndarray) -> "SamplingVariance":
        """Run the method that the fit's options ask for.

        The result also covers the further statistics `weights @ residuals`, as in `ErrorInputs`.
        """
        setup, estimates, p = maximum.setup, maximum.estimates, len(maximum.estimates)
        method, reason = chosen_method(setup, estimates)
        domains = setup.parameters.model.domains
        hessian = -maximum.task.likelihood.hessian(just_inside(domains, estimates))
        noise = rounding_of(setup, maximum.solution.value)
        curvature = Curvature.at(hessian, domains, estimates, noise)
        run = METHODS[method].run if method in METHODS else from_hessian
        found = run(ErrorInputs(setup, maximum.task, estimates, curvature, weights, residuals))
        if not np.isfinite(found.matrix).all():
            raise ValueError(
                f"se={method!r} met a gradient that is not finite, so the fitted model is "
                "degenerate. Look at the estimates with se=None."
            )
        effective, error = curvature.effective_parameters(found.matrix[:p, :p]), None
        if found.draws is not None:
            error = curvature.effective_parameters_error(found.draws[:, :p])
        found = found._replace(detail=found.detail + reason)
        return SamplingVariance(method, found, curvature, effective, error)

    @property
    def trusts_model(self) -> bool:
        """Whether the method simulates from the fitted model."""
        return self.method in METHODS and not METHODS[self.method].model_free

    def reported(
        self, whole: FitSetup, maximum: Maximum, covariance: np.ndarray, shrinkage: Shrinkages
    ) -> StandardErrors:
        """Return the errors that a fit reports, with any corrections for an estimated dependence.

        Args:
            whole: The set-up of the whole model, in which any penalised coefficients are free.
            maximum: The maximum at which the method was run.
            covariance: The covariance of the whole model's estimates.
            shrinkage: The results of REML for any smooths and groups.
        """
        parameters, own, dof = whole.parameters, maximum.setup.parameters, None
        if self.trusts_model and (k := parameters.model.n_coefficients):
            small, p = None, len(maximum.estimates)
            if own.model.n_coefficients:
                pairs, found = maximum.setup.ordering.pairs, self.found.matrix[:p, :p]
                small = SmallSample(own.model, pairs, maximum.estimates, found)
                change, plain = np.eye(len(covariance)), ~parameters.is_penalised
                change[np.ix_(plain, plain)] = small.correction(p)
                covariance = change @ covariance @ change.T
            rows = parameters.to_named[:k, :k]
            dof = degrees_of_freedom(rows, small, parameters, covariance, shrinkage)
        determined = parameters.to_named @ covariance @ parameters.to_named.T
        flat = compress(own.free, self.curvature.undetermined(own.to_named))
        return StandardErrors(
            self.method,
            self.found.detail,
            with_unidentified(determined, whole, maximum.task.counts[: whole.n_sites], flat),
            self.effective_parameters,
            self.found.degrees_of_freedom,
            determined,
            dof,
            self.effective_error,
        )


def standard_errors(maximum: Maximum) -> StandardErrors:
    """Return the standard errors of estimates that maximise an objective, and do no more."""
    setup = maximum.setup
    if not setup.parameters.free:
        return StandardErrors.of_nothing(chosen_method(setup, maximum.estimates)[0])
    variance = SamplingVariance.of(maximum, np.zeros((0, setup.n_sites)), np.zeros(setup.n_sites))
    return variance.reported(setup, maximum, variance.found.matrix, {})


def rounding_of(setup: FitSetup, value: HostOrDevice | float) -> float:
    """Return the scaled curvature that a search leaves if it stops on a plateau at this `value`."""
    return 30 * min(setup.options.tolerance, 1e-7) * abs(float(value))


def degrees_of_freedom(
    rows: np.ndarray,
    small: EstimatedDependence | None,
    parameters: ParameterMap,
    covariance: np.ndarray,
    shrinkage: Shrinkages,
) -> np.ndarray:
    """Return Satterthwaite's degrees of freedom for linear combinations of the coefficients.

    A combination's variance rests on the field's parameters, which alone would give it ν₀ degrees
    of freedom, and on the variance σ² of each penalised term, which makes up the share s of it.
    Then 1 / ν = (1 − Σ s)² / ν₀ + ½ Var(Σ s σ̂² / σ²), where the last sum is over the group terms
    alone. For a term with several effects, σ² is the sum of their variances. ν is at least 1.

    A term's part S of the prior precision is proportional to 1 / σ², so the coefficients'
    covariance C has the derivative C S C in log σ². The share of the combination c is therefore
    s = cᵀ C S C c / cᵀ C c. The field's part is taken as independent of the groups', and the
    smoothness of a curve as known. The groups' variances enter with their joint covariance, since
    two terms that can explain the same variation have large errors that cancel.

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


def with_unidentified(
    covariance: np.ndarray, setup: FitSetup, counts: np.ndarray, flat: Iterable[str]
) -> np.ndarray:
    """Return the free parameters' `covariance` with infinite variance for the unidentified ones.

    Those are the parameters named in `flat`, and the coefficients of factor levels whose `counts`
    are all zero. Their covariances with the others are set to 0.
    """
    of_zero_levels = ZeroLevels(setup, counts).coefficients
    unidentified = np.flatnonzero(np.isin(setup.parameters.free, [*flat, *of_zero_levels]))
    marked = covariance.copy()
    marked[unidentified, :] = marked[:, unidentified] = 0
    marked[unidentified, unidentified] = np.inf
    return marked
