"""The solver of the generalised estimating equation (Liang and Zeger 1986), and its errors.

The equation for the coefficients β of the log rate is Dᵀ V⁻¹ (y − μ) = S β. Here y are the counts,
μ their means, D = ∂μ/∂β, and V the counts' covariance under the field. S is the prior precision of
any penalised coefficients, and is 0 if there are none. The other parameters θ stay as the pairwise
fit left them. With group effects, the left side is averaged over draws of their errors, as
`group_effects.py` explains.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxpoisson.fields.parts import moments_with_slope
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.inference.objective.problem import Model
from jaxpoisson.inference.optimize.damping import Damping
from jaxpoisson.inference.penalties.penalty import Penalty
from jaxpoisson.inference.penalties.priors import Prior
from jaxpoisson.survey.fitting.gee.decorrelation import (
    Decorrelation,
    SparseDecorrelation,
    decorrelation,
    is_exact,
)
from jaxpoisson.survey.fitting.gee.group_effects import GroupEffects
from jaxpoisson.survey.fitting.gee.linearisation import Linearisation
from jaxpoisson.survey.fitting.gee.working_model import WorkingModel

_MOST_ROUNDS = 30  # updates of the counts' correlations, before the solver gives up
_PLAIN_ROUNDS = 3  # after this many of those rounds, each moves only halfway to its solution
_MOST_STEPS = 200  # steps of Fisher's scoring in one solution
_MOST_REML_STEPS = 50  # updates of the penalised terms' standard deviations in one round
_SOLVED = 1e-6  # scoring stops at a step of this length, in standard errors, if not sooner
_SETTLED = 0.02  # the rounds and REML stop at a change of this length, in standard errors
# An equation that the next round or REML will change again is solved only roughly. Scoring stops
# when its step has fallen to a share of the first step, within two limits in standard errors.
_ROUGH_SCORING = (0.01, _SOLVED, 0.01)
_SCORING_FOR_REML = (0.1, 1e-3, 1.0)
_ROUGH_REML = 0.05  # the share of its first step at which REML stops, if another round follows
_STEP = 1e-6  # the step of a finite difference in a parameter, as a share of its `Domain.unit`
_POWER_STEP = 0.01  # the step of a finite difference in a log rate


class EquationSolution(NamedTuple):
    """The state of the solver of the estimating equation, during its steps or at their end."""

    estimates: np.ndarray  # the rate's coefficients, and then all other free parameters
    root: Decorrelation  # a square root of the inverse of the counts' correlation matrix
    # Draws of the error that predicted group effects leave in the log rates, with shape
    # (draws, sites). Without group effects it is one row of zeros.
    errors: np.ndarray
    prior: Prior | None = None  # the parameters of the penalised terms' distribution
    added_variance: np.ndarray | float = 0.0  # the second result of `GroupEffects.draw_errors`
    is_settled: bool = True  # false if REML's updates were halted short of a solution

    @staticmethod
    def start(estimates: np.ndarray, n: int) -> "EquationSolution":
        """Return a state at `estimates` with `n` independent counts whose rates have no error."""
        return EquationSolution(estimates, SparseDecorrelation.identity(n), np.zeros((1, n)))


_Solved = tuple[EquationSolution, WorkingModel]  # a solution, and the working model there


@dataclass(frozen=True)
class Equation:
    """The estimating equation Dᵀ V⁻¹ (y − μ) = S β for one column of counts.

    If `sites` is None the counts are taken as independent, so V is diagonal. If `penalty` is None,
    S is 0.
    """

    model: Model
    sites: Sites | None
    counts: np.ndarray
    penalty: Penalty | None = None
    groups: GroupEffects | None = None  # the levels of the formula's group terms, if it has any

    def solve(self, estimates: np.ndarray, prior: Prior | None = None) -> EquationSolution:
        """Solve for the rate's coefficients, with the other parameters held at `estimates`.

        The coefficients start from `estimates` too, and the standard deviations of any penalised
        terms from `prior`. V's correlations are costly and depend little on the rates, so they are
        held during each round of steps, and updated between rounds until the solution stops moving.
        A `ValueError` is raised if it never does.
        """
        at = EquationSolution.start(estimates, len(self.counts))._replace(prior=prior)
        if self.sites is None:
            return self.solve_once(at)
        penalised = 0 if self.penalty is None else len(self.penalty.positions)
        for done in range(_MOST_ROUNDS):
            start, (at, working) = at.estimates, self._round(at, rough=True)
            if working.length(at.estimates - start) < _SETTLED * np.sqrt(1 + penalised):
                return at
            if done >= _PLAIN_ROUNDS:  # the solutions may be swinging about the answer
                at = at._replace(estimates=(start + at.estimates) / 2)
        raise _failure("its solution kept moving with the covariance")

    def solve_once(self, at: EquationSolution) -> EquationSolution:
        """Compute the counts' correlations at the state `at`, and solve with those held fixed.

        With a penalty, the standard deviations of the penalised terms are estimated too.
        """
        return self._round(at, rough=False)[0]

    def with_correlations(self, at: EquationSolution) -> EquationSolution:
        """Return the state `at` with the counts' correlation matrix factorised at its estimates.

        Group effects are first shrunk by `GroupEffects.for_correlations`. If the counts are taken
        as independent, `at` is returned unchanged.
        """
        if self.sites is None:
            return at
        groups = self.groups
        estimates = groups.for_correlations(at.estimates) if groups else at.estimates
        field, rate = self.model.at_sites(estimates, len(self.counts))
        return at._replace(root=decorrelation(field, rate, self.sites))

    def working_model(self, at: EquationSolution) -> WorkingModel:
        """Return the information Dᵀ V⁻¹ D, the score Dᵀ V⁻¹ (y − μ) and their parts, at `at`.

        With several draws of the log rates' errors, the score is the mean of the draws' scores. The
        information then uses the root mean square of each count's weight, which is the derivative
        of its mean in its log rate, divided by its sd.
        """
        mean, inverse_sd, by_log_rate = self._moments(at.estimates, at.errors)
        basis = self.model.predictors[0].by_site(len(self.counts))[0]
        slopes = by_log_rate * inverse_sd
        weights = np.sqrt((slopes**2).mean(axis=0))
        design, residuals = (basis * weights).T, ((self.counts - mean) * inverse_sd).T
        if len(at.errors) == 1:  # one pass through the matrix then gives the score too
            products = at.root.cross_products(np.hstack([design, residuals]))
            information, score = products[:-1, :-1], products[:-1, -1]
        else:
            information = at.root.cross_products(design)
            score = basis @ (slopes.T * at.root.solve(residuals)).mean(axis=1)
        slope = by_log_rate.mean(axis=0)
        scale = weights / np.where(slope > 0, slope, np.inf)
        mean, residuals = mean.mean(axis=0), residuals.mean(axis=1)
        return WorkingModel(mean, scale, weights, design, residuals, information, score)

    def linearisation(self, at: EquationSolution) -> Linearisation:
        """Return the derivatives of the solution `at` in the counts and in the other parameters.

        The derivatives of the mean counts in those parameters are forward differences. The result
        also has the model's covariance of the coefficients if V is dense, and REML's results if
        there is a penalty.
        """
        working, estimates = self.working_model(at), at.estimates
        k, prior = len(working.score), self.prior_root(at)
        axes = working.covariance_root(prior)
        design, whitened_prior = working.design @ axes, prior @ axes
        whitened = at.root.whiten(np.column_stack([design, working.residuals]))
        whitened_design, residuals = whitened[:, :-1], whitened[:, -1]
        weights = axes @ at.root.solve(design).T * working.inverse_sd
        jacobian = np.zeros((k, len(estimates) - k))
        for m, domain in enumerate(self.model.domains[k:], k):
            step = _STEP * domain.unit(estimates[m]) * np.eye(len(estimates))[m]
            moved = self._moments(estimates + step, at.errors)[0].mean(axis=0)
            jacobian[:, m - k] = weights @ (moved - working.mean) / step[m]
        found = Linearisation(weights, self.counts - working.mean, jacobian, None, k - len(prior))
        if not axes.any(axis=0).all():
            unsolved = np.eye(k) - axes @ axes.T @ (working.information + prior.T @ prior)
            found = replace(found, unsolved=unsolved[:, : found.n_unpenalised])
        if self.sites is not None and is_exact(self.sites):
            raised = _raised_covariance(whitened_design, whitened_prior, axes, residuals)
            found = replace(found, covariance=raised)
        if self.penalty is None or at.prior is None:
            return found
        # Wahba's (1983) covariance is (Dᵀ V⁻¹ D + S)⁻¹, of which the counts' noise is only a part.
        noise, from_penalty = (axes @ (x.T @ x) @ axes.T for x in (whitened_design, whitened_prior))
        if found.covariance is not None:
            found, from_penalty = replace(found, covariance=noise), found.covariance - noise
        score = working.score_at_zero(estimates)
        shrinkage = self.penalty.shrinkage(working.information, score, at.prior)
        return replace(found, shrinkage=shrinkage, penalty_covariance=from_penalty)

    def _round(self, at: EquationSolution, rough: bool) -> _Solved:
        """Compute the counts' correlations at the state `at`, and solve with those held fixed.

        In a `rough` round the steps stop at a small share of the first one, which is enough if
        another round will follow.
        """
        at = self.with_correlations(at)
        if self.penalty is None:
            limits = _ROUGH_SCORING if rough else (0, _SOLVED, _SOLVED)
            return self._fisher_scoring(at, self.working_model(at), limits)
        return self._scoring_with_reml(at, self.penalty, _ROUGH_REML if rough else 0)

    def _scoring_with_reml(
        self, at: EquationSolution, penalty: Penalty, share_left: float
    ) -> _Solved:
        """Solve a penalised equation, and estimate its terms' standard deviations by REML.

        Each step maximises the restricted likelihood of the working linear model, draws the errors
        of any group effects again, and solves for the coefficients. The steps end when the
        coefficients stop moving, or move by less than `share_left` of the first step. The result
        says whether they had found a solution by then. The counts' correlations are held
        throughout.
        """
        working, tolerance, damping = self.working_model(at), _SETTLED, Damping()
        for done in range(_MOST_REML_STEPS):
            start = at.estimates
            score = working.score_at_zero(start)
            prior = penalty.restricted_maximum(
                working.information, score, at.prior, at.added_variance
            )
            share = damping.share
            prior = prior if at.prior is None else at.prior.towards(prior, share)
            at = at._replace(prior=prior)
            if self.groups is not None:
                errors, added = self.groups.draw_errors(
                    working, start, prior, self._sd_power(start)
                )
                at = at._replace(
                    errors=at.errors + share * (errors - at.errors),
                    added_variance=at.added_variance + share * (added - at.added_variance),
                )
                working = self.working_model(at)
            at, working = self._fisher_scoring(at, working, _SCORING_FOR_REML)
            move = (at.estimates - start)[: len(score)]
            if (moved := damping.record(move, working.information)) < tolerance:
                return at._replace(is_settled=damping.is_at_limit(tolerance)), working
            if not done:
                tolerance = max(_SETTLED, share_left * moved)
        return at._replace(is_settled=False), working

    def _fisher_scoring(
        self, at: EquationSolution, working: WorkingModel, limits: tuple[float, float, float]
    ) -> _Solved:
        """Solve for the coefficients by Fisher's scoring, with the rest of the state `at` held.

        The direction of a step is (Dᵀ V⁻¹ D + S)⁻¹ (Dᵀ V⁻¹ (y − μ) − S β). Its length is Barzilai
        and Borwein's (1988), because skewed counts can put the equation's derivative far above or
        below its expectation. The steps stop at a share of the first one's size. `limits` holds
        that share, and then the least and the most that the tolerance may be, in standard errors.
        `working` is the working model at `at`.
        """
        basis, prior = self.model.predictors[0].by_site(len(self.counts))[0], self.prior_root(at)
        prior_precision = prior.T @ prior
        move = last = np.zeros(len(basis))
        for done in range(_MOST_STEPS):
            precision = working.information + prior_precision
            axes = working.covariance_root(prior)
            whitened = (working.score - prior_precision @ at.estimates[: len(basis)]) @ axes
            if not done:
                tolerance = np.clip(limits[0] * np.linalg.norm(whitened), *limits[1:])
            if np.linalg.norm(whitened) < tolerance:
                return at, working
            step = axes @ whitened
            change = precision @ (last - step)
            slope = change @ move
            length = np.clip(slope / (change @ (last - step)), 0.05, 20) if slope > 0 else 1.0
            # No step may change a log rate by more than 1.
            move, last = length * step / max(1, length * np.abs(step @ basis).max()), step
            at = at._replace(
                estimates=at.estimates + np.pad(move, (0, len(at.estimates) - len(move)))
            )
            working = self.working_model(at)
        raise _failure(f"it was not solved in {_MOST_STEPS} steps")

    def prior_root(self, at: EquationSolution) -> np.ndarray:
        """Return a matrix R with Rᵀ R = S, the prior precision at the standard deviations in `at`.

        R has shape (penalised coefficients, all the rate's coefficients). It has no rows if there
        is no penalty, or if the standard deviations have not been estimated yet.
        """
        k = len(self.model.predictors[0].basis)
        if self.penalty is None or at.prior is None:
            return np.zeros((0, k))
        return self.penalty.root(at.prior, k)

    def _sd_power(self, estimates: np.ndarray) -> np.ndarray:
        """Return κ = d log(sd) / d log(rate) for each count, limited to the range from 0 to 1.

        Here sd is the count's standard deviation, so κ is 1/2 for a Poisson count. The derivative
        is a central difference.
        """
        inverse_sd = self._moments(estimates, np.array([[-_POWER_STEP], [_POWER_STEP]]))[1]
        below, above = np.log(np.maximum(inverse_sd, np.finfo(float).tiny))
        return np.clip((below - above) / (2 * _POWER_STEP), 0, 1)

    def _moments(self, estimates: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the counts' means, 1 over their sds, and the means' derivatives in the log rate.

        Each row of `errors` is added to the log rates in turn, so the results have its shape,
        (draws, sites). The reciprocal is given as 0 for a count that cannot vary.
        """
        field, rate = self.model.at_sites(estimates, len(self.counts))
        mean, variance, slope = moments_with_slope(field, rate * np.exp(errors))
        if not np.isfinite(variance).all():
            raise _failure("the rates ran off to infinity")
        return mean, np.where(variance > 0, variance, np.inf) ** -0.5, slope


def _raised_covariance(
    design: np.ndarray, prior: np.ndarray, axes: np.ndarray, residuals: np.ndarray
) -> np.ndarray:
    """Return the coefficients' covariance, raised wherever the residuals vary more than expected.

    The model's covariance A Aᵀ = (Dᵀ V⁻¹ D + S)⁻¹ is too small if the counts have heavier tails
    than the model allows. The sandwich estimate is A M Aᵀ, with M = Σᵢ eᵢ² xᵢ xᵢᵀ + Aᵀ S A. The
    result is that sandwich, with every eigenvalue of M that is below 1 replaced by 1. See
    docs/gee.md.

    Args:
        design: The rows xᵢ of V^(−1/2) D A, with shape (sites, coefficients).
        prior: R A, where Rᵀ R = S. It has a row for each penalised coefficient.
        axes: A, with shape (coefficients, coefficients).
        residuals: The decorrelated residuals e = V^(−1/2) (y − μ), with shape (sites,).
    """
    scores = design * residuals[:, None]
    ratios, directions = np.linalg.eigh(scores.T @ scores + prior.T @ prior)
    return (axes @ directions * np.maximum(ratios, 1)) @ (axes @ directions).T


def _failure(cause: str) -> ValueError:
    """Return the error to raise when the estimating equation cannot be solved for this `cause`."""
    return ValueError(
        f"the estimating equation failed: {cause}. The model probably misses these counts badly. "
        "Look at the summary of method='pairwise', and try a wider family or other covariates."
    )
