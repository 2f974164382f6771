"""Unconditional simulation of any field: the public `simulate`, and its steps."""

from math import ceil, prod

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpoisson.arrays import HostOrDevice, floats, require, require_rate
from jaxpoisson.fields.base import Field
from jaxpoisson.fields.frame import in_frame
from jaxpoisson.fields.renewal.arrivals import max_rate
from jaxpoisson.gaussian.samplers.base import Sampler
from jaxpoisson.gaussian.samplers.choice import choose_sampler
from jaxpoisson.geometry.sites import Coordinates, Sites, as_sites
from jaxpoisson.memory import require_memory
from jaxpoisson.runtime.programs import program
from jaxpoisson.runtime.progress import doing
from jaxpoisson.special.loops import map_rows

_BATCHES_TOGETHER = 8  # the batches, each of up to 128 MiB, that an accelerator draws at once


def simulate(
    key: Array,
    field: Field,
    rate: ArrayLike,
    coords: Coordinates,
    sample_shape: int | tuple[int, ...] = (),
    *,
    exact: bool = False,
    progress: bool = True,
) -> Array:
    """Simulate independent realisations of a field at some sites.

    Args:
        key: A JAX random key.
        field: The field.
        rate: A scalar, or one value a site. In most fields it is the mean count, before any excess
            zeros. Each field's class defines it.
        coords: An array with one row a site, or `Sites`.
        sample_shape: Shape of the batch of replicates, which share one factorisation.
        exact: With more than 5,000 sites, the margins stay exact but the correlation is
            approximated, unless a stationary kernel is on a grid. True factorises the full
            correlation matrix instead.
        progress: Whether to show a status line, on a terminal or in a notebook, once the call has
            taken two seconds.

    Returns:
        An array of shape `(*sample_shape, sites)`. A renewal field takes longer as the largest rate
        grows. Under `jit`, where invalid input cannot raise an error, it gives the count −1.

    Example:
        >>> field = jp.PoissonField(jp.kernels.Exponential(1.0))
        >>> jp.simulate(jax.random.key(0), field, 2.0, [0.0, 0.5], 3).shape
        (3, 2)
    """
    sites = as_sites(coords)
    field.check_sites(sites)
    require_rate("rate", rate, len(sites))
    (rate,) = floats(rate)
    require_simulable(rate)
    shape, size = sample_size(sample_shape, len(sites))
    if size * len(sites) == 0:
        return jnp.zeros((*shape, len(sites)), jnp.int32)
    with doing("simulating", progress):
        field, (sites,) = in_frame(field, [sites])
        samplers = build_samplers(field, sites, exact)
        counts = jax.block_until_ready(draw(key, field, rate, samplers, size=size))
    return counts.reshape(*shape, len(sites))


def sample_size(sample_shape: int | tuple[int, ...], n_sites: int) -> tuple[tuple[int, ...], int]:
    """Return `sample_shape` as a tuple, and the number of replicates that it asks for.

    Raise if the shape is invalid, or if that many replicates of `n_sites` do not fit in memory.
    """
    shape = tuple(np.atleast_1d(sample_shape).tolist())
    if not all(isinstance(length, int) and length >= 0 for length in shape):
        raise ValueError(f"sample_shape must hold whole numbers from 0 up; got {sample_shape}.")
    size = prod(shape)
    request = f"{size:,} replicates of {n_sites:,} sites"
    require_memory(8 * size * n_sites, request, "Simulate them in batches.", on_device=True)
    return shape, size


def require_simulable(rate: HostOrDevice) -> None:
    """Raise if a rate is too large to simulate: above 1e9 in double precision, or 1e5 in single."""
    limit = max_rate(rate.dtype)
    require("rate", rate, lambda x: x <= limit, f"at most {limit:g} to simulate in {rate.dtype}")


def build_samplers(field: Field, sites: Sites, exact: bool = False) -> tuple[Sampler, ...]:
    """Return a sampler of Gaussian fields at these sites for each of the field's nuggets.

    `exact` forbids the approximation of the correlation that is otherwise used for more than 5,000
    sites that are not on a grid.
    """
    return tuple(
        choose_sampler(field.kernel, nugget, sites, exact) for nugget in field.gaussian_nuggets()
    )


@program
def draw(
    key: Array, field: Field, rate: Array, samplers: tuple[Sampler, ...], *, size: int
) -> Array:
    """Draw `size` realisations of the field, with shape (size, sites).

    They are drawn in batches, so that the working memory does not grow with `size`.
    """
    groups = ceil(size / max(samplers[0].batch // 2, 1))
    group = ceil(size / groups)
    keys = jax.random.split(key, groups)
    draws = map_rows(lambda k: field.draw(k, rate, samplers, group), keys, _BATCHES_TOGETHER)
    return draws.reshape(groups * group, -1)[:size]
