"""The working linear model, which approximates the estimating equation near some estimates.

Here y are the counts, μ their means, D the derivatives of μ in the coefficients β of the log rate,
V the counts' covariance, and S the prior precision of any penalised coefficients.
"""

from typing import NamedTuple

import numpy as np

from jaxpoisson.inference.uncertainty.information import identified_axes, inverse_factor

_ROUNDING = 1e-13  # this share of an information matrix's diagonal is added, to offset rounding


class WorkingModel(NamedTuple):
    """The weighted linear regression that one step of Fisher's scoring solves.

    With group effects, each part is an average over the draws of the log rates' errors.
    """

    mean: np.ndarray  # μ, with shape (sites,)
    inverse_sd: np.ndarray  # 1 over each count's standard deviation
    weights: np.ndarray  # ∂μ/∂ log rate, which is usually μ, divided by that standard deviation
    design: np.ndarray  # D with each row divided likewise, with shape (sites, coefficients)
    residuals: np.ndarray  # y − μ divided likewise: the Pearson residuals
    information: np.ndarray  # Dᵀ V⁻¹ D, with shape (coefficients, coefficients)
    score: np.ndarray  # Dᵀ V⁻¹ (y − μ), with shape (coefficients,)

    def score_at_zero(self, estimates: np.ndarray) -> np.ndarray:
        """Return the linear model's score at β = 0, which is Dᵀ V⁻¹ (y − μ + D β̂).

        β̂ is the first part of `estimates`, at which the model was formed. The result is Xᵀ W z,
        for the design X, the working weights W and the working response z.
        """
        return self.score + self.information @ estimates[: len(self.score)]

    def length(self, change: np.ndarray) -> float:
        """Return √(δᵀ Dᵀ V⁻¹ D δ), the size in standard errors of a change δ of the coefficients.

        δ is the first part of `change`. The entries of any other parameters are ignored.
        """
        change = change[: len(self.score)]
        return float(np.sqrt(abs(change @ self.information @ change)))

    def covariance_root(self, prior: np.ndarray) -> np.ndarray:
        """Return a square matrix A with A Aᵀ = (Dᵀ V⁻¹ D + S)⁻¹, where S = priorᵀ prior.

        `prior` has shape (penalised coefficients, coefficients), and the penalised ones come last.
        Directions that the counts do not identify get columns of zeros in A. Those are sought only
        among the coefficients with no penalty, however weak the penalty of the others is.
        """
        information, k = self.information, len(self.score) - len(prior)
        plain = identified_axes(information[:k, :k])
        if not len(prior):
            return plain
        cross = plain.T @ information[:k, k:]
        rest = information[k:, k:] - cross.T @ cross + prior[:, k:].T @ prior[:, k:]
        rest = inverse_factor(rest + _ROUNDING * np.diag(information.diagonal()[k:])).T
        return np.block([[plain, -plain @ cross @ rest], [np.zeros((len(prior), k)), rest]])
