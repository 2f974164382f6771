"""The variance J of an objective's gradient, and the directions in which its Hessian H is flat."""

from typing import TypeVar

import numpy as np
from jax import Array
from scipy.linalg.lapack import dtrtri

from jaxpoisson.arrays import full_precision, namespace

LEAST_LOADING = 0.05  # a parameter that moves less along a flat direction is unaffected by it
# A combination of coefficients with less information is not identified, as a level with no counts.
LEAST_INFORMATION = 0.02

_Matrix = TypeVar("_Matrix", Array, np.ndarray)


@full_precision()
def variability(scores: _Matrix) -> _Matrix:
    """Return J, the sample covariance of the gradient, from `scores` of shape (surveys, p)."""
    centred = scores - scores.mean(axis=0, keepdims=True)
    return centred.T @ centred / (len(scores) - 1)


def whitening(
    curvature: np.ndarray, units: np.ndarray, least: float
) -> tuple[np.ndarray, np.ndarray]:
    """Split the parameter space into directions that a Hessian H identifies, and flat ones.

    The directions are the eigenvectors of H after each parameter is scaled by its unit.

    Args:
        curvature: H, with shape (p, p).
        units: A substantial change in each parameter.
        least: The eigenvalue up to which a direction is flat.

    Returns:
        Two (p, p) matrices. The first, W, has Wᵀ H W = I on the identified directions, so W Wᵀ is
        the inverse of H on them. The second has orthonormal columns that span the flat directions,
        in the scaled parameters. Each has a column of zeros for every direction of the other kind.
    """
    values, vectors = np.linalg.eigh(curvature * np.outer(units, units))
    identified = values > least
    inverse_root = identified / np.sqrt(np.where(identified, values, 1))
    return units[:, None] * vectors * inverse_root[None], vectors * ~identified[None]


def identified_axes(information: np.ndarray) -> np.ndarray:
    """Return a square matrix W such that W Wᵀ is a pseudo-inverse of an information matrix.

    Eigenvectors whose eigenvalue is at most 0.02 count as not identified, and get columns of zeros.
    """
    return whitening(information, np.ones(len(information)), LEAST_INFORMATION)[0]


def inverse_factor(precision: np.ndarray) -> np.ndarray:
    """Return L⁻¹, where L is the lower Cholesky factor of the positive definite `precision`."""
    return dtrtri(np.linalg.cholesky(precision), lower=True)[0]


def undetermined(rows: _Matrix, flat: _Matrix) -> _Matrix:
    """Return, for each of `rows`, whether that linear combination of parameters is not identified.

    That is so if more than 5% of the row's length lies in the flat directions, which are the
    orthonormal columns of `flat`. These are the directions in which the Hessian is nearly zero.
    Both matrices must refer to the same scaling of the parameters.
    """
    norm = namespace(flat).linalg.norm
    return norm(rows @ flat, axis=1) > LEAST_LOADING * norm(rows, axis=1)
