"""Observed counts, in the form in which they condition the Gaussian fields."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpoisson.arrays import HostOrDevice, PyTree
from jaxpoisson.fields.latent import LatentRepresentation
from jaxpoisson.gaussian.propagation import Cavity, SiteApproximations
from jaxpoisson.prediction.predictive.places import CHUNK
from jaxpoisson.records import record
from jaxpoisson.runtime.chunks import in_chunks
from jaxpoisson.runtime.programs import program

LEAST_VARIANCE = 1e-9  # of a field given the observations


@record
class Observations:
    """Counts with their link to the Gaussian fields. Each leaf has one value a count."""

    latent: LatentRepresentation
    counts: HostOrDevice
    observed: PyTree  # what the link's `evidence` needs of the counts

    @staticmethod
    def of(latent: LatentRepresentation, counts: np.ndarray) -> "Observations":
        """The observations of these counts, on the host."""
        counts = np.asarray(counts, float)
        return Observations(latent, counts, in_chunks(_observe, latent, counts, length=CHUNK))

    def matching(self, mean: HostOrDevice, variance: HostOrDevice) -> SiteApproximations:
        """The readings for these cavities, within a program. Both have shape (fields, counts)."""
        evidence = partial(self.latent.evidence, self.observed)
        return SiteApproximations.matching(evidence, mean, variance)

    def readings(self, cavity: Cavity | None = None) -> SiteApproximations:
        """The result of `matching` on the host. The default cavity is the fields' prior."""
        if cavity is None:
            zeros = np.zeros((self.latent.n_fields, len(self.counts)))
            cavity = Cavity(zeros, zeros + 1)
        return in_chunks(_matching, self, list(cavity.mean), list(cavity.variance), length=CHUNK)

    def repeated_at(self, new: LatentRepresentation, correlations: HostOrDevice) -> Array:
        """The count that each new place must repeat, or −1, within a program.

        With no nugget, a second observation like one already made has the same count.
        `correlations` has shape (fields, places, observations), and the leaves of these
        observations must broadcast to its last two axes.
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
    return latent.observe(counts)


@program
def _matching(
    observations: Observations, mean: list[Array], variance: list[Array]
) -> SiteApproximations:
    return observations.matching(jnp.stack(mean), jnp.stack(variance))
