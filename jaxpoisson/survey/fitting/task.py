"""The task of a fit: a set-up with one vector of counts, and the search for its maximum."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from jaxpoisson.arrays import pad_rows
from jaxpoisson.inference.objective.averaged import copied_pairs, copied_problem
from jaxpoisson.inference.objective.maximum import (
    Likelihood,
    SearchSettings,
    from_pilot,
    likelihood_of,
    maximise,
    maximise_near,
)
from jaxpoisson.inference.objective.problem import Problem
from jaxpoisson.inference.optimize.stopping import Solution, Status, step_limit
from jaxpoisson.inference.pairs.sums import PairList
from jaxpoisson.survey.fitting.setup import FitSetup


@dataclass(frozen=True)
class FitTask:
    """A task holds one vector of counts with all that the optimiser needs to fit a model to it."""

    setup: FitSetup
    problem: Problem  # the set-up's, or copies of it if the objective is averaged over errors
    counts: np.ndarray  # one for each of the problem's sites, so in the set-up's order and padded
    pairs: PairList
    search: SearchSettings
    mean: np.ndarray  # each site's mean count, from a Poisson regression that ignores dependence
    precision: np.ndarray | None = None  # of a quadratic penalty that the objective has subtracted

    @staticmethod
    def of(setup: FitSetup, counts: np.ndarray, errors: np.ndarray | None = None) -> "FitTask":
        """Return the task of fitting these counts, which are given in the table's order.

        The task has start values and the pairs in the order that is fastest to evaluate. `errors`
        may hold draws of an error in each log rate, with shape (draws, sites) in the set-up's
        order. The log-likelihood is then averaged over those draws.
        """
        counts, options = counts[setup.order], setup.options
        origin, axes, mean = setup.start_finder(counts)
        estimator = setup.estimator
        terms = setup.n_sites / 2 if estimator.dense or estimator.full else setup.total_weight
        max_steps = step_limit(options.optimizer, options.max_steps)
        search = SearchSettings(
            origin, axes, float(terms), float(options.tolerance), max_steps, options.optimizer
        )
        problem, size = setup.problem, len(setup.problem.sites)
        padded, pairs = pad_rows(counts, size, 0), setup.ordering.for_counts(counts, mean)
        if errors is not None:
            problem, padded = copied_problem(problem, errors), np.tile(padded, len(errors))
            pairs = copied_pairs(pairs, size, len(errors))
            if estimator.term is None:  # its sum takes in every copy
                search = replace(search, terms=search.terms * len(errors))
        return FitTask(setup, problem, padded, pairs, search, mean)

    @cached_property
    def likelihood(self) -> Likelihood:
        """The log-likelihood to maximise, often a pairwise one, as a function of the estimates."""
        return likelihood_of(self.problem, self.counts, self.pairs, self.precision)

    @property
    def uses_of_a_count(self) -> float:
        """The number of times that a count enters the objective: the mean weight of its pairs."""
        return 2 * self.search.terms / self.setup.n_sites

    def starting_at(self, estimates: np.ndarray) -> "FitTask":
        """Return a copy of the task whose search starts from these estimates."""
        return replace(self, search=self.search.starting_at(self.problem.model, estimates))

    def for_any_counts(self) -> "FitTask":
        """Return a form of the task that stays valid when its counts are replaced by others.

        Pairs that were merged because their counts were equal are listed one by one, and any
        averaging over errors in the log rate is dropped.
        """
        problem, ordering = self.setup.problem, self.setup.ordering
        if self.problem is problem and not ordering.merges:
            return self
        counts, pairs = self.counts[: len(problem.sites)], ordering.for_any_counts(self.mean)
        return replace(self, problem=problem, counts=counts, pairs=pairs)

    def with_counts(self, counts: np.ndarray) -> "FitTask":
        """Return a task from `for_any_counts` with other counts, given in the set-up's order."""
        return replace(self, counts=pad_rows(counts.astype(float), len(self.problem.sites), 0))

    def solve(self, rough: bool = False) -> Solution:
        """Maximise the task's log-likelihood. Return the estimates, the maximum and the status.

        A `rough` search is for a task that starts near its maximum. It has a tolerance of at least
        1e-5 for the relative gradient, and tries other starts only if it fails.
        """
        model, likelihood = self.problem.model, self.likelihood
        search = self.search.for_penalty(self.precision)
        search = search.rough() if rough else from_pilot(model, likelihood, search)
        others = partial(self.setup.start_finder.others, self.counts[: self.setup.n_sites])
        return maximise(model, likelihood, search, others, thorough=not rough)

    def solve_near(self, estimates: np.ndarray) -> Solution:
        """Maximise the task's log-likelihood, starting from the `estimates` of a similar fit.

        That fit has already chosen among the peaks, so the usual starts are tried only if the
        search fails.
        """
        search = self.search.for_penalty(self.precision)
        found = maximise_near(self.problem.model, self.likelihood, search, estimates)
        return found if found.status in (Status.CONVERGED, Status.STEP_LIMIT) else self.solve()
