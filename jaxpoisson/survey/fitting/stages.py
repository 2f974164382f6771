"""The steps of a fit: a maximum of its objective, and then any estimating equation.

Penalised coefficients belong to the equation alone, and the objective holds them fixed. For
smooths it holds them at first as a regression that ignores dependence gives them, and then once
more as the equation gave them. With group effects the two steps take turns until they agree, and
both are averaged over the errors of the effects. That is an EM algorithm. It has nothing to repeat
if the whole field is fixed.
"""

from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxpoisson.inference.gee.equation import Equation, EquationSolution
from jaxpoisson.inference.gee.group_effects import GroupEffects
from jaxpoisson.inference.objective.pair_likelihood import PairLikelihood
from jaxpoisson.inference.optimize.acceleration import Anderson
from jaxpoisson.inference.optimize.stopping import Solution, Status
from jaxpoisson.parameters import Domain
from jaxpoisson.runtime.progress import doing
from jaxpoisson.survey.fitting.setup import FitSetup, FitTask

_ROUNDING = 1e-9  # an estimate this close to a bound, as a share of its range, is that bound
_SMOOTH_ROUNDS, _MOST_GROUP_ROUNDS = 2, 60
_SAMPLED_PAIRS = 4000  # enough for a rough curvature
_AGREED = 0.1  # the distance that the field's parameters have still to go, in standard errors
_LEAST_ERROR = 0.05  # the least that such an error is taken to be, in a parameter's units
_PATIENT_ROUNDS = 15  # after which a plain step that is as short as that counts as agreement


class Maximum(NamedTuple):
    """A maximum of the objective."""

    setup: FitSetup  # in which any penalised coefficients are fixed
    task: FitTask
    solution: Solution

    @property
    def estimates(self) -> np.ndarray:
        """The free parameters of its set-up."""
        return self.solution.params

    @property
    def converged(self) -> bool:
        """Whether the search for it converged."""
        return self.solution.status == Status.CONVERGED


