"""The one description of how a field's counts follow from Gaussian fields.

Simulation applies the map to freshly drawn Gaussian fields. The exact sampler, which runs Markov
chains on the Gaussian fields given the observed counts, applies it to their draws. Prediction
integrates it over normal posteriors, which needs a map with a fixed number of Gaussian fields: a
`LatentRepresentation`.

The Gaussian fields come in groups, one for each of the count field's `gaussian_nuggets`. The exact
sampler holds a group as an array of shape (fields, chains, sites), in single precision. Only the
first group can have more than one field. In that sampler the counts, and each array of a map that
varies by site, have shape (1, sites).
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxpoisson.arrays import HostOrDevice, PyTree
from jaxpoisson.fields.margins import Margin

Groups = tuple[Array, ...]
# A function of (group, k) that returns field number k of that group, with shape (draws, sites).
Gaussians = Callable[[int, int | Array], Array]


class CountMap(eqx.Module):
    """A count map says how the count at each site follows from unit Gaussian fields there.

    `counts_from` applies the map. `observe`, `blocks`, `log_likelihood` and `start` describe its
    inverse: which values of the Gaussian fields can give an observed count.
    """

    @property
    def determines_count(self) -> bool:
        """Whether the Gaussian fields fix the count, with no further randomness."""
        return True

    @abstractmethod
    def counts_from(self, key: Array, gaussians: Gaussians) -> Array:
        """Return the counts that these Gaussian fields give, with shape (draws, sites).

        `gaussians(group, k)` returns the values of Gaussian field number k of a group, in that same
        shape. A group holds the fields that share a nugget. `key` supplies any further randomness,
        such as Poisson noise. An invalid rate gives the count −1.
        """

    @abstractmethod
    def marginal(self) -> Margin:
        """Return the distribution of each count when the Gaussian fields are standard normal."""

    @abstractmethod
    def for_prediction(self) -> "LatentRepresentation":
        """Return the map itself if it uses a fixed number of Gaussian fields.

        Otherwise return an approximation to it that does, and that has the same margins.
        """

    def for_sampler(self) -> Self:
        """Return the map with any tables that MCMC sampling of its Gaussian fields needs."""
        return self

    def n_constrained(self, max_count: int) -> int:
        """Return how many Gaussian fields a count of at most `max_count` depends on.

        Only the first group of fields is counted, which leaves out the field of any excess zeros.
        """
        return 1

    @property
    def follows_arrivals(self) -> bool:
        """Whether a larger count depends on more Gaussian fields, as in a renewal field."""
        return self.n_constrained(0) != self.n_constrained(1)

    def observe(self, counts: Array) -> PyTree:
        """Return the counts in the form that the other methods take as `observed`."""
        return counts

    def blocks(self, observed: PyTree, k: Array) -> list[Array]:
        """Return a mask for each block of the Gaussian fields that the observed counts depend on.

        A block is a set of fields on which a site's likelihood depends only through their sum of
        squares, or else a single field. `k` numbers the fields, apart from that of any excess
        zeros, and has shape (fields, 1, 1). Each mask broadcasts to (fields, chains, sites).
        """
        return [k == 0]

    def paired(self, observed: PyTree, k: Array) -> Array | None:
        """Return a mask of any further Gaussian fields that the counts depend on, in blocks of two.

        Fields 0 and 1 may form such a block, as may 2 and 3, and so on. `k` is as for `blocks`.
        """
        return None

    @abstractmethod
    def log_likelihood(self, observed: PyTree, groups: Groups) -> Array:
        """Return log P(count | Gaussian fields) up to a constant, with shape (chains, sites).

        `groups` holds the Gaussian fields' values, in one array of shape (fields, chains, sites)
        for each nugget. The result is −∞ where those values cannot give the observed count.
        """

    @abstractmethod
    def start(self, key: Array, observed: PyTree, groups: Groups) -> Groups:
        """Return first states for Markov chains: Gaussian values that can give the observed counts.

        They are found by moving the values in `groups`, which has an array of shape
        (fields, chains, sites) for each nugget. Each site is moved without regard to its
        neighbours.
        """


class LatentRepresentation(CountMap):
    """A latent representation gives each count as a function of `n_fields` unit Gaussian fields.

    `counts` states that function. Each parameter is a scalar or holds one value a site. The
    arguments `fields`, `mean` and `variance` have shape (n_fields, sites).
    """

    @property
    def n_fields(self) -> int:
        """The number of latent Gaussian fields."""
        return 1

    @abstractmethod
    def counts(self, fields: Array, chance: Array) -> Array:
        """Return the count at each site for these values of the latent fields, or −1 if invalid.

        `chance` holds independent standard normal deviates for any randomness that remains given
        the fields: its first row for Poisson noise, and its last row for independent excess zeros.
        """

    @abstractmethod
    def correlations(self, other: Self, kernel: HostOrDevice) -> list[HostOrDevice]:
        """Return each latent field's correlation between these sites and those of `other`.

        `kernel` holds the kernel's values for the same pairs, before any nugget. The two members
        of a pair are different observations, even if they share a location.

        This runs within a JAX program. If it cannot be traced, as when it calls NumPy, it is
        given NumPy arrays on the host instead, which is slower and has no derivative.
        """

    @abstractmethod
    def evidence(self, observed: PyTree, mean: Array, variance: Array) -> Array:
        """Return each observed count's log-probability, averaged over normal latent fields.

        The fields are independent, with this `mean` and `variance`. `observed` comes from
        `observe`.
        """

    def concave_evidence(self, observed: PyTree, mean: Array, variance: Array) -> Array:
        """Return `evidence`, or if that is a mixture, a part of it that is concave in `mean`.

        Its derivatives tell which shift of the latent fields is worth as much as a change of rate.
        """
        return self.evidence(observed, mean, variance)

    @abstractmethod
    def given(self, mean: Array, variance: Array) -> Margin:
        """Return each count's distribution when the latent fields are independent normals.

        `mean` and `variance` have shape (n_fields, sites), with a row for each latent Gaussian
        field. If they are the fields' posterior moments, this is the predictive distribution.
        """

    def mean_factors(self, means: Array, variance: Array) -> Array:
        """Return the mean of `given` as a product of factors, each of which depends on one field.

        `means` and the result have shape (n_fields, values, sites), for several values of each
        field's mean at once.
        """
        return jax.vmap(lambda mean: self.given(mean, variance).mean(), 1)(means)[None]

    def presence_factors(self, means: Array, variance: Array) -> Array:
        """Return the chance of presence, in the form that `mean_factors` has."""
        return jax.vmap(lambda mean: self.given(mean, variance).presence(), 1)(means)[None]

    def counts_from(self, key: Array, gaussians: Gaussians) -> Array:
        """Return `counts` at the first Gaussian field, with normal deviates drawn from `key`."""
        fields = gaussians(0, 0).astype(jnp.result_type(*jax.tree.leaves(self)))[None]
        if self.determines_count:
            return self.counts(fields, jnp.zeros_like(fields))
        return self.counts(fields, jax.random.normal(key, fields.shape, fields.dtype))

    def for_prediction(self) -> "LatentRepresentation":
        return self
