"""The counts at all sites as one NumPyro distribution, with either likelihood."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from jaxpoisson.arrays import floats, is_count, require, require_rate
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.frame import in_frame
from jaxpoisson.fields.simulation import require_simulable, simulate
from jaxpoisson.geometry.neighbors import Neighbors
from jaxpoisson.geometry.pairs import Pairs
from jaxpoisson.inference.likelihoods.pairwise import pairwise_loglik, require_pairwise
from jaxpoisson.inference.likelihoods.vecchia import require_vecchia, vecchia_loglik
from jaxpoisson.messages import warn


class _Counts(Distribution):
    """The base of the distributions of a field's counts, whose rate may have batch axes."""

    pytree_data_fields: tuple[str, ...] = ("field", "rate", "links")

    def _store(self, field: CountField, rate: ArrayLike, links: Any) -> None:
        """Check and keep the arguments. The rate is a scalar, or has the sites as its last axis."""
        require_rate("rate", rate)
        self.field, self.rate, self.links = field, floats(rate)[0], links
        if self.rate.shape[-1:] not in ((), (1,), (len(links.sites),)):
            raise ValueError(
                f"rate must be a scalar, or have one value for all of the {len(links.sites)} sites "
                f"or one for each along its last axis; got shape {self.rate.shape}."
            )

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Return simulated counts, with the axes of `sample_shape`, the batch and the sites."""
        field, (sites,) = in_frame(self.field, [self.links.sites], self.links.origin)
        rate, shape = jnp.broadcast_to(self.rate, self.shape()), tuple(sample_shape)
        if rate.ndim == 1:
            return simulate(key, field, rate, sites, shape, progress=False)
        require_simulable(rate)
        rates = rate.reshape(-1, len(sites))
        draw = jax.vmap(
            partial(simulate, coords=sites, sample_shape=shape, progress=False), (0, None, 0), -2
        )
        return draw(jax.random.split(key, len(rates)), field, rates).reshape(*shape, *rate.shape)

    @property
    def mean(self) -> Array:
        """The marginal mean of the count at each site."""
        return self._by_survey(lambda rate, _: self.field.margin(rate).mean(), 0)

    @property
    def variance(self) -> Array:
        """The marginal variance of the count at each site."""
        return self._by_survey(lambda rate, _: self.field.margin(rate).variance(), 0)

    def _by_survey(self, function: Callable[[Array, Array], Array], counts: ArrayLike) -> Array:
        """Return `function(rate, counts)` for each survey, with the batch axes of the two first."""
        shape = jnp.broadcast_shapes(self.shape(), jnp.shape(counts))
        for _ in shape[:-1]:
            function = jax.vmap(function)
        return function(*(jnp.broadcast_to(x, shape) for x in (self.rate, counts)))

    def _checked(self, counts: ArrayLike) -> ArrayLike:
        """Return `counts`, after checking them. The sites must be their last axis."""
        if jnp.shape(counts)[-1:] != self.shape()[-1:]:
            raise ValueError(
                f"counts must hold one value for each of the {self.shape()[-1]} sites along their "
                f"last axis; got shape {jnp.shape(counts)}."
            )
        require("counts", counts, is_count, "whole numbers from 0 up")
        return counts


class Vecchia(_Counts):
    """A NumPyro distribution of a field's counts, with Vecchia's likelihood.

    `sample` simulates the field. `log_prob` gives each site's term of `vecchia_loglik`, as ArviZ
    needs them. Their sum is a proper likelihood, so the posterior needs no adjustment.

    The sites are therefore the last batch axis, although they are not independent. A model with
    plates gives the sites one with `dim=-1`, and several surveys one with `dim=-2`. To drop single
    sites, leave them out of `find_neighbors`: a masked count would still inform on its neighbours.

    Args:
        field, neighbors: As for `vecchia_loglik`.
        rate: A scalar, or an array with the sites along its last axis. Any other axes hold
            independent surveys of the same sites, such as one for each species.
        validate_args: As for any NumPyro distribution.

    Example:
        >>> field = jp.CopulaField(jp.kernels.Exponential(1.0))
        >>> counts = jp.numpyro.Vecchia(field, [[2.0], [3.0]], jp.find_neighbors([0.0, 0.5, 2.0]))
        >>> print(counts.batch_shape, counts.mean[:, 0])
        (2, 3) [2. 3.]
    """

    support = constraints.nonnegative_integer

    def __init__(
        self,
        field: CountField,
        rate: ArrayLike,
        neighbors: Neighbors,
        *,
        validate_args: bool | None = None,
    ) -> None:
        require_vecchia(field, 1.0, None, neighbors)
        self._store(field, rate, neighbors)
        super().__init__((*self.rate.shape[:-1], len(neighbors)), validate_args=validate_args)

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        """Return each count's log-probability given its earlier neighbours."""
        terms = partial(vecchia_loglik, self.field, neighbors=self.links, pointwise=True)
        return self._by_survey(terms, self._checked(value))


class Pairwise(_Counts):
    """A NumPyro distribution of a field's counts at all sites, which form one event.

    `sample` simulates the field, and `log_prob` is the pairwise log-likelihood. That counts each
    site once for each of its pairs, so a posterior built on it is several times too narrow. Pass
    the model through `adjust`, which corrects this.

    Args:
        field, pairs: As for `pairwise_loglik`.
        rate: A scalar, or an array with the sites along its last axis. Any other axes hold
            independent surveys of the same sites, such as one for each species.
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
    pytree_data_fields = ("weight",)

    def __init__(
        self,
        field: CountField,
        rate: ArrayLike,
        pairs: Pairs,
        *,
        weight: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        require_pairwise(field, 1.0, None, pairs)
        self._store(field, rate, pairs)
        self.weight = weight
        super().__init__(self.rate.shape[:-1], (len(pairs.sites),), validate_args=validate_args)

    @property
    def pairs(self) -> Pairs:
        """The pairs of sites in the likelihood."""
        return self.links

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        """Return the pairwise log-likelihood of the counts `value`, times `weight`.

        The sites are along the last axis of `value`. With no weight, a warning is given.
        """
        if self.weight is None:
            warn(
                "a posterior from the raw pairwise likelihood is several times too narrow. Sample "
                "from jaxpoisson.numpyro.adjust(model, key, ...), or give Pairwise a weight=."
            )
        return self.unweighted_log_prob(value) * (1 if self.weight is None else self.weight)

    def unweighted_log_prob(self, counts: ArrayLike) -> Array:
        """Return the pairwise log-likelihood of each survey in `counts`, ignoring `weight`."""
        loglik = partial(pairwise_loglik, self.field, pairs=self.pairs)
        return self._by_survey(loglik, self._checked(counts))
