"""Bases for a smooth of two covariates, in which the roughness penalty is a ridge penalty.

A saved fit builds its basis again from the survey, perhaps on another machine. So no basis may
depend on the arbitrary signs and rotations of the eigenvectors from which it is made.
"""

from abc import ABC, abstractmethod
from math import ceil

import numpy as np
from scipy.linalg import null_space
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from jaxpoisson.survey.data.formula.splines import cardinal_basis, curvature_rows, quantile_knots

_MOST_KNOTS = 1000  # a thin plate spline with more distinct points takes a sample of this many
_TIED = 1.001  # eigenvalues within this ratio count as equal
_ROWS_AT_ONCE = 4096  # the rows whose distances to all the knots are held in memory together


class Surface(ABC):
    """A surface is a basis of functions of two covariates, with a plane and a penalised part.

    A subclass gives the functions that have no roughness, and the others. The least-squares fit of
    the others on the first is then subtracted, so that over the survey every penalised column sums
    to 0. Last, they are scaled so that with all standard deviations at 1 the surface has a mean
    variance of 1 in the survey.

    Args:
        x: The covariates in the survey, the table being fitted, with shape (rows, 2).
        weights: The weight of each penalised coefficient's square in each penalty, with shape
            (coefficients, penalties).
    """

    def __init__(self, x: np.ndarray, weights: np.ndarray) -> None:
        self.weights, flat, rough = weights, self._flat(x), self._rough(x)
        self._centre = flat.mean(axis=0)
        flat = np.column_stack([np.ones(len(x)), flat - self._centre])
        self._trend = np.linalg.lstsq(flat, rough)[0]
        self._scale = np.sqrt(
            ((rough - flat @ self._trend) ** 2 @ (1 / weights.sum(axis=1))).mean()
        )

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the columns with no penalty, and the penalised ones, at the points `x`."""
        flat = self._flat(x) - self._centre
        return flat, (self._rough(x) - self._trend[0] - flat @ self._trend[1:]) / self._scale

    @abstractmethod
    def _flat(self, x: np.ndarray) -> np.ndarray:
        """Return the functions with no roughness at the points `x`, other than the constant."""

    @abstractmethod
    def _rough(self, x: np.ndarray) -> np.ndarray:
        """Return the penalised functions at the points `x`."""


class ThinPlate(Surface):
    """A thin plate regression spline (Wood 2003), which is equally smooth in all directions.

    The spline is a plane plus Σⱼ δⱼ η(‖x − xⱼ‖), with η(r) = r² log r and a knot xⱼ at each
    distinct point. Its roughness is δᵀ E δ, where E holds η between the knots, and δ must be
    orthogonal to every plane. δ is also confined to the k eigenvectors of E whose eigenvalues are
    largest in size.

    Args:
        x: The covariates in the survey, with shape (rows, 2).
        k: The number of functions, of which three span the planes. It is raised if that is needed
            to keep all of some equal eigenvalues, as a square grid has.
    """

    def __init__(self, x: np.ndarray, k: int) -> None:
        self._middle, self._radius = x.mean(axis=0), np.sqrt(x.var(axis=0).sum())
        random = np.random.RandomState(0)  # this generator's stream never changes
        knots = self._flat(np.unique(x, axis=0))
        self._knots = knots = knots[np.sort(random.permutation(len(knots))[:_MOST_KNOTS])]
        roughness = _radial(knots, knots)
        values, vectors = np.linalg.eigh(roughness)
        order = np.argsort(-np.abs(values))
        sizes = np.append(np.abs(values[order]), -1)
        k += int(np.argmax(sizes[k - 1 : -1] > _TIED * sizes[k:]))
        vectors = vectors[:, order[:k]]
        space = vectors @ null_space(np.column_stack([np.ones(len(knots)), knots]).T @ vectors)

        # Projections of fixed vectors give a basis that depends only on the space itself.
        turn, triangle = np.linalg.qr(space.T @ random.standard_normal(space.shape))
        space = space @ (turn * np.sign(triangle.diagonal()))
        self._to_knots = np.linalg.solve(np.linalg.cholesky(space.T @ roughness @ space), space.T).T
        super().__init__(x, np.ones((space.shape[1], 1)))

    def _flat(self, x: np.ndarray) -> np.ndarray:
        return (x - self._middle) / self._radius

    def _rough(self, x: np.ndarray) -> np.ndarray:
        parts = np.array_split(self._flat(x), ceil(len(x) / _ROWS_AT_ONCE))
        return np.vstack([_radial(part, self._knots) @ self._to_knots for part in parts])


class TensorProduct(Surface):
    """A tensor product of two cubic splines (Wood 2006), with its own smoothness in each direction.

    Each spline's coefficients are its values at its knots, and it has a roughness matrix S. The
    two penalties are S₁ ⊗ I and I ⊗ S₂. In the products of the eigenvectors of S₁ and S₂, both are
    diagonal. The functions with no roughness are the constant, both covariates and their product.

    Args:
        x: The covariates in the survey, with shape (rows, 2).
        k: The number of knots for each covariate, which lie at quantiles of its distinct values.
    """

    def __init__(self, x: np.ndarray, k: tuple[int, ...]) -> None:
        self._low, self._span = x.min(axis=0), np.ptp(x, axis=0)
        each = zip(self._unit(x).T, k, strict=True)
        self._knots = [quantile_knots(values, number) for values, number in each]
        self._axes, (first, second) = zip(*map(_roughness_axes, self._knots), strict=True)
        weights = np.column_stack([np.repeat(first, len(second)), np.tile(second, len(first))])
        self._is_rough = weights.any(axis=1)
        super().__init__(x, weights[self._is_rough])

    def _unit(self, x: np.ndarray) -> np.ndarray:
        """Rescale the covariates so that each has the range 0 to 1 in the survey."""
        return (x - self._low) / self._span

    def _flat(self, x: np.ndarray) -> np.ndarray:
        centred = self._unit(x) - 0.5
        return np.column_stack([centred, centred.prod(axis=1)])

    def _rough(self, x: np.ndarray) -> np.ndarray:
        each = zip(self._unit(x).T, self._knots, self._axes, strict=True)
        first, second = (cardinal_basis(values, knots) @ axes for values, knots, axes in each)
        return (first[:, :, None] * second[:, None]).reshape(len(x), -1)[:, self._is_rough]


def _radial(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Return r² log r, for the distance r from each of the `points` to each of the `knots`."""
    squares = cdist(points, knots, "sqeuclidean")
    return xlogy(squares, squares) / 2


def _roughness_axes(knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvectors and eigenvalues of a natural cubic spline's roughness matrix.

    The first two eigenvectors are the constant and the line, whose eigenvalues are 0. The others'
    eigenvalues are divided by the least of them.
    """
    line = knots - knots.mean()
    flat = np.column_stack([np.full(len(knots), len(knots) ** -0.5), line / np.linalg.norm(line)])
    _, roots, vectors = np.linalg.svd(curvature_rows(knots), full_matrices=False)
    roots, vectors = roots[: len(knots) - 2], vectors[: len(knots) - 2].T
    vectors = vectors * np.sign(np.cos(np.arange(len(knots)) ** 2 + 1) @ vectors)
    return np.hstack([flat, vectors]), np.append([0, 0], (roots / roots[-1]) ** 2)
