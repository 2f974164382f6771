"""An estimation problem as arrays: everything that a compiled fit reads."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxpoisson.fields.base import CountField
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.inference.implicit import argmin
from jaxpoisson.inference.objectives import Method
from jaxpoisson.inference.optimize import Solution
from jaxpoisson.inference.pair_sum import PairList
from jaxpoisson.parameters import REAL_LINE, Domain, replace_leaves
from jaxpoisson.records import record, static

_SMALL, _COSTLY = 500_000, 10  # Poisson pairs


@record
class Predictor:
    """The linear predictor `coefficients @ basis + offset`.

    `basis` has a row for each coefficient and a column for each site. If the predictor is the
    same at all sites it has no second axis, and the result is a scalar.
    """

    basis: Any
    offset: Any
    leaf: int | None = static()  # the field's leaf that it sets; None for log rate


@record
class Model:
    """Maps a vector of estimates to a field and its rate.

    The vector holds the coefficients of each predictor, then the free parameters of the field.
    """

    template: CountField
    predictors: tuple[Predictor, ...]
    free: tuple[tuple[int, Domain], ...] = static()  # leaf and range

    @property
    def n_coefficients(self) -> int:
        """The length of the first part of the vector."""
        return sum(len(predictor.basis) for predictor in self.predictors)

    @property
    def domains(self) -> list[Domain]:
        """The range of each estimate."""
        return [REAL_LINE] * self.n_coefficients + [domain for _, domain in self.free]

    def __call__(self, estimates: Any) -> tuple[CountField, Any]:
        """The field and the log rate. NumPy arrays in give NumPy arrays out."""
        values: dict[Any, Any] = {}
        used = 0
        for predictor in self.predictors:
            coefficients = estimates[used : used + len(predictor.basis)]
            values[predictor.leaf] = coefficients @ predictor.basis + predictor.offset
            used += len(predictor.basis)
        values |= {leaf: estimates[used + k] for k, (leaf, _) in enumerate(self.free)}
        return replace_leaves(self.template, values), values[None]

    def constrain(self, free: Array) -> Array:
        """The estimates for a vector of unconstrained numbers."""
        k = self.n_coefficients
        rest = [domain.constrain(free[k + n])[None] for n, (_, domain) in enumerate(self.free)]
        return jnp.concatenate([free[:k], *rest])


@record
class Problem:
    """A model, its sites and an objective. Only the counts are missing."""

    model: Model
    sites: Sites
    method: Method = static()
    draws: Any = None  # the fixed uniform numbers of a simulated likelihood

    def loglik(self, estimates: Array, counts: Array, pairs: PairList) -> Array:
        """The objective."""
        rest = pairs if self.draws is None else self.draws
        return self.method.loglik(*self.field_and_rate(estimates), counts, self.sites, rest)

    def by_site(self, estimates: Array, counts: Array, pairs: PairList) -> Array:
        """Each site's share of the objective."""
        assert self.method.by_site is not None
        return self.method.by_site(*self.field_and_rate(estimates), counts, self.sites, pairs)

    @property
    def has_costly_pairs(self) -> bool:
        """Whether a pair takes many times the work of a Poisson pair, to run and to compile."""
        return self.model.template._pair_cost >= _COSTLY

    def is_small(self, pairs: PairList) -> bool:
        """Whether one pass over the pairs takes much less time than compiling it."""
        return not self.method.dense and self.model.template._pair_cost * len(pairs.i) < _SMALL

    def field_and_rate(self, estimates: Array) -> tuple[CountField, Array]:
        """What the estimates stand for."""
        field, log_rate = self.model(estimates)
        return field, jnp.exp(log_rate)


@record
class Search:
    """Where an optimiser starts and when it stops.

    It moves z from 0, and the unconstrained vector is `origin + axes @ z`. The axes are chosen so
    that the objective divided by `terms` has about unit curvature in z, whatever the data's units.
    """

    origin: Any
    axes: Any
    terms: Any
    tolerance: Any
    max_steps: Any


@partial(jax.jit, static_argnames="optimizer")
def solve(
    problem: Problem,
    counts: Array,
    pairs: PairList,
    search: Search,
    optimizer: optax.GradientTransformation,
) -> Solution:
    """Maximise the objective. The solution holds the estimates and the log-likelihood."""
    data, start = (problem, counts, pairs, search), jnp.zeros_like(search.origin)
    found = argmin(_loss, start, data, optimizer, search.tolerance, search.max_steps)
    estimates = problem.model.constrain(search.origin + search.axes @ found.params)
    return found._replace(params=estimates, value=-found.value * search.terms)


def _loss(z: Array, data: tuple[Problem, Array, PairList, Search]) -> Array:
    problem, counts, pairs, search = data
    estimates = problem.model.constrain(search.origin + search.axes @ z)
    return -problem.loglik(estimates, counts, pairs) / search.terms
