"""The maximum of a fit's objective."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from jaxpoisson.inference.objective.pair_likelihood import PairLikelihood
from jaxpoisson.inference.objective.problem import Problem
from jaxpoisson.inference.objective.whole_likelihood import WholeLikelihood
from jaxpoisson.inference.optimize.evaluation import Evaluation
from jaxpoisson.inference.optimize.loop import minimize_stepwise
from jaxpoisson.inference.optimize.stopping import Optimizer, Solution, Status
from jaxpoisson.inference.pairs.sums import PairList
from jaxpoisson.inference.uncertainty.curvature import on_bound

Likelihood = PairLikelihood | WholeLikelihood

_GAIN = 1e-3  # in log-likelihood, for which another peak is preferred
_CLOSE = 0.15  # to a peak, in each parameter's units
_FLAT = 4.0  # the curvature of the log-likelihood in those units
_IDLE = 0.01  # the curvature below which a parameter has no effect
_MOST_PAIRS, _SAMPLED_PAIRS = 30_000, 10_000  # beyond the first, starts are compared on a sample
_FAR = 1.0  # from the origin, in a search that knows no curvature


@dataclass(frozen=True)
class SearchSettings:
    """Where an optimiser starts and when it stops.

    It moves z from 0, and the unconstrained vector is `origin + axes @ z`. The axes are chosen so
    that the objective divided by `terms` has about unit curvature in z, whatever the data's units.
    """

    origin: np.ndarray
    axes: np.ndarray
    terms: float
    tolerance: float
    max_steps: int
    optimizer: Optimizer

    def starting_at(self, problem: Problem, estimates: np.ndarray) -> "SearchSettings":
        """The same search from other estimates."""
        free = zip(problem.model.domains, estimates, strict=True)
        return replace(self, origin=np.array([domain.unconstrain(x) for domain, x in free]))


def likelihood_of(problem: Problem, counts: np.ndarray, pairs: PairList) -> Likelihood:
    """The objective of a problem for these counts."""
    if problem.estimator.term is None:
        return WholeLikelihood(problem, counts)
    return PairLikelihood(problem, counts, pairs)


def maximise(
    problem: Problem, likelihood: Likelihood, search: SearchSettings,
    other_origins: Callable[[], Iterable[np.ndarray]], thorough: bool = True,
) -> Solution:  # fmt: skip
    """The estimates and their log-likelihood.

    A search can end on a plateau or a lower peak. That is likely if it ends flat or on a bound, or
    if the model has a second Gaussian field. The best of the other origins is then kept. A
    likelihood of all sites at once is too costly for that, unless its search fails, and so is a
    search that is not `thorough`. A user's own optimiser gets the one start too.
    """
    best, is_flat = _climb(problem, likelihood, search)
    is_brief = isinstance(likelihood, WholeLikelihood) or not thorough
    if search.optimizer is not None or (is_brief and best.status == Status.CONVERGED):
        return best
    model, limited = problem.model, best.status == Status.STEP_LIMIT
    is_bound = any(map(on_bound, model.domains, best.params))
    if limited or not (is_flat or is_bound or len(model.template.gaussian_nuggets()) > 1):
        return best
    origins = other_origins()
    if isinstance(likelihood, PairLikelihood) and likelihood.n_pairs > _MOST_PAIRS:
        rough, nothing = likelihood.thinned(_SAMPLED_PAIRS), best._replace(value=-np.inf)
        peak = _highest(problem, rough, search, origins, nothing)
        origins = [search.starting_at(problem, peak.params).origin]
    return _highest(problem, likelihood, search, origins, best)


def _highest(
    problem: Problem, likelihood: Likelihood, search: SearchSettings, origins: Iterable[np.ndarray],
    best: Solution,
) -> Solution:  # fmt: skip
    """The highest of `best` and the peaks that are reached from the origins."""
    for origin in origins:
        with suppress(_AlreadyFound):
            found = _climb(problem, likelihood, replace(search, origin=origin), best)[0]
            is_higher = found.value > best.value + _GAIN or best.status != Status.CONVERGED
            if found.status == Status.CONVERGED and is_higher:
                best = found
    return best


class _AlreadyFound(Exception):
    """A search has come close to a peak that is known."""


def _climb(
    problem: Problem, likelihood: Likelihood, search: SearchSettings, known: Solution | None = None
) -> tuple[Solution, bool]:
    """One search, and whether it failed or ended where the objective is flat."""
    domains, products = problem.model.domains, None

    def units(estimates: np.ndarray) -> np.ndarray:
        return np.array([domain.unit(x) for domain, x in zip(domains, estimates, strict=True)])

    def evaluate(z: np.ndarray) -> Evaluation:
        nonlocal products
        estimates, slopes, bends = problem.model.constrain(search.origin + search.axes @ z)
        value, gradient, products = likelihood(estimates)
        if known and known.status == Status.CONVERGED and value < known.value + _GAIN:
            gaps = np.abs(estimates - known.params) / units(known.params)
            if products is not None:  # such as the nugget of excess zeros, once there are none
                gaps[products.diagonal() * units(estimates) ** 2 < _IDLE] = 0
            if gaps.max(initial=0) < _CLOSE:
                raise _AlreadyFound
        curvature = products
        if curvature is not None:
            # On a bound the map's own bend is all the curvature, so Newton's step goes right there.
            curvature = slopes[:, None] * curvature * slopes + np.diag(np.abs(gradient * bends))
            curvature = search.axes.T @ curvature @ search.axes / search.terms
        downhill = (gradient * slopes) @ search.axes / search.terms
        return Evaluation(-value / search.terms, -downhill, curvature)

    start = np.zeros(len(search.origin))
    found = minimize_stepwise(evaluate, start, search.optimizer, search.tolerance, search.max_steps)
    with np.errstate(all="ignore"):
        estimates = problem.model.constrain(search.origin + search.axes @ found.params)[0]
        if products is None:
            is_flat = np.abs(found.params).max(initial=0) > _FAR
        else:
            scaled = np.nan_to_num(
                products * np.outer(units(estimates), units(estimates)), posinf=0, neginf=0
            )
            is_flat = np.linalg.eigvalsh(scaled).min(initial=np.inf) < _FLAT
    solution = found._replace(params=estimates, value=-found.value * search.terms)
    return solution, bool(is_flat or found.status != Status.CONVERGED)
