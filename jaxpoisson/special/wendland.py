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

_BLOCK = 64
_STEP = 0.055
_NODES = np.arange(-58, 47) * _STEP
_LOG_T = -np.logaddexp(0, -np.pi * np.sinh(_NODES))
_LOG_REST = -np.logaddexp(0, np.pi * np.sinh(_NODES))
_LOG_WEIGHT = np.log(_STEP * np.pi * np.cosh(_NODES)) + _LOG_T + _LOG_REST


def wendland(smoothness: Array, power: Array, x: Array) -> Array:
    """W(x) for smoothness 0 ≤ κ ≤ 10, power 2 ≤ μ ≤ 50 and x ≥ 0. It is 0 from x = 1 on."""
    return _wendland((), tuple(jnp.broadcast_arrays(smoothness, power, x)))


@differentiable
def _wendland(_: Arrays, args: Arrays) -> tuple[Array, Arrays]:
    x = args[2]
    zero = jnp.zeros_like(x)
    ends = jnp.where(x == 0, 1, zero), zero, zero, zero
    value, *partials = evaluate_where(~((x == 0) | (x >= 1)), _expand, args, ends, _BLOCK)
    return jnp.where(value > 1, 1, value), tuple(partials)


def _expand(*args: Array) -> Arrays:
    value, pull_back = jax.vjp(_integral, *args)
    return value, *pull_back(jnp.ones_like(value))


def _integral(kappa: Array, mu: Array, x: Array) -> Array:
    log_t, log_rest, log_weight = (
        jnp.asarray(nodes[:, None], x.dtype) for nodes in (_LOG_T, _LOG_REST, _LOG_WEIGHT)
    )
    log_beta = gammaln(2 * kappa + 1) + gammaln(mu) - gammaln(2 * kappa + 1 + mu)
    outside = (kappa + mu) * jnp.log1p(-x) - log_beta
    kappa, mu, x, outside = kappa[None], mu[None], x[None], outside[None]
    inside = kappa * (log_t + jnp.log(2 * x + (1 - x) * jnp.exp(log_t))) + (mu - 1) * log_rest
    return jnp.exp(outside + inside + log_weight).sum(axis=0)
