"""What a count field needs from a sampler of the Gaussian field."""

from abc import abstractmethod

import equinox as eqx
from jax import Array


class Sampler(eqx.Module):
    """Draws a Gaussian field at fixed sites. Each site's variance is exactly 1."""

    @abstractmethod
    def draw(self, key: Array, size: int) -> Array:
        """`size` independent fields, one a row."""

    @property
    @abstractmethod
    def n_sites(self) -> int:
        """Length of one field."""

    @property
    @abstractmethod
    def batch(self) -> int:
        """A number of fields that is efficient to draw at once, and fits in memory."""

    @property
    def least_batch(self) -> int:
        """A number of fields that repays reading the sampler, for a loop of unknown length."""
        return min(16, self.batch)

    def only_at(self, wanted: Array) -> "Sampler":
        """A sampler that may save work by drawing zeros at the sites that are not `wanted`."""
        return self


def fields_at_once(values_a_field: int) -> int:
    """An even batch size that keeps one batch of fields near 128 MiB."""
    return 2 * max(1, min(64, 2**23 // values_a_field))
