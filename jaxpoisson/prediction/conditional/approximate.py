"""Conditional draws from the approximate predictive distribution, in place of Markov chains.

They serve a fit's methods with `exact=False`, and a renewal field whose counts are too large for
the chains. Those follow two Gaussian fields for every arrival, and cannot mix with thousands of
them. But a large count fixes its own normal score almost exactly, and the sum of many waiting times
is nearly normal. So the Gaussian copula from which the field is predicted becomes close to the
field itself.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from jaxpoisson.arrays import HostOrDevice, is_traced, require_whole
from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.fields.latent_sites import CHUNK, latent_of
from jaxpoisson.messages import warn
from jaxpoisson.prediction.conditional.sampler import (
    DRAWS,
    MOST_COUNT,
    SWEEPS,
    ConditionalSampler,
    follows_arrivals,
)
from jaxpoisson.prediction.predictive.draws import approximate_draws, noise_shape
from jaxpoisson.prediction.predictive.posterior import Posterior


@dataclass(frozen=True)
class ApproximateSampler:
    """A sampler with the methods of a `ConditionalSampler`, which draws from a normal posterior.

    It runs no chains, so its split R̂ is always 1.
    """

    posterior: Posterior  # of the Gaussian fields, by expectation propagation
    rng: np.random.Generator
    worst_r_hat = 1.0

    def joint(self, new: FieldAtSites, size: int, factors: np.ndarray | None = None) -> np.ndarray:
        """Return `size` joint draws of the counts at the new sites, with shape (size, sites).

        `factors`, of that shape too, multiply the rates of each draw.
        """
        by_draw = None if factors is None else latent_of(new.field, new.rate * factors)
        noise = self.rng.standard_normal(
            noise_shape(self.posterior, latent_sites := new.latent_sites(), size)
        )
        return approximate_draws(noise, self.posterior, latent_sites, by_draw)

    def each(self, new: FieldAtSites, variance: np.ndarray | float = 0.0) -> Iterator[np.ndarray]:
        """Yield draws of the new counts, with shape (`DRAWS`, sites), a chunk of sites at a time.

        `variance` gives each site's log rate a further normal error of that variance.
        """
        sd = np.sqrt(np.broadcast_to(variance, len(new.sites)))
        for rows in np.split(np.arange(len(sd)), range(CHUNK, len(sd), CHUNK)):
            errors = np.outer(self.rng.standard_normal(DRAWS), sd[rows])
            yield self.joint(new.select(rows), DRAWS, np.exp(errors) if sd.any() else None)

    def r_hat(self, new: FieldAtSites) -> Array:
        """Return 1, since the draws are independent."""
        return jax.device_put(np.ones(()))


def sampler_for(
    key: Array,
    observed: FieldAtSites,
    counts: HostOrDevice,
    method: str = "auto",
    neighbors: int = 32,
    sweeps: int = SWEEPS,
    max_count: int | None = None,
    traced: bool = False,
) -> ConditionalSampler | ApproximateSampler:
    """Return a sampler of new counts given the observed ones, by Markov chains if they can mix.

    The arguments are those of `ConditionalSampler`. A renewal field with a count above 500 gets an
    `ApproximateSampler` and a warning. That cannot run under a JAX transformation, and `traced`
    says whether the new sites or their rates are under one.
    """
    is_known = not traced and not is_traced(key, observed, counts)
    if is_known and np.max(counts) > MOST_COUNT and follows_arrivals(observed):
        require_whole("sweeps", sweeps, 1)
        warn(
            f"the exact sampler cannot mix with a count of {int(np.max(counts)):,}, which is above "
            f"{MOST_COUNT}. These draws come from a Gaussian copula with the same margins and "
            "nearly the same dependence, as they do with exact=False."
        )
        given = observed.field.kernel, observed.latent_sites(), np.asarray(counts)
        rng = np.random.default_rng(np.asarray(jax.random.bits(key, (4,), np.uint32)))
        return ApproximateSampler(Posterior(*given, method, neighbors), rng)
    return ConditionalSampler(key, observed, counts, method, neighbors, sweeps, max_count)
