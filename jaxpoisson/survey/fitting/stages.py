"""The steps of a fit: a maximum of its objective, and then any estimating equation.

Penalised coefficients belong to the equation alone. The objective holds them at first as a
regression that ignores dependence gives them, and then once more as the equation gave them.
"""

from typing import NamedTuple

import numpy as np

from jaxpoisson.geometry.sites import Sites
from jaxpoisson.inference.gee import Linearisation, solve_equation
from jaxpoisson.inference.optimize.stopping import Solution, Status
from jaxpoisson.runtime.progress import doing
from jaxpoisson.runtime.threads import SMALL_MATRIX, serial_blas
from jaxpoisson.survey.fitting.setup import FitSetup, FitTask

_ROUNDING = 1e-9  # an estimate this close to a bound, as a share of its range, is that bound
_PENALISED_ROUNDS = 2


class Stages(NamedTuple):
    """What the last maximum and the last equation gave."""

    setup: FitSetup  # of the objective, in which any penalised coefficients are fixed
    task: FitTask
    solution: Solution
    maximum: np.ndarray
    estimates: np.ndarray  # all the free parameters of the whole model
    equation: Linearisation | None


def run_stages(whole: FitSetup, counts: np.ndarray) -> Stages:
    """Fit counts given in the table's order."""
    parameters, ordered = whole.parameters, counts[whole.order]
    sites = whole.arrays.sites if whole.estimator.refines_coefficients else None
    setup, equation, penalty = whole, None, parameters.penalty

    def solved(estimates: np.ndarray, sites: Sites | None) -> tuple[np.ndarray, Linearisation]:
        with doing("solving the estimating equation"), serial_blas(len(counts) <= SMALL_MATRIX):
            return solve_equation(parameters.model, sites, ordered, estimates, penalty)

    def in_whole(setup: FitSetup, estimates: np.ndarray) -> np.ndarray:
        return (
            estimates if setup is whole else parameters.estimates(setup.parameters.named(estimates))
        )

    if penalty is not None:
        setup = whole.holding(dict.fromkeys(parameters.penalised, 0.0))
        start = setup.parameters.model.constrain(setup.start_finder(ordered)[0])[0]
        estimates, equation = solved(in_whole(setup, start), None)

    for _ in range(1 if penalty is None else _PENALISED_ROUNDS):
        if penalty is not None:
            setup = whole.holding(parameters.named(estimates))
        task = setup.task(counts)
        solution = setup.solve(task)
        maximum = _onto_bounds(setup, np.array(solution.params))
        estimates = in_whole(setup, maximum)
        if solution.status != Status.CONVERGED:
            break
        if penalty is not None or (sites is not None and len(parameters.model.predictors[0].basis)):
            estimates, equation = solved(estimates, sites)
    return Stages(setup, task, solution, maximum, estimates, equation)


def _onto_bounds(setup: FitSetup, estimates: np.ndarray) -> np.ndarray:
    for k, domain in enumerate(setup.parameters.model.domains):
        if domain.closed and not _ROUNDING < domain.share(estimates[k]) < 1 - _ROUNDING:
            estimates[k] = domain.lower if domain.share(estimates[k]) < 0.5 else domain.upper
    return estimates
