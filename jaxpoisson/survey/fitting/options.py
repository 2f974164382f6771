"""The options of a fit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from jaxpoisson.arrays import require, require_whole
from jaxpoisson.fields.families import Build, named_family
from jaxpoisson.fields.parts import require_count_field
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.pairs import Pairs
from jaxpoisson.inference.optimize.stopping import Optimizer, require_search
from jaxpoisson.kernels import Exponential, Kernel
from jaxpoisson.messages import brief
from jaxpoisson.survey.data.formula.syntax import parse


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keyword arguments of `fit`, which documents them."""

    coords: str | Sequence[str] | None
    time: str | None
    exposure: str | None
    metric: str | Graph
    family: str | Build
    dependence: str
    zero_formula: str | None
    kernel: str | Kernel | None
    max_distance: float | None
    max_lag: Any
    neighbors: int | None
    method: str | None
    draws: int
    fixed: Mapping[str, float] | None
    start: Mapping[str, float] | None
    optimizer: Optimizer
    tolerance: float
    max_steps: int | None
    se: str | None
    replicates: int | None
    seed: int
    progress: bool
    devices: Sequence[Any] | None
    pair_weights: Callable[[Pairs], Any] | np.ndarray | None
    default_pairs: bool = False  # for a saved fit: whether its cut-off is the default, written out

    def __post_init__(self) -> None:
        require("tolerance", self.tolerance, lambda x: x > 0, "above 0")
        require_whole("seed", self.seed, 0)
        require_whole("draws", self.draws, 2)
        if self.replicates is not None:
            require_whole("replicates", self.replicates, 10)
        require_search(self.optimizer, self.max_steps)

    @property
    def family_name(self) -> str:
        """The family's name, or that of a field's class."""
        return getattr(self.family, "__name__", str(self.family))

    def formulas(self, formula: str) -> dict[str, str]:
        """The formula of each predictor, keyed by the prefix of its coefficients."""
        named_family(self.dependence, self.family)
        formulas = {"": formula} | dict.fromkeys(_prefixes(self.dependence, self.family), "1")
        if self.zero_formula is not None:
            if "zero_" not in formulas:
                raise ValueError("zero_formula needs a zero-inflated family, such as family='zip'.")
            if not isinstance(self.zero_formula, str) or parse(self.zero_formula).left is not None:
                raise ValueError("zero_formula has no left side: write it as '~ depth'.")
            if terms := parse(self.zero_formula).right.penalised:
                raise ValueError(
                    f"zero_formula cannot have {brief(terms[0].label)}: smooths and group effects "
                    "belong to the rate. Use ns(x, df=3) or C(group) there."
                )
            formulas["zero_"] = self.zero_formula
        return formulas


@cache
def _prefixes(dependence: str, family: str | Build) -> tuple[str, ...]:
    field = named_family(dependence, family).build(Exponential(1.0))
    require_count_field(field, "a fit")
    return tuple(field.regressors)
