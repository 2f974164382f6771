"""A field's count map, in the form that the exact sampler of `prediction/conditional` reads."""

from jax import Array

from jaxpoisson.arrays import PyTree
from jaxpoisson.fields.count_map import CountMap, Gaussians, Groups
from jaxpoisson.records import record


@record
class Construction:
    """A construction hands each call of the exact sampler to a `CountMap`, which explains it.

    The sampler cannot call the map itself, because prediction gives the names `n_fields` and
    `counts` other meanings in a `LatentRepresentation`.
    """

    count_map: CountMap

    @property
    def determines_count(self) -> bool:
        """Whether the Gaussian fields fix the count, with no further randomness."""
        return self.count_map.determines_count

    def n_fields(self, max_count: int) -> int:
        """Return how many fields of the first group a count of at most `max_count` depends on."""
        return self.count_map.n_constrained(max_count)

    def observe(self, counts: Array) -> PyTree:
        """Return the counts in the form that the other methods take as `observed`."""
        return self.count_map.observe(counts)

    def blocks(self, observed: PyTree, k: Array) -> list[Array]:
        """Return masks over the field numbers `k`, of blocks that can rotate and keep the count."""
        return self.count_map.blocks(observed, k)

    def log_likelihood(self, observed: PyTree, groups: Groups) -> Array:
        """Return log P(count | Gaussian fields) up to a constant, with shape (chains, sites)."""
        return self.count_map.log_likelihood(observed, groups)

    def start(self, key: Array, observed: PyTree, groups: Groups) -> Groups:
        """Return the Gaussian fields, moved site by site so that they can give the counts."""
        return self.count_map.start(key, observed, groups)

    def counts(self, key: Array, gaussians: Gaussians) -> Array:
        """Return the counts that these Gaussian fields give, or −1 where the rate is invalid."""
        return self.count_map.counts_from(key, gaussians)
