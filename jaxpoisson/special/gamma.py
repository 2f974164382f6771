"""The rising factorial."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

_STIRLING = 20  # from here five terms of Stirling's series reach rounding error


def log_rising(a: Array, n: Array) -> Array:
    """Return log[a (a + 1) ... (a + n − 1) / aⁿ], the log of the rising factorial over aⁿ.

    It equals log Γ(a + n) − log Γ(a) − n log a. For a large a it uses Stirling's series, so that
    the value and its derivatives stay accurate however large a is.
    """

    def remainder(x: Array) -> Array:
        y = 1 / x / x
        return (1 / 12 - y * (1 / 360 - y * (1 / 1260 - y * (1 / 1680 - y / 1188)))) / x

    small = a < _STIRLING
    low, high = jnp.where(small, a, 1), jnp.where(small, _STIRLING, a)
    stirling = (high + n - 0.5) * jnp.log1p(n / high) - n + remainder(high + n) - remainder(high)
    return jnp.where(small, gammaln(low + n) - gammaln(low) - n * jnp.log(low), stirling)
