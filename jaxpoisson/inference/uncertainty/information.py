"""H, J and the flat directions.

The algebra on these p × p matrices takes JAX's arrays in the array layer. In the table layer it
takes NumPy's, since a program would have to be compiled for every number of parameters.
"""

from collections.abc import Callable
from functools import partial
from math import ceil
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpoisson.arrays import namespace
from jaxpoisson.special.differentiable import forward_jacobian

LEAST_LOADING = 0.05  # a parameter that moves less along a flat direction is unaffected by it
_LEAST_INFORMATION = 0.02  # of a coefficient; a level with no counts has less
_COLUMNS = 64  # of a Hessian, at once
_MOST_NOISE = 0.2  # of a unit curvature: one parameter far from its minimum must not hide the rest


def hessian(gradient: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    """The gradient at `point` and its Jacobian there, by forward-mode differentiation.

    Many columns share one pass, in which each pair's second derivatives are worked out once.
    """
    p = point.size
    passes = ceil(p / _COLUMNS)
    width = ceil(p / passes)
    directions = jnp.eye(passes * width, p, dtype=point.dtype).reshape(passes, width, p)
    slope, rows = lax.map(partial(forward_jacobian, gradient, point), directions)
    matrix = rows.reshape(-1, p)[:p]
    return slope[0], (matrix + matrix.T) / 2


def variability(scores: Any) -> Any:
    """J, from the gradient on each of many simulated surveys."""
    centred = scores - scores.mean(axis=0, keepdims=True)
    return centred.T @ centred / (len(scores) - 1)


def whitening(curvature: Any, units: Any = None, least: Any = None) -> tuple[Any, Any]:
    """The directions that the data determine, and those in which the objective is flat.

    Args:
        curvature: H.
        units: A substantial change in each parameter. By default, its curvature sets that.
        least: The curvature, in those units, below which a direction is flat. By default, the noise
            in H, which shows in its rounding and in any negative eigenvalue.

    Returns:
        Columns W with Wᵀ H W = I, and orthonormal columns, in units, that span the flat directions.
        Each has a column of zeros for every direction of the other kind.
    """
    xp = namespace(curvature)
    if units is None:
        diagonal = abs(curvature.diagonal())
        units = 1 / xp.sqrt(xp.where(diagonal > 0, diagonal, 1))
    values, vectors = xp.linalg.eigh(curvature * xp.outer(units, units))
    if least is None:
        noise = xp.minimum(-2 * values[0], _MOST_NOISE)
        least = xp.maximum(xp.finfo(values.dtype).eps ** 0.6 * values[-1], noise)
    firm = values > least
    stretch = firm / xp.sqrt(xp.where(firm, values, 1))
    return units[:, None] * vectors * stretch[None], vectors * ~firm[None]


def determined_axes(information: np.ndarray) -> np.ndarray:
    """A root of the inverse of the coefficients' information, without its flat directions."""
    return whitening(information, np.ones(len(information)), _LEAST_INFORMATION)[0]


def undetermined(rows: Any, flat: Any) -> Any:
    """Which linear combinations `rows` of the parameters, in units, move along a flat direction."""
    norm = namespace(flat).linalg.norm
    return norm(rows @ flat, axis=1) > LEAST_LOADING * norm(rows, axis=1)
