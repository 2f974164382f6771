"""The stages of a fit: maximising its objective, and then solving any estimating equation.

Penalised coefficients belong to the equation alone, and the objective holds them fixed. For
smooths it holds them at first as a regression that ignores dependence gives them, and then once
more as the equation gave them. With group effects the two steps take turns until they agree, and
both are averaged over the errors of the effects. That is an EM algorithm. It has nothing to repeat
if the whole field is fixed. Smooths and groups of the excess zeros are different: they stay in the
objective, as `zero_terms.py` explains.
"""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jaxpoisson.inference.objective.pair_likelihood import PairLikelihood
from jaxpoisson.inference.optimize.acceleration import Anderson
from jaxpoisson.parameters import Domain
from jaxpoisson.runtime.progress import doing
from jaxpoisson.survey.fitting.gee.equation import Equation, EquationSolution
from jaxpoisson.survey.fitting.gee.group_effects import GroupEffects
from jaxpoisson.survey.fitting.gee.zero_terms import penalised_maximum
from jaxpoisson.survey.fitting.maximum import Maximum, search
from jaxpoisson.survey.fitting.setup import FitSetup
from jaxpoisson.survey.fitting.task import FitTask

_SMOOTH_ROUNDS = 2  # the rounds of the objective and the equation, for smooths alone
_MOST_GROUP_ROUNDS = 60  # the most such rounds for group effects
_SAMPLED_PAIRS = 4000  # the most pairs from which a rough curvature is worked out
_AGREED = 0.1  # the rounds end when the field's parameters move by fewer standard errors than this
_LEAST_ERROR = 0.05  # the least that such an error is taken to be, as a share of `Domain.unit`
_PATIENT_ROUNDS = 15  # after this many rounds only the plain step must be short, not Anderson's too


