"""The methods of standard errors that `se=` names: the sandwich, subsampling and the bootstrap.

Each estimates the covariance of the estimates that maximise the objective. To first order that is
H⁻¹ J H⁻¹, where H is the Hessian of minus the objective and J the variance of its gradient.
`standard_errors.py` turns the result into the errors that a fit reports.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpoisson.fields.parts import has_costly_pairs
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.search import label_rows
from jaxpoisson.inference.optimize.stopping import Solution, Status
from jaxpoisson.inference.uncertainty import information
from jaxpoisson.inference.uncertainty.curvature import Curvature
from jaxpoisson.inference.uncertainty.replicates import simulated_counts, simulation_is_affordable
from jaxpoisson.inference.uncertainty.subsampling import window_variance
from jaxpoisson.messages import warn
from jaxpoisson.runtime.progress import with_progress_bar
from jaxpoisson.survey.fitting.setup import FitSetup
from jaxpoisson.survey.fitting.task import FitTask

_SIMULATIONS = 500  # the default number of simulated surveys for the sandwich
_COSTLY_SIMULATIONS = 200  # that number for a field whose pair probabilities are costly
_REFITS = 200  # the default number of refits for the bootstrap
_LEAST_REFITS = 10  # the bootstrap fails if fewer refits than this converge
_LEAST_SITES = 20  # subsampling needs this many distinct sites


class ErrorInputs(NamedTuple):
    """A converged fit, in the form that every method of standard errors takes."""

    setup: FitSetup  # in which any penalised coefficients are fixed
    task: FitTask  # the objective that was maximised
    estimates: np.ndarray  # the free parameters at its maximum
    curvature: Curvature  # H, the Hessian of minus the objective there
    # The weights L of any further statistics L (y − μ) of the counts y, as (statistics, sites).
    weights: np.ndarray
    residuals: np.ndarray  # y − μ


class JointCovariance(NamedTuple):
    """What a method of standard errors finds."""

    # The covariance of the objective's estimates, followed by any further statistics.
    matrix: np.ndarray
    detail: str  # a description of the method, for the summary
    degrees_of_freedom: float = np.inf  # of t intervals that allow for the noise in `matrix`
    draws: np.ndarray | None = None  # any simulated rows of which `matrix` is the covariance


def chosen_method(setup: FitSetup, estimates: np.ndarray) -> tuple[str, str]:
    """Return the name of the method of standard errors to use, and a remark for the summary.

    A full likelihood gets "hessian", unless the bootstrap was asked for. Otherwise `se="auto"` gets
    the sandwich if it is affordable at these `estimates` or there are too few sites for windows,
    and else subsampling. The remark is empty except in that last case.
    """
    method = str(setup.options.se)
    if setup.estimator.full and method != "bootstrap":
        return "hessian", ""
    if method != "auto":
        return method, ""
    if _can_simulate(setup, estimates) or _window_coordinates(setup) is None:
        return "sandwich", ""
    return "subsampling", " (simulation would be too costly)"


def _default_replicates(setup: FitSetup) -> int:
    """Return how many surveys the sandwich simulates by default: 500, or 200 if pairs are costly.

    From R surveys, a standard error has a relative Monte Carlo error of about √((κ − 1) / (4 R)),
    where κ is the kurtosis of the simulated gradient. For 200 that is 5% at normal tails, but the
    gradient's can be far heavier.
    """
    return (
        _COSTLY_SIMULATIONS if has_costly_pairs(setup.parameters.model.template) else _SIMULATIONS
    )


def _can_simulate(setup: FitSetup, estimates: np.ndarray) -> bool:
    """Return whether the sandwich's simulations at these estimates take seconds, not minutes.

    On a graph the answer is always yes, because subsampling is not available there.
    """
    if isinstance(setup.schema.metric, Graph):
        return True
    field, log_rate = setup.parameters.model(estimates)
    fields = field.draw_cost(float(np.exp(np.max(log_rate))))
    pair_cost = field.pair_cost * len(setup.ordering.pairs)
    return simulation_is_affordable(setup.n_sites, pair_cost, fields, _default_replicates(setup))


def from_hessian(inputs: ErrorInputs) -> JointCovariance:
    """Return H⁻¹, the inverse observed information, as the covariance for a full likelihood."""
    return JointCovariance(inputs.curvature.inverse, "from the curvature of the likelihood")


def _simulated(setup: FitSetup, estimates: np.ndarray, replicates: int) -> np.ndarray:
    """Simulate counts from the model at `estimates`, with shape (replicates, sites).

    The seed is that of the fit's options, and the devices that share the pairs share the work.
    """
    seed, devices = int(setup.options.seed), setup.ordering.pairs.devices
    return simulated_counts(seed, setup.problem.at(estimates), replicates, devices=devices)


def _sandwich(inputs: ErrorInputs) -> JointCovariance:
    """Estimate H⁻¹ J H⁻¹, with J the variance of the gradient over simulations of the fit.

    The gradient is taken at the fit's own estimates, so nothing is refitted. Any further statistics
    are computed from the same surveys, which gives their covariance with the estimates.
    """
    setup, task, estimates, curvature, weights, _ = inputs
    replicates = int(setup.options.replicates or _default_replicates(setup))
    surveys = _simulated(setup, estimates, replicates)
    scores = task.for_any_counts().likelihood.scores_of(estimates, surveys)
    errors = np.hstack([curvature.influence(scores), surveys @ weights.T])
    detail = f"sandwich, from {replicates:,} simulated fields"
    return JointCovariance(information.variability(errors), detail, draws=errors)


def _subsampling(inputs: ErrorInputs) -> JointCovariance:
    """Estimate H⁻¹ J H⁻¹, with J from sums of the observed gradient over windows of the survey.

    Any further statistics L (y − μ) are summed over the same windows. A `ValueError` is
    raised if there are under 20 distinct sites.
    """
    setup, task, estimates, curvature, weights, residuals = inputs
    if (where := _window_coordinates(setup)) is None:
        raise ValueError("subsampling needs at least 20 distinct sites; use se='sandwich'.")
    scores = task.for_any_counts().likelihood.scores_by_site(estimates)
    shares = curvature.influence(scores[: setup.n_sites]), (weights * residuals).T
    covariance, dof = window_variance(np.hstack(shares), where)
    return JointCovariance(covariance, f"subsampling, with about {dof + 1:.0f} windows", dof)


def _window_coordinates(setup: FitSetup) -> np.ndarray | None:
    """Return the coordinates in which windows are cut, or None if under 20 sites differ in them.

    They are those of space, and of any time. A field with a lasting part never becomes independent
    over time, so there the time is left out, and each window spans all times.
    """
    sites, start_finder = setup.arrays.sites, setup.start_finder
    where = sites.points() / start_finder.typical_distance
    if sites.time is not None and setup.options.spatiotemporal is None:
        where = np.column_stack([where, sites.time / start_finder.typical_lag])
    return where if label_rows(where).max() + 1 >= _LEAST_SITES else None


def _bootstrap(inputs: ErrorInputs) -> JointCovariance:
    """Estimate the covariance by the bootstrap, with refits that maximise the same objective."""
    task = inputs.task.for_any_counts().starting_at(inputs.estimates)

    def refit(counts: np.ndarray) -> Solution:
        found = task.with_counts(counts).solve()
        return found._replace(params=np.append(found.params, inputs.weights @ counts))

    return bootstrap(inputs.setup, inputs.estimates, refit)


def bootstrap(
    setup: FitSetup, estimates: np.ndarray, refit: Callable[[np.ndarray], Solution]
) -> JointCovariance:
    """Estimate the covariance by the parametric bootstrap: from refits to simulated surveys.

    `refit` fits counts that are in the set-up's order. Refits that fail are left out, with a
    warning if they are over 5%, and a `ValueError` if under 10 remain.
    """
    replicates = int(setup.options.replicates or _REFITS)
    refits = setup.each(refit, _simulated(setup, estimates, replicates))
    found = with_progress_bar(refits, "bootstrap", replicates, "fit")
    draws = np.array([x.params for x in found if x.status == Status.CONVERGED])

    failed = replicates - len(draws)
    if len(draws) < _LEAST_REFITS:
        raise ValueError(
            f"{failed} of {replicates} bootstrap refits failed to converge. Raise max_steps, or "
            "use se='sandwich', which needs no refits."
        )
    if failed > replicates / 20:
        message = f"{failed} of {replicates} bootstrap refits failed to converge and are left out."
        warn(message, RuntimeWarning)
    # The spread of a positive parameter is measured on the log scale, where its interval is made.
    for k, name in enumerate(setup.parameters.free):
        if setup.parameters.domains[name].logarithmic:
            draws[:, k] = estimates[k] * np.log(draws[:, k])
    detail = f"bootstrap, from {replicates:,} refits ({failed} failed)"
    return JointCovariance(np.atleast_2d(np.cov(draws, rowvar=False)), detail, draws=draws)


class Method(NamedTuple):
    """A method of standard errors that `se=` can name."""

    run: Callable[[ErrorInputs], JointCovariance]
    model_free: bool = False  # whether it uses windows of the data, and simulates nothing


METHODS = {
    "sandwich": Method(_sandwich),
    "subsampling": Method(_subsampling, model_free=True),
    "bootstrap": Method(_bootstrap),
}
