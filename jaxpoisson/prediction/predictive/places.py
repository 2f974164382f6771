"""Sites with the link from their Gaussian fields to their counts, and the fields' correlations."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpoisson.arrays import HostOrDevice, take
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.latent import LatentRepresentation
from jaxpoisson.fields.parts import without_kernel
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.kernels import Kernel
from jaxpoisson.kernels.evaluation import correlations
from jaxpoisson.records import record
from jaxpoisson.runtime.chunks import in_chunks
from jaxpoisson.runtime.programs import program

T = TypeVar("T")

CHUNK = 256  # sites in a call of an elementwise program that has a loop
ELEMENTS = 2048  # in a call of one that has none


@record
class LatentSites:
    """Sites, and how their counts depend on the Gaussian fields."""

    sites: Sites
    latent: LatentRepresentation

    @staticmethod
    def of(field: CountField, rate: ArrayLike, sites: Sites) -> "LatentSites":
        """Every leaf of the link gets one value a site, on the host."""
        latent = latent_of(field, rate)
        return LatentSites(sites, jax.tree.map(lambda a: np.broadcast_to(a, len(sites)), latent))

    def select(self, index: object) -> "LatentSites":
        """The places at a NumPy-style index."""
        return LatentSites(self.sites.select(index), take(self.latent, index))

    def joined(self, other: "LatentSites") -> "LatentSites":
        """These places, followed by the others."""
        latent = jax.tree.map(lambda *x: np.concatenate(x), self.latent, other.latent)
        return LatentSites(self.sites.joined(other.sites), latent)

    def correlations(self, other: "LatentSites", kernel: Kernel) -> Array:
        """The fields' correlations between these places and the others, within a program.

        Places of shapes (..., a) and (..., b) give an array of shape (fields, ..., a, b).
        """
        values = kernel.correlation(Lag.between(self.sites, other.sites))
        return jnp.stack(_by_field(self.latent, other.latent, values))

    def host_correlations(self, other: "LatentSites", kernel: Kernel) -> np.ndarray:
        """The result of `correlations` on the host, for places that `need_host`."""
        values = correlations(kernel, Lag.between(self.sites, other.sites))
        return np.stack(_by_field(self.latent, other.latent, values))

    def need_host(self) -> bool:
        """Whether the correlations cannot be computed a block at a time within a program.

        A graph's kernel works on the matrix of all areas, and a user's link may call NumPy.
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
    """The link from the Gaussian fields to the counts, with leaves of the rate's shape."""
    return in_chunks(_latent, *as_floats((without_kernel(field), rate)), length=ELEMENTS)


def chunk_indices(size: int, length: int) -> list[np.ndarray]:
    """The numbers below `size`, in consecutive chunks of at most this length."""
    return [np.arange(first, min(first + length, size)) for first in range(0, size, length)]


def as_floats(tree: T) -> T:
    """A kernel or field whose leaves are NumPy floats, so that their types compile nothing."""
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), tree)


def _by_field(
    rows: LatentRepresentation, columns: LatentRepresentation, kernel: HostOrDevice
) -> list[HostOrDevice]:
    return take(rows, np.s_[..., None]).correlations(take(columns, np.s_[..., None, :]), kernel)


@program
def _latent(field: CountField, rate: Array) -> LatentRepresentation:
    return jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf, rate.shape), field.latent_representation(rate)
    )
