"""An observed `Pairwise` site as independent surveys, under its plates, masks and scales.

Here "site" has NumPyro's meaning: one named statement of a model, such as a call of `sample`.
"""

import copy
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import (
    Distribution,
    ExpandedDistribution,
    Independent,
    MaskedDistribution,
)
from numpyro.primitives import Messenger

from jaxpoisson.numpyro.distribution import Pairwise

Model = Callable[..., object]  # a function that calls NumPyro's primitives
Site = Mapping[str, Any]  # NumPyro's record of one statement: its "type", "fn", "value" and so on
Trace = Mapping[str, Site]  # the sites of one run of a model, by name

# The distributions in which plates, `to_event` and masks wrap another.
_WRAPPERS = (ExpandedDistribution, Independent, MaskedDistribution)


class Surveys(NamedTuple):
    """The independent replicate surveys that one observed `Pairwise` site of a model holds.

    Attributes:
        pairwise: The distribution of each survey.
        counts: The counts, with shape (..., locations). A masked survey has zeros.
        weights: NumPyro's `scale`, a factor on each survey's log-likelihood, with shape (...). It
            is 0 for a masked survey.
    """

    pairwise: Pairwise
    counts: Array
    weights: Array

    @classmethod
    def of(cls, site: Site) -> "Surveys":
        """Return the distribution, counts and weights of a `Pairwise` site in a NumPyro trace.

        The weights are the site's `scale`. A masked survey gets the weight 0 and counts of 0.
        """
        fn, counts = site["fn"], jnp.asarray(site["value"])
        *wrappers, pairwise = _layers(fn)
        scale = _by_survey(1.0 if site["scale"] is None else site["scale"], fn)
        shape = _shape_of_surveys(site["name"], counts.shape, fn.shape(), scale.shape)
        kept = jnp.ones(shape, bool)
        for layer in wrappers:
            if isinstance(layer, MaskedDistribution):
                kept &= jnp.broadcast_to(_by_survey(layer._mask, layer), shape)  # noqa: SLF001
        counts = jnp.where(kept[..., None], jnp.broadcast_to(counts, (*shape, fn.shape()[-1])), 0)
        weights = jnp.where(kept, jnp.broadcast_to(scale, shape), 0)
        return cls(pairwise, counts, weights.astype(pairwise.rate.dtype))

    def simulate(self, key: Array, replicates: int) -> Array:
        """Return independent draws of all the surveys, with shape (replicates, *counts.shape)."""
        return self.pairwise.expand(self.weights.shape).sample(key, (replicates,))


def observed(trace: Trace) -> dict[str, Site]:
    """Return the observed `Pairwise` sites of a model's trace, by name."""
    return {name: site for name, site in trace.items() if is_pairwise(site) and site["is_observed"]}


def is_pairwise(site: Site) -> bool:
    """Return whether a trace's site samples from `Pairwise`, however that is wrapped."""
    return site["type"] == "sample" and isinstance(_layers(site["fn"])[-1], Pairwise)


class WithoutPairs(Messenger):
    """A NumPyro handler that takes the observed `Pairwise` sites out of a model's log-density."""

    def process_message(self, msg: dict[str, Any]) -> None:
        """Give an observed `Pairwise` site a distribution whose log-probability is zero."""
        if is_pairwise(msg) and msg["is_observed"]:
            msg["fn"] = _with_zero_log_prob(msg["fn"])


class WholePlates(Messenger):
    """A NumPyro handler that turns off subsampling in the plates `names` of the model `fn`."""

    def __init__(self, fn: Model, names: set[str]) -> None:
        super().__init__(fn)
        self.names = names

    def process_message(self, msg: dict[str, Any]) -> None:
        """Give a plate that is among `names` all of its indices, in place of a subsample."""
        if msg["type"] == "plate" and msg["name"] in self.names:
            size = msg["args"][0]
            msg["args"], msg["value"] = (size, size), jnp.arange(size)


class _ZeroLogProb(Pairwise):
    """A `Pairwise` distribution whose log-probability is zero for every survey."""

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        """Return 0 for each survey in `value`, whose last axis runs over the sites."""
        return jnp.zeros(jnp.broadcast_shapes(jnp.shape(value), self.shape())[:-1], self.rate.dtype)


def _with_zero_log_prob(fn: Distribution) -> Distribution:
    """Return a copy of a `Pairwise` distribution, in its wrappers, whose `log_prob` is zero."""
    if isinstance(fn, Pairwise):
        return _ZeroLogProb(fn.field, fn.rate, fn.pairs)
    wrapper = copy.copy(fn)
    wrapper.base_dist = _with_zero_log_prob(fn.base_dist)
    return wrapper


def _layers(fn: Distribution) -> list[Distribution]:
    """Return a list of `fn` and every distribution that it wraps, from the outside in."""
    return [fn, *_layers(fn.base_dist)] if isinstance(fn, _WRAPPERS) else [fn]


def _by_survey(values: ArrayLike, fn: Distribution) -> Array:
    """Reshape a mask or scale over the batch of `fn`, so that it broadcasts against the surveys.

    A survey is one replicate vector of counts. `values` gains a last axis of length 1 for each
    batch axis that `to_event` moved into the event.
    """
    return jnp.asarray(values).reshape(np.shape(values) + (1,) * (fn.event_dim - 1))


def _shape_of_surveys(
    name: str, counts: tuple[int, ...], fn: tuple[int, ...], scale: tuple[int, ...]
) -> tuple[int, ...]:
    """Return the shape of the array of surveys at the site `name`, or raise if the shapes clash.

    `counts`, `fn` and `scale` are the shapes of the site's value, distribution and scale. The
    result broadcasts the three together, without the last axis of the first two.

    A survey is one replicate vector of counts, along that last axis.
    """
    n = fn[-1]
    if counts[-1:] != (n,):
        raise ValueError(
            f"the counts of {name!r} must hold one value for each of the {n} sites along their "
            f"last axis; got shape {counts}."
        )
    try:
        shape = np.broadcast_shapes(counts[:-1], fn[:-1], scale)
    except ValueError:
        shape = None
    # NumPyro would take a mask of single sites for one of n copies of the whole survey.
    if shape is None or (shape[-1:] == (n,) and counts[-2:-1] != (n,)):
        raise ValueError(
            f"the counts of {name!r} have shape {counts}, but its plates and masks have {fn[:-1]} "
            f"and its scale {scale}. These take one value for each whole survey, which is a row "
            "of the counts. To drop single sites, leave them out of find_pairs."
        )
    return shape
