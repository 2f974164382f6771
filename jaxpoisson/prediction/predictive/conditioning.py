"""The Gaussian fields at new sites, given observed counts, as pure JAX functions.

`condition` replaces the counts by pseudo-observations z of each field, and `extend` kriges from
them. Let L Lᵀ be their covariance matrix. At a new site that has the correlations c with the
observed ones, the field has the posterior mean and variance

    (L⁻¹ c)ᵀ L⁻¹ z    and    1 − |L⁻¹ c|².

Both take one set of observations, or a stack of sets such as the neighbours of each new site.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpoisson.arrays import HostOrDevice, PyTree, take
from jaxpoisson.fields.latent_sites import LatentSites
from jaxpoisson.fields.observations import Observations
from jaxpoisson.gaussian.propagation import LEAST_VARIANCE, Solution, propagate
from jaxpoisson.kernels import Kernel
from jaxpoisson.runtime.programs import program
from jaxpoisson.special.elementwise import in_steps


class Extended(NamedTuple):
    """The posterior at new sites. Each array has a first axis for the fields, or of length 1."""

    mean: Array
    variance: Array
    copied: Array  # the observed count that each site must equal, or −1
    weights: Array | None  # those of the pseudo-observations in the mean, along a last axis


@program
def condition(kernel: Kernel, observations: Observations, *, differentiable: bool) -> Solution:
    """Return the solution of expectation propagation for observations of shape (..., sites).

    `differentiable` is as for `propagate`.
    """
    prior = observations.latent_sites.matrix(kernel)
    return propagate(observations.evidence, prior, differentiable)


@program
def extend(
    given: tuple[Kernel, Observations, Solution], new: LatentSites, *, weights: bool
) -> Extended:
    """Return the posterior at sites `new` of shape (..., new sites), with `weights` if asked.

    `given` holds the arguments and the result of `condition`.
    """
    kernel, observations, solution = given
    cross = observations.latent_sites.cross_matrix(new, kernel)
    whitened = solution.whitener @ cross
    data = solution.whitener @ solution.sites.value[..., None]
    return Extended(
        (whitened * data).sum(axis=-2),
        jnp.maximum(1 - (whitened**2).sum(axis=-2), LEAST_VARIANCE),
        observations.repeated_at(new.latent, cross)[None],
        whitened.mT @ solution.whitener if weights else None,
    )


class Neighborhoods(NamedTuple):
    """A chunk of new sites, each with the set of observations on which it is conditioned.

    Sites that have the same neighbours can share one set, which is then worked on once.
    """

    new: LatentSites  # with shape (sites, 1)
    sets: Observations  # with shape (sites, neighbours)
    own: HostOrDevice  # the number of each site's set
    n_sets: HostOrDevice | None  # the number of sets in use, or None if each site has its own


@program
def condition_locally(kernel: Kernel, chunk: Neighborhoods, *, step: int) -> PyTree:
    """Return the `Extended` posterior at each site of a chunk, and the `Solution` for its set.

    The sets are taken `step` at a time. The solution has no whitener, and all the arrays have the
    sites along their second axis.
    """
    rows, differentiable = jnp.arange(len(chunk.own)), chunk.n_sets is None

    def of_sets(rows: Array) -> Solution:
        found = condition(kernel, chunk.sets.select(rows), differentiable=differentiable)
        return found._replace(mismatch=found.mismatch[None])

    solutions = in_steps(of_sets, (rows,), chunk.n_sets, step, axis=1)

    def at_sites(rows: Array) -> tuple[Extended, Solution]:
        own = jnp.asarray(chunk.own)[rows]
        solution = take(solutions, np.s_[:, own])
        given = kernel, chunk.sets.select(own), solution
        found = extend(given, chunk.new.select(rows), weights=True)
        return jax.tree.map(lambda x: x[:, :, 0], found), solution._replace(whitener=None)

    return in_steps(at_sites, (rows,), None if differentiable else len(rows), step, axis=1)
