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

from jaxpoisson.arrays import choose, is_count, is_traced, require, require_whole
from jaxpoisson.inference.custom_models.sandwich import measure
from jaxpoisson.inference.optimize.loop import minimize
from jaxpoisson.inference.optimize.stopping import Solution, Status, default_tolerance
from jaxpoisson.inference.uncertainty.information import whitening
from jaxpoisson.numpyro.distribution import unweighted_log_prob
from jaxpoisson.numpyro.surveys import (
    Site,
    Surveys,
    Trace,
    WholePlates,
    WithoutPairs,
    is_pairwise,
    observed,
)
from jaxpoisson.runtime.programs import program

_FACTOR = "adjusted_pairwise_likelihood"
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
    _tilts: list[Array]
    _model: Callable[..., Any]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with handlers.trace() as trace, WithoutPairs():
            result = self._model(*args, **kwargs)
        if not observed(trace):
            return result
        point, unravel = ravel_pytree(_unconstrained(trace))
        offset = point - self._centre
        held = {name: s["value"] for name, s in trace.items() if s["type"] in ("param", "plate")}
        moved = unravel(self._centre + self._squeeze @ offset)
        again = _run(handlers.substitute(self._model, held), args, kwargs, moved)
        # `again` has met the model's own handlers alone. Those outside meet each factor, which
        # has the batch shape of its site so that they treat it as they would the site.
        for k, (name, site) in enumerate(observed(again).items()):
            inside, counts = Surveys.of(site), Surveys.of(trace[name]).counts
            loglik = unweighted_log_prob(inside.pairwise, counts)
            if k < len(self._tilts) and self._tilts[k].shape[:-1] == loglik.shape:
                loglik += self._tilts[k] @ offset
            loglik *= self._weight * jnp.broadcast_to(inside.weights, loglik.shape)
            in_event = tuple(range(1 - site["fn"].event_dim, 0))
            numpyro.factor(f"{_FACTOR}_{name}" if k else _FACTOR, loglik.sum(in_event))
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

    A site may hold independent replicate surveys, as in a plate. A mask drops a survey, and a scale
    of s counts it as s surveys, so that one scale on all of them tempers the adjusted likelihood.

    Args:
        model: A NumPyro model with continuous latent sites.
        key: A JAX random key.
        args, kwargs: The model's arguments, with the counts.
        adjustment: "curvature" stretches the likelihood about its peak, so that every direction
            gets its own spread. "magnitude" multiplies it by one weight, right only on average.
        replicates: The number of simulated fields.

    Returns:
        A model with the arguments of `model`, and the attributes `mode` and `converged`.

    Example:
        >>> import numpyro
        >>> trees = jp.datasets.lansing()
        >>> counts, pairs = trees.blackoak.to_numpy(), jp.find_pairs(trees[["x", "y"]])
        >>> field = jp.PoissonField(jp.kernels.Exponential(100.0))
        >>> def model(counts):
        ...     rate = numpyro.sample("rate", numpyro.distributions.LogNormal(0, 1))
        ...     numpyro.sample("counts", jp.numpyro.Pairwise(field, rate, pairs), obs=counts)
        >>> print(jp.numpyro.adjust(model, jax.random.key(0), counts).mode["rate"].round(1))
        0.5

    References:
        Chandler and Bate (2007).
    """
    choose("adjustment", adjustment, dict.fromkeys(("curvature", "magnitude")))
    require_whole("replicates", replicates, 10)
    start_key, draw_key = jax.random.split(key)
    whole, trace = _without_subsampling(model, start_key, args, kwargs)
    start, unravel = ravel_pytree(_unconstrained(trace))
    if not start.size:
        raise ValueError("the model samples no parameters, so there is nothing to adjust.")
    surveys = _checked_surveys(trace)
    counts = [survey.counts for survey in surveys]
    # Tempering must not move the point at which H and J are measured, so the scale that the
    # surveys share is taken out, and likewise that of the priors.
    largest = jnp.stack([survey.weights.max() for survey in surveys]).max()
    weights = [survey.weights / largest for survey in surveys]
    scales = [site["scale"] for site in trace.values() if _is_latent(site)]
    prior_scale = jnp.array([1 if s is None else jnp.max(s) for s in scales], start.dtype).max()
    sizes = [len(survey.pairwise.pairs) for survey in surveys]
    terms = sum(size * w.sum() for size, w in zip(sizes, weights, strict=True))

    def sites_at(point: Array) -> Trace:
        return _run(whole, args, kwargs, unravel(point))

    def logliks(point: Array, counts: list[Array]) -> list[Array]:
        sites = zip(observed(sites_at(point)).values(), counts, strict=True)
        return [unweighted_log_prob(Surveys.of(site).pairwise, value) for site, value in sites]

    def loss(point: Array, data: tuple[list[Array], list[Array]]) -> Array:
        """The negative pairwise log-likelihood, for the surveys' counts and weights."""
        own = sum(map(jnp.vdot, data[1], logliks(point, data[0])), jnp.zeros(()))
        return -own.astype(point.dtype)

    @jax.jit
    def mode_of(start: Array, data: tuple[list[Array], list[Array]]) -> Solution:
        def posterior(point: Array) -> Array:
            with handlers.block():
                rest = WithoutPairs(handlers.seed(whole, 0))
                prior = potential_energy(rest, args, kwargs, unravel(point)) / prior_scale
            return (prior + loss(point, data)) / terms

        return minimize(posterior, start, None, default_tolerance(start.dtype), _MOST_STEPS)

    found = mode_of(start, (counts, weights))
    if not is_traced(found) and found.status != Status.CONVERGED:
        raise ValueError(
            f"the posterior mode was not found: {Status(int(found.status)).message}. Check that "
            "the priors suit the data's units, and that a hierarchical prior is non-centred."
        )

    @jax.jit
    def tilt(point: Array, squeeze: Array) -> list[Array]:
        """A slope for each survey that keeps its peak in place. Their weighted sum is zero.

        The stretch also carries each survey's own peak away from the common one. That would show
        once a handler outside gave the surveys other weights.
        """
        slopes = lax.map(
            lambda v: jax.jvp(lambda x: logliks(x, counts), (point,), (v,))[1],
            (squeeze @ squeeze - squeeze).T,
        )
        mean = sum(jnp.tensordot(s, w, w.ndim) for s, w in zip(slopes, weights, strict=True))
        return [
            jnp.moveaxis(s, 0, -1) - jnp.broadcast_to(mean * size / terms, (*s.shape[1:], len(s)))
            for s, size in zip(slopes, sizes, strict=True)
        ]

    at_mode = sites_at(found.params)
    keys = jax.random.split(draw_key, len(surveys))
    draws = [
        Surveys.of(site).pairwise.sample(k, (int(replicates), *w.shape))
        for site, w, k in zip(observed(at_mode).values(), weights, keys, strict=True)
    ]
    # A survey that counts s times adds s times its variance to J, and not s² times.
    roots = [jnp.broadcast_to(jnp.sqrt(w), (int(replicates), *w.shape)) for w in weights]
    simulated = [d.astype(c.dtype) for d, c in zip(draws, counts, strict=True)], roots
    measured = measure(loss, found.params, (counts, weights), simulated)
    centre, squeeze, weight = _corrections(found.params, *measured)
    tilts = []
    if adjustment == "curvature":
        weight = jnp.ones_like(weight)
        if any(w.size > 1 for w in weights):
            tilts = tilt(found.params, squeeze)
    else:
        squeeze = jnp.eye(len(centre), dtype=centre.dtype)
    mode = {name: at_mode[name]["value"] for name in unravel(start)}
    converged = jnp.asarray(found.status == int(Status.CONVERGED))
    return Adjusted(mode, converged, centre, squeeze, weight, tilts, model)


