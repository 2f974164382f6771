"""Joint draws from the approximate predictive distribution, which suits counts of any size.

Its Gaussian fields are those of expectation propagation. An unconditional draw of a field and of
its readings' noise is corrected by the weights that predict it.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from jaxpoisson import dense_limits
from jaxpoisson.arrays import take
from jaxpoisson.fields.latent import LatentRepresentation
from jaxpoisson.gaussian.matrices.tiles import Cholesky, TiledMatrix
from jaxpoisson.gaussian.matrices.vecchia import JITTER, earlier_neighbors, regressions
from jaxpoisson.gaussian.samplers.dense import not_positive_definite
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.kernels import Kernel
from jaxpoisson.kernels.ranges import in_ranges
from jaxpoisson.memory import require_dense, require_memory
from jaxpoisson.prediction.predictive.places import LatentSites
from jaxpoisson.prediction.predictive.posterior import Posterior
from jaxpoisson.prediction.predictive.tiled import correlation_matrices
from jaxpoisson.runtime.chunks import in_chunks
from jaxpoisson.runtime.programs import program

_EARLIER = 30  # neighbours, beyond that


def approximate_draws(
    rng: np.random.Generator, posterior: Posterior, new: LatentSites, size: int,
    by_draw: LatentRepresentation | None = None,
) -> np.ndarray:  # fmt: skip
    """`size` draws of the counts at all new places, one a row. `by_draw` has a link for each."""
    n, m, n_fields = len(posterior.counts), len(new.sites), new.latent.n_fields
    request = f"{size:,} draws of {n + m:,} sites"
    require_memory(8 * (2 * n_fields + 2) * size * (n + m), request, "Ask for fewer.")
    places = posterior.places.joined(new)
    free = [
        _colouring(posterior.kernel, places, k)(rng.standard_normal((n + m, size)))
        for k in range(n_fields)
    ]
    errors, draws = rng.standard_normal((n_fields, n, size)), np.empty((size, m), np.int32)
    for chunk in posterior.at(new, weights=True):
        assert chunk.readings is not None
        assert chunk.weights is not None
        (near, noise), fields = chunk.readings.by_place(), []
        for k, weights in enumerate(chunk.weights):
            readings = _rows(weights, near, n) @ free[k][:n]
            readings += _rows(weights * np.sqrt(noise[k]), near, n) @ errors[k]
            fields.append((chunk.mean[k][:, None] + free[k][n + chunk.index] - readings).T)
        chance = list(rng.standard_normal((2, *fields[0].shape)))
        latent = chunk.latent if by_draw is None else take(by_draw, np.s_[:, chunk.index])
        counts = in_chunks(_counts, latent, fields, chance, length=1024)
        draws[:, chunk.index] = np.where(chunk.copied < 0, counts, chunk.copied)
    if draws.min() < 0:
        raise ValueError("the rates at the new sites are too large to simulate.")
    return draws


def _colouring(kernel: Kernel, places: LatentSites, k: int) -> Callable[[np.ndarray], np.ndarray]:
    """What turns columns of white noise into field k."""
    size = len(places.sites)
    if size <= dense_limits.APPROXIMATE_CONDITIONING or isinstance(places.sites.metric, Graph):
        require_dense(size, "conditional simulation", "Ask for fewer rows.", 12)
        root = Cholesky.of(correlation_matrices(kernel, places)[k], JITTER).lower
        if not np.isfinite(root.diagonal()).all():
            raise not_positive_definite(kernel)
        return lambda noise: (root @ TiledMatrix.from_host(noise)).to_host()

    def among(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return places.select(i).host_correlations(places.select(j), kernel)[k]

    order, near = earlier_neighbors(in_ranges(kernel, places.sites), _EARLIER)
    weights, variance = regressions(among, among, near)
    if not variance.min() > 0:
        raise not_positive_definite(kernel)
    rank = np.argsort(order)
    lower = sparse.eye_array(size) - _rows(
        weights[order], rank[near[order]] * (near[order] >= 0), size
    )
    return lambda noise: spsolve_triangular(lower, np.sqrt(variance)[order, None] * noise)[rank]


def _rows(values: np.ndarray, columns: np.ndarray, width: int) -> sparse.csr_array:
    starts = np.arange(0, values.size + 1, values.shape[1])
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(values), width))


@program
def _counts(latent: LatentRepresentation, fields: list[Array], chance: list[Array]) -> Array:
    return latent.counts(jnp.stack(fields), jnp.stack(chance))
