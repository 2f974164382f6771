"""The joint probability of two counts of a renewal field."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpoisson.arrays import floats, require, require_correlation, require_rate
from jaxpoisson.fields.margins import NegativeBinomial, Poisson
from jaxpoisson.fields.renewal import negbin_pair, poisson_pair


def bivariate_logpmf(
    n: ArrayLike,
    m: ArrayLike,
    rate_i: ArrayLike,
    rate_j: ArrayLike,
    rho: ArrayLike,
    shape: ArrayLike | None = None,
) -> Array:
    """Return the log-probability that two sites of a renewal field hold the counts `n` and `m`.

    Args:
        n, m: The counts. A negative or fractional count has probability 0.
        rate_i, rate_j: The mean counts, from 0 up.
        rho: The correlation of the underlying Gaussian field, from −1 to 1.
        shape: Gives negative binomial margins, with variance rate + rate² / shape, in place of
            Poisson ones.

    The arguments broadcast. One out of range raises `ValueError`; under `jit`, where values cannot
    be seen, it gives NaN.

    Returns:
        The log-probabilities, in the shape of the arguments.

    Example:
        >>> print(jp.bivariate_logpmf(2, 3, 2.0, 2.5, 0.8).round(3))
        -2.834

    References:
        Theorem 2 of Morales-Navarrete, Bevilacqua, Caamaño-Carrillo and Castro, Journal of the
        American Statistical Association, doi:10.1080/01621459.2022.2140053.
    """
    require_rate("rate_i", rate_i)
    require_rate("rate_j", rate_j)
    require_correlation(rho)
    if shape is None:
        return _poisson(*floats(n, m, rate_i, rate_j, rho))
    rule = "finite and above 0, or None for Poisson margins"
    require("shape", shape, lambda x: np.isfinite(x) & (x > 0), rule)
    return _negbin(*floats(n, m, rate_i, rate_j, rho, shape))


@jax.jit
def _poisson(*inputs: Array) -> Array:
    """Return log P(n, m) of the Poisson field, for the inputs (n, m, rate_i, rate_j, rho)."""
    n, m, rate_i, rate_j, rho = jnp.broadcast_arrays(*inputs)
    return poisson_pair.pair_logpmf(Poisson(rate_i).observe(n), Poisson(rate_j).observe(m), rho)


@jax.jit
def _negbin(*inputs: Array) -> Array:
    """Return log P(n, m) of the negative binomial field, for (n, m, rate_i, rate_j, rho, shape)."""
    n, m, rate_i, rate_j, rho, shape = jnp.broadcast_arrays(*inputs)
    a, b = NegativeBinomial(rate_i, shape), NegativeBinomial(rate_j, shape)
    return negbin_pair.pair_logpmf(a.observe(n), b.observe(m), rho)
