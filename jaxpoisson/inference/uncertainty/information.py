"""The Hessian H, the variance J of the gradient, and the directions in which H is flat.

The algebra on these p × p matrices takes JAX's arrays from `estimate` and `sandwich`. From `fit` it
takes NumPy's, since code would have to be compiled for every number of parameters.
"""

from collections.abc import Callable
from functools import partial
from math import ceil
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpoisson.arrays import full_precision, namespace
from jaxpoisson.special.differentiable import forward_jacobian

LEAST_LOADING = 0.05  # a parameter that moves less along a flat direction is unaffected by it
# A combination of coefficients with less information is not identified, as a level with no counts.
_LEAST_INFORMATION = 0.02
_COLUMNS = 64  # the most columns of a Hessian that one pass works out
# The cap on the noise that a negative eigenvalue of the scaled H implies. Without it, one parameter
# far from its minimum would make every direction look flat.
_MOST_NOISE = 0.2

_Matrix = TypeVar("_Matrix", Array, np.ndarray)


def hessian(gradient: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    """Return the gradient (p,) and the Hessian (p, p) at `point`, given the function `gradient`.

    The Hessian is the symmetrised Jacobian of `gradient`, by forward-mode differentiation. Up to
    64 columns share one pass, so that work common to them is done once.
    """
    p = point.size
    passes = ceil(p / _COLUMNS)
    width = ceil(p / passes)
    directions = jnp.eye(passes * width, p, dtype=point.dtype).reshape(passes, width, p)
    slope, rows = lax.map(partial(forward_jacobian, gradient, point), directions)
    matrix = rows.reshape(-1, p)[:p]
    return slope[0], (matrix + matrix.T) / 2


@full_precision()
def variability(scores: _Matrix) -> _Matrix:
    """Return J, the sample covariance of the gradient, from `scores` of shape (surveys, p)."""
    centred = scores - scores.mean(axis=0, keepdims=True)
    return centred.T @ centred / (len(scores) - 1)


def whitening(
    curvature: _Matrix, units: _Matrix | None = None, least: float | None = None
) -> tuple[_Matrix, _Matrix]:
    """Split the parameter space into directions that a Hessian H identifies, and flat ones.

    The directions are the eigenvectors of H after each parameter is scaled by its unit.

    Args:
        curvature: H, with shape (p, p).
        units: A substantial change in each parameter. By default it is 1 / √|Hᵢᵢ|.
        least: The eigenvalue up to which a direction is flat. By default it is the noise in H,
            which shows in its rounding and in any negative eigenvalue.

    Returns:
        Two (p, p) matrices. The first, W, has Wᵀ H W = I on the identified directions, so W Wᵀ is
        the inverse of H on them. The second has orthonormal columns that span the flat directions,
        in the scaled parameters. Each has a column of zeros for every direction of the other kind.
    """
    xp = namespace(curvature)
    if units is None:
        diagonal = abs(curvature.diagonal())
        units = 1 / xp.sqrt(xp.where(diagonal > 0, diagonal, 1))
    values, vectors = xp.linalg.eigh(curvature * xp.outer(units, units))
    if least is None:
        noise = xp.minimum(-2 * values[0], _MOST_NOISE)
        least = xp.maximum(xp.finfo(values.dtype).eps ** 0.6 * values[-1], noise)
    identified = values > least
    inverse_root = identified / xp.sqrt(xp.where(identified, values, 1))
    return units[:, None] * vectors * inverse_root[None], vectors * ~identified[None]


def identified_axes(information: np.ndarray) -> np.ndarray:
    """Return a square matrix W such that W Wᵀ is a pseudo-inverse of an information matrix.

    Eigenvectors whose eigenvalue is at most 0.02 count as not identified, and get columns of zeros.
    """
    return whitening(information, np.ones(len(information)), _LEAST_INFORMATION)[0]


def undetermined(rows: _Matrix, flat: _Matrix) -> _Matrix:
    """Return, for each of `rows`, whether that linear combination of parameters is not identified.

    That is so if more than 5% of the row's length lies in the flat directions, which are the
    orthonormal columns of `flat`. These are the directions in which the Hessian is nearly zero.
    Both matrices must refer to the same scaling of the parameters.
    """
    norm = namespace(flat).linalg.norm
    return norm(rows @ flat, axis=1) > LEAST_LOADING * norm(rows, axis=1)
