"""Giving a pairwise likelihood the curvature of the Godambe information, H J⁻¹ H."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer import init_to_median
from numpyro.infer.util import potential_energy
from numpyro.primitives import Messenger

from jaxpoisson.arrays import choose, is_traced, require_whole
from jaxpoisson.inference.implicit import hessian, whitening
from jaxpoisson.inference.optimize import Status, default_optimizer, default_tolerance, minimize
from jaxpoisson.numpyro.distribution import Pairwise

Trace = Mapping[str, Any]

_MOST_STEPS = 1000


class Adjusted(eqx.Module):
    """A model whose pairwise likelihood is adjusted. It takes the arguments of the original.

    Attributes:
        mode: The values of the latent sites about which it was adjusted: a good start.
        converged: Whether that mode was reached. Outside `jit`, `adjust` raises an error if not.
    """

    mode: dict[str, Array]
    converged: Array
    _centre: Array
    _squeeze: Array
    _weight: Array
    _model: Callable[..., Any]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with handlers.trace() as trace, _WithoutPairs():
            result = self._model(*args, **kwargs)
        if not _observed_fields(trace):
            return result
        point, unravel = ravel_pytree(_unconstrained(trace))
        moved = unravel(self._centre + self._squeeze @ (point - self._centre))
        params = {name: site["value"] for name, site in trace.items() if site["type"] == "param"}
        again = _run(handlers.substitute(self._model, params), args, kwargs, moved)
        loglik = sum(
            site["fn"]._raw_log_prob(site["value"]).sum() for site in _observed_fields(again)
        )
        numpyro.factor("adjusted_pairwise_likelihood", self._weight * loglik)
        return result


def adjust(
    model: Callable[..., Any],
    key: Array,
    *args: Any,
    adjustment: str = "curvature",
    replicates: int = 500,
    **kwargs: Any,
) -> Adjusted:
    """A model like `model`, whose posterior has the spread that the data support.

    It finds the posterior mode, and there the curvature H of the observed `Pairwise` sites and the
    variance J of their gradient, from simulated fields. The priors and any other likelihoods are
    left as they are. The result belongs to these data, and serves NUTS, SVI and `Predictive`.

    Args:
        model: A NumPyro model with continuous latent sites.
        key: A JAX random key.
        args, kwargs: The model's arguments, with the counts.
        adjustment: "curvature" stretches the likelihood about its peak, so that every direction
            gets its own spread. "magnitude" multiplies it by one weight, right only on average.
        replicates: The number of simulated fields.
    """
    choose("adjustment", adjustment, dict.fromkeys(("curvature", "magnitude")))
    require_whole("replicates", replicates, 10)
    start_key, draw_key = jax.random.split(key)
    guessed = handlers.substitute(handlers.seed(model, start_key), substitute_fn=init_to_median)
    with handlers.block():
        trace = handlers.trace(guessed).get_trace(*args, **kwargs)
    if not _observed_fields(trace):
        raise ValueError("the model observes no Pairwise site; pass adjust its counts too.")
    start, unravel = ravel_pytree(_unconstrained(trace))
    if not start.size:
        raise ValueError("the model samples no parameters, so there is nothing to adjust.")
    terms = sum(len(site["fn"].pairs) for site in _observed_fields(trace))

    def sites_at(point: Array) -> Trace:
        return _run(model, args, kwargs, unravel(point))

    def loss(point: Array, counts: list[Array]) -> Array:
        sites = zip(_observed_fields(sites_at(point)), counts, strict=True)
        return -sum((site["fn"]._raw_log_prob(value).sum() for site, value in sites), jnp.zeros(()))

    def posterior(point: Array) -> Array:
        with handlers.block():
            rest = potential_energy(
                _WithoutPairs(handlers.seed(model, 0)), args, kwargs, unravel(point)
            )
        return (loss(point, counts) + rest) / terms

    counts, gradient = [site["value"] for site in _observed_fields(trace)], jax.grad(loss)
    found = minimize(
        posterior, start, default_optimizer(), default_tolerance(start.dtype), _MOST_STEPS
    )
    if not is_traced(found) and found.status != Status.CONVERGED:
        raise ValueError(
            f"the posterior mode was not found: {Status(int(found.status)).message}. Check that "
            "the priors suit the data's units, and that a hierarchical prior is non-centred."
        )

    @jax.jit
    def measure(point: Array, draws: list[Array]) -> tuple[Array, Array, Array]:
        rows = [
            jnp.concatenate([c[None], d])
            for c, d in zip(map(jnp.asarray, counts), draws, strict=True)
        ]
        scores = lax.map(lambda row: gradient(point, row), rows)
        variability = jnp.atleast_2d(jnp.cov(scores[1:], rowvar=False))
        return _corrections(
            point, scores[0], hessian(lambda x: gradient(x, counts), point), variability
        )

    at_mode = sites_at(found.params)
    fields = _observed_fields(at_mode)
    draws = [
        site["fn"].sample(k, (int(replicates), *jnp.shape(site["value"])[:-1]))
        for site, k in zip(fields, jax.random.split(draw_key, len(fields)), strict=True)
    ]
    centre, squeeze, weight = measure(found.params, draws)
    if adjustment == "curvature":
        weight = jnp.ones_like(weight)
    else:
        squeeze = jnp.eye(len(centre), dtype=centre.dtype)
    mode = {name: at_mode[name]["value"] for name in unravel(start)}
    return Adjusted(mode, found.status == int(Status.CONVERGED), centre, squeeze, weight, model)


def _corrections(
    point: Array, gradient: Array, curvature: Array, variability: Array
) -> tuple[Array, Array, Array]:
    """The likelihood's own peak, the matrix C with Cᵀ H C = H J⁻¹ H, and the mean weight."""
    axes = whitening(curvature)[0]
    inflation, turn = jnp.linalg.eigh(axes.T @ variability @ axes)
    # A direction that the likelihood does not determine has no inflation, and stays as it is.
    modes, shrink = axes @ turn, lax.rsqrt(jnp.maximum(inflation, 1)) - 1
    squeeze = jnp.eye(len(point), dtype=point.dtype) + (modes * shrink[None]) @ modes.T @ curvature
    weight = jnp.any(axes != 0, axis=0).sum() / inflation.sum()
    return point - axes @ (axes.T @ gradient), squeeze, jnp.fmin(weight, 1)


