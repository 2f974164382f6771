"""Adjust a pairwise likelihood, so that its posterior has the spread that the data support.

Let θ be a model's unconstrained parameters, ℓ the pairwise log-likelihood with its peak at θ̂, H
the Hessian of −ℓ, and J the variance of its score. The posterior of ℓ has the curvature H, while
the precision of θ̂ is the smaller Godambe information H J⁻¹ H. The curvature adjustment replaces
ℓ(θ) by ℓ(θ̂ + C (θ − θ̂)), where Cᵀ H C = H J⁻¹ H (Chandler and Bate 2007). The magnitude
adjustment multiplies ℓ by p / tr(H⁻¹ J), for p parameters.

Here "site" has NumPyro's meaning: one named statement of a model, such as a call of `sample`.
"""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.distributions import biject_to, constraints
from numpyro.infer import init_to_median
from numpyro.infer.util import potential_energy

from jaxpoisson.arrays import choose, full_precision, is_count, is_traced, require, require_whole
from jaxpoisson.inference.custom_models.sandwich import hessian_and_scores
from jaxpoisson.inference.optimize.decrement import minimize_decrement
from jaxpoisson.inference.optimize.stopping import Solution, Status
from jaxpoisson.inference.uncertainty.hessian import Hessian
from jaxpoisson.inference.uncertainty.information import variability
from jaxpoisson.numpyro.surveys import (
    Model,
    Site,
    Surveys,
    Trace,
    WholePlates,
    WithoutPairs,
    is_pairwise,
    observed,
)
from jaxpoisson.runtime.programs import program

_FACTOR = "adjusted_pairwise_likelihood"  # the name of the site that holds the adjusted likelihood
_MOST_STEPS = 1000  # the most steps in the search for the posterior mode
_NOISE = 1e-5  # the share of its random part that the start of a coefficient keeps


class Adjusted(eqx.Module):
    """A NumPyro model with an adjusted pairwise likelihood, which `adjust` returns.

    It takes the arguments of the original model.

    Attributes:
        mode: The posterior mode under the unadjusted likelihood, found on the unconstrained
            scale, as a value for each latent site. It is a good start for a sampler.
        converged: Whether that mode was reached. Outside `jit`, `adjust` raises an error if not.
    """

    mode: dict[str, Array]
    converged: Array
    _peak: Array  # the maximum θ̂ of the pairwise likelihood, in unconstrained parameters
    # Matrices A and B, for the likelihood to be evaluated at θ̂ + C (θ − θ̂) with C = I + A B. They
    # are kept apart, since with a raw covariate single precision cannot hold their product.
    _contraction: tuple[Array, Array]
    _weight: Array  # the factor on the log-likelihood
    _score_corrections: list[Array]  # for each site, the slope added to each survey's likelihood
    _model: Model

    def __call__(self, *args: object, **kwargs: object) -> object:
        """Run the original model, with each pairwise likelihood replaced by an adjusted factor."""
        with handlers.trace() as trace, WithoutPairs():
            result = self._model(*args, **kwargs)
        if not observed(trace):
            return result
        point, unravel = ravel_pytree(_unconstrained(trace))
        offset = point - self._peak
        held = {name: s["value"] for name, s in trace.items() if s["type"] in ("param", "plate")}
        with full_precision():
            contracted = unravel(point + self._contraction[0] @ (self._contraction[1] @ offset))
        at_contracted = _run(handlers.substitute(self._model, held), args, kwargs, contracted)
        # Only the model's own handlers saw that second run. Handlers outside see each factor, which
        # has the batch shape of its site so that they treat it as they would the site.
        for k, (name, site) in enumerate(observed(at_contracted).items()):
            inside, counts = Surveys.of(site), Surveys.of(trace[name]).counts
            loglik = inside.pairwise.unweighted_log_prob(counts)
            if (
                k < len(self._score_corrections)
                and self._score_corrections[k].shape[:-1] == loglik.shape
            ):
                loglik += jnp.matmul(self._score_corrections[k], offset, precision="highest")
            loglik *= self._weight * jnp.broadcast_to(inside.weights, loglik.shape)
            in_event = tuple(range(1 - site["fn"].event_dim, 0))
            numpyro.factor(f"{_FACTOR}_{name}" if k else _FACTOR, loglik.sum(in_event))
        return result


