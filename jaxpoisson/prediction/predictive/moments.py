"""The posterior means and variances of the Gaussian fields at some sites."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxpoisson.arrays import HostOrDevice, PyTree, is_traced
from jaxpoisson.fields.count_map import LatentRepresentation
from jaxpoisson.fields.latent_sites import LatentSites
from jaxpoisson.gaussian.matrices.vecchia.factor import sparse_rows
from jaxpoisson.gaussian.propagation import Cavity
from jaxpoisson.runtime.chunks import in_order


@dataclass(frozen=True)
class Kriging:
    """The way in which posterior means at new sites follow from pseudo-observations.

    A pseudo-observation is a Gaussian field's value plus normal noise, and stands for a count. If
    each new site uses all of them, the arrays but `weights` have one row in place of one for
    each new site.

    Attributes:
        near: The numbers of the observations that each site uses, with shape (sites, used).
        weights: Their weights in its mean, with shape (fields, sites, used).
        noise_sd: The standard deviations of their noise, with that shape too.
        value: Their values, likewise.
        cavity: The Gaussian fields at their sites, each given the other observations.
    """

    near: HostOrDevice
    weights: HostOrDevice
    noise_sd: HostOrDevice
    value: HostOrDevice
    cavity: Cavity

    def of(self, values: HostOrDevice, field: int, noise: HostOrDevice | None = None) -> PyTree:
        """Return the weighted sums of `values`, which have a row for each observation.

        The weights are those of one Gaussian `field`. Any standard normal `noise` is scaled to that
        of the pseudo-observations, and added to the values.
        """
        weights, noise_sd = (x[field].astype(values.dtype) for x in (self.weights, self.noise_sd))
        if noise is None:
            return self._sums(weights, values)
        if len(self.near) == 1:
            return weights @ (values + noise_sd.T * noise)
        return self._sums(weights, values) + self._sums(weights * noise_sd, noise)

    def _sums(self, weights: HostOrDevice, values: HostOrDevice) -> PyTree:
        """Return the sums of the rows of `values` that each site uses, with these `weights`."""
        if len(self.near) == 1:
            return weights @ values
        if is_traced(weights):
            return jnp.einsum("ij,ijk->ik", weights, values[self.near])
        return sparse_rows(np.asarray(weights), np.asarray(self.near), len(values)) @ values


@dataclass(frozen=True)
class LatentMoments:
    """The normal posterior of the Gaussian fields at each of some sites.

    The arrays are NumPy's, unless they are traced.

    Attributes:
        index: The row numbers of these sites among all that were asked for.
        latent: The way in which their counts depend on the fields.
        mean, variance: The fields' posterior moments, with shape (fields, sites).
        copied: The observed count that each site's count must equal, or −1 if there is none. A
            count is copied when there is no nugget and the site repeats an observation exactly.
        mismatch: How far expectation propagation was from a solution, for each site.
        kriging: The weights of the observations in `mean`, or None unless they were asked for.
    """

    index: np.ndarray
    latent: LatentRepresentation
    mean: PyTree
    variance: PyTree
    copied: PyTree
    mismatch: PyTree = 0.0
    kriging: Kriging | None = None

    @staticmethod
    def joined(chunks: Iterable["LatentMoments"]) -> "LatentMoments":
        """Return the chunks as one record, sorted by `index`, with no `kriging`."""
        index, parts = in_order(
            (c.index, (c.latent, c.mean, c.variance, c.copied, c.mismatch + 0 * c.copied))
            for c in chunks
        )
        return LatentMoments(index, *parts)


def unconditioned(latent_sites: LatentSites) -> Iterator[LatentMoments]:
    """Yield one chunk with the Gaussian fields' prior at every site: mean 0 and variance 1.

    A forecast from this chunk gives the counts' marginal distributions.
    """
    zeros = np.zeros((latent_sites.latent.n_fields, len(latent_sites.sites)))
    yield LatentMoments(
        np.arange(len(zeros[0])), latent_sites.latent, zeros, zeros + 1, zeros[0] - 1
    )