class _WithoutPairs(Messenger):
    """Takes the observed `Pairwise` sites out of the log-density."""

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and isinstance(msg["fn"], Pairwise) and msg["is_observed"]:
            msg["fn"] = _Silent(msg["fn"].field, msg["fn"].rate, msg["fn"].pairs)


class _Silent(Pairwise):
    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return jnp.zeros(jnp.shape(value)[:-1], self.rate.dtype)


def _is_latent(site: Mapping[str, Any]) -> bool:
    return (
        site["type"] == "sample"
        and not site["is_observed"]
        and not isinstance(site["fn"], Pairwise)
    )


def _observed_fields(trace: Trace) -> list[Any]:
    samples = (site for site in trace.values() if site["type"] == "sample")
    return [site for site in samples if isinstance(site["fn"], Pairwise) and site["is_observed"]]


def _unconstrained(trace: Trace) -> dict[str, Array]:
    latent = {name: site for name, site in trace.items() if _is_latent(site)}
    for name, site in latent.items():
        if site["fn"].support.is_discrete:
            raise ValueError(f"the latent site {name!r} is discrete, and cannot be adjusted for.")
    return {name: biject_to(site["fn"].support).inv(site["value"]) for name, site in latent.items()}


def _run(model: Callable[..., Any], args: Any, kwargs: Any, point: Mapping[str, Array]) -> Trace:
    """The model's sites at unconstrained values, unseen by any handler outside."""

    def value(site: Mapping[str, Any]) -> Array | None:
        if site["type"] != "sample" or site["name"] not in point:
            return None
        return biject_to(site["fn"].support)(point[site["name"]])

    with handlers.block():
        filled = handlers.substitute(handlers.seed(model, 0), substitute_fn=value)
        return handlers.trace(filled).get_trace(*args, **kwargs)
