"""The expected count and its parts, with their derivatives in the parameters of the margin.

Derivatives are taken site by site, in the log rate and in each parameter of the field outside its
kernel. They are stacked along a first axis in that order, and are called partials.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpoisson.arrays import PyTree
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.count_map import LatentRepresentation
from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.fields.latent_sites import CHUNK, ELEMENTS, as_floats
from jaxpoisson.fields.parts import without_kernel
from jaxpoisson.runtime.chunks import in_chunks
from jaxpoisson.runtime.programs import program
from jaxpoisson.special.differentiable import forward_partials


class Expectation(NamedTuple):
    """An expected value at each site, with its partials and the most that it could be."""

    value: np.ndarray
    partials: np.ndarray
    largest: np.ndarray

    @property
    def link(self) -> np.ndarray:
        """The log of the value, or if it has an upper bound, the logit of its share of that."""
        with np.errstate(divide="ignore"):
            return np.log(self.value) - np.log1p(-self.value / self.largest)

    @property
    def of_link(self) -> np.ndarray:
        """The partials of the link, which are taken as 0 where the value is at a bound."""
        slope = self.value * (1 - self.value / self.largest)
        return self.partials / np.where(slope > 0, slope, np.inf)


class Factors(NamedTuple):
    """An expected value given normal Gaussian fields, as a product of one factor for each field.

    Each array has the shape (fields, sites), after any axis of partials.
    """

    value: np.ndarray
    by_mean: np.ndarray  # the derivative of each factor in the mean of its own field
    by_variance: np.ndarray  # and that in its variance
    partials: np.ndarray

    @property
    def others(self) -> np.ndarray:
        """For each factor, the product of all the others."""
        each = range(len(self.value))
        return np.array([np.delete(self.value, k, axis=0).prod(axis=0) for k in each])


def marginal_expectation(model: FieldAtSites, kind: str) -> Expectation:
    """Return an expected value at each of the model's sites, whatever was counted nearby.

    `kind` is "mean" for the count, "presence" for the chance of presence, or "positive" for the
    mean count where present.
    """
    return in_chunks(partial(_marginal, kind=kind), *margin_of(model), length=ELEMENTS)


def conditional_factors(
    model: FieldAtSites, mean: np.ndarray, variance: np.ndarray, kind: str
) -> Factors:
    """Return the expected value of a `kind`, if the Gaussian fields have these normal moments."""
    args = *margin_of(model), list(mean), list(variance)
    return in_chunks(partial(_conditional, kind=kind), *args, length=CHUNK)


def factors(latent: LatentRepresentation, means: Array, variance: Array, kind: str) -> Array:
    """Return the factors of the expected value of a `kind`, for several means of each field.

    `means` and the result have shape (fields, values, sites), and `variance` (fields, sites). The
    mean where present is the mean over the chance of presence, and takes its limit where the field
    is so low that both are 0.
    """
    if kind == "mean":
        return latent.mean_factors(means, variance)
    presence = latent.presence_factors(means, variance)
    if kind == "presence":
        return presence
    least, tiny = latent.marginal().least_present(), jnp.finfo(presence.dtype).tiny ** 0.25
    limit = jnp.ones_like(presence).at[0].set(least)
    return (latent.mean_factors(means, variance) + tiny * limit) / (presence + tiny)


def margin_of(model: FieldAtSites) -> tuple[CountField, np.ndarray]:
    """Return a model's field without its kernel, and its rate at every site, as floats."""
    return as_floats((without_kernel(model.field), np.broadcast_to(model.rate, len(model.sites))))


def with_partials(
    function: Callable[[PyTree, Array], PyTree], field: PyTree, rate: Array
) -> tuple[PyTree, PyTree]:
    """Return the elementwise `function(field, rate)` and its partials, within a compiled program.

    `field` has no kernel. It may be in a tuple with further arrays, whose partials then come last.
    """
    leaves, structure = jax.tree.flatten(field)

    def moved(log_factor: Array, *leaves: Array) -> PyTree:
        return function(jax.tree.unflatten(structure, leaves), rate * jnp.exp(log_factor))

    return forward_partials(moved, (jnp.zeros_like(rate), *leaves))


@program
def _marginal(field: CountField, rate: Array, *, kind: str) -> PyTree:
    """Return `marginal_expectation` for one chunk of sites."""

    def expected(field: CountField, rate: Array) -> Array:
        margin = field.margin(rate)
        if kind == "mean":
            return margin.mean()
        return margin.presence() if kind == "presence" else margin.mean_where_present()

    largest = 1 if kind == "presence" else field.margin(rate).largest()
    found: PyTree = *with_partials(expected, field, rate), jnp.full_like(rate, largest)
    return Expectation(*found)


@program
def _conditional(
    field: CountField, rate: Array, mean: list[Array], variance: list[Array], *, kind: str
) -> PyTree:
    """Return `conditional_factors` for one chunk of sites."""

    def expected(moved: tuple[CountField, Array, Array], rate: Array) -> Array:
        means, variances = jnp.stack(mean) + moved[1][None], jnp.stack(variance) + moved[2][None]
        return factors(moved[0].latent_representation(rate), means[:, None], variances, kind)[:, 0]

    value, slopes = with_partials(expected, (field, *jnp.zeros((2, *rate.shape))), rate)
    return Factors(value, slopes[-2], slopes[-1], slopes[:-2])