def _without_subsampling(
    model: Callable[..., Any], key: Array, args: Any, kwargs: Any
) -> tuple[Callable[..., Any], Trace]:
    """The model with all of its surveys, and its sites at the medians of the priors."""

    def guess(model: Callable[..., Any]) -> Trace:
        guessed = handlers.substitute(handlers.seed(model, key), substitute_fn=init_to_median)
        with handlers.block():
            return handlers.trace(guessed).get_trace(*args, **kwargs)

    trace = guess(model)
    plates = {
        frame.name
        for site in observed(trace).values()
        for frame in site["cond_indep_stack"]
        if frame.name in trace and frame.size != trace[frame.name]["args"][0]
    }
    if not plates:
        return model, trace
    whole = WholePlates(model, plates)
    trace = guess(whole)
    for name, site in trace.items():
        for frame in site.get("cond_indep_stack", ()):
            if frame.name not in plates:
                continue
            if _is_latent(site):
                raise ValueError(
                    f"the latent site {name!r} is in the subsampled plate {frame.name!r}, and "
                    "cannot be adjusted for. Leave out subsample_size."
                )
            if name in observed(trace):
                rows = jnp.shape(site["value"])[: -site["fn"].event_dim]
                if len(rows) < -frame.dim or rows[frame.dim] != frame.size:
                    raise ValueError(
                        f"adjust needs all {frame.size} surveys of the subsampled plate "
                        f"{frame.name!r}. Pass the model all counts, and let it pick those of "
                        f"{name!r} with the plate's indices."
                    )
    return whole, trace


