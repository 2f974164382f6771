"""The counts at all sites as one NumPyro distribution."""

import warnings

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from jaxpoisson.arrays import floats
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.frame import in_frame
from jaxpoisson.fields.simulation import simulate
from jaxpoisson.geometry.pairs import Pairs
from jaxpoisson.inference.likelihoods.pairwise import pairwise_loglik, require_pairwise


class Pairwise(Distribution):
    """A NumPyro distribution of a field's counts at all sites, which form one event.

    `sample` simulates the field, and `log_prob` is the pairwise log-likelihood. That counts each
    site once for each of its pairs, so a posterior built on it is several times too narrow. Pass
    the model through `adjust`, which corrects this.

    Args:
        field, rate, pairs: As for `pairwise_loglik`.
        weight: A factor on `log_prob`, for a model that does not go through `adjust`. Such a model
            gets a warning unless a weight is given; 1 is the raw pairwise likelihood.
        validate_args: As for any NumPyro distribution.

    Example:
        >>> field = jp.PoissonField(jp.kernels.Exponential(1.0))
        >>> counts = jp.numpyro.Pairwise(field, 2.0, jp.find_pairs([0.0, 0.5]))
        >>> print(counts.event_shape, counts.mean)
        (2,) [2. 2.]
    """

    support = constraints.independent(constraints.nonnegative_integer, 1)
    pytree_data_fields = ("field", "rate", "pairs", "weight")

    def __init__(
        self,
        field: CountField,
        rate: ArrayLike,
        pairs: Pairs,
        *,
        weight: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        require_pairwise(field, rate, None, pairs)
        self.field, self.rate, self.pairs, self.weight = field, floats(rate)[0], pairs, weight
        super().__init__((), (len(pairs.sites),), validate_args=validate_args)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Return simulated counts, with the axes of `sample_shape` and then one of sites."""
        field, (sites,) = in_frame(self.field, [self.pairs.sites], self.pairs.origin)
        return simulate(key, field, self.rate, sites, tuple(sample_shape), progress=False)

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        """Return the pairwise log-likelihood of the counts `value`, times `weight`.

        The sites are along the last axis of `value`. With no weight, a warning is given.
        """
        if self.weight is None:
            warnings.warn(
                "a posterior from the raw pairwise likelihood is several times too narrow. Sample "
                "from jaxpoisson.numpyro.adjust(model, key, ...), or give Pairwise a weight=.",
                stacklevel=2,
            )
        return unweighted_log_prob(self, value) * (1 if self.weight is None else self.weight)

    @property
    def mean(self) -> Array:
        """The marginal mean of the count at each site."""
        return jnp.broadcast_to(self.field.margin(self.rate).mean(), self.event_shape)

    @property
    def variance(self) -> Array:
        """The marginal variance of the count at each site."""
        return jnp.broadcast_to(self.field.margin(self.rate).variance(), self.event_shape)


def unweighted_log_prob(pairwise: Pairwise, counts: ArrayLike) -> Array:
    """Return the pairwise log-likelihood of each row of `counts`, ignoring `pairwise.weight`.

    `counts` has shape (..., sites), and the result has shape (...).
    """
    if jnp.ndim(counts) > 1:
        return jax.vmap(lambda row: unweighted_log_prob(pairwise, row))(counts)
    return pairwise_loglik(pairwise.field, pairwise.rate, counts, pairwise.pairs)
