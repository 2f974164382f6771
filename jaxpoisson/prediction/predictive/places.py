"""Sites together with their latent representation, and the Gaussian fields' correlations there."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpoisson.arrays import HostOrDevice, take
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.count_map import LatentRepresentation
from jaxpoisson.fields.parts import without_kernel
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.kernels import Kernel
from jaxpoisson.kernels.evaluation import correlations
from jaxpoisson.records import record
from jaxpoisson.runtime.chunks import in_chunks
from jaxpoisson.runtime.programs import program

T = TypeVar("T")

CHUNK = 256  # the number of sites in one call of an elementwise program that has a loop
ELEMENTS = 2048  # the number of sites in one call of an elementwise program that has no loop


@record
class LatentSites:
    """A set of sites, with the way in which the count at each depends on the Gaussian fields.

    Variables of this type are called places. Each array in `latent` has one value for each site.
    """

    sites: Sites
    latent: LatentRepresentation

    @staticmethod
    def of(field: CountField, rate: ArrayLike, sites: Sites) -> "LatentSites":
        """Return the sites, with the map from Gaussian fields to counts that `field` has at `rate`.

        The map's parameters are NumPy arrays, with one value for each site.
        """
        latent = latent_of(field, rate)
        return LatentSites(sites, jax.tree.map(lambda a: np.broadcast_to(a, len(sites)), latent))

    def select(self, index: object) -> "LatentSites":
        """Return the sites at a NumPy-style index, with their maps from fields to counts."""
        return LatentSites(self.sites.select(index), take(self.latent, index))

    def joined(self, other: "LatentSites") -> "LatentSites":
        """Return these sites followed by those of `other`, with their maps to counts."""
        latent = jax.tree.map(lambda *x: np.concatenate(x), self.latent, other.latent)
        return LatentSites(self.sites.joined(other.sites), latent)

    def correlations(self, other: "LatentSites", kernel: Kernel) -> Array:
        """Return each Gaussian field's correlations between these sites and those of `other`.

        Sites of shapes (..., a) and (..., b) give an array of shape (fields, ..., a, b). Each pair
        counts as two different observations, so a nugget also lowers the correlation of a site with
        itself. This is for use within a compiled program.
        """
        values = kernel.correlation(Lag.between(self.sites, other.sites))
        return jnp.stack(_by_field(self.latent, other.latent, values))

    def host_correlations(self, other: "LatentSites", kernel: Kernel) -> np.ndarray:
        """Return each Gaussian field's correlations with the sites of `other`, in NumPy.

        Sites of shapes (..., a) and (..., b) give shape (fields, ..., a, b), and a nugget lowers
        every entry. This runs outside compiled programs, so unlike `correlations` it also serves a
        graph, and code that JAX cannot trace.
        """
        values = correlations(kernel, Lag.between(self.sites, other.sites))
        return np.stack(_by_field(self.latent, other.latent, values))

    def need_host(self) -> bool:
        """Return whether the Gaussian fields' correlations must be computed outside compiled code.

        They must on a graph, whose kernel works on the matrix of all areas, and for a user's latent
        representation that JAX cannot trace, as when it calls NumPy.
        """
        if isinstance(self.sites.metric, Graph):
            return True
        latent = take(self.latent, np.zeros(2, int))
        try:
            jax.eval_shape(_by_field, latent, latent, np.eye(2))
        except Exception:  # an error that has another cause is raised again on the host
            return True
        return False


def latent_of(field: CountField, rate: ArrayLike) -> LatentRepresentation:
    """Return the map from latent Gaussian fields to counts that `field` has at `rate`.

    Its parameters are NumPy arrays of one shape: the rate's, broadcast against any attribute of the
    field that varies by site.
    """
    return in_chunks(_latent, *as_floats((without_kernel(field), rate)), length=ELEMENTS)


def chunk_indices(size: int, length: int) -> list[np.ndarray]:
    """Split the numbers 0 to `size` − 1 into consecutive arrays of at most `length` numbers."""
    return [np.arange(first, min(first + length, size)) for first in range(0, size, length)]


def as_floats(tree: T) -> T:
    """Return a kernel, field or other pytree with every parameter converted to a NumPy float array.

    A program is then not compiled again merely because a parameter was given as an integer.
    """
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), tree)


def _by_field(
    rows: LatentRepresentation, columns: LatentRepresentation, kernel: HostOrDevice
) -> list[HostOrDevice]:
    """Return each Gaussian field's correlation matrix, given the matrix of the kernel's values.

    `rows` and `columns` map the fields to the counts at sites of shapes (..., a) and (..., b), and
    `kernel` has shape (..., a, b).
    """
    return take(rows, np.s_[..., None]).correlations(take(columns, np.s_[..., None, :]), kernel)


@program
def _latent(field: CountField, rate: Array) -> LatentRepresentation:
    """Return the map from Gaussian fields to counts, with its parameters in the shape of `rate`."""
    return jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf, rate.shape), field.latent_representation(rate)
    )
