"""Observed counts, and the Gaussian pseudo-observations that stand in for them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpoisson.arrays import HostOrDevice, PyTree, pad_rows, same_structure, take
from jaxpoisson.fields.count_map import LatentRepresentation
from jaxpoisson.fields.latent_sites import CHUNK, LatentSites, as_floats
from jaxpoisson.gaussian.propagation import SiteApproximations
from jaxpoisson.records import record
from jaxpoisson.runtime.chunks import in_chunks
from jaxpoisson.runtime.programs import program


@record
class Observations:
    """Observed counts, with their sites and the way in which each depends on the Gaussian fields.

    Each array in it has one value for each count.
    """

    latent_sites: LatentSites
    counts: HostOrDevice
    observed: PyTree  # what `latent.evidence` needs of the counts, from `latent.observe`

    @staticmethod
    def of(latent_sites: LatentSites, counts: HostOrDevice) -> "Observations":
        """Return the observations of `counts` at the sites `latent_sites`."""
        counts = as_floats(counts)
        observed = in_chunks(_observe, latent_sites.latent, counts, length=CHUNK)
        return Observations(latent_sites, counts, observed)

    def select(self, index: object) -> "Observations":
        """Return the observations at a NumPy-style index."""
        return Observations(
            self.latent_sites.select(index), *take((self.counts, self.observed), index)
        )

    def padded(self, size: int) -> "Observations":
        """Return these observations lengthened to `size` by others that inform on no site."""
        rows = pad_rows(np.arange(len(self.counts)), size)
        return Observations(
            self.latent_sites.padded(size), *take((self.counts, self.observed), rows)
        )

    def evidence(self, mean: HostOrDevice, variance: HostOrDevice) -> Array:
        """Return each count's log-probability if its Gaussian fields are independent normals.

        `mean` and `variance` have a first axis for the fields, and then the shape of the counts.
        This is for use within a compiled program.
        """
        latent, observed = jax.tree.map(
            lambda x: jnp.ravel(x) if jnp.ndim(x) else x, (self.latent_sites.latent, self.observed)
        )
        moments = (jnp.reshape(x, (len(x), -1)) for x in (mean, variance))
        return latent.evidence(observed, *moments).reshape(self.counts.shape)

    def matching(self, mean: HostOrDevice, variance: HostOrDevice) -> SiteApproximations:
        """Return the pseudo-observations that act on the Gaussian fields as these counts do.

        Each gives the fields at its site the same posterior mean and variance as its count does, if
        they were normal with this `mean` and `variance`. This is for use within a compiled program.
        """
        return SiteApproximations.matching(self.evidence, mean, variance)

    def repeated_at(self, new: LatentRepresentation, correlations: HostOrDevice) -> Array:
        """Return for each new site the observed count that it must equal, or −1 if there is none.

        A new count equals an observed one if the Gaussian fields determine the counts, every field
        has correlation 1 between the two, and both counts are the same function of the fields, and
        so have the same rate. That needs a nugget of 0. `new` holds the new sites' functions.

        `correlations` has shape (fields, ..., observations, new sites). This is for use within a
        compiled program.
        """
        none = jnp.full_like(correlations[0, ..., 0, :], -1)
        if not (new.determines_count and same_structure(new, self.latent_sites.latent)):
            return none
        eps = float(jnp.finfo(none.dtype).eps)
        coincide = (correlations > 1 - max(1e-12, 4 * eps)).all(axis=0)

        def compare() -> Array:
            same, old = coincide, self.select(np.s_[..., None])
            ends = take(new, np.s_[..., None, :]), old.latent_sites.latent
            for a, b in zip(*map(jax.tree.leaves, ends), strict=True):
                same &= (a == b) | (abs(a - b) <= max(1e-9, 4 * eps) * abs(b))
            return jnp.where(same, lax.stop_gradient(old.counts), -1).max(axis=-2)

        return lax.cond(coincide.any(), compare, lambda: none)


@program
def _observe(latent: LatentRepresentation, counts: Array) -> PyTree:
    """Return one chunk of counts in the form that the likelihood `latent.evidence` takes."""
    return latent.observe(counts)
