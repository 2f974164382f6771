"""Dense symmetric matrices over a set of sites."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxpoisson.arrays import HostOrDevice
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.special.elementwise import gather


def symmetric_matrix(
    entry: Callable[[Array, Array], Array], diagonal: Array | float, sites: Sites
) -> Array:
    """Return the symmetric (n, n) matrix over n sites with `entry(i, j)` off its diagonal.

    `entry` takes two arrays of site numbers that broadcast, and must be symmetric in them. It is
    evaluated on about n²/2 pairs, which halves the work. Sites that are only padding get the rows
    and columns of the identity.
    """
    n = len(sites)
    row = jnp.arange(n, dtype=jnp.int32)[:, None]
    # Row i is paired with the n/2 sites that follow it, wrapping round.
    width = max(n // 2, 1)
    ahead = row + jnp.arange(1, width + 1, dtype=jnp.int32)[None]
    half = entry(row, jnp.where(ahead >= n, ahead - n, ahead))

    # Element (i, j) is in row i of `half` if j is at most `width` steps ahead, and else in row j.
    column = row.T
    step = jnp.where(column > row, column - row, column - row + n)
    source = jnp.where(step <= width, row * width + step, column * width + n - step) - 1
    matrix = gather(half.ravel(), jnp.where(row == column, 0, source))
    return with_diagonal(matrix, diagonal, sites.present)


def with_diagonal(matrix: Array, diagonal: Array | float, present: HostOrDevice | None) -> Array:
    """Return the (n, n) `matrix` with its diagonal replaced by `diagonal`.

    Sites outside any mask `present` are only padding. They get the rows and columns of the
    identity, so that they change neither the determinant nor the solution of a linear system.
    """
    diagonal = jnp.broadcast_to(diagonal, (len(matrix),))
    if present is not None:
        matrix = jnp.where(present[:, None] & present[None], matrix, 0)
        diagonal = jnp.where(present, diagonal, 1)
    return jnp.where(jnp.eye(len(matrix), dtype=bool), diagonal[:, None], matrix)
