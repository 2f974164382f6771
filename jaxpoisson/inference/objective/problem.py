"""An estimation problem as arrays: everything that a compiled fit reads."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpoisson.arrays import HostOrDevice, take
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.fields.parts import at_sites
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.inference.likelihoods.base import Estimator
from jaxpoisson.inference.optimize.evaluation import Evaluation
from jaxpoisson.inference.pairs.sums import PairList
from jaxpoisson.parameters import REAL_LINE, Domain, replace_leaves
from jaxpoisson.records import record, static


@record
class Predictor:
    """A linear predictor, `coefficients @ basis + offset`.

    `basis` has a row for each coefficient and a column for each site. If the predictor is the
    same at all sites it has no second axis, and the result is a scalar.
    """

    basis: np.ndarray
    offset: np.ndarray
    leaf: int | None = static()  # the pytree index of the parameter it sets; None for log rate

    def by_site(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the basis (coefficients, n) and the offset (n,) at the first `n` sites."""
        if self.basis.ndim == 1:
            return np.outer(self.basis, np.ones(n)), np.full(n, self.offset)
        return self.basis[:, :n], self.offset[:n]


@record
class Model:
    """A `Model` maps a vector of estimates to a field and its log rate at each site.

    The vector holds the coefficients of each linear predictor, then the field's parameters that are
    not held fixed, on their natural scale.
    """

    template: CountField  # the field, with the values of any fixed parameters
    predictors: tuple[Predictor, ...]
    free: tuple[tuple[int, Domain], ...] = static()  # each free parameter's pytree index and range

    @property
    def n_coefficients(self) -> int:
        """The total number of regression coefficients, which come first in the vector."""
        return sum(len(predictor.basis) for predictor in self.predictors)

    @property
    def domains(self) -> list[Domain]:
        """The range of values that each estimate may take, in the order of the vector."""
        return [REAL_LINE] * self.n_coefficients + [domain for _, domain in self.free]

    def __call__(self, estimates: HostOrDevice) -> tuple[CountField, HostOrDevice]:
        """Return the field and the log rate at these estimates. NumPy arrays give NumPy arrays."""
        values: dict[Any, HostOrDevice] = {}
        used = 0
        for predictor in self.predictors:
            coefficients = estimates[used : used + len(predictor.basis)]
            values[predictor.leaf] = coefficients @ predictor.basis + predictor.offset
            used += len(predictor.basis)
        values |= {leaf: estimates[used + k] for k, (leaf, _) in enumerate(self.free)}
        return replace_leaves(self.template, values), values[None]

    def gradient(self, by_field: CountField, by_log_rate: np.ndarray) -> np.ndarray:
        """Return a gradient in the estimates, from those in the field and in the log rate."""
        by_leaf: dict[int | None, np.ndarray] = dict(enumerate(jax.tree.leaves(by_field)))
        by_leaf[None] = by_log_rate
        coefficients = [
            x.basis @ by_leaf[x.leaf] if x.basis.ndim > 1 else x.basis * np.sum(by_leaf[x.leaf])
            for x in self.predictors
        ]
        return np.concatenate([*coefficients, [float(by_leaf[leaf]) for leaf, _ in self.free]])

    def at_sites(self, estimates: np.ndarray, n: int) -> tuple[CountField, np.ndarray]:
        """Return the field and the rate at the first `n` sites, which leaves out any padding."""
        field, log_rate = self(estimates)
        return at_sites(field, slice(n)), np.broadcast_to(np.exp(take(log_rate, slice(n))), n)

    def constrain(self, free: np.ndarray) -> np.ndarray:
        """Map the optimiser's unconstrained vector `free` into the ranges of the p estimates.

        The result has shape (3, p). Its rows are the estimates, and the first and second derivative
        of each in its own entry of `free`.
        """
        columns = [domain.constrain(x) for domain, x in zip(self.domains, free, strict=True)]
        return np.array(columns).reshape(-1, 3).T


@record
class Problem:
    """A `Problem` holds all that defines a fit's log-likelihood except the counts and the pairs."""

    model: Model
    sites: Sites
    estimator: Estimator = static()
    draws: HostOrDevice | None = None  # the fixed uniform numbers of a simulated likelihood

    def loglik(self, estimates: Array, counts: Array, pairs: PairList | None) -> Array:
        """Return the estimator's log-likelihood of `counts` at `estimates`, as JAX can trace it.

        `pairs` may be None for a likelihood that is not a sum over pairs.
        """
        assert self.estimator.loglik is not None
        rest = pairs if self.draws is None else self.draws
        return self.estimator.loglik(*self.field_and_rate(estimates), counts, self.sites, rest)

    def by_site(self, estimates: Array, counts: Array) -> Array:
        """Return each count's log-density given those before it, for the Gaussian likelihood.

        These terms sum to `loglik`. The other estimators have none.
        """
        assert self.estimator.by_site is not None
        return self.estimator.by_site(*self.field_and_rate(estimates), counts, self.sites, None)

    def at(self, estimates: np.ndarray) -> FieldAtSites:
        """Return the field and its rates at these estimates, with the sites, without padding."""
        n = int(self.sites.present.sum())
        return FieldAtSites(*self.model.at_sites(estimates, n), self.sites.select(slice(n)))

    def field_and_rate(self, estimates: Array) -> tuple[CountField, Array]:
        """Return the field and the rate (not its log) at these estimates, at the padded sites."""
        field, log_rate = self.model(estimates)
        return field, jnp.exp(log_rate)


def with_penalty(
    found: Evaluation, estimates: np.ndarray, precision: np.ndarray | None
) -> Evaluation:
    """Return the evaluation of a log-likelihood, less ½ θᵀ P θ for the `estimates` θ.

    P is `precision`, and None stands for no penalty.
    """
    if precision is None:
        return found
    slope = precision @ estimates
    curvature = None if found.curvature is None else found.curvature + precision
    return Evaluation(found.value - estimates @ slope / 2, found.gradient - slope, curvature)
