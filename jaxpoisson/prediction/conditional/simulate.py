"""The public function `simulate_conditional`, which draws new counts given observed ones."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpoisson.arrays import floats, is_traced, require, require_whole
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.fields.simulation import sample_size
from jaxpoisson.geometry.sites import Coordinates
from jaxpoisson.prediction.conditional.approximate import sampler_for
from jaxpoisson.prediction.conditional.sampler import (
    SWEEPS,
    warn_unless_mixed,
)
from jaxpoisson.prediction.request import checked_sites
from jaxpoisson.runtime.progress import doing


def simulate_conditional(
    key: Array,
    field: CountField,
    rate: ArrayLike,
    counts: ArrayLike,
    coords: Coordinates,
    new_rate: ArrayLike,
    new_coords: Coordinates,
    sample_shape: int | tuple[int, ...] = (),
    *,
    new_field: CountField | None = None,
    sweeps: int = SWEEPS,
    max_count: int | None = None,
    return_r_hat: bool = False,
    progress: bool = True,
) -> Array | tuple[Array, Array]:
    """Simulate counts at new sites jointly, given observed ones, by Markov chain Monte Carlo.

    Four chains run over the Gaussian fields behind the observed counts, and there is a warning if
    they disagree. Beyond 1,536 observations, each site is conditioned only on near neighbours,
    unless the sites are on a graph, or they or the field are traced. The chains of a renewal field
    cannot mix with a count above 500. The draws then come from a Gaussian copula that approximates
    the field, with a warning, or under a JAX transformation there is an error.

    Args:
        key: A JAX random key.
        field: The count field, whose parameters are treated as known.
        rate, counts, coords: The rates (or one for all), counts and sites of the observations.
        new_rate, new_coords: The rates (or one for all) and sites of the counts to simulate.
        sample_shape: Shape of the batch of draws, which share the chains.
        new_field: The field at the new sites, if it has an attribute that varies by site, such as
            `zero_probit`.
        sweeps: The number of updates of all sites in each chain. About a third are warm-up.
        max_count: A bound on the observed counts, which a renewal field such as `PoissonField`
            needs if they are traced.
        return_r_hat: Also return the largest split R̂ of the counts at up to 256 of the new sites,
            which should be below 1.1. Under `jit` this takes the place of the warning.
        progress: Whether a call of over two seconds shows that it is running, on a terminal or in a
            notebook.

    Returns:
        An array of shape `(*sample_shape, new sites)`. Under `jit`, where invalid input cannot
        raise an error, it gives the count −1. With `return_r_hat`, a pair of that array and R̂.

    Example:
        >>> field, key = jp.PoissonField(jp.kernels.Exponential(1.0)), jax.random.key(0)
        >>> counts, coords = np.array([5, 1]), [0.0, 0.5]
        >>> print(jp.simulate_conditional(key, field, 2.0, counts, coords, 2.0, coords[:1], 3).T)
        [[5 5 5]]

    References:
        Marnissi, Chouzenoux, Benazza-Benyahia and Pesquet (2018), An auxiliary variable method for
        Markov chain Monte Carlo algorithms in high dimension.
    """
    new_field = field if new_field is None else new_field
    field, (sites, new_sites) = checked_sites(
        "conditional simulation", field, rate, counts, coords, new_field, new_rate, new_coords
    )
    if max_count is not None:
        require_whole("max_count", max_count, 0)
        require("counts", counts, lambda x: x <= max_count, f"at most max_count, {max_count}")
    shape, size = sample_size(sample_shape, len(new_sites))
    if size * len(new_sites) == 0:
        empty = jnp.zeros((*shape, len(new_sites)), jnp.int32)
        return (empty, jnp.ones(())) if return_r_hat else empty
    # Arguments that are not traced stay known under `jit`, so the host can search for neighbours.
    with jax.ensure_compile_time_eval():
        given = floats(rate, new_rate, counts)
    rate, new_rate, counts = (x if is_traced(x) else np.asarray(x) for x in given)
    observed, new = FieldAtSites(field, rate, sites), FieldAtSites(new_field, new_rate, new_sites)
    method = "dense" if is_traced(new_sites) else "auto"  # traced sites have no known neighbours
    with doing("simulating", progress):
        sampler = sampler_for(
            key, observed, counts, method, sweeps=sweeps, max_count=max_count, traced=is_traced(new)
        )
        draws, r_hat = sampler.joint(new, size), sampler.r_hat(new)
    warn_unless_mixed(r_hat)
    draws = jnp.asarray(draws).reshape(*shape, len(new_sites))
    return (draws, r_hat) if return_r_hat else draws