def adjust(
    model: Model,
    key: Array,
    *args: object,
    adjustment: str = "curvature",
    replicates: int = 500,
    **kwargs: object,
) -> Adjusted:
    """Return `model` with its pairwise likelihood adjusted to match the sandwich covariance.

    Let ℓ be the log-likelihood of the observed `Pairwise` sites, in p unconstrained parameters θ,
    with its peak at θ̂. At the posterior mode, H is the Hessian of −ℓ, and J is the variance of its
    gradient over simulated counts. The two adjustments replace ℓ(θ) by::

        curvature:  ℓ(θ̂ + C (θ − θ̂)),  where Cᵀ H C = H J⁻¹ H
        magnitude:  ℓ(θ) p / tr(H⁻¹ J)

    Neither is allowed to narrow the likelihood. The priors and any other likelihoods are left as
    they are. The result is valid for these data only, and serves NUTS, SVI and `Predictive`.

    Each row of a site's counts is an independent survey of the same sites. Plates, `.expand`,
    `.to_event` and `.mask` may wrap `Pairwise` in any order, and its `weight` is ignored.

    - A masked survey is left out of the likelihood, H and J, and its row may hold anything, NaN
      included. To drop single sites, leave them out of `find_pairs`.
    - A survey with the scale s counts as s independent ones, so H = Σ sᵢ Hᵢ and J = Σ sᵢ Jᵢ. These
      are frequency weights, and not sampling weights, which would give Σ sᵢ² Jᵢ. One scale on all
      surveys tempers the adjusted likelihood, whose spread then grows by 1 / √s.
    - Under a plate's `subsample_size`, H and J come from all surveys, and a batch estimates the
      adjusted log-likelihood without bias. The model must pick its rows with the plate's indices or
      `numpyro.subsample`. A latent site in that plate is refused.
    - A handler round the result acts once on each survey, and on the priors too. It does not change
      C or the weight, so put a mask inside the model if it hides placeholders or a survey unlike
      the others.

    The mode is that of the untempered model: the surveys' scales are divided by their largest, and
    all other scales by the largest of the priors'. In a trace, the first observed `Pairwise` site's
    term is the factor `adjusted_pairwise_likelihood`. That of each later site has `_` and the
    site's name appended.

    Args:
        model: A NumPyro model with continuous latent sites.
        key: A JAX random key.
        args, kwargs: The model's arguments, with the counts.
        adjustment: "curvature" stretches the likelihood about its peak, so that every direction
            gets its own spread. "magnitude" multiplies it by one weight, right only on average.
        replicates: The number of simulated data sets from which J is estimated.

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
    n_terms = sum(size * w.sum() for size, w in zip(sizes, weights, strict=True))

    def sites_at(point: Array) -> Trace:
        return _run(whole, args, kwargs, unravel(point))

    def logliks(point: Array, counts: list[Array]) -> list[Array]:
        sites = zip(observed(sites_at(point)).values(), counts, strict=True)
        return [Surveys.of(site).pairwise.unweighted_log_prob(value) for site, value in sites]

    def loss(point: Array, data: tuple[list[Array], list[Array]]) -> Array:
        """Return the negative pairwise log-likelihood, given the surveys' counts and weights."""
        own = sum(map(jnp.vdot, data[1], logliks(point, data[0])), jnp.zeros(()))
        return -own.astype(point.dtype)

    @jax.jit
    @full_precision()
    def mode_of(start: Array, data: tuple[list[Array], list[Array]]) -> Solution:
        def posterior(point: Array) -> Array:
            with handlers.block():
                rest = WithoutPairs(handlers.seed(whole, 0))
                prior = potential_energy(rest, args, kwargs, unravel(point)) / prior_scale
            return (prior + loss(point, data)) / n_terms

        return minimize_decrement(posterior, start, None, n_terms, _MOST_STEPS)

    found = mode_of(start, (counts, weights))
    if not is_traced(found) and found.status != Status.CONVERGED:
        raise ValueError(
            f"the posterior mode was not found: {Status(int(found.status)).message}. Check that "
            "the priors suit the data's units, and that a hierarchical prior is non-centred."
        )

    @jax.jit
    @full_precision()
    def corrections_by_survey(point: Array, left: Array, right: Array) -> list[Array]:
        """Return the slope to add to each survey's log-likelihood, to keep its own peak in place.

        A survey is one replicate vector of counts. The curvature adjustment, with the matrix
        C = I + `left` `right`, also carries each survey's peak away from the common one. That would
        show once a handler outside gave the surveys other weights. For a survey's score g at
        `point`, the slope is (C² − C)ᵀ g, centred so that the weighted sum is zero.
        """
        slopes = lax.map(
            lambda v: jax.jvp(lambda x: logliks(x, counts), (point,), (v,))[1],
            ((left + left @ (right @ left)) @ right).T,
        )
        mean = sum(jnp.tensordot(s, w, w.ndim) for s, w in zip(slopes, weights, strict=True))
        return [
            jnp.moveaxis(s, 0, -1) - jnp.broadcast_to(mean * size / n_terms, (*s.shape[1:], len(s)))
            for s, size in zip(slopes, sizes, strict=True)
        ]

    at_mode = sites_at(found.params)
    keys = jax.random.split(draw_key, len(surveys))
    draws = [
        Surveys.of(site).simulate(k, int(replicates))
        for site, k in zip(observed(at_mode).values(), keys, strict=True)
    ]
    # A survey that counts s times adds s times its variance to J, and not s² times.
    root_weights = [jnp.broadcast_to(jnp.sqrt(w), (int(replicates), *w.shape)) for w in weights]
    simulated = [d.astype(c.dtype) for d, c in zip(draws, counts, strict=True)], root_weights
    measured = hessian_and_scores(loss, found.params, (counts, weights), simulated)
    peak, contraction, weight = _peak_and_adjustments(found.params, *measured)
    score_corrections = []
    if adjustment == "curvature":
        weight = jnp.ones_like(weight)
        if any(w.size > 1 for w in weights):
            score_corrections = corrections_by_survey(found.params, *contraction)
    else:
        contraction = jax.tree.map(jnp.zeros_like, contraction)
    mode = {name: at_mode[name]["value"] for name in unravel(start)}
    converged = jnp.asarray(found.status == int(Status.CONVERGED))
    return Adjusted(mode, converged, peak, contraction, weight, score_corrections, model)


