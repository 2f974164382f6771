"""All of a fit that does not depend on the counts."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress
from math import ceil
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd

from jaxpoisson.arrays import HostOrDevice, capacity, double_precision, pad_rows
from jaxpoisson.fields.families import named_family
from jaxpoisson.geometry.default_pairs import balanced, with_distant
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.pairs import Cutoff, Pairs, as_devices
from jaxpoisson.inference.likelihoods.base import Estimator
from jaxpoisson.inference.likelihoods.estimators import method_for, named_estimator
from jaxpoisson.inference.objective.averaged import copied_pairs, copied_problem
from jaxpoisson.inference.objective.maximum import (
    Likelihood,
    SearchSettings,
    likelihood_of,
    maximise,
)
from jaxpoisson.inference.objective.problem import Problem
from jaxpoisson.inference.optimize.stopping import Solution, step_limit
from jaxpoisson.inference.pairs.ordering import PairOrdering
from jaxpoisson.inference.pairs.sums import PairList
from jaxpoisson.kernels.named import named_kernel
from jaxpoisson.memory import require_dense
from jaxpoisson.runtime.devices import devices_for, side_by_side
from jaxpoisson.survey.data.columns import lag_as_number
from jaxpoisson.survey.data.formula.rank import Aliases, redundant_columns
from jaxpoisson.survey.data.formula.syntax import parse
from jaxpoisson.survey.data.model_frame import ModelFrame
from jaxpoisson.survey.data.schema import ModelArrays, TableSchema
from jaxpoisson.survey.fitting.options import Options
from jaxpoisson.survey.fitting.parameter_map import ParameterMap
from jaxpoisson.survey.fitting.start_values import StartFinder

T = TypeVar("T")

_LEAST_SITES = 512
_ROUGH_TOLERANCE = 1e-5
_MOST_DISTANT = 5000  # sites, beyond which near pairs tell the scale well enough
_WORTH_SHARDING = 50_000  # pairs
_DENSE_STEP = 64  # a dense objective pays for its padding, so it gets little


@dataclass(frozen=True)
class FitTask:
    """One column of counts, ready for the optimiser."""

    problem: Problem
    counts: np.ndarray  # one for each of the problem's sites, so in the set-up's order and padded
    pairs: PairList
    search: SearchSettings
    mean: np.ndarray

    @cached_property
    def likelihood(self) -> Likelihood:
        """The objective, as a function of the estimates."""
        return likelihood_of(self.problem, self.counts, self.pairs)

    def starting_at(self, estimates: np.ndarray) -> "FitTask":
        """The same task, with a search that starts from these estimates."""
        return replace(self, search=self.search.starting_at(self.problem, estimates))


class FitSetup:
    """The sites, pairs and model that a formula, a table and options define.

    Rows are sorted by place. That keeps neighbours close in memory, and makes every result,
    simulated ones too, independent of the order of the table. Call it in double precision.
    """

    def __init__(
        self, formula: str, options: Options, frame: ModelFrame, schema: TableSchema,
        arrays: ModelArrays, estimator: Estimator | None = None, rows: np.ndarray | None = None,
        undetermined: Sequence[str] = (),
    ) -> None:  # fmt: skip
        self.undetermined = list(undetermined)
        self.formula, self.options, self.frame, self.schema = formula, options, frame, schema
        self.formulas = options.formulas(formula)
        self.family = named_family(options.dependence, options.family)
        estimator = estimator or named_estimator(options.method, options.dependence)
        self.order = arrays.order()
        # The place of each site in the table from which the schema was learnt.
        self.frame_rows = self.order if rows is None else rows[self.order]
        self.arrays = arrays.select(self.order)
        sites, self.n_sites = self.arrays.sites, len(self.order)

        self.default_kernel = "car" if isinstance(sites.metric, Graph) else "exponential"
        kernel = options.kernel or self.default_kernel
        field = self.family.build(
            named_kernel(kernel, sites) if isinstance(kernel, str) else kernel
        )
        field.check_sites(sites)
        # Code that takes all the sites at once is shared by surveys that are padded to one size.
        size = self.n_sites if estimator.term is not None else capacity(self.n_sites, _LEAST_SITES)
        if estimator.dense:
            require_dense(self.n_sites, f"method={options.method!r}", "Use a pairwise method.", 20)
            size = ceil(self.n_sites / _DENSE_STEP) * _DENSE_STEP
        self.parameters = ParameterMap(
            field, self.schema, self.arrays, options.fixed, size, undetermined
        )
        self.estimator, self._size = estimator, size

        max_lag = lag_as_number(options.max_lag, self.schema.dates)
        self.cutoff = Cutoff.for_sites(sites, options.max_distance, options.neighbors, max_lag)
        is_default = all(x is None for x in (options.max_distance, options.neighbors, max_lag))
        self.default_pairs = is_default or options.default_pairs
        self.has_distant_pairs = (
            self.default_pairs and estimator.refines_coefficients and self.n_sites <= _MOST_DISTANT
        )
        pairs = self._pairs()
        chosen = None if options.devices is None else as_devices(options.devices)
        pairs = replace(pairs, devices=devices_for(chosen, len(pairs) >= _WORTH_SHARDING))
        self.ordering = PairOrdering(
            pairs, self.arrays.covariates if field.kernel.is_isotropic else None
        )
        self._require_distinct(frame.table.index)
        given = self.parameters.checked("start", options.start)
        self.start_finder = StartFinder(
            self.parameters, self.ordering, given, not isinstance(kernel, str)
        )

    @cached_property
    def problem(self) -> Problem:
        """The model, the sites and the objective. A loaded fit makes any draws only when needed."""
        size, make = self._size, self.estimator.draws
        draws = make and make(int(self.options.seed), size, int(self.options.draws))
        return Problem(self.parameters.model, self.arrays.sites.padded(size), self.estimator, draws)

    @staticmethod
    def learn(
        formula: str, frame: ModelFrame, options: Options, most_columns: int | None = None
    ) -> "FitSetup":
        """The set-up of a table. `most_columns` limits each design matrix."""
        texts, table = options.formulas(formula), frame.table
        formulas = {p: parse(text, table.columns, frame.legacy) for p, text in texts.items()}
        schema, arrays = TableSchema.learn(
            table, formulas, frame.coords, options.metric, options.time, options.exposure,
            most_columns, frame.seasons,
        )  # fmt: skip
        options = replace(
            options, method=method_for(options.method, bool(schema.designs[""].blocks))
        )
        return FitSetup(formula, options, frame, schema, arrays)

    def holding(self, values: Mapping[str, float]) -> "FitSetup":
        """The same, with any penalised coefficients fixed at their `values`."""
        if not self.parameters.penalised:
            return self
        other = object.__new__(FitSetup)
        vars(other).update({name: x for name, x in vars(self).items() if name != "problem"})
        other.parameters = self.parameters.holding(values)
        other.start_finder = copy(self.start_finder)
        other.start_finder.parameters = other.parameters
        return other

    def __reduce__(self) -> tuple[Any, ...]:
        """An optimiser is made of closures and a device belongs to its process, so both stay."""
        options = replace(self.options, optimizer=None, devices=None, pair_weights=self.own_weights)
        return _relearn, (self.formula, self.frame, options)

    @property
    def own_weights(self) -> np.ndarray | None:
        """The values of the user's `pair_weights`, which are kept in place of that function."""
        return None if self.options.pair_weights is None else self.ordering.pairs.weights

    def __deepcopy__(self, memo: Any) -> "FitSetup":
        return self  # it never changes

    def of_rows(
        self, rows: np.ndarray, options: Options, estimator: Estimator | None = None
    ) -> "FitSetup":
        """The set-up of some of the table's rows, with its factor coding and transforms.

        Coefficients that those rows cannot determine, as when they lack a level, are held at 0.
        """
        if isinstance(options.pair_weights, np.ndarray):
            raise ValueError("its pair_weights= function was not kept with it; fit it again.")
        arrays = self.arrays.select(np.argsort(self.order)[rows])
        frame = replace(self.frame, table=self.frame.table.iloc[rows])
        lost: list[str] = []
        for prefix in arrays.matrices:
            names, matrix = self.parameters.plain_columns(prefix, arrays)
            lost += compress(names, redundant_columns(matrix))
        start = self.parameters.checked("start", options.start)
        options = replace(options, start={n: x for n, x in start.items() if n not in lost})
        return FitSetup(self.formula, options, frame, self.schema, arrays, estimator, rows, lost)

    def determines(self, new: ModelArrays) -> np.ndarray:
        """Which new rows have a mean that does not depend on the `undetermined` coefficients."""
        known = np.ones(len(new.sites), bool)
        for prefix, names in self.parameters.coefficients.items():
            if (lost := np.isin(names, self.undetermined)).any():
                kept = np.isin(names, self.parameters.plain_columns(prefix, new)[0])
                old, matrix = self.arrays.matrices[prefix], new.matrices[prefix]
                aliases = Aliases.of(old[:, kept], old[:, lost])
                known &= aliases.hold(matrix[:, kept], matrix[:, lost])
        return known

    def in_table_order(self, values: HostOrDevice) -> np.ndarray:
        """Undo the sorting by place, along the last axis."""
        return np.asarray(values)[..., np.argsort(self.order)]

    @property
    def n_pairs(self) -> int:
        """The number of pairs in the objective. A dense one takes in all of them."""
        if self.estimator.dense:
            return self.n_sites * (self.n_sites - 1) // 2
        return len(self.ordering.pairs)

    @property
    def total_weight(self) -> float:
        """The sum of the pairs' weights."""
        weights = self.ordering.pairs.weights
        return self.n_pairs if weights is None else weights.sum()

    @property
    def has_exact_counts(self) -> bool:
        """Whether the Gaussian fields leave nothing about a count to chance."""
        field = self.parameters.model.template
        return bool(jax.eval_shape(field.latent_representation, 1.0).determines_count)

    def task(self, counts: np.ndarray, errors: np.ndarray | None = None) -> FitTask:
        """Prepare counts given in the table's order.

        If `errors` has draws of an error in each log rate, the objective is averaged over them.
        """
        counts, options = counts[self.order], self.options
        origin, axes, mean = self.start_finder(counts)
        estimator = self.estimator
        terms = self.n_sites / 2 if estimator.dense or estimator.full else self.total_weight
        max_steps = step_limit(options.optimizer, options.max_steps)
        search = SearchSettings(
            origin, axes, float(terms), float(options.tolerance), max_steps, options.optimizer
        )
        problem, size = self.problem, len(self.problem.sites)
        padded, pairs = pad_rows(counts, size, 0), self.ordering.for_counts(counts, mean)
        if errors is not None:
            problem, padded = copied_problem(problem, errors), np.tile(padded, len(errors))
            pairs = copied_pairs(pairs, size, len(errors))
            if estimator.term is None:  # its sum takes in every copy
                search = replace(search, terms=search.terms * len(errors))
        return FitTask(problem, padded, pairs, search, mean)

    def for_any_counts(self, task: FitTask) -> FitTask:
        """The task with every pair on its own and with no averaging, as other counts need it."""
        if task.problem is self.problem and not self.ordering.merges:
            return task
        counts, pairs = task.counts[: self._size], self.ordering.for_any_counts(task.mean)
        return replace(task, problem=self.problem, counts=counts, pairs=pairs)

    def with_counts(self, task: FitTask, counts: np.ndarray) -> FitTask:
        """Give other counts, in the set-up's order, to a task from `for_any_counts`."""
        return replace(task, counts=pad_rows(counts.astype(float), self._size, 0))

    def solve(self, task: FitTask, rough: bool = False) -> Solution:
        """Maximise the task's objective.

        A `rough` search stops within a small share of a standard error, and tries other starts
        only if it fails.
        """
        search = task.search
        if rough:
            search = replace(search, tolerance=max(search.tolerance, _ROUGH_TOLERANCE))
        others = partial(self.start_finder.others, task.counts[: self.n_sites])
        return maximise(task.problem, task.likelihood, search, others, thorough=not rough)

    def each(self, function: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
        """Run many fits side by side, unless processes must share each one in the same order."""
        return side_by_side(function, items, self.ordering.pairs.devices)

    def _pairs(self) -> Pairs:
        pairs, weights = self.cutoff.find(self.arrays.sites), self.options.pair_weights
        if self.has_distant_pairs:
            pairs = with_distant(pairs)
        if weights is None:
            return balanced(pairs) if self.default_pairs and self.estimator.term else pairs
        if self.estimator.term is None:
            raise ValueError(f"method={self.options.method!r} has no pairs for pair_weights=.")
        if callable(weights):  # it sees the sites in the table's order
            sites = pairs.sites.select(np.argsort(self.order))
            weights = weights(Pairs(sites, self.order[pairs.i], self.order[pairs.j]))
        return pairs.weighted(weights)

    def _require_distinct(self, index: pd.Index) -> None:
        if self.parameters.fixed.get("nugget") != 0:
            return
        same = np.flatnonzero((self.ordering.distance == 0) & (self.ordering.time_lag == 0))
        if len(same) and self.has_exact_counts:
            pairs = self.ordering.pairs
            a, b = index[np.sort(self.order[[pairs.i[same[0]], pairs.j[same[0]]]])]
            many = f" ({len(same):,} such pairs)" if len(same) > 1 else ""
            raise ValueError(
                f"rows {a} and {b} are a repeated site{many}, and with the nugget fixed at 0 their "
                "counts could not differ. Let the nugget be estimated, give time=, or add up the "
                "counts and exposures of each site."
            )


def _relearn(formula: str, frame: ModelFrame, options: Options) -> FitSetup:
    with double_precision():
        return FitSetup.learn(formula, frame, options)
