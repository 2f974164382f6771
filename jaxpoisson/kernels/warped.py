"""Dependence that varies over space, by a kernel that acts on deformed coordinates."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpoisson.arrays import full_precision, is_traced
from jaxpoisson.geometry.metrics import Chordal, as_real
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.kernels.base import Kernel
from jaxpoisson.messages import brief


class Warped(Kernel):
    """A warped kernel is `base` between the points to which a function moves the sites.

    The range is short where the function stretches space, and long where it shrinks it. The kernel
    is valid for any function, if `base` is valid in the dimension of the function's result. It is
    not stationary, and it cannot be used on a graph.

    Args:
        base: The kernel in the deformed space. Any times reach it unchanged.
        function: Takes the coordinates of one site as a vector, and returns another vector, of any
            length. On the sphere, both are longitude, from −180 to 180, and latitude. JAX can
            differentiate in the arrays that it holds, as an Equinox network holds its weights.

    Example:
        >>> kernel = jp.kernels.Warped(jp.kernels.Exponential(1.0), jax.numpy.sqrt)
        >>> print(jp.covariance(jp.PoissonField(kernel), 2.0, [1.0, 2.0, 3.0]).diagonal(1).round(2))
        [0.62 0.77]

    References:
        Sampson and Guttorp (1992), Nonparametric estimation of nonstationary spatial covariance
        structure.
    """

    base: Kernel
    # The function, taken apart so that compiled code gets its arrays as data and the rest as code.
    _arrays: tuple[Any, ...]
    _rest: tuple[Any, ...] = eqx.field(static=True)
    _structure: Any = eqx.field(static=True)

    def __init__(self, base: Kernel, function: Callable[[Array], Array]) -> None:
        if not isinstance(base, Kernel) or not callable(function):
            raise ValueError(
                f"Warped takes a kernel and a function; got {brief(base)} and {brief(function)}."
            )
        leaves, self._structure = jax.tree.flatten(function)
        self.base = base
        self._arrays, self._rest = eqx.partition(tuple(leaves), eqx.is_array)

    @property
    def function(self) -> Callable[[Array], Array]:
        """The function that moves one site."""
        return jax.tree.unflatten(self._structure, eqx.combine(self._arrays, self._rest))

    def moved(self, sites: Sites) -> Sites:
        """Return the sites after the function has moved each of them. They may have any shape."""
        axes = jnp.broadcast_arrays(*sites.metric.coordinates(sites.axes))
        with full_precision():
            found = jax.vmap(self.function)(jnp.stack([x.ravel() for x in axes], axis=1))
        points = as_real(found.reshape(axes[0].size, -1))
        if not is_traced(points) and not np.isfinite(points).all():
            first = np.argmin(np.isfinite(points).all(axis=1))
            raise ValueError(f"the function of a Warped kernel is not finite at site {first}.")
        columns = sites.metric.embed(points) if isinstance(sites.metric, Chordal) else points.T
        moved = tuple(x.reshape(axes[0].shape) for x in columns)
        return Sites.join((moved, sites.time, sites.present), sites.metric)

    def correlation(self, lag: Lag) -> Array:
        """Return the correlation under `base` between the two ends of each lag, once moved."""
        # The derivative of a sum over pairs would pass over values that the function closes over.
        point = jnp.zeros(len(lag.start.metric.coordinates(lag.start.axes)))
        if is_traced(eqx.filter_make_jaxpr(lambda f, x: f(x))(self.function, point)[0].consts):
            raise ValueError(
                "within another kernel, the function of a Warped kernel cannot close over traced "
                "values. Pass them to it with jax.tree_util.Partial, or warp the outer kernel."
            )
        return self.base.correlation(Lag(self.moved(lag.start), self.moved(lag.end)))

    @property
    def is_stationary(self) -> bool:
        return False

    @property
    def uses_time(self) -> bool:
        return self.base.uses_time

    def check_geometry(self, metric: str, dimension: int) -> None:
        """Raise unless the function takes such sites, and `base` is valid where it moves them."""
        if metric == "graph":
            raise ValueError("a Warped kernel needs coordinates, which areas on a graph lack.")
        if metric == "euclidean":
            dimension = jax.eval_shape(lambda: self.function(jnp.zeros(dimension))).size
        self.base.check_geometry(metric, dimension)
