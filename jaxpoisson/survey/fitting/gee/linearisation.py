"""The error of the coefficients that solve the estimating equation, to first order.

Here y are the counts, μ their means, D the derivatives of μ in the coefficients β of the log rate,
V the counts' covariance, and S the prior precision of any penalised coefficients.
"""

from dataclasses import dataclass, field

import numpy as np

from jaxpoisson.inference.penalties.penalty import Shrinkages

_LEAST_VARIANCE = 1e-12  # a direction with less than this share of the largest variance is known
_NEGLIGIBLE = 1e-4  # a variance of the log rate that is not worth a remark
_MOST_REGRESSORS = 20  # the most coefficients in a regression over the simulated surveys


@dataclass(frozen=True)
class Linearisation:
    """The first-order expansion of the error of the coefficients that solve the equation.

    It is β̂ − β ≈ L (y − μ) − G (θ̂ − θ), where L = (Dᵀ V⁻¹ D + S)⁻¹ Dᵀ V⁻¹ and G = L ∂μ/∂θ. Here θ
    are all the free parameters but the rate's coefficients. G is 0 unless some of them change the
    mean count, as the share of excess zeros does.

    Very skewed counts can leave the equation with no information on some combinations of the
    coefficients. Those keep their pairwise estimates β̃, so the error has a third term, U (β̃ − β).
    """

    weights: np.ndarray  # L, with shape (coefficients, sites)
    residuals: np.ndarray  # y − μ, with shape (sites,)
    jacobian: np.ndarray  # G, with shape (coefficients, other parameters)
    covariance: np.ndarray | None  # Ω, the covariance of L (y − μ), or None unless V is dense
    n_unpenalised: int = 0  # the number of coefficients with no penalty, which come first
    shrinkage: Shrinkages = field(default_factory=dict)  # the results of REML, for any penalty
    # What is added to the coefficients' covariance for the smoothing bias of a penalty.
    penalty_covariance: np.ndarray | float = 0.0
    # U, with shape (coefficients, coefficients with no penalty), or None if it is 0.
    unsolved: np.ndarray | None = None

    def keeps_pairwise_errors(self, joint: np.ndarray) -> bool:
        """Return whether the pairwise estimates add to the error, if `joint` is their covariance.

        They do not if the equation is solved in all the directions that the pairs identify.
        """
        if self.unsolved is None:
            return False
        plain = joint[: self.n_unpenalised, : self.n_unpenalised]
        return bool(np.trace(self.unsolved @ plain @ self.unsolved.T) > _NEGLIGIBLE)

    def joint_covariance(self, joint: np.ndarray) -> np.ndarray:
        """Return the joint covariance of the GEE coefficients β̂ and the other parameters θ̂.

        With u = L (y − μ), it is the covariance of (u − G θ̂ + U β̃, θ̂), plus `penalty_covariance`
        in the block of β̂. If the exact covariance Ω of u is known, it replaces the estimated one,
        Ω̂. The pairwise estimates keep their regression B on u, so their covariance gains B (Ω −
        Ω̂) Bᵀ, and their covariance with u becomes B Ω. docs/gee.md derives this.

        Args:
            joint: The estimated covariance of the p pairwise estimates, which end with θ̂, followed
                by the k entries of u. Its shape is (p + k, p + k).

        Returns:
            A square matrix with a row for each of the k coefficients, and then for each entry of θ.
        """
        k, p = len(self.weights), len(joint) - len(self.weights)
        if self.covariance is not None:
            # There may be too few simulations for a regression on all the coefficients.
            some = p + np.arange(min(self.n_unpenalised, _MOST_REGRESSORS))
            simulated, slopes = joint[np.ix_(some, some)], np.zeros((p, k))
            slopes[:, some - p] = joint[:p, some] @ np.linalg.pinv(simulated, hermitian=True)
            own = joint[:p, :p] + slopes @ (self.covariance - joint[p:, p:]) @ slopes.T
            cross = slopes @ self.covariance
            joint = np.block([[own, cross], [cross.T, self.covariance]])
        others = self.jacobian.shape[1]
        # The first k rows form u − G θ̂, and the rest pick θ̂ out of the pairwise estimates.
        rows = np.eye(k + others, p + k, p - others - k)
        rows[:k] = np.hstack([np.zeros((k, p - others)), -self.jacobian, np.eye(k)])
        if self.unsolved is not None:
            rows[:k, : self.n_unpenalised] = self.unsolved
        covariance = rows @ joint @ rows.T
        covariance[:k, :k] += self.penalty_covariance
        return covariance

    def at_least_the_model(self, joint: np.ndarray) -> np.ndarray:
        """Return `joint` with the covariance of u = L (y − μ) raised wherever it is below Ω.

        `joint` is as for `joint_covariance`, and its last block Ω̂ comes from a few windows of the
        survey. With Ω = A Aᵀ, each eigenvalue of A⁺ Ω̂ A⁺ᵀ that is below 1 is replaced by 1. If Ω
        is not known, `joint` is returned unchanged. See docs/gee.md.
        """
        if self.covariance is None:
            return joint
        own = np.s_[-len(self.weights) :, -len(self.weights) :]
        variances, axes = np.linalg.eigh(self.covariance)
        varies = variances > _LEAST_VARIANCE * variances.max()
        sds, axes = np.sqrt(variances[varies]), axes[:, varies]
        ratios, directions = np.linalg.eigh((axes / sds).T @ joint[own] @ (axes / sds))
        shortfall = axes * sds @ directions * np.sqrt(np.maximum(1 - ratios, 0))
        raised = joint.copy()
        raised[own] += shortfall @ shortfall.T
        return raised
