"""Coefficients from the generalised estimating equation (Liang and Zeger 1986).

It is Dᵀ V⁻¹ (y − μ) = 0, with μ the mean counts, D their derivatives in the coefficients of the log
rate, and V the field's covariance. The other parameters stay as the pairwise fit left them.
With a penalty S on some coefficients, its right side is S β.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxpoisson.fields.parts import margin_moments
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.inference.decorrelation import decorrelation, is_exact
from jaxpoisson.inference.penalty import Penalty, Shrinkage
from jaxpoisson.inference.problem import Model
from jaxpoisson.inference.uncertainty.information import determined_axes

_PLAIN_ROUNDS, _MOST_ROUNDS, _MOST_STEPS = 3, 30, 200
_SOLVED, _SETTLED = 1e-6, 0.02  # a step, and the change in a round, in standard errors
_SOLVED_PENALISED = 1e-3  # a step: REML changes the equation by more
_STEP = 1e-6  # of a difference, in a parameter's units


@dataclass(frozen=True)
class Linearisation:
    """To first order, the coefficients' error: weights @ (y − μ) − drift @ the others' errors."""

    weights: np.ndarray
    residuals: np.ndarray  # y − μ
    drift: np.ndarray
    covariance: np.ndarray | None  # of the first term, if the whole of V is at hand
    shrinkage: Shrinkage | None = None
    bias: Any = 0.0  # the further covariance, from what a penalty takes from the coefficients

    def covariance_of(self, joint: np.ndarray) -> np.ndarray:
        """That of all estimates, from that of the pairwise ones followed by the first term."""
        k, p = len(self.weights), len(joint) - len(self.weights)
        if self.covariance is not None:  # the rest keeps its regression on that term
            slopes = joint[:, p:] @ np.linalg.pinv(joint[p:, p:], hermitian=True)
            joint = joint + slopes @ (self.covariance - joint[p:, p:]) @ slopes.T
        others = self.drift.shape[1]
        rows = np.eye(k + others, p + k, p - others - k)
        rows[:k] = np.hstack([np.zeros((k, p - others)), -self.drift, np.eye(k)])
        covariance = rows @ joint @ rows.T
        covariance[:k, :k] += self.bias
        return covariance


class _Working(NamedTuple):
    """The linear model that stands for the equation near some estimates."""

    mean: np.ndarray
    over_sd: np.ndarray
    design: np.ndarray  # D, decorrelated
    residuals: np.ndarray  # likewise

    @staticmethod
    def at(model: Model, counts: np.ndarray, estimates: np.ndarray, root: Any) -> "_Working":
        mean, over_sd = _moments(model, estimates, len(counts))
        slopes = (model.predictors[0].by_site(len(counts))[0] * mean * over_sd).T
        return _Working(mean, over_sd, root @ slopes, root @ ((counts - mean) * over_sd))

    def response(self, estimates: np.ndarray) -> np.ndarray:
        return self.design @ estimates[: self.design.shape[1]] + self.residuals


def solve_equation(
    model: Model, sites: Sites | None, counts: np.ndarray, pairwise: np.ndarray,
    penalty: Penalty | None = None,
) -> tuple[np.ndarray, Linearisation]:  # fmt: skip
    """The estimates with the new coefficients, and how those depend on the data.

    V's correlations are costly and depend little on the rates, so a round of steps holds them.
    Without `sites` the counts are taken as independent.
    """
    n, k, estimates = len(counts), len(model.predictors[0].basis), pairwise.copy()
    root, prior, sd = sparse.eye_array(n), np.zeros((0, k)), None
    for done in range(_MOST_ROUNDS):
        start = estimates
        if sites is not None:
            root = decorrelation(*model.at_sites(estimates, n), sites)
        if penalty is None:
            estimates = _solve(model, counts, start, root, prior)
        else:
            estimates, sd = _solve_with_reml(model, counts, start, root, penalty, sd)
            prior = penalty.root(sd, k)
        working = _Working.at(model, counts, estimates, root)
        moved = np.linalg.norm(working.design @ (estimates - start)[:k])
        if sites is None or moved < _SETTLED * np.sqrt(1 + len(prior)):
            break
        if done >= _PLAIN_ROUNDS:  # the solutions may be swinging about the answer
            estimates = (start + estimates) / 2
    else:
        raise _failure("its solution kept moving with the covariance")

    axes = determined_axes(working.design.T @ working.design + prior.T @ prior)
    white, shrunk = working.design @ axes, prior @ axes
    weights = axes @ (root.T @ white).T * working.over_sd
    drift = np.zeros((k, len(estimates) - k))
    for m, domain in enumerate(model.domains[k:], k):
        step = _STEP * domain.unit(estimates[m]) * np.eye(len(estimates))[m]
        drift[:, m - k] = (
            weights @ (_moments(model, estimates + step, n)[0] - working.mean) / step[m]
        )
    found = Linearisation(weights, counts - working.mean, drift, None)
    if sites is not None and is_exact(sites):
        found = replace(found, covariance=_covariance(white, shrunk, axes, working.residuals))
    if penalty is None or sd is None:
        return estimates, found
    # Wahba's (1983) covariance is (Dᵀ V⁻¹ D + S)⁻¹, of which the counts' noise is only a part.
    noise, bias = (axes @ x.T @ x @ axes.T for x in (white, shrunk))
    if found.covariance is not None:
        found, bias = replace(found, covariance=noise), found.covariance - noise
    shrinkage = penalty.shrinkage(working.design, working.response(estimates), sd)
    return estimates, replace(found, shrinkage=shrinkage, bias=bias)


def _covariance(
    white: np.ndarray, shrunk: np.ndarray, axes: np.ndarray, residuals: np.ndarray
) -> np.ndarray:
    """(Dᵀ V⁻¹ D + S)⁻¹, raised in any direction in which the decorrelated residuals show more.

    The model's own value is too small where the counts have heavier tails than it allows.
    """
    shares = white * residuals[:, None]
    excess, turn = np.linalg.eigh(shares.T @ shares + shrunk.T @ shrunk)
    return (axes @ turn * np.maximum(excess, 1)) @ (axes @ turn).T


def _solve_with_reml(
    model: Model, counts: np.ndarray, estimates: np.ndarray, root: Any, penalty: Penalty,
    sd: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """The standard deviations and the coefficients in turn, until they agree."""
    for done in range(_MOST_ROUNDS):
        working, start = _Working.at(model, counts, estimates, root), estimates
        found, k = (
            penalty.restricted_maximum(working.design, working.response(start), sd),
            working.design.shape[1],
        )
        # Ever shorter steps settle even between two maxima.
        sd = found if sd is None else sd * (found / sd) ** min(1, 0.7 ** (done - 2 * _PLAIN_ROUNDS))
        estimates = _solve(model, counts, start, root, penalty.root(sd, k))
        if np.linalg.norm(working.design @ (estimates - start)[:k]) < _SETTLED:
            return estimates, sd
    raise _failure("the variances of its smooths and groups did not settle")


def _solve(
    model: Model, counts: np.ndarray, estimates: np.ndarray, root: Any, prior: np.ndarray
) -> np.ndarray:
    """Fisher's scoring, with Barzilai and Borwein's (1988) step lengths. `prior` is a root of S.

    Skewed counts put the equation's slope far from its expectation, on either side.
    """
    basis = model.predictors[0].by_site(len(counts))[0]
    tolerance = _SOLVED_PENALISED if len(prior) else _SOLVED
    move = last = np.zeros(len(basis))
    for _ in range(_MOST_STEPS):
        working = _Working.at(model, counts, estimates, root)
        white = np.vstack([working.design, prior])
        residuals = np.append(working.residuals, -prior @ estimates[: len(basis)])
        axes = determined_axes(white.T @ white)
        step = axes @ (residuals @ white @ axes)
        if np.linalg.norm(white @ step) < tolerance:
            return estimates
        change = white @ (last - step)
        slope = change @ white @ move
        length = np.clip(slope / (change @ change), 0.05, 20) if slope > 0 else 1.0
        move, last = length * step / max(1, length * np.abs(step @ basis).max()), step
        estimates = estimates + np.pad(move, (0, len(estimates) - len(move)))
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
