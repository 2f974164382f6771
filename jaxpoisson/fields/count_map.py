"""The one description of how a field's counts follow from Gaussian fields.

Simulation applies the map to freshly drawn Gaussian fields. The exact sampler applies it to fields
that are conditioned on the observed counts. Prediction integrates it over normal posteriors.

The Gaussian fields come in groups, one for each of the count field's `gaussian_nuggets`. The
exact sampler holds a group as an array of shape (fields, chains, sites), in single precision. Only
the first group can have more than one field. In that sampler the counts, and each leaf of a map
that varies by site, have shape (1, sites).
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Self

import equinox as eqx
from jax import Array

from jaxpoisson.arrays import PyTree
from jaxpoisson.fields.margins import Margin

if TYPE_CHECKING:
    from jaxpoisson.fields.latent import LatentRepresentation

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

        `key` supplies any randomness that the fields leave. An invalid rate gives the count −1.
        """

    @abstractmethod
    def marginal(self) -> Margin:
        """Return the distribution of each count when the Gaussian fields are standard normal."""

    @abstractmethod
    def for_prediction(self) -> "LatentRepresentation":
        """Return the map if it has a fixed number of fields, or else one that approximates it."""

    def for_sampler(self) -> Self:
        """Return the map with whatever the exact sampler needs to have worked out in advance."""
        return self

    def n_constrained(self, max_count: int) -> int:
        """Return how many fields of the first group a count of at most `max_count` depends on."""
        return 1

    def observe(self, counts: Array) -> PyTree:
        """Return the counts in the form that the other methods take as `observed`."""
        return counts

    def blocks(self, observed: PyTree, k: Array) -> list[Array]:
        """Return a mask for each block of the first group's fields, whose numbers are `k`.

        A site's likelihood depends on a block only through the sum of its squares, unless the
        block has a single field. It does not depend on the fields that are in no block. `k` has
        shape (fields, 1, 1), and each mask broadcasts to (fields, chains, sites).
        """
        return [k == 0]

    @abstractmethod
    def log_likelihood(self, observed: PyTree, groups: Groups) -> Array:
        """Return log P(count | Gaussian fields) up to a constant, with shape (chains, sites).

        The result is −∞ where the fields cannot give the observed count.
        """

    @abstractmethod
    def start(self, key: Array, observed: PyTree, groups: Groups) -> Groups:
        """Return first states for Markov chains: `groups`, moved so that they can give the counts.

        Each site is moved on its own, without regard to its neighbours.
        """