@dataclass(frozen=True)
class Stages:
    """One column of counts, and the steps that fit the model of the set-up `whole` to it."""

    whole: FitSetup
    counts: np.ndarray  # in the table's order
    equation: Equation

    @staticmethod
    def of(whole: FitSetup, counts: np.ndarray) -> "Stages":
        """Prepare counts given in the table's order."""
        parameters = whole.parameters
        sites = whole.arrays.sites if whole.estimator.refines_coefficients else None
        equation = Equation(parameters.model, sites, counts[whole.order], parameters.penalty)
        return Stages(whole, counts, equation)

    def run(self) -> tuple[Maximum, EquationSolution | None]:
        """The last maximum, and the last solution of the equation if there is one."""
        equation, solved = self.equation, None
        if equation.penalty is None:
            maximum = self._maximum(self.whole, self.whole.task(self.counts))
            has_equation = equation.sites is not None and len(equation.model.predictors[0].basis)
            if has_equation and maximum.converged:
                with self.solving():
                    solved = equation.solve(maximum.estimates)
            return maximum, solved

        setup = self.whole.holding(dict.fromkeys(self.whole.parameters.penalised, 0.0))
        start = setup.parameters.model.constrain(setup.start_finder(equation.counts)[0])[0]
        with self.solving():
            solved = replace(equation, sites=None).solve(self.in_whole(setup, start))
        if self.groups is not None and len(solved.estimates) > self.n_coefficients:
            return self._take_turns(solved)
        for _ in range(_SMOOTH_ROUNDS):
            maximum = self._maximum(*self.objective_given(solved))
            if not maximum.converged:
                break
            with self.solving():
                solved = equation.solve(self.in_whole(maximum.setup, maximum.estimates))
        return maximum, solved

    def estimates(self, maximum: Maximum, solved: EquationSolution | None) -> np.ndarray:
        """All the free parameters of the whole model, from what `run` returned."""
        if solved is None or not (maximum.converged or self.groups):
            return self.in_whole(maximum.setup, maximum.estimates)
        return self._for_mean_rates(solved)[0]

    def objective_given(self, solved: EquationSolution) -> tuple[FitSetup, FitTask]:
        """The objective with the penalised coefficients as the equation has found them."""
        estimates, errors = self._for_mean_rates(solved)
        setup = self.whole.holding(self.whole.parameters.named(estimates))
        return setup, setup.task(self.counts, errors)

    def in_whole(self, setup: FitSetup, estimates: np.ndarray) -> np.ndarray:
        """Add the penalised coefficients that `setup` holds to its estimates."""
        if setup is self.whole:
            return estimates
        return self.whole.parameters.estimates(setup.parameters.named(estimates))

    def solved_at(self, solved: EquationSolution, others: np.ndarray) -> EquationSolution:
        """Solve the equation again, with new values of all but the rate's coefficients."""
        estimates = np.append(solved.estimates[: self.n_coefficients], others)
        with self.solving():
            return self.equation.solve_once(solved._replace(estimates=estimates))

    @property
    def n_coefficients(self) -> int:
        """The number of the rate's coefficients, which come first among the estimates."""
        return len(self.equation.model.predictors[0].basis)

    @property
    def groups(self) -> GroupEffects | None:
        """The levels of the formula's group terms, if it has any."""
        return None if self.equation.penalty is None else self.equation.penalty.groups

    def solving(self) -> AbstractContextManager[None]:
        """The context in which to work on the equation, which names that in the progress line."""
        return doing("solving the estimating equation")

    def _for_mean_rates(self, solved: EquationSolution) -> tuple[np.ndarray, np.ndarray | None]:
        if self.groups is None:
            return solved.estimates, None
        return self.groups.for_mean_rates(solved.estimates, solved.errors)

    def _take_turns(self, solved: EquationSolution) -> tuple[Maximum, EquationSolution]:
        """Find the field at which the equation gives effects that give back the same field.

        The plain iteration creeps where the field and the groups can explain the same variation,
        so it is accelerated. Other starts of the search are tried in the first and last rounds.
        """
        domains = self.equation.model.domains[self.n_coefficients :]
        point, anderson = solved.estimates[self.n_coefficients :], Anderson(domains)
        solved = self.solved_at(solved, point)
        last = self._maximum(*self.objective_given(solved))
        for done in range(_MOST_GROUP_ROUNDS):
            if not last.converged:
                return last, solved
            image, metric = last.estimates[-len(domains) :], _metric(last, domains)
            ahead = anderson.propose(point, image, metric)
            ends = [image, ahead] if done < _PATIENT_ROUNDS else [image]
            if done and max(anderson.distance(point, x, metric) for x in ends) < _AGREED:
                last = self._maximum(last.setup, last.task.starting_at(last.estimates))
                ahead = last.estimates[-len(domains) :]
                if anderson.distance(image, ahead, metric) < _AGREED or done > 2 * _PATIENT_ROUNDS:
                    return last, self.solved_at(solved, ahead)
                anderson = Anderson(domains)  # another start has found a higher peak
            point, solved = ahead, self.solved_at(solved, ahead)
            setup, task = self.objective_given(solved)
            last = self._maximum(setup, task.starting_at(last.estimates), rough=True)
        return last._replace(solution=last.solution._replace(status=Status.UNSETTLED)), solved

    def _maximum(self, setup: FitSetup, task: FitTask, rough: bool = False) -> Maximum:
        solution = setup.solve(task, rough)
        estimates = np.array(solution.params)
        for k, domain in enumerate(setup.parameters.model.domains):
            if domain.closed and not _ROUNDING < domain.share(estimates[k]) < 1 - _ROUNDING:
                estimates[k] = domain.lower if domain.share(estimates[k]) < 0.5 else domain.upper
        return Maximum(setup, task, solution._replace(params=estimates))


def _metric(maximum: Maximum, domains: list[Domain]) -> np.ndarray:
    """A matrix that turns a change of the last estimates, in their units, into standard errors.

    It is rough: the information is the objective's curvature, over the number of pairs that a
    count is in. Counts that the model fits badly make that far too large, so it is limited.
    """
    setup, k = maximum.setup, len(domains)
    likelihood = maximum.task.likelihood
    if not isinstance(likelihood, PairLikelihood):
        return np.sqrt(setup.n_sites) / 2 * np.eye(k)
    sample = likelihood.thinned(min(likelihood.n_pairs, _SAMPLED_PAIRS))
    curvature = np.asarray(sample(maximum.estimates).curvature)
    units = np.array([d.unit(x) for d, x in zip(domains, maximum.estimates[-k:], strict=True)])
    with np.errstate(all="ignore"):  # a scale at 0 or at infinity has no information
        information = np.nan_to_num(
            units[:, None] * curvature[-k:, -k:] * units, posinf=0, neginf=0
        )
    values, vectors = np.linalg.eigh(information * setup.n_sites / (2 * setup.total_weight))
    return (vectors * np.sqrt(np.clip(values, 0, _LEAST_ERROR**-2))).T
