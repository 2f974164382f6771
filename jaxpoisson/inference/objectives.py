"""The log-likelihoods that a field is fitted by."""

from collections.abc import Callable
from dataclasses import dataclass
from math import log, pi
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpoisson.arrays import choose, floats, require_counts, require_rate
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.margins import Margin
from jaxpoisson.geometry.pairs import Pairs
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.inference import ghk, laplace
from jaxpoisson.inference.multinormal import conditional_logpdfs, normal_logpdf
from jaxpoisson.inference.pair_sum import PairList, Term, sum_by_site, sum_over_pairs

# The last argument is a PairList, or the fixed draws of a simulated likelihood.
Objective = Callable[[CountField, Array, Array, Sites, Any], Array]


def pairwise_loglik(field: CountField, rate: ArrayLike, counts: ArrayLike, pairs: Pairs) -> Array:
    """The sum of the joint log-probabilities of `pairs`, each unordered pair once.

    Args:
        field: The field.
        rate: The rate: a scalar, or one value a site.
        counts: One count a site.
        pairs: From `find_pairs`.
    """
    require_pairwise(field, rate, counts, pairs)
    return loglik_of(field, rate, counts, pairs)


def loglik_of(field: CountField, rate: ArrayLike, counts: ArrayLike, pairs: Pairs) -> Array:
    """`pairwise_loglik` with no checks."""
    return _pairwise(field, *floats(rate, counts), pairs.sites, PairList.of(pairs))


def require_pairwise(field: CountField, rate: ArrayLike, counts: Any, pairs: Pairs) -> None:
    """Raise unless the arguments suit `pairwise_loglik`. Counts of None pass."""
    CountField._require(field, "a pairwise likelihood")
    if not isinstance(pairs, Pairs):
        raise ValueError(f"pairs must come from find_pairs; got {type(pairs).__name__}.")
    field._check(pairs.sites)
    require_rate("rate", rate, len(pairs.sites))
    if counts is not None:
        require_counts(counts, len(pairs.sites))


@dataclass(frozen=True)
class Method:
    """An estimator: its objective, and the same split into one share a site."""

    title: str
    loglik: Objective
    by_site: Objective | None
    dense: bool = False  # whether it works on the whole covariance matrix instead of on pairs
    full: bool = False  # whether it is the model's own likelihood, so that J = H
    noise: Objective | None = None  # the standard error of a simulated objective


def _over_pairs(title: str, term: Term, prepare: Callable[..., Any]) -> Method:
    def using(add: Callable[..., Array]) -> Objective:
        def objective(
            field: CountField, rate: Array, counts: Array, sites: Sites, pairs: PairList
        ) -> Array:
            data = prepare(field, field._margin(rate), counts)
            return add(term, field._shared_part(), data, sites, pairs)

        return objective

    return Method(title, using(sum_over_pairs), using(sum_by_site))


def _standardise(_: CountField, margin: Margin, counts: Array) -> tuple[Any, ...]:
    variance = margin.variance()
    inverse_sd = jax.lax.rsqrt(variance)
    return margin, (counts - margin.mean()) * inverse_sd, inverse_sd, jnp.log(variance)


def _gaussian_pair(field: CountField, a: Any, b: Any, lag: Lag) -> Array:
    (margin_a, z_a, inverse_a, log_var_a), (margin_b, z_b, inverse_b, log_var_b) = a, b
    correlation = field._covariance(margin_a, margin_b, lag) * inverse_a * inverse_b
    rest = (1 - correlation) * (1 + correlation)
    square = z_a**2 + (z_b - correlation * z_a) ** 2 / rest
    return -(square + jnp.log(rest) + log_var_a + log_var_b) / 2 - log(2 * pi)


def _over_matrix(logpdf: Callable[[Array, Array, Array], Array]) -> Objective:
    def objective(
        field: CountField, rate: Array, counts: Array, sites: Sites, _: PairList
    ) -> Array:
        margin = field._margin(rate)
        present = jnp.ones(len(sites), bool) if sites.present is None else sites.present
        residual = jnp.where(present, counts - margin.mean(), 0)
        return logpdf(residual, field._covariance_matrix(margin, sites), present)

    return objective


METHODS = {
    "pairwise": _over_pairs(
        "pairwise likelihood",
        lambda field, a, b, lag: field._pair_logpmf(a, b, lag),
        lambda field, margin, counts: field._observe(margin, counts),
    ),
    "gaussian_pairwise": _over_pairs("Gaussian pairwise likelihood", _gaussian_pair, _standardise),
    "gaussian_ml": Method(
        "Gaussian likelihood", _over_matrix(normal_logpdf), _over_matrix(conditional_logpdfs), True
    ),
}


def _independent(field: CountField, rate: Array, counts: Array, sites: Sites, _: Any) -> Array:
    return jnp.where(sites.present, field._margin(rate).logpmf(counts), 0).sum()


# The regression that ignores dependence, with which fits are compared.
INDEPENDENCE = Method("the likelihood of independent counts", _independent, None, full=True)

# What method="ml" means for each kind of dependence.
_FULL = {
    "copula": Method("simulated likelihood (GHK)", ghk.loglik, None, True, True, ghk.noise),
    "lognormal": Method("Laplace's approximation", laplace.loglik, None, True, True),
}


def named_method(name: str, dependence: str) -> Method:
    """The estimator called `name`."""
    method = choose("method", name, METHODS | {"ml": _FULL.get(dependence)})
    if method is None:
        raise ValueError(
            f"the {dependence} field has no full likelihood that can be computed. method='ml' "
            f"needs dependence={' or '.join(map(repr, _FULL))}; or use method='pairwise'."
        )
    return method


_pairwise = jax.jit(METHODS["pairwise"].loglik)