@dataclass(frozen=True)
class Stages:
    """The steps that estimate a model's parameters from one column of counts."""

    whole: FitSetup  # the set-up of the whole model, in which penalised coefficients are free
    counts: np.ndarray  # in the table's order
    equation: Equation

    @staticmethod
    def of(whole: FitSetup, counts: np.ndarray) -> "Stages":
        """Return the stages that fit the model of `whole` to `counts`, in the table's order."""
        parameters = whole.parameters
        sites = whole.arrays.sites if whole.estimator.refines_coefficients else None
        terms = parameters.penalty(), GroupEffects.of(whole)
        return Stages(whole, counts, Equation(parameters.model, sites, counts[whole.order], *terms))

    def run(
        self, near: Mapping[str, float] | None = None
    ) -> tuple[Maximum, EquationSolution | None]:
        """Fit the model, by maximising the objective and solving any estimating equation in turn.

        Args:
            near: The parameters of a fit to similar counts, by name, from which to start the search
                for the objective's maximum. By default it starts from the counts alone.

        Returns:
            The last maximum of the objective, and the last solution of the equation. That is None
            if there is no equation to solve, or if an unpenalised fit failed before reaching it.
        """
        equation, solved = self.equation, None
        if equation.penalty is None:
            maximum = self._maximum(FitTask.of(self.whole, self.counts), near)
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
            maximum, solved = self._alternate(solved)
        else:
            maximum, solved = self._in_two_rounds(solved, near)
        is_unsettled = maximum.converged and not solved.is_settled
        return maximum.unsettled() if is_unsettled else maximum, solved

    def estimates(self, maximum: Maximum, solved: EquationSolution | None) -> np.ndarray:
        """Return the final estimates of all the free parameters, from the two results of `run`.

        They are the equation's if it was solved, with any group effects moved so as to give the
        mean rates. They are the maximum's if not, or if the search failed in a model with no
        groups.
        """
        if solved is None or not (maximum.converged or self.groups):
            return self.in_whole(maximum.setup, maximum.estimates)
        return self._for_mean_rates(solved)[0]

    def objective_given(self, solved: EquationSolution) -> FitTask:
        """Return the task of the objective with the penalised coefficients of `solved`.

        Those coefficients are held fixed. With group effects, the objective is averaged over the
        draws of their errors.
        """
        estimates, errors = self._for_mean_rates(solved)
        setup = self.whole.holding(self.whole.parameters.named(estimates))
        return FitTask.of(setup, self.counts, errors)

    def in_whole(self, setup: FitSetup, estimates: np.ndarray) -> np.ndarray:
        """Convert the `estimates` of `setup` to the vector of the whole model's free parameters.

        The penalised coefficients, which `setup` holds fixed, are inserted at their fixed values.
        """
        if setup is self.whole:
            return estimates
        return self.whole.parameters.estimates(setup.parameters.named(estimates))

    def solved_at(self, solved: EquationSolution, others: np.ndarray) -> EquationSolution:
        """Solve the estimating equation again from `solved`, with its other parameters changed.

        `others` has all the free parameters but the rate's coefficients. The counts' correlations
        are computed once, at the start.
        """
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
        return self.equation.groups

    def solving(self) -> AbstractContextManager[None]:
        """Return a context in which the progress line says that the equation is being solved."""
        return doing("solving the estimating equation")

    def _for_mean_rates(self, solved: EquationSolution) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the solution's estimates with each group effect u moved to log E(exp(u)).

        The draws of the log rates' errors about those estimates are returned too. Without group
        effects, the estimates are unchanged and the draws are None.
        """
        if self.groups is None:
            return solved.estimates, None
        return self.groups.for_mean_rates(solved.estimates, solved.errors)

    def _in_two_rounds(
        self, solved: EquationSolution, near: Mapping[str, float] | None
    ) -> tuple[Maximum, EquationSolution]:
        """Maximise the objective and solve the equation, twice, and return what `run` returns.

        The first maximum holds the penalised coefficients of `solved`, and starts from any `near`.
        """
        last = None
        for _ in range(_SMOOTH_ROUNDS):
            maximum = last = self._maximum(self.objective_given(solved), near, last=last)
            if not maximum.converged:
                break
            near = maximum.setup.parameters.named(maximum.estimates)
            with self.solving():
                solved = self.equation.solve(self.whole.parameters.estimates(near), solved.prior)
        return maximum, solved

    def _alternate(self, solved: EquationSolution) -> tuple[Maximum, EquationSolution]:
        """Run the EM algorithm for group effects from `solved`, and return what `run` returns.

        A round solves the equation for the effects given the field's parameters, and then maximises
        the averaged objective for those parameters given the effects. The plain iteration is slow
        where the field and the groups can explain the same variation, so it has Anderson's (1965)
        acceleration. Other starts of the search are tried in the first and last rounds. If the
        rounds do not settle, the maximum has the status `UNSETTLED`.
        """
        domains = self.equation.model.domains[self.n_coefficients :]
        point, anderson = solved.estimates[self.n_coefficients :], Anderson(domains)
        solved = self.solved_at(solved, point)
        last = self._maximum(self.objective_given(solved))
        for done in range(_MOST_GROUP_ROUNDS):
            if not last.converged:
                return last, solved
            image, metric = last.estimates[-len(domains) :], _information_root(last, domains)
            ahead = anderson.propose(point, image, metric)
            ends = [image, ahead] if done < _PATIENT_ROUNDS else [image]
            if done and max(anderson.distance(point, x, metric) for x in ends) < _AGREED:
                last = self._maximum(last.task.starting_at(last.estimates), last=last)
                ahead = last.estimates[-len(domains) :]
                if anderson.distance(image, ahead, metric) < _AGREED:
                    return last, self.solved_at(solved, ahead)
                anderson = Anderson(domains)  # another start has found a higher peak
            point, solved = ahead, self.solved_at(solved, ahead)
            task = self.objective_given(solved)
            last = self._maximum(task.starting_at(last.estimates), rough=True, last=last)
        return last.unsettled(), solved

    def _maximum(
        self,
        task: FitTask,
        near: Mapping[str, float] | None = None,
        rough: bool = False,
        last: Maximum | None = None,
    ) -> Maximum:
        """Maximise the task's objective, with any penalty on the excess zeros.

        `near` and `rough` are as for `search`. The penalty starts from that of the `last` maximum.
        """
        if (penalty := task.setup.parameters.penalty("zero_")) is None:
            return Maximum(task, search(task, near, rough))
        first_search = partial(search, near=near, rough=rough)
        return penalised_maximum(task, penalty, first_search, last.shrinkage if last else {})


def _information_root(maximum: Maximum, domains: list[Domain]) -> np.ndarray:
    """Return a matrix R such that |R δ| is roughly the size of a change δ in standard errors.

    δ is a change of the last estimates of `maximum`, which have these `domains`, and each entry is
    a share of its `Domain.unit`. Rᵀ R is the objective's curvature, divided by the mean number of
    pairs that a count is in. Counts that the model fits badly make that far too large, so it is
    limited.
    """
    setup, k = maximum.setup, len(domains)
    likelihood = maximum.task.likelihood
    if not isinstance(likelihood, PairLikelihood):
        return np.sqrt(setup.n_sites) / 2 * np.eye(k)
    sample = likelihood.subsampled(min(likelihood.n_pairs, _SAMPLED_PAIRS))
    curvature = np.asarray(sample(maximum.estimates).curvature)
    units = np.array([d.unit(x) for d, x in zip(domains, maximum.estimates[-k:], strict=True)])
    with np.errstate(all="ignore"):  # a scale at 0 or at infinity has no information
        information = np.nan_to_num(
            units[:, None] * curvature[-k:, -k:] * units, posinf=0, neginf=0
        )
    values, vectors = np.linalg.eigh(information * setup.n_sites / (2 * setup.total_weight))
    return (vectors * np.sqrt(np.clip(values, 0, _LEAST_ERROR**-2))).T
