"""A field with its rates and its sites."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpoisson.arrays import as_type, is_traced, take
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.construction import Construction
from jaxpoisson.fields.parts import at_sites, without_kernel
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.records import record


@record
class FieldAtSites:
    """All that the distribution of some counts depends on."""

    field: CountField
    rate: Any  # a scalar, or one value a site
    sites: Sites

    def select(self, index: Any) -> "FieldAtSites":
        """The sites at a NumPy-style index."""
        field, rate = at_sites(self.field, index), take(self.rate, index)
        return FieldAtSites(field, rate, self.sites.select(index))

    @property
    def by_site(self) -> list[Any]:
        """The rate, and the field's attributes that may vary by site."""
        return [self.rate, *(getattr(self.field, name) for name in self.field.regressors.values())]

    def construction(self, factors: np.ndarray | None = None) -> Construction:
        """The counts as a function of the Gaussian fields. `factors` scale each draw's rates."""
        xp = jnp if is_traced(self.rate) else np
        rate = xp.broadcast_to(self.rate, (1, len(self.sites)))
        rate = rate if factors is None else rate * factors
        # With one type for every parameter, all fields of a class share the compiled sampler.
        field = without_kernel(at_sites(self.field, None))
        field = jax.tree.map(lambda leaf: as_type(leaf, rate), field)
        return Construction(field.count_map(rate).for_sampler())
