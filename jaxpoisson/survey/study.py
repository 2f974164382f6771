"""All of a fit that does not depend on the counts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import jax
import numpy as np
import optax
import pandas as pd

from jaxpoisson.arrays import capacity, choose, pad_rows, require, require_whole
from jaxpoisson.fields.families import named_family
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.pairs import Cutoff
from jaxpoisson.inference import ghk
from jaxpoisson.inference.arrange import Arranger
from jaxpoisson.inference.objectives import named_method
from jaxpoisson.inference.optimize import default_optimizer
from jaxpoisson.inference.pair_sum import PairList
from jaxpoisson.inference.problem import Problem, Search
from jaxpoisson.kernels import Exponential, Kernel
from jaxpoisson.kernels.named import named_kernel
from jaxpoisson.memory import require_dense
from jaxpoisson.survey.columns import lag_as_number
from jaxpoisson.survey.formula import parse
from jaxpoisson.survey.layout import Layout
from jaxpoisson.survey.naming import Naming
from jaxpoisson.survey.starts import Starter

_LEAST_SITES = 512
_WORTH_SHARDING = 50_000  # pairs
_DENSE_STEP = 64  # a dense objective pays for its padding, so it gets little


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keyword arguments of `fit`, which documents them."""

    coords: str | Sequence[str]
    time: str | None
    exposure: str | None
    metric: str | Graph
    family: str
    dependence: str
    zero_formula: str | None
    kernel: str | Kernel | None
    max_distance: float | None
    max_lag: Any
    neighbors: int | None
    method: str
    draws: int
    fixed: Mapping[str, float] | None
    start: Mapping[str, float] | None
    optimizer: optax.GradientTransformation | None
    tolerance: float
    max_steps: int | None
    se: str | None
    replicates: int | None
    seed: int
    progress: bool
    devices: Sequence[Any] | None

    def __post_init__(self) -> None:
        choose("se", self.se, dict.fromkeys(("auto", "sandwich", "subsampling", "bootstrap", None)))
        require("tolerance", self.tolerance, lambda x: x > 0, "above 0")
        require_whole("seed", self.seed, 0)
        require_whole("draws", self.draws, 2)
        for name, least in (("max_steps", 0), ("replicates", 10)):
            if getattr(self, name) is not None:
                require_whole(name, getattr(self, name), least)
        if not isinstance(self.optimizer, optax.GradientTransformation | None):
            raise ValueError(
                f"optimizer must come from optax, as optax.adam(0.05) does; got {self.optimizer!r}."
            )
        if self.se == "subsampling" and isinstance(self.metric, Graph):
            raise ValueError("se='subsampling' needs coordinates; on a graph use se='sandwich'.")
        if self.se == "subsampling" and self.method == "ml":
            raise ValueError("se='subsampling' needs a sum over pairs; use method='pairwise'.")


@dataclass(frozen=True)
class Task:
    """One column of counts, ready for the optimiser."""

    name: str
    counts: np.ndarray  # in the study's order, padded
    pairs: PairList
    search: Search
    mean: np.ndarray


class Study:
    """The sites, pairs and model that a formula, a table and options define.

    Rows are sorted by place. That keeps neighbours close in memory, and makes every result,
    simulated ones too, independent of the order of the table. Call it in double precision.
    """

    def __init__(self, formula: str, table: pd.DataFrame, options: Options) -> None:
        self.formula, self.options = formula, options
        self.optimizer = options.optimizer or default_optimizer()
        family = named_family(options.dependence, options.family)
        method = named_method(options.method, options.dependence)
        self.formulas = _formulas(formula, options)
        self.layout, survey = Layout.learn(
            table, self.formulas, options.coords, options.metric, options.time, options.exposure
        )
        self.order = survey.sites.order()
        self.survey = survey.select(self.order)
        sites, self.n_sites = self.survey.sites, len(table)

        kernel = options.kernel or ("car" if isinstance(sites.metric, Graph) else "exponential")
        field = family(named_kernel(kernel, sites) if isinstance(kernel, str) else kernel)
        field._check(sites)
        size = capacity(self.n_sites, _LEAST_SITES)
        if method.dense:
            require_dense(self.n_sites, f"method={options.method!r}", "Use a pairwise method.", 20)
            size = -(-self.n_sites // _DENSE_STEP) * _DENSE_STEP
        self.naming = Naming(field, self.layout, self.survey, options.fixed, size)
        draws = ghk.uniforms(int(options.seed), size, int(options.draws)) if method.noise else None
        self.problem = Problem(self.naming.model, sites.padded(size), method, draws)

        max_lag = lag_as_number(options.max_lag, self.layout.dates)
        self.cutoff = Cutoff.for_sites(sites, options.max_distance, options.neighbors, max_lag)
        constant = all(p.basis.ndim == 1 for p in self.naming.model.predictors)
        pairs = self.cutoff.find(sites)
        if options.devices is not None:
            pairs = pairs.shard(options.devices)
        elif len(pairs) >= _WORTH_SHARDING and jax.local_device_count() > 1:
            pairs = pairs.shard(jax.local_devices())
        self.arranger = Arranger(pairs, constant and field.kernel._by_distance)
        self._require_distinct(table.index)
        given = self.naming.checked("start", options.start)
        self.starter = Starter(self.naming, self.arranger, given, not isinstance(kernel, str))

    @property
    def n_pairs(self) -> int:
        """The number of pairs in the objective. A dense one takes in all of them."""
        if self.problem.method.dense:
            return self.n_sites * (self.n_sites - 1) // 2
        return len(self.arranger.pairs)

    def task(self, name: str, counts: np.ndarray) -> Task:
        """Prepare counts given in the table's order."""
        counts, options = counts[self.order], self.options
        origin, axes, mean = self.starter(counts)
        terms = self.n_sites / 2 if self.problem.method.dense else self.n_pairs
        max_steps = options.max_steps
        if max_steps is None:
            max_steps = 500 if options.optimizer is None else 10_000
        search = Search(
            origin, axes, np.float64(terms), np.float64(options.tolerance), np.int32(max_steps)
        )
        padded = pad_rows(counts, len(self.problem.sites), 0)
        return Task(name, padded, self.arranger.for_counts(counts, mean), search, mean)

    def _require_distinct(self, index: pd.Index) -> None:
        if self.naming.fixed.get("nugget") != 0:
            return
        same = np.flatnonzero((self.arranger.distance == 0) & (self.arranger.time_lag == 0))
        if len(same):
            pairs = self.arranger.pairs
            a, b = index[self.order[[pairs.i[same[0]], pairs.j[same[0]]]]]
            many = f" ({len(same):,} such pairs)" if len(same) > 1 else ""
            raise ValueError(
                f"rows {a} and {b} are a repeated site{many}, and with the nugget fixed at 0 their "
                "counts could not differ. Let the nugget be estimated, give time=, or add up the "
                "counts and exposures of each site."
            )


@cache
def _prefixes(dependence: str, family: str) -> tuple[str, ...]:
    return tuple(named_family(dependence, family)(Exponential(1.0))._regressors)


def _formulas(formula: str, options: Options) -> dict[str, str]:
    """The formula of each predictor, keyed by the prefix of its coefficients."""
    formulas = {"": formula} | dict.fromkeys(_prefixes(options.dependence, options.family), "1")
    if options.zero_formula is not None:
        if "zero_" not in formulas:
            raise ValueError("zero_formula needs a zero-inflated family, such as family='zip'.")
        if parse(options.zero_formula)[0] is not None:
            raise ValueError("zero_formula has no left side: write it as '~ depth'.")
        formulas["zero_"] = options.zero_formula
    return formulas
