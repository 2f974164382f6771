"""Coefficients from the generalised estimating equation (Liang and Zeger 1986).

It is Dᵀ V⁻¹ (y − μ) = 0, with μ the mean counts, D their derivatives in the coefficients of the log
rate, and V the field's covariance. The other parameters stay as the pairwise fit left them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpoisson.fields.parts import margin_moments
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.inference.decorrelation import decorrelation, is_exact
from jaxpoisson.inference.problem import Model
from jaxpoisson.inference.uncertainty.information import determined_axes

_PLAIN_ROUNDS, _MOST_ROUNDS, _MOST_STEPS = 3, 30, 200
_SOLVED, _SETTLED = 1e-6, 0.02  # a step, and the change in a round, in standard errors
_STEP = 1e-6  # of a difference, in a parameter's units


@dataclass(frozen=True)
class Linearisation:
    """To first order, the coefficients' error: weights @ (y − μ) − drift @ the others' errors."""

    weights: np.ndarray
    residuals: np.ndarray  # y − μ
    drift: np.ndarray
    covariance: np.ndarray | None  # of the first term, if the whole of V is at hand

    def covariance_of(self, joint: np.ndarray) -> np.ndarray:
        """That of all estimates, from that of the pairwise ones followed by the first term."""
        k, p = len(self.weights), len(joint) - len(self.weights)
        if self.covariance is not None:  # the rest keeps its regression on that term
            slopes = joint[:, p:] @ np.linalg.pinv(joint[p:, p:], hermitian=True)
            joint = joint + slopes @ (self.covariance - joint[p:, p:]) @ slopes.T
        rows = np.eye(p, p + k)
        rows[:k] = np.hstack([np.zeros((k, k)), -self.drift, np.eye(k)])
        return rows @ joint @ rows.T


def solve_equation(
    model: Model, sites: Sites, counts: np.ndarray, pairwise: np.ndarray
) -> tuple[np.ndarray, Linearisation]:
    """The estimates with the new coefficients, and how those depend on the data.

    V's correlations are costly and depend little on the rates, so a round of steps holds them.
    """
    n, estimates = len(counts), pairwise.copy()
    basis = model.predictors[0].by_site(n)[0]

    for done in range(_MOST_ROUNDS):
        root, start = decorrelation(*model.at_sites(estimates, n), sites), estimates
        estimates = _solve(model, counts, start, root)
        mean, over_sd = _moments(model, estimates, n)
        white = root @ (basis * mean * over_sd).T
        if np.linalg.norm(white @ (estimates - start)[: len(basis)]) < _SETTLED:
            break
        if done >= _PLAIN_ROUNDS:  # the solutions may be swinging about the answer
            estimates = (start + estimates) / 2
    else:
        raise _failure("its solution kept moving with the covariance")

    axes = determined_axes(white.T @ white)
    weights = axes @ (root.T @ (white @ axes)).T * over_sd
    drift = np.zeros((len(basis), len(estimates) - len(basis)))
    for k, domain in enumerate(model.domains[len(basis) :], len(basis)):
        step = _STEP * domain.unit(estimates[k]) * np.eye(len(estimates))[k]
        drift[:, k - len(basis)] = (
            weights @ (_moments(model, estimates + step, n)[0] - mean) / step[k]
        )
    residuals = counts - mean
    covariance = None
    if is_exact(sites):
        covariance = _covariance(white, axes, root @ (residuals * over_sd))
    return estimates, Linearisation(weights, residuals, drift, covariance)


def _covariance(white: np.ndarray, axes: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """(Dᵀ V⁻¹ D)⁻¹, raised in any direction in which the decorrelated residuals show more.

    The model's own value is too small where the counts have heavier tails than it allows.
    """
    shares = white @ axes * residuals[:, None]
    excess, turn = np.linalg.eigh(shares.T @ shares)
    return (axes @ turn * np.maximum(excess, 1)) @ (axes @ turn).T


def _solve(model: Model, counts: np.ndarray, estimates: np.ndarray, root: Any) -> np.ndarray:
    """Fisher's scoring, with shorter steps once they stop shrinking."""
    basis, share, last = model.predictors[0].by_site(len(counts))[0], 1.0, np.inf
    for _ in range(_MOST_STEPS):
        mean, over_sd = _moments(model, estimates, len(counts))
        white = root @ (basis * mean * over_sd).T
        axes, residuals = determined_axes(white.T @ white), root @ ((counts - mean) * over_sd)
        step = axes @ (residuals @ white @ axes)
        if (size := float(np.linalg.norm(white @ step))) < _SOLVED:
            return estimates
        share, last = (share / 2 if size > 0.9 * last else min(1.25 * share, 1)), size
        step *= max(share, 0.05) / max(1, np.abs(step @ basis).max())
        estimates = estimates + np.pad(step, (0, len(estimates) - len(step)))
    raise _failure(f"it was not solved in {_MOST_STEPS} steps")


def _moments(model: Model, estimates: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean counts, and the inverses of their standard deviations."""
    mean, variance = margin_moments(*model.at_sites(estimates, n))
    if not np.isfinite(variance).all():
        raise _failure("the rates ran off to infinity")
    return mean, np.where(variance > 0, variance, np.inf) ** -0.5


def _failure(cause: str) -> ValueError:
    return ValueError(
        f"the estimating equation failed: {cause}. The model probably misses these counts badly. "
        "Look at the summary of method='pairwise', and try a wider family or other covariates."
    )
