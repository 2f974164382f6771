"""An estimation problem as arrays: everything that a compiled fit reads."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpoisson.arrays import take
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.fields.parts import at_sites
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.inference.likelihoods.base import Estimator
from jaxpoisson.inference.pairs.sums import PairList
from jaxpoisson.parameters import REAL_LINE, Domain, replace_leaves
from jaxpoisson.records import record, static


@record
class Predictor:
    """The linear predictor `coefficients @ basis + offset`.

    `basis` has a row for each coefficient and a column for each site. If the predictor is the
    same at all sites it has no second axis, and the result is a scalar.
    """

    basis: Any
    offset: Any
    leaf: int | None = static()  # the field's leaf that it sets; None for log rate

    def by_site(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        """The basis and the offset at each of the first `n` sites."""
        if self.basis.ndim == 1:
            return np.outer(self.basis, np.ones(n)), np.full(n, self.offset)
        return self.basis[:, :n], self.offset[:n]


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

    def at_sites(self, estimates: np.ndarray, n: int) -> tuple[CountField, np.ndarray]:
        """The field and the rate at the first `n` sites, which leaves any padding out."""
        field, log_rate = self(estimates)
        return at_sites(field, slice(n)), np.broadcast_to(np.exp(take(log_rate, slice(n))), n)

    def constrain(self, free: np.ndarray) -> np.ndarray:
        """Rows of the estimates for unconstrained numbers, and of their two derivatives."""
        columns = [domain.constrain(x) for domain, x in zip(self.domains, free, strict=True)]
        return np.array(columns).reshape(-1, 3).T


@record
class Problem:
    """A model, its sites and an objective. Only the counts are missing."""

    model: Model
    sites: Sites
    estimator: Estimator = static()
    draws: Any = None  # the fixed uniform numbers of a simulated likelihood

    def loglik(self, estimates: Array, counts: Array, pairs: PairList) -> Array:
        """The objective."""
        rest = pairs if self.draws is None else self.draws
        return self.estimator.loglik(*self.field_and_rate(estimates), counts, self.sites, rest)

    def by_site(self, estimates: Array, counts: Array) -> Array:
        """Each site's share of an objective that is no sum over pairs."""
        assert self.estimator.by_site is not None
        return self.estimator.by_site(*self.field_and_rate(estimates), counts, self.sites, None)

    def at(self, estimates: np.ndarray) -> FieldAtSites:
        """The model at the sites, without any padding."""
        n = int(self.sites.present.sum())
        return FieldAtSites(*self.model.at_sites(estimates, n), self.sites.select(slice(n)))

    def field_and_rate(self, estimates: Array) -> tuple[CountField, Array]:
        """What the estimates stand for."""
        field, log_rate = self.model(estimates)
        return field, jnp.exp(log_rate)
