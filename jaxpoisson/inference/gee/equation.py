"""Coefficients from the generalised estimating equation (Liang and Zeger 1986).

It is Dᵀ V⁻¹ (y − μ) = 0, with μ the mean counts, D their derivatives in the coefficients of the log
rate, and V the field's covariance. The other parameters stay as the pairwise fit left them.
With a penalty S on some coefficients, its right side is S β. With group effects, its left side is
averaged over their errors, as `group_effects.py` explains.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxpoisson.fields.parts import margin_moments
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.inference.gee.decorrelation import (
    Decorrelation,
    SparseDecorrelation,
    decorrelation,
    is_exact,
)
from jaxpoisson.inference.gee.penalty import Penalty, Shrinkage
from jaxpoisson.inference.gee.working_model import WorkingModel
from jaxpoisson.inference.objective.problem import Model

_PLAIN_ROUNDS, _MOST_ROUNDS, _MOST_STEPS = 3, 30, 200
_FULL_REML_STEPS, _MOST_REML_STEPS = 6, 50
_SOLVED, _SETTLED = 1e-6, 0.02  # a step, and the change in a round, in standard errors
# REML will change a penalised equation, so a step need only fall to this share of the first one,
# within these limits.
_SHARE_LEFT, _SOLVED_PENALISED = 0.1, (1e-3, 1.0)
_STEP = 1e-6  # of a difference, in a parameter's units
_MOST_REGRESSORS = 20  # in a regression over the sandwich's simulations
_POWER_STEP = 0.01  # of a difference in a log rate


@dataclass(frozen=True)
class Linearisation:
    """To first order, the coefficients' error: weights @ (y − μ) − drift @ the others' errors."""

    weights: np.ndarray
    residuals: np.ndarray  # y − μ
    drift: np.ndarray
    covariance: np.ndarray | None  # of the first term, if the whole of V is at hand
    n_plain: int = 0  # the number of coefficients with no penalty, which come first
    shrinkage: Shrinkage | None = None
    bias: Any = 0.0  # the further covariance, from what a penalty takes from the coefficients

    def covariance_of(self, joint: np.ndarray) -> np.ndarray:
        """That of all estimates, from that of the pairwise ones followed by the first term."""
        k, p = len(self.weights), len(joint) - len(self.weights)
        if self.covariance is not None:
            # The pairwise estimates keep their regression on the first few coefficients. There may
            # be too few simulations for a regression on all of them.
            some = p + np.arange(min(self.n_plain, _MOST_REGRESSORS))
            simulated, slopes = joint[np.ix_(some, some)], np.zeros((p, k))
            slopes[:, some - p] = joint[:p, some] @ np.linalg.pinv(simulated, hermitian=True)
            own = joint[:p, :p] + slopes @ (self.covariance - joint[p:, p:]) @ slopes.T
            cross = slopes @ self.covariance
            joint = np.block([[own, cross], [cross.T, self.covariance]])
        others = self.drift.shape[1]
        rows = np.eye(k + others, p + k, p - others - k)
        rows[:k] = np.hstack([np.zeros((k, p - others)), -self.drift, np.eye(k)])
        covariance = rows @ joint @ rows.T
        covariance[:k, :k] += self.bias
        return covariance


class EquationSolution(NamedTuple):
    """Where the solver of the equation stands."""

    estimates: np.ndarray  # of all the free parameters
    root: Decorrelation  # of the standardised counts
    errors: np.ndarray  # draws of the error that group effects leave in the log rates, a row each
    sd: np.ndarray | None = None  # of each penalised term
    added_variance: np.ndarray | float = 0.0  # see `GroupEffects.draw_errors`

    @staticmethod
    def start(estimates: np.ndarray, n: int) -> "EquationSolution":
        """A start at which the `n` counts are independent and their rates are known."""
        return EquationSolution(estimates, SparseDecorrelation.identity(n), np.zeros((1, n)))


@dataclass(frozen=True)
class Equation:
    """The equation for one column of counts. Without `sites` they are taken as independent."""

    model: Model
    sites: Sites | None
    counts: np.ndarray
    penalty: Penalty | None = None

    def solve(self, estimates: np.ndarray) -> EquationSolution:
        """Find the rate's coefficients, with the other parameters held at `estimates`.

        V's correlations are costly and depend little on the rates, so a round of steps holds them.
        """
        at = EquationSolution.start(estimates, len(self.counts))
        penalised = 0 if self.penalty is None else len(self.penalty.block)
        for done in range(_MOST_ROUNDS):
            start, at = at.estimates, self.solve_once(at)
            moved = self.working_model(at).length(at.estimates - start)
            if self.sites is None or moved < _SETTLED * np.sqrt(1 + penalised):
                return at
            if done >= _PLAIN_ROUNDS:  # the solutions may be swinging about the answer
                at = at._replace(estimates=(start + at.estimates) / 2)
        raise _failure("its solution kept moving with the covariance")

    def solve_once(self, at: EquationSolution) -> EquationSolution:
        """Work out the counts' correlations at the start, and solve with those held."""
        at = self.with_correlations(at)
        return self._score(at) if self.penalty is None else self._score_with_reml(at, self.penalty)

    def with_correlations(self, at: EquationSolution) -> EquationSolution:
        """The same estimates, with the counts' correlations worked out for them."""
        if self.sites is None:
            return at
        groups = self.penalty and self.penalty.groups
        estimates = groups.for_correlations(at.estimates) if groups else at.estimates
        field, rate = self.model.at_sites(estimates, len(self.counts))
        return at._replace(root=decorrelation(field, rate, self.sites))

    def working_model(self, at: EquationSolution) -> WorkingModel:
        """Linearise the equation."""
        mean, over_sd = self._moments(at.estimates, at.errors)
        basis, slopes = self.model.predictors[0].by_site(len(self.counts))[0], mean * over_sd
        weights = np.sqrt((slopes**2).mean(axis=0))
        design, residuals = (basis * weights).T, ((self.counts - mean) * over_sd).T
        if len(at.errors) == 1:  # one pass through the matrix then gives the score too
            products = at.root.cross_products(np.hstack([design, residuals]))
            information, score = products[:-1, :-1], products[:-1, -1]
        else:
            information = at.root.cross_products(design)
            score = basis @ (slopes.T * at.root.solve(residuals)).mean(axis=1)
        return WorkingModel(
            mean.mean(axis=0), weights, design, residuals.mean(axis=1), information, score
        )

    def linearisation(self, at: EquationSolution) -> Linearisation:
        """How a solution depends on the counts and on the other parameters."""
        working, estimates = self.working_model(at), at.estimates
        k, prior = len(working.score), self.prior_root(at)
        axes = working.covariance_root(prior)
        design, shrunk = working.design @ axes, prior @ axes
        whitened = at.root.whiten(np.column_stack([design, working.residuals]))
        white, residuals = whitened[:, :-1], whitened[:, -1]
        over_sd = working.weights / np.where(working.mean > 0, working.mean, np.inf)
        weights = axes @ at.root.solve(design).T * over_sd
        drift = np.zeros((k, len(estimates) - k))
        for m, domain in enumerate(self.model.domains[k:], k):
            step = _STEP * domain.unit(estimates[m]) * np.eye(len(estimates))[m]
            moved = self._moments(estimates + step, at.errors)[0].mean(axis=0)
            drift[:, m - k] = weights @ (moved - working.mean) / step[m]
        found = Linearisation(weights, self.counts - working.mean, drift, None, k - len(prior))
        if self.sites is not None and is_exact(self.sites):
            found = replace(found, covariance=_covariance(white, shrunk, axes, residuals))
        if self.penalty is None or at.sd is None:
            return found
        # Wahba's (1983) covariance is (Dᵀ V⁻¹ D + S)⁻¹, of which the counts' noise is only a part.
        noise, bias = (axes @ (x.T @ x) @ axes.T for x in (white, shrunk))
        if found.covariance is not None:
            found, bias = replace(found, covariance=noise), found.covariance - noise
        score = working.score_at_zero(estimates)
        shrinkage = self.penalty.shrinkage(working.information, score, at.sd)
        return replace(found, shrinkage=shrinkage, bias=bias)

    def _score_with_reml(self, at: EquationSolution, penalty: Penalty) -> EquationSolution:
        """Find the standard deviations and the coefficients in turn, until they agree."""
        for done in range(_MOST_REML_STEPS):
            working, start = self.working_model(at), at.estimates
            score = working.score_at_zero(start)
            sd = penalty.restricted_maximum(working.information, score, at.sd, at.added_variance)
            # Ever shorter steps settle even between two maxima.
            share = min(1, 0.7 ** (done - _FULL_REML_STEPS))
            sd = sd if at.sd is None else at.sd * (sd / at.sd) ** share
            at = at._replace(sd=sd)
            if penalty.groups is not None:
                errors, added = penalty.groups.draw_errors(working, start, sd, self._power(start))
                at = at._replace(
                    errors=at.errors + share * (errors - at.errors),
                    added_variance=at.added_variance + share * (added - at.added_variance),
                )
            at = self._score(at)
            if working.length(at.estimates - start) < _SETTLED:
                return at
        raise _failure("the variances of its smooths and groups did not settle")

    def _score(self, at: EquationSolution) -> EquationSolution:
        """Fisher's scoring, with Barzilai and Borwein's (1988) step lengths.

        Skewed counts put the equation's slope far from its expectation, on either side.
        """
        basis, prior = self.model.predictors[0].by_site(len(self.counts))[0], self.prior_root(at)
        tolerance, prior_precision = _SOLVED, prior.T @ prior
        move = last = np.zeros(len(basis))
        for done in range(_MOST_STEPS):
            working = self.working_model(at)
            precision = working.information + prior_precision
            axes = working.covariance_root(prior)
            whitened = (working.score - prior_precision @ at.estimates[: len(basis)]) @ axes
            if len(prior) and not done:
                tolerance = np.clip(_SHARE_LEFT * np.linalg.norm(whitened), *_SOLVED_PENALISED)
            if np.linalg.norm(whitened) < tolerance:
                return at
            step = axes @ whitened
            change = precision @ (last - step)
            slope = change @ move
            length = np.clip(slope / (change @ (last - step)), 0.05, 20) if slope > 0 else 1.0
            move, last = length * step / max(1, length * np.abs(step @ basis).max()), step
            at = at._replace(
                estimates=at.estimates + np.pad(move, (0, len(at.estimates) - len(move)))
            )
        raise _failure(f"it was not solved in {_MOST_STEPS} steps")

    def prior_root(self, at: EquationSolution) -> np.ndarray:
        """A matrix R with Rᵀ R = S, which has a row for each penalised coefficient."""
        k = len(self.model.predictors[0].basis)
        if self.penalty is None or at.sd is None:
            return np.zeros((0, k))
        return self.penalty.root(at.sd, k)

    def _power(self, estimates: np.ndarray) -> np.ndarray:
        """The power of its rate as which each count's standard deviation grows."""
        over_sd = self._moments(estimates, np.array([[-_POWER_STEP], [_POWER_STEP]]))[1]
        below, above = np.log(np.maximum(over_sd, np.finfo(float).tiny))
        return np.clip((below - above) / (2 * _POWER_STEP), 0, 1)

    def _moments(self, estimates: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean counts and the inverses of their standard deviations, a row for each draw."""
        field, rate = self.model.at_sites(estimates, len(self.counts))
        mean, variance = margin_moments(field, rate * np.exp(errors))
        if not np.isfinite(variance).all():
            raise _failure("the rates ran off to infinity")
        return mean, np.where(variance > 0, variance, np.inf) ** -0.5


def _covariance(
    white: np.ndarray, shrunk: np.ndarray, axes: np.ndarray, residuals: np.ndarray
) -> np.ndarray:
    """(Dᵀ V⁻¹ D + S)⁻¹, raised in any direction in which the decorrelated residuals show more.

    The model's own value is too small where the counts have heavier tails than it allows.
    """
    shares = white * residuals[:, None]
    excess, turn = np.linalg.eigh(shares.T @ shares + shrunk.T @ shrunk)
    return (axes @ turn * np.maximum(excess, 1)) @ (axes @ turn).T


def _failure(cause: str) -> ValueError:
    return ValueError(
        f"the estimating equation failed: {cause}. The model probably misses these counts badly. "
        "Look at the summary of method='pairwise', and try a wider family or other covariates."
    )
