"""The set-up of a fit, which is everything that does not depend on the counts."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import compress
from math import ceil
from typing import TypeVar

import jax
import numpy as np
import pandas as pd

from jaxpoisson.arrays import HostOrDevice, capacity, double_precision, require_whole
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.latent_sites import LatentSites
from jaxpoisson.geometry.default_pairs import balanced, with_distant, with_other_times, within_times
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.neighbors import NEIGHBORS, Neighbors, find_neighbors, nearest_as_pairs
from jaxpoisson.geometry.pairs import Cutoff, Pairs
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.inference.likelihoods.base import Estimator
from jaxpoisson.inference.likelihoods.estimators import method_for, named_estimator
from jaxpoisson.inference.objective.problem import Problem
from jaxpoisson.inference.pairs.ordering import PairOrdering
from jaxpoisson.kernels.named import kernel_for
from jaxpoisson.memory import require_dense
from jaxpoisson.runtime.devices import devices_for, side_by_side
from jaxpoisson.survey.data.columns import lag_as_number
from jaxpoisson.survey.data.formula.rank import Aliases, redundant_columns
from jaxpoisson.survey.data.formula.syntax import parse
from jaxpoisson.survey.data.model_frame import ModelFrame
from jaxpoisson.survey.data.schema import ModelArrays, TableSchema
from jaxpoisson.survey.fitting.options import Options
from jaxpoisson.survey.fitting.parameter_map import ParameterMap
from jaxpoisson.survey.fitting.repeated import require_repeated, require_time_lags
from jaxpoisson.survey.fitting.start_values import StartFinder

T = TypeVar("T")
R = TypeVar("R")

_LEAST_SITES = 512  # the least padded size for an objective that is neither pairwise nor dense
_MOST_DISTANT = 5000  # with more sites, near pairs tell the scale and no distant ones are added
_WORTH_SHARDING = 50_000  # from this many pairs on, all local devices share the work by default
_PAIRED_NEIGHBORS = 4  # the neighbours of each site that stand in for pairs in a Vecchia fit
_DENSE_STEP = 64  # a dense objective pays for padding, so it is padded only to a multiple of this


class FitSetup:
    """A set-up holds the sites, pairs and model that a formula, a table and options define.

    It does not depend on the counts, so one set-up serves many vectors of counts. Its rows are
    sorted by time and place, which is called the set-up's order. That keeps neighbours close in
    memory, and makes every result, simulated ones too, independent of the order of the table. Build
    and use it within `double_precision()`.

    Attributes:
        order: The table's row for each of the sorted rows.
        arrays: The sites, design matrices and offsets, in the set-up's order.
        parameters: The map between the named parameters and the vector of estimates.
        size: The number of sites, once they are padded for compiled code.
        estimator: The kind of log-likelihood that is maximised, such as the pairwise one.
        cutoff: The rule by which pairs are chosen.
        ordering: The pairs, and the order in which to evaluate them.
        start_finder: The function from counts to start values.
        undetermined: The coefficients that are held at 0 because these rows do not identify them.
    """

    def __init__(
        self,
        formula: str,
        options: Options,
        frame: ModelFrame,
        schema: TableSchema,
        arrays: ModelArrays,
        estimator: Estimator | None = None,
        rows: np.ndarray | None = None,
        undetermined: Sequence[str] = (),
        whole_size: int = 0,
    ) -> None:
        """Sort the rows, build the field and its parameters, and find the pairs.

        `arrays` follow the rows of `frame`. If those are only some of the rows from which `schema`
        was learnt, `rows` holds their positions there, and `whole_size` is the size to which all of
        those were padded. Without an `estimator`, the options choose one.
        """
        self.undetermined = list(undetermined)
        self.formula, self.options, self.frame, self.schema = formula, options, frame, schema
        self.formulas = options.formulas(formula)
        self.family = options.chosen_family
        estimator = estimator or named_estimator(options.method, options.dependence)
        self.order = arrays.order()
        # The place of each site in the table from which the schema was learnt.
        self.frame_rows = self.order if rows is None else rows[self.order]
        self.arrays = arrays.select(self.order)
        sites, self.n_sites = self.arrays.sites, len(self.order)

        self.default_kernel = "car" if isinstance(sites.metric, Graph) else "exponential"
        kernel = options.kernel or self.default_kernel
        field = self.family.build(
            kernel_for(kernel, sites, options.spatiotemporal, options.share_scale)
        )
        field.check_sites(sites)
        # Code that takes all the sites at once is shared by surveys that are padded to one size.
        size = self.n_sites if estimator.term is not None else capacity(self.n_sites, _LEAST_SITES)
        if estimator.dense:
            require_dense(self.n_sites, f"method={options.method!r}", "Use a pairwise method.", 20)
            size = ceil(self.n_sites / _DENSE_STEP) * _DENSE_STEP
        if estimator.uses_neighbors:
            if callable(options.family):
                _require_derivatives(field, sites)
            size = _size_for_neighbors(self.n_sites, whole_size)
        self.parameters = ParameterMap(
            field, self.schema, self.arrays, options.fixed, size, undetermined
        )
        self.estimator, self.size = estimator, size

        max_lag = lag_as_number(options.max_lag, self.schema.dates)
        is_default = all(x is None for x in (options.max_distance, options.neighbors, max_lag))
        self.default_pairs = is_default or options.default_pairs
        self.has_other_times = self.default_pairs and options.spatiotemporal is not None
        if options.spatiotemporal is not None:
            require_repeated(sites, options.time, self.parameters.free)
        if estimator.uses_neighbors:
            self.cutoff = _neighbors_only(options)
        elif is_default and self.has_other_times:
            self.cutoff = within_times(sites)
        else:
            self.cutoff = Cutoff.for_sites(sites, options.max_distance, options.neighbors, max_lag)
        self.has_distant_pairs = (
            self.default_pairs and estimator.refines_coefficients and self.n_sites <= _MOST_DISTANT
        )
        pairs = self._pairs()
        devices = devices_for(options.devices, len(pairs) >= _WORTH_SHARDING)
        pairs = replace(pairs, devices=devices)
        self.ordering = PairOrdering(
            pairs, self.arrays.covariates if field.kernel.is_isotropic else None
        )
        self._require_distinct(frame.table.index)
        if options.spatiotemporal is not None and estimator.term is not None:
            require_time_lags(self.ordering.time_lag, self.parameters.free)
        given = self.parameters.checked("start", options.start)
        self.start_finder = StartFinder(
            self.parameters, self.ordering, given, not isinstance(kernel, str)
        )

    @cached_property
    def problem(self) -> Problem:
        """The model, the padded sites and the kind of likelihood, as compiled code reads them.

        It is built on first use, so that loading a fit does not draw the random numbers of a
        simulated likelihood.
        """
        size, make = self.size, self.estimator.draws
        draws = make and make(int(self.options.seed), size, int(self.options.draws))
        return Problem(self.parameters.model, self.arrays.sites.padded(size), self.estimator, draws)

    @cached_property
    def neighbors(self) -> Neighbors:
        """The order of the sites, and their earlier neighbours, for Vecchia's likelihood."""
        return find_neighbors(self.arrays.sites, neighbors=self.cutoff.neighbors or NEIGHBORS)

    @staticmethod
    def learn(
        formula: str, frame: ModelFrame, options: Options, most_columns: int | None = None
    ) -> "FitSetup":
        """Return the set-up for a model frame, learning its factor coding and transforms from it.

        `most_columns` limits the number of columns of each design matrix.
        """
        texts, table = options.formulas(formula), frame.table
        formulas = {p: parse(text, table.columns, frame.legacy) for p, text in texts.items()}
        schema, arrays = TableSchema.learn(
            table,
            formulas,
            frame.coords,
            options.metric,
            options.time,
            options.exposure,
            most_columns,
            frame.seasons,
            options.trials,
        )
        is_penalised = any(design.blocks for design in schema.designs.values())
        options = replace(options, method=method_for(options.method, is_penalised))
        return FitSetup(formula, options, frame, schema, arrays)

    def holding(self, values: Mapping[str, float]) -> "FitSetup":
        """Return the set-up with the rate's penalised coefficients fixed at their `values`.

        That is a copy, or this set-up itself if it has no penalised coefficients.
        """
        if not self.parameters.penalised:
            return self
        other = object.__new__(FitSetup)
        vars(other).update({name: x for name, x in vars(self).items() if name != "problem"})
        other.parameters = self.parameters.holding(values)
        other.start_finder = copy(self.start_finder)
        other.start_finder.parameters = other.parameters
        return other

    def __reduce__(self) -> tuple[Callable[..., "FitSetup"], tuple[str, ModelFrame, Options]]:
        """Pickle the set-up as its formula, model frame and options, from which it is built again.

        The optimiser is left out, since it is made of closures, and so are the devices, which
        belong to their process. A `pair_weights` function is replaced by its values.
        """
        options = replace(self.options, optimizer=None, devices=None, pair_weights=self.own_weights)
        return _relearn, (self.formula, self.frame, options)

    @property
    def own_weights(self) -> np.ndarray | None:
        """The weights that the user's `pair_weights` gave the pairs, or None if there was none."""
        return None if self.options.pair_weights is None else self.ordering.pairs.weights

    def __deepcopy__(self, memo: object) -> "FitSetup":
        return self  # it never changes

    def of_rows(
        self, rows: np.ndarray, options: Options, estimator: Estimator | None = None
    ) -> "FitSetup":
        """Return the set-up for some of the table's rows, with the whole table's design columns.

        `rows` holds positions in the table. Factor coding and transforms are not learnt again.
        Coefficients that the rows do not identify, as when they lack a level, are held at 0.
        """
        if isinstance(options.pair_weights, np.ndarray):
            raise ValueError("its pair_weights= function was not kept with it; fit it again.")
        arrays = self.arrays.select(np.argsort(self.order)[rows])
        frame = replace(self.frame, table=self.frame.table.iloc[rows])
        unidentified: list[str] = []
        for prefix in arrays.matrices:
            names, matrix = self.parameters.unpenalised_columns(prefix, arrays)
            unidentified += compress(names, redundant_columns(matrix))
        start = self.parameters.checked("start", options.start)
        options = replace(options, start={n: x for n, x in start.items() if n not in unidentified})
        given = estimator, rows, unidentified, self.size
        return FitSetup(self.formula, options, frame, self.schema, arrays, *given)

    def determines(self, new: ModelArrays) -> np.ndarray:
        """Return a mask of the rows of `new` whose linear predictors are estimable.

        Coefficients that the fitted rows do not identify are held at 0. A row is estimable if its
        prediction does not depend on that choice, so it must share the linear relations among the
        fitted design's columns.
        """
        known = np.ones(len(new.sites), bool)
        for prefix, names in self.parameters.coefficients.items():
            if (unidentified := np.isin(names, self.undetermined)).any():
                kept = np.isin(names, self.parameters.unpenalised_columns(prefix, new)[0])
                old, matrix = self.arrays.matrices[prefix], new.matrices[prefix]
                aliases = Aliases.of(old[:, kept], old[:, unidentified])
                known &= aliases.hold(matrix[:, kept], matrix[:, unidentified])
        return known

    def in_table_order(self, values: HostOrDevice) -> np.ndarray:
        """Return per-site values in the table's order, given them in the set-up's sorted order.

        The sites run along the last axis.
        """
        return np.asarray(values)[..., np.argsort(self.order)]

    @property
    def n_pairs(self) -> int:
        """The number of pairs in the likelihood: all n(n − 1)/2 if it uses the whole covariance."""
        if self.estimator.dense:
            return self.n_sites * (self.n_sites - 1) // 2
        if self.estimator.uses_neighbors:
            return int((self.neighbors.near >= 0).sum())
        return len(self.ordering.pairs)

    @property
    def total_weight(self) -> float:
        """The sum of the pairs' weights, which is the number of pairs if they have no weights."""
        weights = self.ordering.pairs.weights
        return self.n_pairs if weights is None else weights.sum()

    @property
    def has_exact_counts(self) -> bool:
        """Whether each count is a function of the latent Gaussian fields, with no further noise."""
        field = self.parameters.model.template
        return bool(jax.eval_shape(field.latent_representation, 1.0).determines_count)

    def each(self, function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        """Return an iterator of `function(item)` for each item, in order, as for many fits.

        It uses several threads, unless the set-up's devices belong to several processes.
        """
        return side_by_side(function, items, self.ordering.pairs.devices)

    def _pairs(self) -> Pairs:
        """Return the pairs of sites for the likelihood, with any weights.

        They are those within `cutoff`. If `has_other_times`, the nearest rows of some later times
        are added, and if `has_distant_pairs`, some pairs drawn at random from the whole survey. The
        weights are the user's. Without those, a pairwise fit with the default cut-off weighs down
        the pairs of a location that was visited far more often than the others.

        Vecchia's likelihood has no use for pairs. Its nearest neighbours then stand in for them, to
        give the start values and the summary's notes.
        """
        weights = self.options.pair_weights
        if self.estimator.uses_neighbors:
            if self.n_sites < 2:
                raise ValueError(f"a fit needs at least two sites; got {self.n_sites}.")
            return nearest_as_pairs(self.neighbors, self.arrays.sites, _PAIRED_NEIGHBORS)
        pairs = self.cutoff.find(self.arrays.sites)
        if self.has_other_times:
            pairs = with_other_times(pairs)
        if self.has_distant_pairs:
            pairs = with_distant(pairs)
        if weights is None:
            return balanced(pairs) if self.default_pairs and self.estimator.term else pairs
        if self.estimator.term is None:
            raise ValueError(f"method={self.options.method!r} has no pairs for pair_weights=.")
        if callable(weights):  # it sees the sites in the table's order
            sites = pairs.sites.select(np.argsort(self.order))
            weights = np.asarray(weights(Pairs(sites, self.order[pairs.i], self.order[pairs.j])))
        return pairs.weighted(weights)

    def _require_distinct(self, index: pd.Index) -> None:
        """Raise if the nugget is fixed at 0 and two rows share a place and a time.

        The model would force their counts to agree. A field whose counts are still random given the
        latent Gaussian values is exempt. `index` holds the table's row labels, for the message.
        """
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


def _neighbors_only(options: Options) -> Cutoff:
    """Return the cut-off of Vecchia's likelihood. Raise if the options choose pairs otherwise."""
    for name in ("max_distance", "max_lag", "pair_weights"):
        if getattr(options, name) is not None:
            raise ValueError(
                f"method='vecchia' has no pairs for {name}=. It predicts each count from a number "
                "of neighbours, which neighbors= sets."
            )
    neighbors = NEIGHBORS if options.neighbors is None else options.neighbors
    require_whole("neighbors", neighbors, 1)
    return Cutoff(None, int(neighbors), None)


def _require_derivatives(field: CountField, sites: Sites) -> None:
    """Raise unless JAX can differentiate the latent correlations of a user's field."""
    if LatentSites(sites, jax.eval_shape(field.latent_representation, 1.0)).needs_host():
        raise ValueError(
            "method='vecchia' differentiates the `correlations` of your field's latent "
            "representation, which JAX cannot trace. Write them with jax.numpy."
        )


def _size_for_neighbors(n_sites: int, whole_size: int) -> int:
    """Return the size to which a survey is padded for Vecchia's likelihood.

    There are two sizes for each doubling. A fit to most of a survey's rows keeps the `whole_size`
    of that survey, and so shares its compiled code.
    """
    if whole_size / 3 < n_sites <= whole_size:
        return whole_size
    step = capacity(n_sites, 512) // 4
    return step * ceil(n_sites / step)


def _relearn(formula: str, frame: ModelFrame, options: Options) -> FitSetup:
    """Rebuild a pickled set-up from its formula, model frame and options, in double precision."""
    with double_precision():
        return FitSetup.learn(formula, frame, options)
