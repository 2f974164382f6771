"""A fit of a Poisson or zero-inflated Poisson renewal field by its exact likelihood.

The particle filter's estimate has no useful gradient. So the search starts at the pairwise fit, and
takes Newton steps on quadratics that are fitted to runs of the filter.
"""

from dataclasses import replace
from itertools import compress

import jax
import numpy as np

from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.inference.likelihoods.estimators import ESTIMATORS
from jaxpoisson.inference.likelihoods.particles.full_loglik import Plan, warn_if_collapsed
from jaxpoisson.inference.optimize.stopping import Status
from jaxpoisson.inference.optimize.surface import Peak, noisy_maximum
from jaxpoisson.inference.uncertainty.curvature import just_inside
from jaxpoisson.messages import warn
from jaxpoisson.parameters import Domain
from jaxpoisson.runtime.progress import doing
from jaxpoisson.runtime.threads import in_parallel
from jaxpoisson.survey.fitting.maximum import Maximum, search
from jaxpoisson.survey.fitting.outcome import Outcome, Similar
from jaxpoisson.survey.fitting.setup import FitSetup
from jaxpoisson.survey.fitting.small_sample import SmallSample
from jaxpoisson.survey.fitting.standard_errors import (
    StandardErrors,
    standard_errors,
    with_unidentified,
)
from jaxpoisson.survey.fitting.task import FitTask

_MOST_SITES, _MOST_PARAMETERS = 1000, 12
_PARTICLES_A_DRAW = 8  # the particles of a run, for each of the option `draws`
_ROUNDS = 8  # the default limit on the rounds of the search
_REPLICATES = 100  # for the pairwise fit's errors, which only set the spread of the first round
_LAST_RUNS = 8  # at the estimates, for the log-likelihood that is reported
_NOISY = 0.3  # a Monte Carlo error of this many standard errors brings a warning


def estimate(setup: FitSetup, counts: np.ndarray, near: Similar | None) -> Outcome:
    """Maximise the exact likelihood of `counts`, which are in the table's order."""
    _require_feasible(setup)
    parameters, options, ordered = setup.parameters, setup.options, counts[setup.order]

    def model_at(estimates: np.ndarray) -> FieldAtSites:
        return FieldAtSites(*parameters.model.at_sites(estimates, len(counts)), setup.arrays.sites)

    domains, rng = parameters.model.domains, np.random.default_rng(int(options.seed))
    plan = Plan.of(model_at(np.ones(len(domains))), ordered, _PARTICLES_A_DRAW * int(options.draws))
    # Positive parameters are searched on the log scale, and the others on their own.
    is_log = np.array([x.logarithmic for x in domains], bool)

    def natural(point: np.ndarray) -> np.ndarray:
        return np.where(is_log, np.exp(point * is_log), point)

    def run(job: tuple[np.ndarray, int]) -> float:
        """Return one run's estimate, raised by the mean shortfall that taking its log brings."""
        found = jax.device_get(plan.run(jax.random.key(job[1]), model_at(natural(job[0])), ordered))
        return float(found.loglik + found.std_error**2 / 2)

    def evaluate(points: np.ndarray) -> np.ndarray:
        jobs = zip(points, rng.integers(2**31, size=len(points)).tolist(), strict=True)
        return np.array(list(in_parallel(run, jobs)))

    peak = Peak(np.zeros(0), np.zeros((0, 0)), np.zeros(0, bool), 0.0, 0, True)
    with doing("running the particle filter"):
        if domains:
            start = _on_search_scale(*_pairwise(setup, counts, near), domains)
            peak = noisy_maximum(evaluate, *start, rng, options.max_steps or _ROUNDS)
        logliks = evaluate(np.tile(peak.point, (_LAST_RUNS, 1)))
        estimates = natural(peak.point)
        last = plan.run(jax.random.key(0), model_at(estimates), ordered)
    warn_if_collapsed(plan, last, ordered, option="draws")
    if peak.point_error > _NOISY:
        warn(
            f"the Monte Carlo error of these estimates is {peak.point_error:.1f} of their standard "
            f"errors. Raise draws= from {options.draws}; four times as many halve it.",
            RuntimeWarning,
        )
    status, found = Status.CONVERGED if peak.has_settled else Status.STEP_LIMIT, None
    if peak.has_settled and options.se is not None:
        noise = logliks.std(ddof=1) / np.sqrt(_LAST_RUNS)
        axes = np.where(is_log, estimates, 1)[:, None] * peak.axes
        found = _errors(setup, ordered, peak._replace(point=estimates, axes=axes), noise)
    return Outcome(estimates, float(logliks.mean()), status, peak.rounds, found, {})


