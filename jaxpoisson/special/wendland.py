"""The generalised Wendland function, differentiable in its smoothness.

    W(x) = ∫ₓ¹ (u² − x²)ᵏ (1 − u)^(μ−1) du / B(2κ + 1, μ)
         = (1 − x)^(κ+μ) ∫₀¹ tᵏ (2x + (1 − x) t)ᵏ (1 − t)^(μ−1) dt / B(2κ + 1, μ)

The second integral is taken by the tanh-sinh rule, which is untroubled by the ends.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxpoisson.special.differentiable import differentiable
from jaxpoisson.special.elementwise import Arrays, evaluate_where

_BLOCK = 64  # elements whose nodes fit in a CPU's cache
_STEP = 0.055  # the spacing of the nodes
# A node τ stands for t = 1 / (1 + exp(−π sinh τ)). The logs below are of t, 1 − t and the weight.
_NODES = np.arange(-58, 47) * _STEP
_LOG_T = -np.logaddexp(0, -np.pi * np.sinh(_NODES))
_LOG_REST = -np.logaddexp(0, np.pi * np.sinh(_NODES))
_LOG_WEIGHT = np.log(_STEP * np.pi * np.cosh(_NODES)) + _LOG_T + _LOG_REST


def wendland(smoothness: Array, power: Array, x: Array) -> Array:
    """Return the generalised Wendland correlation W(x), which falls from 1 at x = 0 to 0 at x = 1.

    With the `smoothness` κ and the `power` μ (Bevilacqua, Faouzi, Furrer and Porcu 2019),

        W(x) = ∫ₓ¹ (u² − x²)^κ (1 − u)^(μ−1) du / B(2κ + 1, μ),

    and W is 0 beyond 1. It needs 0 ≤ κ ≤ 10, 2 ≤ μ ≤ 50 and x ≥ 0. The arguments broadcast.
    """
    return _wendland((), tuple(jnp.broadcast_arrays(smoothness, power, x)))


@differentiable
def _wendland(_: Arrays, args: Arrays) -> tuple[Array, Arrays]:
    """Return the Wendland function for flat `args` = (κ, μ, x), and its three partial derivatives.

    The integral is evaluated only where 0 < x < 1. Elsewhere the derivatives are taken as 0.
    """
    x = args[2]
    zero = jnp.zeros_like(x)
    ends = jnp.where(x == 0, 1, zero), zero, zero, zero
    value, *partials = evaluate_where(~((x == 0) | (x >= 1)), _with_partials, args, ends, _BLOCK)
    return jnp.where(value > 1, 1, value), tuple(partials)


def _with_partials(*args: Array) -> Arrays:
    """Return the Wendland function at (κ, μ, x) with 0 < x < 1, then its derivative in each."""
    value, vjp = jax.vjp(_integral, *args)
    return value, *vjp(jnp.ones_like(value))


def _integral(kappa: Array, mu: Array, x: Array) -> Array:
    """Return the Wendland function for flat arrays with 0 < x < 1, by the tanh-sinh rule.

    It is (1 − x)^(κ+μ) ∫₀¹ t^κ (2x + (1 − x) t)^κ (1 − t)^(μ−1) dt / B(2κ + 1, μ).
    """
    log_t, log_rest, log_weight = (
        jnp.asarray(nodes[:, None], x.dtype) for nodes in (_LOG_T, _LOG_REST, _LOG_WEIGHT)
    )
    log_beta = gammaln(2 * kappa + 1) + gammaln(mu) - gammaln(2 * kappa + 1 + mu)
    outside = (kappa + mu) * jnp.log1p(-x) - log_beta
    kappa, mu, x, outside = kappa[None], mu[None], x[None], outside[None]
    inside = kappa * (log_t + jnp.log(2 * x + (1 - x) * jnp.exp(log_t))) + (mu - 1) * log_rest
    return jnp.exp(outside + inside + log_weight).sum(axis=0)
