"""The Hessian of a user's objective, measured so that single precision keeps its flat directions.

A raw covariate such as a calendar year is almost collinear with the intercept. The curvature that
tells the two apart is then a millionth of the Hessian's entries, and is lost in their rounding. So
in single precision the Hessian is measured a second time, along the eigenvectors of the first
result. The large terms then cancel at each site, before they are added up.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpoisson.arrays import even_batches, full_precision
from jaxpoisson.special.differentiable import forward_jacobian

MOST_PARAMETERS = 500  # beyond this many, a search uses conjugate gradients in place of the Hessian
_COLUMNS = 64  # the most columns of a Hessian that are worked out together
_ROUNDING = 4e-10  # an eigenvalue below this share of the largest is taken for rounding
# The cap on the noise that a negative eigenvalue implies. Without it, one parameter far from its
# minimum would make every direction look flat.
_MOST_NOISE = 0.2


class Whitening(NamedTuple):
    """A whitening splits the parameters into directions that a Hessian H identifies, and flat ones.

    Each matrix has the shape (p, p), with a column of zeros for every direction of the other kind.
    """

    axes: Array  # W, with Wᵀ H W = I on the identified directions, so that W Wᵀ inverts H on them
    duals: Array  # H W, whose transpose turns a change of the parameters into multiples of the axes
    flat: Array  # columns of length 1 that span the rest, in parameters scaled to unit curvature


class Hessian(NamedTuple):
    """A `Hessian` holds the second derivatives H of an objective in p parameters, at one point."""

    gradient: Array  # the first derivatives there
    matrix: Array  # H
    units: Array  # 1 / √|Hᵢᵢ|, the scaling of the parameters that gives H a unit diagonal
    vectors: Array  # the eigenvectors of the scaled H, as columns
    rotated: Array  # the scaled H along those, which is diagonal but for the rounding of `matrix`

    @staticmethod
    @full_precision()
    def of(gradient: Callable[[Array], Array], point: Array) -> "Hessian":
        """Differentiate the function `gradient` at the vector `point`, in forward mode."""

        def measure(directions: Array, _: None) -> tuple[Array, tuple[Array, ...]]:
            slope, products = _products(gradient, point, directions)
            matrix = products @ directions.T
            matrix = (matrix + matrix.T) / 2
            diagonal = abs(matrix.diagonal())
            units = lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
            vectors = jnp.linalg.eigh(units[:, None] * matrix * units[None])[1]
            return (units[:, None] * vectors).T, (slope, matrix, units, vectors)

        is_double = jnp.finfo(point.dtype).bits == 64
        identity = jnp.eye(point.size, dtype=point.dtype)
        directions, passes = lax.scan(measure, identity, length=1 if is_double else 2)
        slope, matrix, units, vectors = (x[0] for x in passes)
        rotated = directions @ matrix @ directions.T if is_double else passes[1][1]
        return Hessian(slope, matrix, units, vectors, rotated)

    @property
    def least_eigenvalue(self) -> Array:
        """The least eigenvalue of H, after scaling to a diagonal of ±1."""
        return self.rotated.diagonal().min()

    @full_precision()
    def whitening(self) -> Whitening:
        """Return the directions that H identifies, and those in which it is flat.

        A direction is flat if its curvature is within the noise in H, which shows in its rounding
        and in any negative eigenvalue.
        """
        noise = jnp.minimum(-2 * self.least_eigenvalue, _MOST_NOISE)
        values, floors, axes, duals = self._conjugate_directions(noise)
        is_identified = (values > floors)[None]
        root = jnp.sqrt(jnp.where(is_identified, values[None], 1))
        scaled = axes / self.units[:, None]
        return Whitening(
            is_identified * axes / root,
            is_identified * duals * root,
            ~is_identified * scaled / jnp.linalg.norm(scaled, axis=0, keepdims=True),
        )

    @full_precision()
    def positive_root(self) -> tuple[Array, Array]:
        """Return a matrix L and its inverse, such that L Lᵀ is H made positive definite.

        A negative curvature is replaced by its size, and a flat direction gets that of rounding.
        """
        values, floors, axes, duals = self._conjugate_directions(0.0)
        root = jnp.sqrt(abs(values) + floors)[None]
        return duals * root, (axes / root).T

    def _conjugate_directions(self, noise: Array | float) -> tuple[Array, Array, Array, Array]:
        """Return directions that make H diagonal, with the curvature along each.

        `noise` is an eigenvalue of the scaled H that cannot be told from 0. The results are the
        curvatures; the curvatures that such noise, or rounding, would give; the directions as the
        columns of a matrix; and the transpose of that matrix's inverse.
        """
        diagonal = self.rotated.diagonal()
        least = jnp.maximum(_ROUNDING * jnp.maximum(diagonal.max(), 1), noise)
        stretch = lax.rsqrt(abs(diagonal) + least)[:, None]
        values, turn = jnp.linalg.eigh(stretch * self.rotated * stretch.T)
        axes = self.units[:, None] * self.vectors @ (stretch * turn)
        duals = self.vectors / self.units[:, None] @ (turn / stretch)
        return values, least * ((stretch * turn) ** 2).sum(axis=0), axes, duals


def _products(
    gradient: Callable[[Array], Array], point: Array, directions: Array
) -> tuple[Array, Array]:
    """Return the gradient at `point`, and the Hessian's product with each row of `directions`.

    Up to 64 rows share one pass, so that work common to them is done once.
    """
    passes = directions[even_batches(point.size, _COLUMNS)]
    slope, rows = lax.map(partial(forward_jacobian, gradient, point), passes)
    return slope[0], rows.reshape(-1, point.size)[: point.size]
