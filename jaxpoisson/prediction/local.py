"""Kriging each new site from its nearest observations."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.spatial import cKDTree

from jaxpoisson.kernels.ranges import in_ranges
from jaxpoisson.memory import require_dense
from jaxpoisson.prediction.case import Case

_ENTRIES = 2**16  # of the small covariance matrices, worked out at once
_QUERY = 2**14  # new sites whose neighbours are held at once


def krige_local(case: Case, neighbors: int) -> tuple[Array, Array]:
    """The best linear predictor from `neighbors` observations, and its exact squared error."""
    neighbors, size = min(neighbors, len(case.sites)), len(case.new_sites)
    require_dense(neighbors, "local kriging", "Use fewer neighbors.")
    kernel = case.field.kernel
    with jax.ensure_compile_time_eval():
        tree = cKDTree(in_ranges(kernel, case.sites), balanced_tree=False)
        targets = in_ranges(kernel, case.new_sites, like=case.sites)

    batch = max(1, min(_ENTRIES // neighbors**2, size))
    width = -(-min(size, _QUERY) // batch) * batch
    case, parts = jax.tree.map(jnp.asarray, case), []
    for first in range(0, size, width):
        index = np.minimum(first + np.arange(width), size - 1)
        near = tree.query(targets[index], np.arange(1, neighbors + 1))[1]
        parts.append(_krige(case, index.reshape(-1, batch), near.reshape(-1, batch, neighbors)))
    mean, mse = jnp.concatenate(parts, axis=1)[:, :size]
    return mean, mse


@jax.jit
def _krige(case: Case, index: Array, near: Array) -> Array:
    def one_site(index: Array, near: Array) -> tuple[Array, Array]:
        local = case.near(near)
        return local.predict(*local.factorise(), index[None])

    mean, mse = lax.map(lambda batch: jax.vmap(one_site)(*batch), (index, near))
    return jnp.stack([mean.ravel(), mse.ravel()])
