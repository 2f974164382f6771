"""Standard errors of a fit, by whichever method was asked for."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import compress
from math import ceil
from typing import NamedTuple

import numpy as np

from jaxpoisson.arrays import choose
from jaxpoisson.fields.parts import has_costly_pairs
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.inference.gee.equation import EquationSolution, Linearisation
from jaxpoisson.inference.gee.penalty import Shrinkage
from jaxpoisson.inference.gee.small_sample import SmallSample
from jaxpoisson.inference.optimize.stopping import Status
from jaxpoisson.inference.uncertainty import information
from jaxpoisson.inference.uncertainty.curvature import Curvature, just_inside, on_bound
from jaxpoisson.inference.uncertainty.replicates import simulated_counts, simulation_is_affordable
from jaxpoisson.inference.uncertainty.subsampling import window_variance
from jaxpoisson.runtime.progress import counted
from jaxpoisson.survey.fitting.missing_information import with_missing_information
from jaxpoisson.survey.fitting.parameter_map import ParameterMap
from jaxpoisson.survey.fitting.setup import FitSetup, FitTask
from jaxpoisson.survey.fitting.stages import Maximum, Stages
from jaxpoisson.survey.fitting.zero_levels import ZeroLevels

_SIMULATIONS, _COSTLY_SIMULATIONS = 500, 200
_REFITS = 200
_LEAST_REFITS = 10


@dataclass(frozen=True)
class StandardErrors:
    """The uncertainty of the free parameters."""

    method: str
    detail: str
    covariance: np.ndarray  # an undetermined parameter has infinite variance
    effective_parameters: float
    degrees_of_freedom: float
    # The covariance within the directions that the data determine. A sum of undetermined
    # coefficients may well lie in those. Format 1 did not keep it.
    determined: np.ndarray | None = None
    coefficient_dof: np.ndarray | None = None  # if the free coefficients have their own

    @property
    def model_free(self) -> bool:
        """Whether they hold if the model is wrong."""
        return self.method in _METHODS and _METHODS[self.method].model_free


def require_method(setup: FitSetup) -> None:
    """Raise unless the errors that the options ask for exist for this model."""
    method = choose("se", setup.options.se, {"auto": None, **_METHODS, None: None})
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
) -> tuple[StandardErrors, Shrinkage | None]:
    """Work out the errors that the set-up's options ask for.

    What REML found is returned too, with the errors of its variances raised to allow for the
    uncertainty of the field.
    """
    whole, setup, task, estimates = stages.whole, maximum.setup, maximum.task, maximum.estimates
    shrinkage = equation.shrinkage if equation else None
    parameters, options = setup.parameters, setup.options
    method, reason = str(options.se), ""
    if setup.estimator.full and method != "bootstrap":
        method = "hessian"
    elif method == "auto":
        method = "sandwich" if _can_simulate(setup, estimates) else "subsampling"
        reason = "" if method == "sandwich" else " (simulation would be too costly)"
    if not whole.parameters.free:
        empty = np.zeros((0, 0))
        detail = "none needed: every parameter is fixed"
        return StandardErrors(method, detail, empty, 0, np.inf, empty), None

    free = list(zip((parameters.domains[name] for name in parameters.free), estimates, strict=True))
    curvature = Curvature.split(
        -task.likelihood.hessian(just_inside(setup.problem.model.domains, estimates)),
        units=np.array([domain.unit(value) for domain, value in free]),
        bound=np.array([on_bound(domain, value) for domain, value in free]),
        noise=30 * min(options.tolerance, 1e-7) * abs(float(maximum.solution.value)),
    )
    run = _METHODS[method].run if method in _METHODS else _hessian
    none = Linearisation(np.zeros((0, setup.n_sites)), np.zeros(setup.n_sites), np.zeros(0), None)
    joint, detail, dof = run(_Case(setup, task, estimates, curvature, equation or none))
    if not np.isfinite(joint).all():
        raise ValueError(
            f"se={method!r} met a gradient that is not finite, so the fitted model is degenerate. "
            "Look at the estimates with se=None."
        )
    effective = curvature.effective_parameters(joint[: len(estimates), : len(estimates)])
    if solved is not None and shrinkage is not None and stages.groups is not None:
        joint, shrinkage = with_missing_information(
            stages, maximum, solved, curvature, joint, shrinkage
        )
    own = joint[: len(estimates), : len(estimates)]
    is_simulated = method in _METHODS and not _METHODS[method].model_free
    covariance, coefficient_dof = own, None
    if equation:
        covariance = (
            equation if is_simulated else replace(equation, covariance=None)
        ).covariance_of(joint)
    to_named = whole.parameters.to_named
    if is_simulated and (k := whole.parameters.model.n_coefficients):
        small, plain = None, ~whole.parameters.is_penalised
        if parameters.model.n_coefficients:
            small = SmallSample(parameters.model, setup.ordering.pairs, estimates, own)
            change = np.eye(len(covariance))
            change[np.ix_(plain, plain)] = small.correction(len(own))
            covariance = change @ covariance @ change.T
        coefficient_dof = degrees_of_freedom(
            to_named[:k, :k], small, whole.parameters, covariance, shrinkage
        )
    determined = to_named @ covariance @ to_named.T
    endless = ZeroLevels(whole, task.counts[: setup.n_sites]).coefficients
    flat = compress(parameters.free, curvature.undetermined(parameters.to_named))
    lost = np.flatnonzero(np.isin(whole.parameters.free, [*flat, *endless]))
    named = determined.copy()
    named[lost, :] = named[:, lost] = 0
    named[lost, lost] = np.inf
    if shrinkage:  # as under independence, where a count enters once for each of its pairs
        effective += shrinkage.edf.sum() * 2 * setup.total_weight / setup.n_sites
    errors = StandardErrors(
        method, detail + reason, named, effective, dof, determined, coefficient_dof
    )
    return errors, shrinkage


def degrees_of_freedom(
    rows: np.ndarray, small: SmallSample | None, parameters: ParameterMap, covariance: np.ndarray,
    shrinkage: Shrinkage | None,
) -> np.ndarray:  # fmt: skip
    """Satterthwaite's, for linear combinations of the coefficients' estimates.

    Their variance rests on the field's parameters, and on any groups' standard deviations.
    """
    k, penalty = rows.shape[1], parameters.penalty
    plain = rows[:, ~parameters.is_penalised[:k]]
    dof = np.full(len(rows), 1e12) if small is None else small.degrees_of_freedom(plain)
    if penalty is None or shrinkage is None:
        return dof
    pulls, size = rows @ covariance[:k, :k], len(parameters.model.predictors[0].basis)
    parts = (pulls[:, :size] @ penalty.root(shrinkage.sd, size).T) ** 2
    parts = parts @ (penalty.block[:, None] == np.arange(len(shrinkage.sd)))
    total = np.maximum((pulls * rows).sum(axis=1), parts.sum(axis=1))
    shares = parts / np.maximum(total, 1e-300)[:, None]
    is_group = np.array([block.group is not None for block in parameters.blocks])
    from_groups = (shares * shrinkage.variance_error / shrinkage.sd**2) ** 2 @ is_group / 2
    return np.maximum(1 / ((1 - shares.sum(axis=1)) ** 2 / dof + from_groups + 1e-12), 1)


def _simulations(setup: FitSetup) -> int:
    """The default number: fewer where pairs are costly. 200 give an error to within about 5%."""
    return (
        _COSTLY_SIMULATIONS if has_costly_pairs(setup.parameters.model.template) else _SIMULATIONS
    )


def _can_simulate(setup: FitSetup, estimates: np.ndarray) -> bool:
    if isinstance(setup.schema.metric, Graph):  # where there are no windows to fall back on
        return True
    field, log_rate = setup.parameters.model(estimates)
    fields = field.draw_cost(float(np.exp(np.max(log_rate))))
    pair_cost = field.pair_cost * len(setup.ordering.pairs)
    return simulation_is_affordable(setup.n_sites, pair_cost, fields, _simulations(setup))


class _Case(NamedTuple):
    """What each method starts from."""

    setup: FitSetup
    task: FitTask
    estimates: np.ndarray
    curvature: Curvature
    equation: Linearisation


# The covariance of the estimates and of the equation's sums, a description, and degrees of freedom.
Estimate = tuple[np.ndarray, str, float]


def _hessian(case: _Case) -> Estimate:
    return case.curvature.inverse, "from the curvature of the likelihood", np.inf


def _simulated(setup: FitSetup, estimates: np.ndarray, replicates: int) -> np.ndarray:
    """Surveys from the fitted model, a row each, drawn on the devices that share the pairs."""
    seed, devices = int(setup.options.seed), setup.ordering.pairs.devices
    return simulated_counts(seed, setup.problem.at(estimates), replicates, devices=devices)


def _sandwich(case: _Case) -> Estimate:
    setup, task, estimates, curvature, equation = case
    replicates = int(setup.options.replicates or _simulations(setup))
    surveys = _simulated(setup, estimates, replicates)
    scores = setup.for_any_counts(task).likelihood.scores_of(estimates, surveys)
    errors = np.hstack([curvature.influence(scores), surveys @ equation.weights.T])
    return (
        information.variability(errors),
        f"sandwich, from {replicates:,} simulated fields",
        np.inf,
    )


def _subsampling(case: _Case) -> Estimate:
    setup, task, estimates, curvature, equation = case
    sites, start_finder = setup.arrays.sites, setup.start_finder
    where = sites.points() / start_finder.typical_distance
    if sites.time is not None:
        where = np.column_stack([where, sites.time / start_finder.typical_lag])
    if len(np.unique(where[:: ceil(len(where) / 1000)], axis=0)) < 20:
        raise ValueError("subsampling needs at least 20 distinct sites; use se='sandwich'.")
    scores = setup.for_any_counts(task).likelihood.scores_by_site(estimates)
    shares = curvature.influence(scores[: setup.n_sites]), (equation.weights * equation.residuals).T
    covariance, dof = window_variance(np.hstack(shares), where)
    return covariance, f"subsampling, with about {dof + 1:.0f} windows", dof


def _bootstrap(case: _Case) -> Estimate:
    setup, task, estimates, _, equation = case
    replicates = int(setup.options.replicates or _REFITS)
    surveys = _simulated(setup, estimates, replicates)
    task = setup.for_any_counts(task).starting_at(estimates)
    refits = setup.each(lambda counts: setup.solve(setup.with_counts(task, counts)), surveys)
    found = counted(refits, "bootstrap", replicates, "fit")
    kept = [
        np.append(solution.params, equation.weights @ counts)
        for solution, counts in zip(found, surveys, strict=True)
        if solution.status == Status.CONVERGED
    ]
    draws = np.array(kept)

    failed = replicates - len(draws)
    if len(draws) < _LEAST_REFITS:
        raise ValueError(
            f"{failed} of {replicates} bootstrap refits failed to converge. Raise max_steps, or "
            "use se='sandwich', which needs no refits."
        )
    if failed > replicates / 20:
        message = f"{failed} of {replicates} bootstrap refits failed to converge and are left out."
        warnings.warn(message, RuntimeWarning, stacklevel=5)
    # The spread of a positive parameter is measured on the log scale, where its interval is made.
    for k, name in enumerate(setup.parameters.free):
        if setup.parameters.domains[name].logarithmic:
            draws[:, k] = estimates[k] * np.log(draws[:, k])
    detail = f"bootstrap, from {replicates:,} refits ({failed} failed)"
    return np.atleast_2d(np.cov(draws, rowvar=False)), detail, np.inf


class _Method(NamedTuple):
    run: Callable[[_Case], Estimate]
    model_free: bool = False  # whether J comes from windows of the data


_METHODS = {
    "sandwich": _Method(_sandwich),
    "subsampling": _Method(_subsampling, model_free=True),
    "bootstrap": _Method(_bootstrap),
}
