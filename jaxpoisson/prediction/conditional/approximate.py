"""Joint draws from the approximate predictive distribution, which suits counts of any size.

Expectation propagation replaces the counts by normal pseudo-observations y of each Gaussian field,
so the field's mean at the new sites is W y for some kriging weights W. To draw the field there,
draw it unconditionally at all sites as g, with noise e for the pseudo-observations, and take

    W y + g_new − W (g_observed + e).
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpoisson import dense_limits
from jaxpoisson.arrays import take
from jaxpoisson.fields.count_map import LatentRepresentation
from jaxpoisson.gaussian.matrices.tiles import Cholesky, TiledMatrix
from jaxpoisson.gaussian.matrices.vecchia.conditioning import single_sites
from jaxpoisson.gaussian.matrices.vecchia.factor import JITTER, sparse_factor, sparse_rows
from jaxpoisson.gaussian.samplers.dense import not_positive_definite
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.kernels import Kernel
from jaxpoisson.kernels.ranges import range_scaled_points
from jaxpoisson.memory import require_dense, require_memory
from jaxpoisson.prediction.predictive.places import LatentSites
from jaxpoisson.prediction.predictive.posterior import Posterior
from jaxpoisson.prediction.predictive.tiled import correlation_matrices
from jaxpoisson.runtime.chunks import in_chunks
from jaxpoisson.runtime.programs import program

_NEIGHBORS = 30  # the earlier sites on which each is conditioned, where the factor is sparse


def approximate_draws(
    rng: np.random.Generator,
    posterior: Posterior,
    new: LatentSites,
    size: int,
    by_draw: LatentRepresentation | None = None,
) -> np.ndarray:
    """Draw the counts at new sites jointly, from the approximate predictive distribution.

    The latent Gaussian fields are drawn from the normal posterior that expectation propagation
    gives, by correcting unconditional draws with kriging. The counts then follow from those fields.

    Args:
        rng: The source of random numbers.
        posterior: The Gaussian fields given the survey, by expectation propagation.
        new: The new sites, with the map from their Gaussian fields to their counts.
        size: The number of draws.
        by_draw: Takes the place of that map if the rates differ between the draws. Its arrays have
            shape (size, new sites).

    Returns:
        The counts, with shape (size, new sites).
    """
    n, m, n_fields = len(posterior.counts), len(new.sites), new.latent.n_fields
    request = f"{size:,} draws of {n + m:,} sites"
    require_memory(8 * (2 * n_fields + 2) * size * (n + m), request, "Ask for fewer.")
    places = posterior.places.joined(new)
    unconditional = [
        _root_product(posterior.kernel, places, k)(rng.standard_normal((n + m, size)))
        for k in range(n_fields)
    ]
    errors, draws = rng.standard_normal((n_fields, n, size)), np.empty((size, m), np.int32)
    for chunk in posterior.at(new, weights=True):
        assert chunk.conditioning_sets is not None
        assert chunk.weights is not None
        (near, noise), fields = chunk.conditioning_sets.by_place(), []
        for k, weights in enumerate(chunk.weights):
            kriged = sparse_rows(weights, near, n) @ unconditional[k][:n]
            kriged += sparse_rows(weights * np.sqrt(noise[k]), near, n) @ errors[k]
            fields.append((chunk.mean[k][:, None] + unconditional[k][n + chunk.index] - kriged).T)
        chance = list(rng.standard_normal((2, *fields[0].shape)))
        latent = chunk.latent if by_draw is None else take(by_draw, np.s_[:, chunk.index])
        counts = in_chunks(_counts, latent, fields, chance, length=1024)
        draws[:, chunk.index] = np.where(chunk.copied < 0, counts, chunk.copied)
    if draws.min() < 0:
        raise ValueError("the rates at the new sites are too large to simulate.")
    return draws


def _root_product(
    kernel: Kernel, places: LatentSites, k: int
) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that turns white noise into draws of Gaussian field k at some sites.

    The sites are those of `places`, and the function's argument and result have shape
    (sites, draws). It multiplies by the Cholesky factor of the field's correlation matrix, or by
    Vecchia's approximation to that beyond `dense_limits.APPROXIMATE_CONDITIONING` sites that are
    not on a graph.
    """
    size = len(places.sites)
    if size <= dense_limits.APPROXIMATE_CONDITIONING or isinstance(places.sites.metric, Graph):
        require_dense(size, "conditional simulation", "Ask for fewer rows.", 12)
        root = Cholesky.of(correlation_matrices(kernel, places)[k], JITTER).lower
        if not np.isfinite(root.diagonal()).all():
            raise not_positive_definite(kernel)
        return lambda noise: (root @ TiledMatrix.from_host(noise)).to_host()

    def correlations(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return places.select(i).host_correlations(places.select(j), kernel)[k]

    factor = sparse_factor(
        single_sites(range_scaled_points(kernel, places.sites), _NEIGHBORS), correlations
    )
    if not factor.sd.min() > 0:
        raise not_positive_definite(kernel)
    return factor.solve


@program
def _counts(latent: LatentRepresentation, fields: list[Array], chance: list[Array]) -> Array:
    """Return the counts that follow from the values of the Gaussian fields, element by element.

    `fields` has an array for each field. `chance` has two arrays of independent standard normals,
    for any randomness that is left once the fields are known.
    """
    return latent.counts(jnp.stack(fields), jnp.stack(chance))
