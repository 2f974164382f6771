"""A count field together with its rates and its sites."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpoisson.arrays import HostOrDevice, as_type, is_traced, take
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.count_map import CountMap
from jaxpoisson.fields.latent_sites import LatentSites
from jaxpoisson.fields.parts import at_sites, without_kernel
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.records import record


@record
class FieldAtSites:
    """A field, its rates and its sites, which together fix the joint distribution of the counts."""

    field: CountField
    rate: HostOrDevice  # a scalar, or one value a site
    sites: Sites

    def select(self, index: object) -> "FieldAtSites":
        """Return the field, rates and sites for the subset of sites at a NumPy-style index."""
        field, rate = at_sites(self.field, index), take(self.rate, index)
        return FieldAtSites(field, rate, self.sites.select(index))

    def latent_sites(self) -> LatentSites:
        """Return the sites, with the way in which each count depends on the Gaussian fields."""
        return LatentSites.of(self.field, self.rate, self.sites)

    @property
    def by_site(self) -> list[HostOrDevice]:
        """A list of the rate and each of the field's attributes that may vary by site."""
        return [self.rate, *(getattr(self.field, name) for name in self.field.regressors.values())]

    def count_map(self, factors: np.ndarray | None = None) -> CountMap:
        """Return the map from Gaussian fields to the counts here, ready for conditional simulation.

        Its `counts_from` turns values of the Gaussian fields into counts of shape (draws, sites),
        and its `log_likelihood` scores such values against observed counts. `factors`, with shape
        (draws, sites), multiplies the rates separately for each draw.
        """
        xp = jnp if is_traced(self.rate) else np
        rate = xp.broadcast_to(self.rate, (1, len(self.sites)))
        rate = rate if factors is None else rate * factors
        # With one type for every parameter, all fields of a class share the compiled sampler.
        field = without_kernel(at_sites(self.field, None))
        field = jax.tree.map(lambda leaf: as_type(leaf, rate), field)
        return field.count_map(rate).for_sampler()
