"""The linear model that stands for the estimating equation near some estimates.

Here μ are the mean counts, D their derivatives in the coefficients of the log rate, V the field's
covariance, and S the precision that a penalty gives to some of the coefficients.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtri

from jaxpoisson.inference.uncertainty.information import determined_axes

_ROUNDING = 1e-13  # of an information matrix, relative to its diagonal


class WorkingModel(NamedTuple):
    """The parts of that model. Each is averaged over any draws of the log rates' errors."""

    mean: np.ndarray  # μ
    weights: np.ndarray  # μ over the count's standard deviation
    design: np.ndarray  # D, with each row divided by the count's standard deviation
    residuals: np.ndarray  # y − μ, likewise
    information: np.ndarray  # Dᵀ V⁻¹ D
    score: np.ndarray  # Dᵀ V⁻¹ (y − μ)

    def score_at_zero(self, estimates: np.ndarray) -> np.ndarray:
        """The score that this linear model has where all the coefficients are 0."""
        return self.score + self.information @ estimates[: len(self.score)]

    def length(self, change: np.ndarray) -> float:
        """The size of a change of the rate's coefficients, in standard errors."""
        change = change[: len(self.score)]
        return float(np.sqrt(abs(change @ self.information @ change)))

    def covariance_root(self, prior: np.ndarray) -> np.ndarray:
        """A matrix A with A Aᵀ = (Dᵀ V⁻¹ D + S)⁻¹, where S = priorᵀ prior.

        `prior` has a row for each penalised coefficient, and those come last. Directions that the
        counts leave undetermined get columns of zeros. They can lie only among the coefficients
        with no penalty, however weak the penalty of the others is.
        """
        information, k = self.information, len(self.score) - len(prior)
        plain = determined_axes(information[:k, :k])
        if not len(prior):
            return plain
        cross = plain.T @ information[:k, k:]
        rest = information[k:, k:] - cross.T @ cross + prior[:, k:].T @ prior[:, k:]
        rest = inverse_factor(rest + _ROUNDING * np.diag(information.diagonal()[k:])).T
        return np.block([[plain, -plain @ cross @ rest], [np.zeros((len(prior), k)), rest]])


def inverse_factor(precision: np.ndarray) -> np.ndarray:
    """The inverse of the lower Cholesky factor of the coefficients' `precision`."""
    return dtrtri(np.linalg.cholesky(precision), lower=True)[0]
