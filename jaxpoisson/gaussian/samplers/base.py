"""What a count field needs from a sampler of the Gaussian field."""

from abc import abstractmethod

import equinox as eqx
from jax import Array


class Sampler(eqx.Module):
    """A sampler draws a Gaussian field at fixed sites, with mean 0 and variance 1 at each."""

    @abstractmethod
    def draw(self, key: Array, size: int) -> Array:
        """Return `size` independent draws of the Gaussian field, with shape (size, sites)."""

    @property
    @abstractmethod
    def n_sites(self) -> int:
        """The number of sites, which is the length of one drawn field."""

    @property
    @abstractmethod
    def batch(self) -> int:
        """A number of draws that is efficient to make at once, and fits in memory."""

    @property
    def least_batch(self) -> int:
        """The fewest draws worth making at once, when it is not known how many will be needed.

        Each call of `draw` reads all of the sampler's arrays, however few draws it returns.
        """
        return min(16, self.batch)

    def only_at(self, wanted: Array) -> "Sampler":
        """Return a sampler that need only be right at the sites where the mask `wanted` is true.

        It may save work by drawing zeros elsewhere. The default is this sampler, unchanged.
        """
        return self


def fields_at_once(values_a_field: int) -> int:
    """Return how many fields to draw at once, if each takes `values_a_field` numbers of 8 bytes.

    The result is even and from 2 to 128, and keeps a batch within 128 MiB if it can.
    """
    return 2 * max(1, min(64, 2**23 // values_a_field))
