"""The description of a method of estimation, which a fit reads."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from jaxpoisson.fields.base import CountField
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.inference.pairs.terms import PairTerm

# A function of the field, the rate, the counts, the sites and one more argument. That is a
# `PairList` for a sum over pairs, the fixed draws for a simulated likelihood, and else is ignored.
Objective = Callable[[CountField, Array, Array, Sites, Any], Array]


@dataclass(frozen=True, kw_only=True)
class Estimator:
    """An `Estimator` holds a log-likelihood to maximise, and what a fit needs to know about it."""

    title: str  # the method's name in a summary
    loglik: Objective | None = None  # None if its procedure evaluates the likelihood itself
    procedure: str = "maximum"  # its key in the table of `survey/fitting/estimation.py`
    term: PairTerm | None = None  # each pair's term, if the objective is a sum over pairs
    by_site: Objective | None = None  # each count's log-density given the earlier ones, if known
    dense: bool = False  # whether it works on the whole covariance matrix instead of on pairs
    full: bool = False  # whether it is the model's own likelihood, and needs no sandwich
    refines_coefficients: bool = False  # whether GEE then estimates the coefficients again
    # For a simulated likelihood, `draws(seed, sites, number)` makes its fixed uniform numbers, and
    # `noise`, with the arguments of `loglik`, gives its Monte Carlo standard error.
    draws: Callable[[int, int, int], np.ndarray] | None = None
    noise: Callable[..., Array] | None = None

    @property
    def uses_neighbors(self) -> bool:
        """Whether it predicts each count from earlier neighbours, as Vecchia's likelihood does."""
        return self.procedure == "vecchia"