def _checked_surveys(trace: Trace) -> list[Surveys]:
    surveys = {name: Surveys.of(site) for name, site in observed(trace).items()}
    if not surveys:
        raise ValueError("the model observes no Pairwise site; pass adjust its counts too.")
    for name, survey in surveys.items():
        require(f"the counts of {name!r}", survey.counts, is_count, "whole numbers from 0 up")
    weights = [survey.weights for survey in surveys.values()]
    if not is_traced(weights) and not any(w.any() for w in weights):
        raise ValueError("every survey is masked, so there is nothing to adjust.")
    return list(surveys.values())


@program
def _corrections(
    point: Array, gradient: Array, curvature: Array, variability: Array
) -> tuple[Array, Array, Array]:
    """The likelihood's own peak, the matrix C with Cᵀ H C = H J⁻¹ H, and the mean weight."""
    axes = whitening(curvature)[0]
    inflation, turn = jnp.linalg.eigh(axes.T @ variability @ axes)
    # A direction that the likelihood does not determine has no inflation, and stays as it is.
    modes, shrink = axes @ turn, jnp.maximum(inflation, 1) ** -0.5 - 1
    squeeze = jnp.eye(len(point), dtype=point.dtype) + (modes * shrink[None]) @ modes.T @ curvature
    firm = jnp.any(axes != 0, axis=0).sum().astype(point.dtype)
    weight = jnp.where(firm < inflation.sum(), firm / jnp.maximum(inflation.sum(), 1), 1)
    return point - axes @ (axes.T @ gradient), squeeze, weight


def _is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"] and not is_pairwise(site)


def _unconstrained(trace: Trace) -> dict[str, Array]:
    latent = {name: site for name, site in trace.items() if _is_latent(site)}
    for name, site in latent.items():
        if site["fn"].support.is_discrete:
            raise ValueError(f"the latent site {name!r} is discrete, and cannot be adjusted for.")
    return {name: biject_to(site["fn"].support).inv(site["value"]) for name, site in latent.items()}


def _run(model: Callable[..., Any], args: Any, kwargs: Any, point: Mapping[str, Array]) -> Trace:
    """The model's sites at unconstrained values, unseen by any handler outside."""

    def value(site: Site) -> Array | None:
        if site["type"] != "sample" or site["name"] not in point:
            return None
        return biject_to(site["fn"].support)(point[site["name"]])

    with handlers.block():
        filled = handlers.substitute(handlers.seed(model, 0), substitute_fn=value)
        return handlers.trace(filled).get_trace(*args, **kwargs)
