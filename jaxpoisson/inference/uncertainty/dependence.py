"""The allowance in the coefficients' intervals for a dependence that was estimated from the counts.

The fitted mean absorbs part of the field, so the dependence comes out too weak and the standard
errors too small. The errors are also uncertain themselves, which Satterthwaite's degrees of freedom
express. Both corrections need the derivatives of the coefficients' covariance in the field's
parameters θ.

Divide each count by its fitted standard deviation. Let X hold the derivatives of these counts'
means in the coefficients, and let Σ(θ) be their covariance. Generalised least squares has the
covariance C = (Xᵀ Σ⁻¹ X)⁻¹ = A Aᵀ. Differentiating both inverses gives

    ∂C/∂θₘ = A Mₘ Aᵀ,    Mₘ = Aᵀ Xᵀ Σ⁻¹ (∂Σ/∂θₘ) Σ⁻¹ X A.

So Mₘ is the relative change of the covariance, which we take to hold whichever estimator gave
that. At θ̂ + δ the covariance is about A exp(Σₘ δₘ Mₘ) Aᵀ. The expansion is only of first order,
which is why its size is limited.

Satterthwaite's approximation takes an estimated variance v as a multiple of a χ² variable with ν
degrees of freedom, whose logarithm has a variance of about 2 / ν. The delta method gives that
variance, from ∂ log v / ∂θₘ = aᵀ Mₘ a / aᵀ a, where a = Aᵀ c for the combination cᵀ β.
"""

from dataclasses import dataclass

import numpy as np

_MOST_INFLATION = 3.0  # the largest factor on a variance, as the correction is only of first order
_LEAST_DEGREES = 2.0  # the fewest degrees of freedom that are returned


@dataclass
class EstimatedDependence:
    """The bias correction of the coefficients' standard errors, and their degrees of freedom."""

    varied: list[int]  # the positions among the estimates of those θₘ that have an error
    field_covariance: np.ndarray  # the covariance of their estimates
    information: np.ndarray  # that of the coefficients, whose inverse is their covariance
    axes: np.ndarray  # a matrix A such that this covariance is A Aᵀ
    slopes: np.ndarray  # the matrices Mₘ such that its derivative in θₘ is A Mₘ Aᵀ
    shift: np.ndarray  # the change δ of those parameters that undoes their bias

    def bias(self, position: int) -> float:
        """Return the bias, from fitting the mean, of the field's parameter at this `position`.

        `position` is its position among the estimates. The result is 0 for one on a bound.
        """
        return -float(self.shift @ np.equal(self.varied, position))

    def correction(self, size: int) -> np.ndarray:
        """Return a matrix T such that T Cov Tᵀ is the estimates' covariance, corrected for bias.

        Let δ be the change of the field's parameters that undoes their bias, and K = Σₘ δₘ Mₘ the
        relative change that δ makes in the coefficients' covariance. The coefficients' block of T
        is A exp(K / 2) A⁻¹, with the eigenvalues of K limited so that no variance of the whitened
        coefficients falls or more than triples. The rest of T, whose shape is (size, size), is the
        identity.
        """
        values, vectors = np.linalg.eigh(np.tensordot(self.shift, self.slopes, 1))
        stretch = np.expm1(np.clip(values, 0, np.log(_MOST_INFLATION)) / 2)
        modes, change = self.axes @ vectors, np.eye(size)
        change[: len(modes), : len(modes)] += (modes * stretch) @ modes.T @ self.information
        return change

    def degrees_of_freedom(self, rows: np.ndarray) -> np.ndarray:
        """Return Satterthwaite's degrees of freedom for linear combinations of the coefficients.

        `rows` has shape (combinations, coefficients). For a combination with variance v, the result
        is 2 / (gᵀ Cov(θ̂) g), where g = ∂ log v / ∂θ for the field's parameters θ. It is at least
        2.
        """
        whitened = rows @ self.axes
        whitened /= np.maximum(np.linalg.norm(whitened, axis=1, keepdims=True), 1e-300)
        slopes = np.einsum("ra,mab,rb->rm", whitened, self.slopes, whitened, optimize=True)
        variance = (slopes @ self.field_covariance * slopes).sum(axis=1)  # of each log v
        return np.maximum(2 / np.maximum(variance, 1e-12), _LEAST_DEGREES)
