"""Correlation between the areas of a graph."""

from typing import ClassVar, cast

import jax.numpy as jnp
from jax import Array

from jaxpoisson.arrays import Scalar, full_precision
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.sites import Lag
from jaxpoisson.kernels.base import Kernel
from jaxpoisson.parameters import Bounds

_FEW_LAGS = 4096  # up to this many lags, forming only their entries beats forming the whole matrix


class CAR(Kernel):
    """The correlation of a proper conditional autoregression (CAR) on a `Graph` of areas.

    With the graph's weights W, and their row sums on the diagonal of D, the covariance is

        C = (D − dependence · W)⁻¹.

    The correlation of areas a and b is C[a, b] / √(C[a, a] C[b, b]). It is valid on any graph, and
    under no other metric.

    Args:
        dependence: From 0, for independent areas, to just below 1.

    Example:
        >>> kernel = jp.kernels.CAR(0.9)
        >>> sites = jp.Sites(["a", "b"], metric=jp.Graph({"a": ["b"], "b": ["a"]}))
        >>> print(jp.covariance(jp.PoissonField(kernel), 2.0, sites)[0].round(2))
        [2.   1.34]

    References:
        Rue and Held (2005).
    """

    dependence: Scalar = 0.9

    metrics: ClassVar[tuple[str, ...]] = ("graph",)
    bounds: ClassVar[Bounds] = {"dependence": (0.0, 0.99999)}

    def correlation(self, lag: Lag) -> Array:
        """Return the correlation between the two areas of each lag.

        Let W hold the graph's weights, and the diagonal matrix D their row sums. With the
        eigendecomposition D^(−1/2) W D^(−1/2) = V Λ Vᵀ, the correlation matrix is

            V (I − dependence · Λ)⁻¹ Vᵀ,

        scaled to a unit diagonal. That scaling cancels the factors of D.
        """
        graph = cast(Graph, lag.start.metric)
        vectors = jnp.asarray(graph.eigenvectors)
        spectrum = 1 / (1 - self.dependence * jnp.asarray(graph.eigenvalues))
        a, b = jnp.broadcast_arrays(lag.start.axes[0], lag.end.axes[0])
        with full_precision():
            if a.size <= _FEW_LAGS:
                covariance = (vectors[a] * vectors[b]) @ spectrum
            else:
                covariance = ((vectors * spectrum[None]) @ vectors.T)[a, b]
            sd = jnp.sqrt(vectors**2 @ spectrum)
        return jnp.where(a == b, 1, covariance / (sd[a] * sd[b]))
