"""The likelihood of a user's model, which is pairwise for pairs and Vecchia's for neighbours."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpoisson.arrays import PyTree, floats, take
from jaxpoisson.fields.base import CountField
from jaxpoisson.geometry.neighbors import Neighbors
from jaxpoisson.geometry.pairs import Pairs
from jaxpoisson.inference.likelihoods.pairwise import require_pairwise, unchecked_loglik
from jaxpoisson.inference.likelihoods.vecchia import Plan, at_rows, require_vecchia

ModelFunction = Callable[..., tuple[CountField, ArrayLike]]
PairsOrNeighbors = Pairs | Neighbors


def evaluate(model: ModelFunction, params: PyTree, covariates: PyTree) -> tuple[CountField, Array]:
    """Call a user's `model`, with `covariates` unless they are None, and return its field and rate.

    Raise `ValueError` unless the model returns a tuple of two.
    """
    found = model(params) if covariates is None else model(params, covariates)
    if not isinstance(found, tuple) or len(found) != 2:
        raise ValueError(f"model must return a field and a rate; got {type(found).__name__}.")
    return found[0], floats(found[1])[0]


def require_suitable(
    field: CountField, rate: Array, counts: ArrayLike, links: PairsOrNeighbors
) -> None:
    """Raise `ValueError` unless the arguments suit the likelihood that `links` stand for."""
    if isinstance(links, Neighbors):
        require_vecchia(field, rate, counts, links)
    else:
        require_pairwise(field, rate, counts, links)


def loglik(field: CountField, rate: Array, counts: Array, links: PairsOrNeighbors) -> Array:
    """Return the log-likelihood of all the counts, with no check of the input."""
    if isinstance(links, Pairs):
        return unchecked_loglik(field, rate, counts, links)
    plan = Plan.of(links)
    return plan.terms(*at_rows(field, rate, plan.rows), counts, links).sum()


def batch_mean(
    model: ModelFunction,
    params: PyTree,
    counts: Array,
    links: PairsOrNeighbors,
    covariates: PyTree,
    batch: Array,
) -> Array:
    """Return the mean of the log-likelihood's terms for the pairs, or the sites, numbered `batch`.

    With covariates, the model is evaluated only at the sites that those terms depend on.
    """

    def model_at(rows: Array) -> tuple[CountField, Array]:
        field, rate = evaluate(model, params, take(jax.tree.map(jnp.asarray, covariates), rows))
        return at_rows(field, rate, rows) if covariates is None else (field, rate)

    if isinstance(links, Neighbors):
        plan = Plan.of(links, batch)
        return plan.terms(*model_at(plan.rows), counts, links).mean()
    links = jax.tree.map(jnp.asarray, links)
    ends, first = jnp.concatenate([links.i[batch], links.j[batch]]), jnp.arange(len(batch))
    chosen = Pairs(links.sites.select(ends), first, first + len(batch), origin=links.origin)
    if links.weights is not None:
        chosen = chosen.weighted(links.weights[batch])
    return unchecked_loglik(*model_at(ends), counts[ends], chosen) / len(batch)
