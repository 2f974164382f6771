"""The options of a fit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import jax
import numpy as np

from jaxpoisson.arrays import ArrayInput, choose, require, require_whole
from jaxpoisson.fields.families import SYNONYMS, Build, Family, default_dependence, named_family
from jaxpoisson.fields.parts import require_count_field
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.pairs import Pairs, as_devices
from jaxpoisson.inference.optimize.stopping import Optimizer, require_search
from jaxpoisson.kernels import Exponential, Kernel
from jaxpoisson.kernels.named import SPATIOTEMPORAL
from jaxpoisson.messages import brief
from jaxpoisson.survey.data.formula.syntax import parse


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options hold the keyword arguments of `fit`, whose docstring explains each of them."""

    coords: str | Sequence[str] | None
    time: str | None
    spatiotemporal: str | None
    share_scale: bool
    exposure: str | None
    trials: str | None
    metric: str | Graph
    family: str | Build
    dependence: Any  # a name, which `__post_init__` fills in if it is given as None
    zero_formula: str | None
    dispersion_formula: str | None
    kernel: str | Kernel | None
    max_distance: float | None
    max_lag: float | str | timedelta | np.timedelta64 | None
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
    calibrate: bool | None
    seed: int
    progress: bool
    devices: Sequence[jax.Device] | None
    # A saved or pickled fit has the weights themselves in place of the user's function.
    pair_weights: Callable[[Pairs], ArrayInput] | np.ndarray | None
    # A saved fit has its cut-off written out. This says whether that cut-off was the default.
    default_pairs: bool = False

    def __post_init__(self) -> None:
        """Settle the family's name and dependence, and check what needs no data."""
        if isinstance(self.family, str):
            object.__setattr__(self, "family", SYNONYMS.get(self.family, self.family))
        if self.dependence is None:
            default = default_dependence(self.family, self.dispersion_formula is not None)
            object.__setattr__(self, "dependence", default)
        if self.trials is not None and self.family != "binomial":
            raise ValueError("trials= needs family='binomial'. For effort, pass exposure=.")
        if self.exposure is not None and self.family == "binomial":
            raise ValueError(
                "family='binomial' has no exposure. Pass the number of trials as trials=, or put "
                f"log({self.exposure}) in the formula."
            )
        require("tolerance", self.tolerance, lambda x: x > 0, "above 0")
        require_whole("seed", self.seed, 0)
        require_whole("draws", self.draws, 2)
        if self.replicates is not None:
            require_whole("replicates", self.replicates, 10)
        if not isinstance(self.calibrate, bool | None):
            raise ValueError(f"calibrate= takes True, False or None; got {brief(self.calibrate)}.")
        require_search(self.optimizer, self.max_steps)
        if self.devices is not None:
            object.__setattr__(self, "devices", as_devices(self.devices))
        choose("spatiotemporal", self.spatiotemporal, SPATIOTEMPORAL | {None: None})
        if not isinstance(self.share_scale, bool):
            raise ValueError(f"share_scale= takes True or False; got {brief(self.share_scale)}.")
        if self.spatiotemporal is not None and self.time is None:
            raise ValueError("spatiotemporal= needs the column of times too, as in time='year'.")
        if self.spatiotemporal is None and not self.share_scale:
            raise ValueError("share_scale=False needs spatiotemporal='iid' or 'ar1'.")

    @property
    def family_name(self) -> str:
        """The family's name, or the name of the class or function that was given as the family."""
        return getattr(self.family, "__name__", str(self.family))

    @property
    def chosen_family(self) -> Family:
        """The family that these options select. A `ValueError` is raised if there is none."""
        return named_family(self.dependence, self.family, self.dispersion_formula is not None)

    def formulas(self, formula: str) -> dict[str, str]:
        """Return the formula of each linear predictor, keyed by the prefix of its coefficients.

        The log rate has the prefix "" and gets `formula`. The probit of a zero has "zero_" and gets
        any `zero_formula`. The log of the shape has "log_shape_" if there is a
        `dispersion_formula`. Binomial trials have no terms, and any other predictor is an intercept
        alone. Raise if there is no such
        family, or if one of those formulas is not valid for it.
        """
        field = self.chosen_family.build(Exponential(1.0))
        require_count_field(field, "a fit")
        formulas = {"": formula} | dict.fromkeys(field.regressors, "1")
        if "trials_" in formulas:
            formulas["trials_"] = "0"
        if self.zero_formula is not None and "zero_" not in formulas:
            raise ValueError(
                "zero_formula needs a zero-inflated family, such as family='zip', or a hurdle."
            )
        for prefix, option in (("zero_", "zero_formula"), ("log_shape_", "dispersion_formula")):
            if (text := getattr(self, option)) is not None:
                if not isinstance(text, str) or parse(text).left is not None:
                    raise ValueError(f"{option} has no left side: write it as '~ depth'.")
                formulas[prefix] = text
        terms = parse(self.dispersion_formula).right.penalised if self.dispersion_formula else ()
        if terms and self.method != "vecchia":
            raise ValueError(
                f"dispersion_formula cannot have {brief(terms[0].label)}, except with "
                "method='vecchia'. Or write a curve there as ns(x, df=3), and a group as C(group)."
            )
        return formulas
