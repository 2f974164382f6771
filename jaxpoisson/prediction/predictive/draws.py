"""Joint draws from the approximate predictive distribution, which suits counts of any size.

Expectation propagation replaces the counts by normal pseudo-observations y of each Gaussian field,
so the field's mean at the new sites is W y for some kriging weights W. To draw the field there,
draw it unconditionally at all sites as g, with noise e for the pseudo-observations, and take

    W y + g_new − W (g_observed + e).

The part of g that nearby samples share is drawn first, and each sample's nugget is added to it.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpoisson import dense_limits
from jaxpoisson.arrays import HostOrDevice, PyTree, is_traced, namespace, pad_rows, take
from jaxpoisson.fields.count_map import LatentRepresentation
from jaxpoisson.fields.latent_sites import LatentSites, shared_variance
from jaxpoisson.gaussian.matrices.vecchia.conditioning import single_sites
from jaxpoisson.gaussian.matrices.vecchia.factor import JITTER, sparse_factor
from jaxpoisson.gaussian.samplers.dense import matrix_root
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.kernels import Kernel
from jaxpoisson.kernels.evaluation import require_definite
from jaxpoisson.kernels.ranges import range_scaled_points
from jaxpoisson.memory import require_dense, require_memory
from jaxpoisson.prediction.predictive.moments import LatentMoments
from jaxpoisson.prediction.predictive.posterior import Posterior
from jaxpoisson.runtime.chunks import by_rows, chunk_length, in_chunks, in_order, size_class
from jaxpoisson.runtime.programs import program

_NEIGHBORS = 30  # the earlier sites on which each is conditioned, where the factor is sparse
_DRAWS = 32  # the draws that a CPU multiplies by a dense factor at once


class KrigingErrors(NamedTuple):
    """Draws of the error with which kriging predicts the shared part of the Gaussian fields.

    Each attribute has an array of shape (sites, draws) for each field.
    """

    new: PyTree  # the shared part at the new sites
    observed: PyTree  # the whole field at the observed sites
    noise: PyTree  # standard normals, for the noise of the pseudo-observations

    @staticmethod
    def of(white: HostOrDevice, posterior: Posterior, new: LatentSites) -> "KrigingErrors":
        """Draw from standard normals of shape (fields, 3 · observed sites + new sites, draws)."""
        n, xp = len(posterior.latent_sites.sites), namespace(white)
        shared = _correlated(
            posterior.kernel, posterior.latent_sites.joined(new), white[:, 2 * n :]
        )
        nuggets = _nugget_sd(posterior.latent_sites.latent)[..., None] * white[:, :n]
        observed = (xp.stack([x[:n] for x in shared]) + nuggets).astype(white.dtype)
        return KrigingErrors([x[n:] for x in shared], observed, white[:, n : 2 * n])

    @staticmethod
    def drawn(
        rng: np.random.Generator, posterior: Posterior, new: LatentSites, size: int
    ) -> "KrigingErrors":
        """Draw `size` errors at `new`, in single precision, or raise if memory is short."""
        n_rows = noise_shape(posterior, new, size)[0] - (new.latent.n_fields + 2) * len(new.sites)
        white = rng.standard_normal((n_rows, size), np.float32)
        return KrigingErrors.of(white.reshape(new.latent.n_fields, -1, size), posterior, new)

    def at(self, chunk: LatentMoments) -> list[PyTree]:
        """Return each field's errors at a chunk of the new sites that has its kriging weights."""
        assert chunk.kriging is not None
        return [
            values[chunk.index] - chunk.kriging.of(self.observed[k], k, self.noise[k])
            for k, values in enumerate(self.new)
        ]


def noise_shape(posterior: Posterior, new: LatentSites, size: int) -> tuple[int, int]:
    """Return the shape of the noise that `size` joint draws need, or raise if memory is short."""
    n, m, n_fields = len(posterior.latent_sites.sites), len(new.sites), new.latent.n_fields
    request = f"{size:,} draws of {n + m:,} sites"
    require_memory(8 * (4 * n_fields + 3) * size * (n + m), request, "Ask for fewer.")
    return n_fields * (3 * n + 2 * m) + 2 * m, size


