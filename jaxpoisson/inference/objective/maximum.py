"""The search for the maximum of a fit's objective, from several starts if need be."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from jaxpoisson.inference.objective.pair_likelihood import PairLikelihood
from jaxpoisson.inference.objective.problem import Model, Problem
from jaxpoisson.inference.objective.whole_likelihood import WholeLikelihood
from jaxpoisson.inference.optimize.evaluation import Evaluate, Evaluation
from jaxpoisson.inference.optimize.loop import minimize_stepwise
from jaxpoisson.inference.optimize.stopping import Optimizer, Solution, Status
from jaxpoisson.inference.pairs.sums import PairList
from jaxpoisson.inference.uncertainty.curvature import on_bound

Likelihood = PairLikelihood | WholeLikelihood

# A parameter's unit is its value if it is on a log scale, else the width of a finite range, else 1.
_GAIN = 1e-3  # the gain in log-likelihood for which another peak is preferred
_CLOSE = 0.15  # the distance in units, in every parameter, within which a peak counts as reached
_FLAT = 4.0  # the curvature of the log-likelihood, in units, below which a peak counts as flat
_IDLE = 0.01  # the curvature, in units, below which a parameter has no effect
_MOST_PAIRS = 30_000  # with more pairs than this, other starts are compared on a sample of them
_SAMPLED_PAIRS = 10_000  # the size of that sample
_PILOT_SHARE = 10  # a pilot search takes one pair in this many, if that makes a sample of that size
_MOST_PILOT = 60_000  # the most pairs in a pilot search
_ROUGH_TOLERANCE = 1e-5  # the tightest tolerance of a rough search
_FARTHEST = 4.0  # the most that a similar fit moves a start, in the unconstrained parameters
_BEYOND = 1e-6  # how far beyond a kink its other slope is taken
_FAR = 1.0  # a search with no curvature counts as flat if it ends this far from its origin


@dataclass(frozen=True)
class SearchSettings:
    """The settings of an optimiser: where it starts, its coordinates, and when it stops.

    It moves z from 0, and the parameters, mapped to the real line, are `origin + axes @ z`. The
    log-likelihood is divided by `terms`, which is the total weight of the pairs, or half the number
    of sites if it takes all sites at once. The axes are chosen so that it then has about unit
    curvature in z, whatever the data's units.
    """

    origin: np.ndarray
    axes: np.ndarray
    terms: float
    tolerance: float
    max_steps: int
    optimizer: Optimizer

    def starting_at(self, model: Model, estimates: np.ndarray) -> "SearchSettings":
        """Return these settings with their origin moved to `estimates`, or just inside a bound."""
        free = zip(model.domains, estimates, strict=True)
        return replace(self, origin=np.array([domain.unconstrain(x) for domain, x in free]))

    def starting_near(self, model: Model, estimates: np.ndarray) -> "SearchSettings":
        """Return these settings with their origin moved towards the estimates of a similar fit.

        A scale or a shape that ran off towards 0 or infinity there would leave this search on a
        plateau. So none of the field's parameters moves by more than a factor of about 50.
        """
        origin, k = self.starting_at(model, estimates).origin, model.n_coefficients
        origin[k:] = np.clip(origin[k:], self.origin[k:] - _FARTHEST, self.origin[k:] + _FARTHEST)
        return replace(self, origin=origin)

    def for_penalty(self, precision: np.ndarray | None) -> "SearchSettings":
        """Return these settings with axes that allow for the curvature of a quadratic penalty."""
        if precision is None:
            return self
        curvature = np.eye(len(precision)) + self.axes.T @ precision @ self.axes / self.terms
        return replace(self, axes=np.linalg.solve(np.linalg.cholesky(curvature), self.axes.T).T)

    def rough(self) -> "SearchSettings":
        """Return these settings with a tolerance of at least 1e-5 for the relative gradient."""
        return replace(self, tolerance=max(self.tolerance, _ROUGH_TOLERANCE))


def likelihood_of(
    problem: Problem, counts: np.ndarray, pairs: PairList, precision: np.ndarray | None
) -> Likelihood:
    """Return the problem's log-likelihood of `counts`, as a function of the estimates.

    It is a sum over `pairs` if the estimator is pairwise, and otherwise takes all sites at once.
    `precision` is the matrix of any quadratic penalty on the estimates.
    """
    if problem.estimator.term is None:
        return WholeLikelihood(problem, counts, precision)
    return PairLikelihood(problem, counts, pairs, precision)


def maximise(
    model: Model,
    likelihood: Likelihood,
    search: SearchSettings,
    other_origins: Callable[[], Iterable[np.ndarray]],
    thorough: bool = True,
) -> Solution:
    """Maximise `likelihood`. Return the estimates, their log-likelihood and the search's status.

    A search can end on a plateau or a lower peak. That is likely if it fails, if it ends on a bound
    or where the log-likelihood is nearly flat, or if the model has a second latent Gaussian field.
    The search is then repeated from each of the unconstrained parameter vectors that
    `other_origins()` gives, and the best result is kept.

    There is only one start if the steps ran out, or with a user's own optimiser. A likelihood of
    all sites at once is costly, so it tries other starts only if the first search fails, as does
    any search that is not `thorough`.
    """
    best, is_flat = climb(model, likelihood, search)
    is_brief = isinstance(likelihood, WholeLikelihood) or not thorough
    if search.optimizer is not None or (is_brief and best.status == Status.CONVERGED):
        return best
    is_bound = any(map(on_bound, model.domains, best.params))
    is_doubtful = is_flat or is_bound or len(model.template.gaussian_nuggets()) > 1
    if best.status == Status.STEP_LIMIT or not is_doubtful:
        return best
    origins = list(other_origins())
    if isinstance(likelihood, PairLikelihood):
        origins = _promising(model, likelihood, search, origins, best)
    return _highest(_peaks(model, likelihood, search, origins, best), best)


def maximise_near(
    model: Model, likelihood: Likelihood, search: SearchSettings, estimates: np.ndarray
) -> Solution:
    """Maximise `likelihood` by a search that starts from the `estimates` of a similar fit.

    If a parameter of that fit ran off towards 0 or infinity, the search stays on that plateau. The
    slope is then checked nearer to the usual start, `search.origin`. Unless it rises towards the
    plateau there too, a second search begins there, and the better result is kept.
    """
    best = climb(model, likelihood, search.starting_at(model, estimates))[0]
    if best.status != Status.CONVERGED or search.optimizer is not None:
        return best
    near = search.starting_near(model, best.params).origin
    outwards = search.starting_at(model, best.params).origin - near
    if not outwards.any():
        return best
    there, slopes, _ = model.constrain(near)
    if (likelihood(there).gradient * slopes * outwards >= 0).all():
        return best
    return _highest(_peaks(model, likelihood, search, [near], best), best)


def from_pilot(model: Model, likelihood: Likelihood, search: SearchSettings) -> SearchSettings:
    """Return `search` with its origin moved to the maximum for a sample of the pairs.

    That saves most of the steps of a fit with very many pairs. The search is returned unchanged if
    there are few pairs, with a user's own optimiser, or if the sample's search fails.
    """
    if not isinstance(likelihood, PairLikelihood) or search.optimizer is not None:
        return search
    if likelihood.n_pairs < _PILOT_SHARE * _SAMPLED_PAIRS:
        return search
    sampled = likelihood.subsampled(min(likelihood.n_pairs // _PILOT_SHARE, _MOST_PILOT))
    found = climb(model, sampled, search.rough())[0]
    return search.starting_near(model, found.params) if found.status == Status.CONVERGED else search


def _promising(
    model: Model,
    likelihood: PairLikelihood,
    search: SearchSettings,
    origins: list[np.ndarray],
    best: Solution,
) -> list[np.ndarray]:
    """Return the origins from which to search with all the pairs, for a peak higher than `best`.

    With few pairs they are `origins`. With many, those are tried on a sample of the pairs. The
    result is then the highest peak of the sample other than the one that corresponds to `best`, or
    is empty if there is no other.
    """
    if likelihood.n_pairs <= _MOST_PAIRS:
        return origins
    sampled, search, known = likelihood.subsampled(_SAMPLED_PAIRS), search.rough(), None
    if best.status == Status.CONVERGED:
        known = climb(model, sampled, search.starting_at(model, best.params))[0]
    peaks = _peaks(model, sampled, search, origins, known)
    highest = sorted(peaks, key=lambda peak: float(peak.value))[-1:]
    return [search.starting_at(model, peak.params).origin for peak in highest]


def _peaks(
    model: Model,
    likelihood: Likelihood,
    search: SearchSettings,
    origins: Iterable[np.ndarray],
    known: Solution | None,
) -> list[Solution]:
    """Search from each of `origins`, and return the converged results.

    A search is dropped once it comes close to `known`, or to a higher peak that was found since.
    """
    peaks = []
    for origin in origins:
        with suppress(_AlreadyFound):
            found = climb(model, likelihood, replace(search, origin=origin), known)[0]
            if found.status == Status.CONVERGED:
                peaks.append(found)
                known = _highest([found], known or found)
    return peaks


def _highest(peaks: list[Solution], best: Solution) -> Solution:
    """Return the highest of the converged `peaks` and `best`.

    A peak must gain 0.001 in log-likelihood to replace `best`, unless that did not converge.
    """
    for peak in peaks:
        if peak.value > best.value + _GAIN or best.status != Status.CONVERGED:
            best = peak
    return best


class _AlreadyFound(Exception):
    """This exception abandons a search that has come close to a peak that is already known."""


def climb(
    model: Model, likelihood: Evaluate, search: SearchSettings, known: Solution | None = None
) -> tuple[Solution, bool]:
    """Run one search for a maximum of `likelihood`, from `search.origin`.

    The results are those of `_smooth_climb`. A maximum may lie on a kink, where no gradient is
    zero. So a parameter with a kink at each whole number, as the Erlang order has, is confined
    between two of them, which the search treats as bounds. If it ends on one, and the likelihood
    goes on rising beyond it, the search moves on to the next piece.
    """
    k = next((k for k, domain in enumerate(model.domains) if domain.kinked), None)
    if k is None:
        return _smooth_climb(model, likelihood, search, known)
    whole, estimates = model.domains[k], model.constrain(search.origin)[0]
    piece, visited, steps = whole.piece(estimates[k]), set(), 0
    while True:
        free = tuple((leaf, piece if domain is whole else domain) for leaf, domain in model.free)
        part = replace(model, free=free)
        found, is_flat = _smooth_climb(part, likelihood, search.starting_at(part, estimates), known)
        found = found._replace(steps=(steps := steps + int(found.steps)))
        if not on_bound(piece, found.params[k]):
            return found, is_flat
        estimates, kink = found.params.copy(), round(found.params[k])
        outwards = 1 if kink == piece.upper else -1
        estimates[k] = kink + _BEYOND * outwards
        visited.add(piece)
        piece = whole.piece(estimates[k])
        if piece in visited or likelihood(estimates).gradient[k] * outwards <= 0:
            estimates[k] = kink
            return found._replace(params=estimates), is_flat


def _smooth_climb(
    model: Model, likelihood: Evaluate, search: SearchSettings, known: Solution | None
) -> tuple[Solution, bool]:
    """Run one search for a maximum of a smooth `likelihood`, from `search.origin`.

    Return the solution, which holds the estimates and their log-likelihood, and a flag that is true
    if the search failed or ended on a plateau. That means an eigenvalue of the scaled information
    below `_FLAT` or, where no information is computed, a move of over `_FAR` from the origin.

    Raise `_AlreadyFound` if the search comes within `_CLOSE` of the converged solution `known` in
    every scaled parameter that matters, without rising above it. A parameter is scaled by its value
    if it is on a log scale, else by the width of a finite range, and otherwise by 1.
    """
    domains, products = model.domains, None

    def units(estimates: np.ndarray) -> np.ndarray:
        return np.array([domain.unit(x) for domain, x in zip(domains, estimates, strict=True)])

    def evaluate(z: np.ndarray) -> Evaluation:
        nonlocal products
        estimates, slopes, second_derivatives = model.constrain(search.origin + search.axes @ z)
        value, gradient, products = likelihood(estimates)
        if known and known.status == Status.CONVERGED and value < known.value + _GAIN:
            gaps = np.abs(estimates - known.params) / units(known.params)
            if products is not None:  # such as the nugget of excess zeros, once there are none
                gaps[products.diagonal() * units(estimates) ** 2 < _IDLE] = 0
            if gaps.max(initial=0) < _CLOSE:
                raise _AlreadyFound
        curvature = products
        if curvature is not None:
            # On a bound all the curvature comes from the second derivative of the map into the
            # parameter's range. With that term, Newton's step goes straight to the bound.
            curvature = slopes[:, None] * curvature * slopes + np.diag(
                np.abs(gradient * second_derivatives)
            )
            curvature = search.axes.T @ curvature @ search.axes / search.terms
        gradient_in_z = (gradient * slopes) @ search.axes / search.terms
        return Evaluation(-value / search.terms, -gradient_in_z, curvature)

    start = np.zeros(len(search.origin))
    found = minimize_stepwise(evaluate, start, search.optimizer, search.tolerance, search.max_steps)
    with np.errstate(all="ignore"):
        estimates = model.constrain(search.origin + search.axes @ found.params)[0]
        if products is None:
            is_flat = np.abs(found.params).max(initial=0) > _FAR
        else:
            scaled = np.nan_to_num(
                products * np.outer(units(estimates), units(estimates)), posinf=0, neginf=0
            )
            is_flat = np.linalg.eigvalsh(scaled).min(initial=np.inf) < _FLAT
    solution = found._replace(params=estimates, value=-found.value * search.terms)
    return solution, bool(is_flat or found.status != Status.CONVERGED)
