"""Sites together with their latent representation, and the Gaussian fields' correlations there."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpoisson.arrays import PyTree, is_traced, namespace, pad_rows, same_structure, take
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.count_map import LatentRepresentation
from jaxpoisson.fields.parts import without_kernel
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

    Each array in `latent` has one value for each site.
    """

    sites: Sites
    latent: LatentRepresentation

    @staticmethod
    def of(field: CountField, rate: ArrayLike, sites: Sites) -> "LatentSites":
        """Return the sites, with the map from Gaussian fields to counts that `field` has at `rate`.

        The map's parameters have one value for each site.
        """
        latent = latent_of(field, rate)
        latent = jax.tree.map(lambda a: namespace(a).broadcast_to(a, (len(sites),)), latent)
        return LatentSites(sites, latent)

    def select(self, index: object) -> "LatentSites":
        """Return the sites at a NumPy-style index, with their maps from fields to counts."""
        return LatentSites(self.sites.select(index), take(self.latent, index))

    def joined(self, other: "LatentSites") -> "LatentSites":
        """Return these sites followed by those of `other`, for their correlations.

        Two copulas may have margins of different kinds, which are then dropped.
        """
        xp = jnp if is_traced(self, other) else np
        both: list[PyTree] = [self.latent, other.latent]
        if not same_structure(*both):
            both = [replace(x, margin=None) for x in both]
        latent = jax.tree.map(lambda *x: xp.concatenate(x), *both)
        return LatentSites(self.sites.joined(other.sites), latent)

    def padded(self, size: int) -> "LatentSites":
        """Return these sites lengthened to `size` by others that are correlated with none."""
        rows = pad_rows(np.arange(len(self.sites)), size)
        return LatentSites(self.sites.padded(size), take(self.latent, rows))

    def correlations(self, other: "LatentSites", kernel: Kernel) -> Array:
        """Return each Gaussian field's correlations between these sites and those of `other`.

        The arrays of the two broadcast against each other, and the result has a first axis for the
        fields. Each pair counts as two different observations, so a nugget also lowers the
        correlation of a site with itself. This is for use within a compiled program.
        """
        values = kernel.correlation(Lag(self.sites, other.sites))
        for present in (self.sites.present, other.sites.present):
            values = values if present is None else jnp.where(present, values, 0)
        if not self.needs_host():
            return jnp.stack(self.latent.correlations(other.latent, values))
        like = jax.ShapeDtypeStruct((self.latent.n_fields, *values.shape), values.dtype)
        return _on_host(type(self.latent).correlations, like, self.latent, other.latent, values)

    def needs_host(self) -> bool:
        """Return whether JAX cannot trace the fields' correlations, as when a user's call NumPy."""
        latent = jax.tree.map(lambda _: np.ones(2), self.latent)
        try:
            jax.eval_shape(type(latent).correlations, latent, latent, np.ones(2))
        except Exception:  # an error that has another cause is raised again on the host
            return True
        return False

    def cross_matrix(self, other: "LatentSites", kernel: Kernel) -> Array:
        """Return `correlations` between each of these sites and each of `other`.

        Sites of shapes (..., a) and (..., b) give an array of shape (fields, ..., a, b).
        """
        return self.select(np.s_[..., None]).correlations(other.select(np.s_[..., None, :]), kernel)

    def matrix(self, kernel: Kernel) -> Array:
        """Return the Gaussian fields' correlation matrices at these sites, of unit diagonal."""
        matrices = self.cross_matrix(self, kernel)
        identity = jnp.broadcast_to(jnp.eye(matrices.shape[-1], dtype=bool), matrices.shape)
        return jnp.where(identity, 1, matrices)

    def host_correlations(
        self, kernel: Kernel, field: int, i: np.ndarray, j: np.ndarray
    ) -> np.ndarray:
        """Return one Gaussian field's `cross_matrix` between the sites numbered `i` and `j`.

        The result is a NumPy array, and a new shape compiles nothing.
        """
        a, b = self.select(i[..., None]), self.select(j[..., None, :])
        values = correlations(kernel, Lag(a.sites, b.sites))
        return np.asarray(a.latent.correlations(b.latent, values)[field])


def shared_variance(latent: LatentRepresentation) -> PyTree:
    """Return the variance of each Gaussian field that two samples at one site share.

    It is 1 less the nugget. Each array of `latent` has one value a site, and the result has the
    shape (fields, sites).
    """
    xp = jnp if is_traced(latent) else np
    return xp.stack(latent.correlations(latent, xp.ones_like(jax.tree.leaves(latent)[0])))


def latent_of(field: CountField, rate: ArrayLike) -> LatentRepresentation:
    """Return the map from latent Gaussian fields to counts that `field` has at `rate`.

    Its parameters are arrays of one shape: the rate's, broadcast against any attribute of the
    field that varies by site.
    """
    return in_chunks(_latent, *as_floats((without_kernel(field), rate)), length=ELEMENTS)


def as_floats(tree: T) -> T:
    """Return a kernel, field or other pytree with every parameter as an array of floats.

    A program is then not compiled again merely because a parameter was given as an integer.
    """
    return jax.tree.map(lambda leaf: (jnp if is_traced(leaf) else np).asarray(leaf, float), tree)


def _on_host(function: Callable[..., PyTree], like: jax.ShapeDtypeStruct, *args: PyTree) -> Array:
    """Return the stacked results of `function(*args)`, run in NumPy from within a program.

    The host's thread may lack JAX's 64-bit types, so the numbers travel as their bytes.
    """
    args = jax.tree.map(lambda x: jnp.asarray(x, like.dtype), args)

    def call(args: PyTree) -> np.ndarray:
        found = function(*jax.tree.map(lambda x: np.array(x).view(like.dtype)[..., 0], args))
        return np.array(found, like.dtype, order="C")[..., None].view(np.uint8)

    as_bytes = jax.tree.map(lambda x: lax.bitcast_convert_type(x, np.uint8), args)
    shape = jax.ShapeDtypeStruct((*like.shape, like.dtype.itemsize), np.uint8)
    found = jax.pure_callback(call, shape, as_bytes, vmap_method="sequential")
    return lax.bitcast_convert_type(found, like.dtype)


@program
def _latent(field: CountField, rate: Array) -> LatentRepresentation:
    """Return the map from Gaussian fields to counts, with its parameters in the shape of `rate`."""
    return jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf, rate.shape), field.latent_representation(rate)
    )