def _without_subsampling(
    model: Model, key: Array, args: tuple[object, ...], kwargs: Mapping[str, object]
) -> tuple[Model, Trace]:
    """Return the model with all its counts in use, and its trace at the priors' medians.

    Subsampling is turned off in each plate that holds an observed `Pairwise` site. A `ValueError`
    is raised if such a plate also holds a latent site, or if the model was given only some of the
    plate's counts.
    """

    def guess(model: Model) -> Trace:
        guessed = handlers.substitute(handlers.seed(model, key), substitute_fn=_start_value)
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


def _start_value(site: Site) -> Array | None:
    """Return a start for a latent site near its prior's median, or None for any other site.

    The median is that of a few draws. For a coefficient of a calendar year, their noise would make
    the rate overflow. So a site on the real line keeps only enough of it to break any symmetry.
    """
    median = init_to_median(site)
    if median is None or not _is_latent(site):
        return median
    support = site["fn"].support
    if getattr(support, "base_constraint", support) != constraints.real:
        return median
    try:
        mean = jnp.nan_to_num(site["fn"].mean, posinf=0, neginf=0)  # Cauchy's has none
    except NotImplementedError:
        return median
    mean = jnp.broadcast_to(mean, median.shape).astype(median.dtype)
    return mean + _NOISE * (median - mean)


def _checked_surveys(trace: Trace) -> list[Surveys]:
    """Return the distribution, counts and weights of each observed `Pairwise` site in a trace.

    A `ValueError` is raised if there is no such site, a count is invalid, or all are masked.
    """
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
def _peak_and_adjustments(
    point: Array, hessian: Hessian, scores: Array
) -> tuple[Array, tuple[Array, Array], Array]:
    """Return the pairwise likelihood's peak, its curvature adjustment and its magnitude adjustment.

    Args:
        point: The unconstrained parameters θ at the posterior mode.
        hessian: The Hessian H of the negative pairwise log-likelihood there, with its gradient g.
        scores: That gradient for each simulated data set, as rows. Their covariance is J.

    Returns:
        The peak θ − H⁻¹ g, by one Newton step; matrices A and B such that C = I + A B has
        Cᵀ H C = H J⁻¹ H; and the weight p / tr(H⁻¹ J), for p identified directions. Neither
        adjustment narrows the likelihood: C leaves alone a direction in which H⁻¹ J is below 1, and
        the weight is at most 1.
    """
    axes, duals, _ = hessian.whitening()
    inflation, rotation = jnp.linalg.eigh(variability(scores @ axes))
    # A direction that the likelihood does not determine has no inflation, and stays as it is.
    shrink = jnp.maximum(inflation, 1) ** -0.5 - 1
    contraction = axes @ rotation * shrink[None], (duals @ rotation).T
    n_identified = jnp.any(axes != 0, axis=0).sum().astype(point.dtype)
    weight = jnp.where(
        n_identified < inflation.sum(), n_identified / jnp.maximum(inflation.sum(), 1), 1
    )
    return point - axes @ (axes.T @ hessian.gradient), contraction, weight


def _is_latent(site: Site) -> bool:
    """Return whether a trace's site is a parameter: sampled, not observed, and not `Pairwise`."""
    return site["type"] == "sample" and not site["is_observed"] and not is_pairwise(site)


def _unconstrained(trace: Trace) -> dict[str, Array]:
    """Return each latent site's value in a trace, mapped from its support to the real numbers.

    A discrete latent site raises `ValueError`.
    """
    latent = {name: site for name, site in trace.items() if _is_latent(site)}
    for name, site in latent.items():
        if site["fn"].support.is_discrete:
            raise ValueError(f"the latent site {name!r} is discrete, and cannot be adjusted for.")
    return {name: biject_to(site["fn"].support).inv(site["value"]) for name, site in latent.items()}


def _run(
    model: Model, args: tuple[object, ...], kwargs: Mapping[str, object], point: Mapping[str, Array]
) -> Trace:
    """Return the model's trace when its latent sites take the unconstrained values in `point`.

    No handler outside sees this run.
    """

    def value(site: Site) -> Array | None:
        if site["type"] != "sample" or site["name"] not in point:
            return None
        return biject_to(site["fn"].support)(point[site["name"]])

    with handlers.block():
        filled = handlers.substitute(handlers.seed(model, 0), substitute_fn=value)
        return handlers.trace(filled).get_trace(*args, **kwargs)