def approximate_draws(
    noise: HostOrDevice,
    posterior: Posterior,
    new: LatentSites,
    by_draw: LatentRepresentation | None = None,
    near: HostOrDevice | None = None,
) -> PyTree:
    """Draw the counts at new sites jointly, from the approximate predictive distribution.

    The latent Gaussian fields are drawn from the normal posterior that expectation propagation
    gives, by correcting unconditional draws with kriging. The counts then follow from those fields.

    Args:
        noise: Independent standard normals, in the shape that `noise_shape` gives.
        posterior: The Gaussian fields given the survey, by expectation propagation.
        new: The new sites, with the map from their Gaussian fields to their counts.
        by_draw: Takes the place of that map if the rates differ between the draws. Its arrays have
            shape (draws, new sites).
        near: As for `Posterior.at`.

    Returns:
        The counts, with shape (draws, new sites).
    """
    n, m, n_fields = len(posterior.latent_sites.sites), len(new.sites), new.latent.n_fields
    size, xp, parts = noise.shape[1], namespace(noise), []
    white, nuggets, chance = xp.split(noise, [n_fields * (3 * n + m), len(noise) - 2 * m])
    errors = KrigingErrors.of(white.reshape(n_fields, -1, size), posterior, new)
    nuggets, chance = nuggets.reshape(n_fields, m, size), chance.reshape(2, m, size)
    for chunk in posterior.at(new, weights=True, near=near):
        rows = chunk.index
        own = chunk.mean[..., None] + _nugget_sd(chunk.latent)[..., None] * nuggets[:, rows]
        fields = [(a + b).T for a, b in zip(own, errors.at(chunk), strict=True)]
        latent = chunk.latent if by_draw is None else take(by_draw, np.s_[:, rows])
        counts = in_chunks(_counts, latent, fields, list(chance[:, rows].mT), length=1024)
        copied = chunk.copied.astype(np.int32)[None]
        parts.append((rows, xp.where(copied < 0, counts, copied)))
    draws = in_order(parts)[1]
    if not is_traced(draws) and draws.min() < 0:
        raise ValueError("the rates at the new sites are too large to simulate.")
    return draws


def _nugget_sd(latent: LatentRepresentation) -> PyTree:
    """Return the standard deviation of each field's nugget, with shape (fields, sites)."""
    return (1 - shared_variance(latent)).clip(0) ** 0.5


def _correlated(kernel: Kernel, latent_sites: LatentSites, white: HostOrDevice) -> PyTree:
    """Return draws of the fields' shared part from white noise, both as (fields, sites, draws).

    The noise is multiplied by the Cholesky factor of each field's covariance matrix, or by
    Vecchia's approximation to that beyond `dense_limits.APPROXIMATE_CONDITIONING` sites that are
    not traced or on a graph.
    """
    n, traced = len(latent_sites.sites), is_traced(white)
    is_few = n <= dense_limits.APPROXIMATE_CONDITIONING
    if is_few or traced or isinstance(latent_sites.sites.metric, Graph):
        require_dense(n, "conditional simulation", "Ask for fewer rows.", 12)
        rows = pad_rows(np.arange(n), n if traced else size_class(n))
        (roots, exist), draws = (
            _roots(kernel, latent_sites.padded(len(rows))),
            np.arange(white.shape[-1]),
        )
        require_definite(kernel, exist)
        chunks = by_rows(
            _times, roots, white[:, rows].T.astype(roots.dtype), draws, chunk_length(_DRAWS)
        )
        return in_order((index, found.mT) for index, found in chunks)[1][:, :n]

    sets = single_sites(range_scaled_points(kernel, latent_sites.sites), _NEIGHBORS)
    fields, variances = range(len(white)), shared_variance(latent_sites.latent) + JITTER
    correlations = (partial(latent_sites.host_correlations, kernel, k) for k in fields)
    factors = [sparse_factor(sets, *x) for x in zip(correlations, variances, strict=True)]
    require_definite(kernel, np.array([factor.sd > 0 for factor in factors]))
    return [factors[k].solve(np.asarray(white[k])) for k in fields]


@program
def _roots(kernel: Kernel, latent_sites: LatentSites) -> tuple[Array, Array]:
    """Return a square root of the covariance of each field's shared part, and whether all exist."""
    matrices = jax.lax.stop_gradient(latent_sites.cross_matrix(latent_sites, kernel))
    roots = []
    for matrix in matrices + JITTER * jnp.eye(matrices.shape[-1], dtype=matrices.dtype)[None]:
        sd = jnp.sqrt(jnp.diagonal(matrix))
        roots.append(sd[:, None] * matrix_root(matrix / jnp.outer(sd, sd)))
    return jnp.stack(roots), jnp.isfinite(jnp.stack(roots)).all()


@program
def _times(roots: Array, white: Array) -> Array:
    """Return each field's root times noise of shape (draws, sites, fields), with the sites last."""
    return jnp.einsum("fij,djf->fdi", roots, white)


@program
def _counts(latent: LatentRepresentation, fields: list[Array], chance: list[Array]) -> Array:
    """Return the counts that follow from the values of the Gaussian fields, element by element.

    `fields` has an array for each field. `chance` has two arrays of independent standard normals,
    for any randomness that is left once the fields are known.
    """
    return latent.counts(jnp.stack(fields), jnp.stack(chance))