def _on_search_scale(
    estimates: np.ndarray, covariance: np.ndarray, domains: list[Domain]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the `start`, `axes`, `bounds` and `widest` of `noisy_maximum`, from a rough fit."""
    is_log = np.array([x.logarithmic for x in domains])
    ends = np.array([estimates, [x.lower for x in domains], [x.upper for x in domains]])
    with np.errstate(divide="ignore", invalid="ignore"):
        ends = np.where(is_log, np.log(ends), ends)
    widest, units = np.minimum((ends[2] - ends[1]) / 5, 1), np.where(is_log, estimates, 1)
    covariance = covariance / np.outer(units, units) + np.diag((widest * 1e-3) ** 2)
    return ends[0], np.linalg.cholesky(covariance), ends[1:], widest


def _require_feasible(setup: FitSetup) -> None:
    """Raise if the model or the survey is beyond what this method can fit."""
    options, instead = setup.options, "Use method='vecchia', and then fit.full_loglik()."
    if options.family not in ("poisson", "zip"):
        raise ValueError(
            "method='ml' fits a renewal field of family='poisson' or 'zip' only; got "
            f"{options.family_name!r}. {instead}"
        )
    if options.se == "bootstrap":
        raise ValueError("se='bootstrap' is too slow for the exact likelihood. Leave out se=.")
    if setup.n_sites > _MOST_SITES or len(setup.parameters.free) > _MOST_PARAMETERS:
        raise ValueError(
            f"method='ml' fits a renewal field of up to {_MOST_SITES:,} sites and "
            f"{_MOST_PARAMETERS} free parameters; got {setup.n_sites:,} and "
            f"{len(setup.parameters.free)}. {instead}"
        )


def _pairwise(
    setup: FitSetup, counts: np.ndarray, near: Similar | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairwise estimates and their covariance, with a wide error for a flat one."""
    options = replace(
        setup.options, method="pairwise", se="auto", replicates=_REPLICATES, max_steps=None
    )
    rows, parameters = np.arange(setup.n_sites), setup.parameters
    task = FitTask.of(pairwise := setup.of_rows(rows, options, ESTIMATORS["pairwise"]), counts)
    solution = search(task, near and near.values)
    values = pairwise.parameters.named(just_inside(parameters.model.domains, solution.params))
    errors = standard_errors(Maximum(task, solution))
    assert errors.determined is not None
    sizes = [parameters.domains[name].unit(values[name]) for name in parameters.free]
    flat = np.diag(np.square(sizes) * np.isinf(errors.covariance.diagonal()))
    return parameters.estimates(values), parameters.covariance_of_estimates(
        errors.determined + flat
    )


def _errors(setup: FitSetup, counts: np.ndarray, peak: Peak, noise: float) -> StandardErrors:
    """Return the errors at a `peak` that is given in the coordinates of the estimates.

    Those of the coefficients allow for an estimated dependence, as a pairwise fit's do. A parameter
    is not identified if most of its variance lies along the flat axes. `noise` is the Monte Carlo
    error of the log-likelihood.
    """
    parameters, axes, dof = setup.parameters, peak.axes, None
    if k := parameters.model.n_coefficients:
        small = SmallSample(parameters.model, setup.ordering.pairs, peak.point, axes @ axes.T)
        axes = small.correction(len(axes)) @ axes
        dof = small.degrees_of_freedom(parameters.to_named[:k, :k])
    root = parameters.to_named @ axes
    is_flat = (root**2) @ peak.is_flat > (root**2).sum(axis=1) / 2
    marked = with_unidentified(root @ root.T, setup, counts, compress(parameters.free, is_flat))
    detail = (
        f"from the curvature; Monte Carlo error {peak.point_error:.2f} of them, "
        f"and {noise:.2f} in the log-likelihood"
    )
    return StandardErrors("hessian", detail, marked, len(root), np.inf, root @ root.T, dof)
