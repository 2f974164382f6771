"""Observed counts, and the Gaussian pseudo-observations that stand in for them."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpoisson.arrays import HostOrDevice, PyTree
from jaxpoisson.fields.count_map import LatentRepresentation
from jaxpoisson.gaussian.propagation import Cavity, SiteApproximations
from jaxpoisson.prediction.predictive.places import CHUNK
from jaxpoisson.records import record
from jaxpoisson.runtime.chunks import in_chunks
from jaxpoisson.runtime.programs import program

LEAST_VARIANCE = 1e-9  # the floor on a Gaussian field's posterior variance


@record
class Observations:
    """Observed counts, with the way in which each depends on the Gaussian fields at its site.

    Each array in it has one value for each count.
    """

    latent: LatentRepresentation
    counts: HostOrDevice
    observed: PyTree  # what `latent.evidence` needs of the counts, from `latent.observe`

    @staticmethod
    def of(latent: LatentRepresentation, counts: np.ndarray) -> "Observations":
        """Return `counts` with `latent`, their map from the Gaussian fields, as NumPy arrays."""
        counts = np.asarray(counts, float)
        return Observations(latent, counts, in_chunks(_observe, latent, counts, length=CHUNK))

    def matching(self, mean: HostOrDevice, variance: HostOrDevice) -> SiteApproximations:
        """Return Gaussian approximations to each count's likelihood, by moment matching.

        This is the update of expectation propagation. `mean` and `variance`, with shape
        (fields, counts), give the cavity: the normal distribution of the latent fields at a site,
        given all other sites. The approximation gives each field the same posterior mean and
        variance as the count does. This is for use within a compiled program.
        """
        evidence = partial(self.latent.evidence, self.observed)
        return SiteApproximations.matching(evidence, mean, variance)

    def pseudo_observations(self, cavity: Cavity | None = None) -> SiteApproximations:
        """Return Gaussian approximations to each count's likelihood, as NumPy arrays.

        Each gives the latent fields the same posterior mean and variance as the count does, when
        their prior is `cavity`. The default is the standard normal, which treats each count as if
        it were the only one.
        """
        if cavity is None:
            zeros = np.zeros((self.latent.n_fields, len(self.counts)))
            cavity = Cavity(zeros, zeros + 1)
        return in_chunks(_matching, self, list(cavity.mean), list(cavity.variance), length=CHUNK)

    def repeated_at(self, new: LatentRepresentation, correlations: HostOrDevice) -> Array:
        """Return for each new site the observed count that it must equal, or −1 if there is none.

        A new count equals an observed one if the Gaussian fields determine the counts, every field
        has correlation 1 between the two, and both counts are the same function of the fields, and
        so have the same rate. That needs a nugget of 0. `new` holds the new sites' functions.

        `correlations` has shape (fields, new sites, observations), and the arrays of these
        observations must broadcast to its last two axes. This is for use within a compiled program.
        """
        none = jnp.full(correlations.shape[1], -1.0)
        if not new.determines_count:
            return none
        coincide = (correlations > 1 - 1e-12).all(axis=0)

        def compare() -> Array:
            same = coincide
            for a, b in zip(jax.tree.leaves(new), jax.tree.leaves(self.latent), strict=True):
                same &= (a[:, None] == b) | (abs(a[:, None] - b) <= 1e-9 * abs(b))
            return jnp.where(same, self.counts, -1).max(axis=-1)

        return lax.cond(coincide.any(), compare, lambda: none)


@program
def _observe(latent: LatentRepresentation, counts: Array) -> PyTree:
    """Return one chunk of counts in the form that the likelihood `latent.evidence` takes."""
    return latent.observe(counts)


@program
def _matching(
    observations: Observations, mean: list[Array], variance: list[Array]
) -> SiteApproximations:
    """Return moment-matched Gaussian approximations to the likelihoods of one chunk of counts.

    `mean` and `variance` hold each latent field's cavity moments, in expectation propagation.
    """
    return observations.matching(jnp.stack(mean), jnp.stack(variance))
