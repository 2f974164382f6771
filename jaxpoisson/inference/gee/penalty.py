"""Penalised coefficients, and the estimation of their variances by REML.

The coefficients of a smooth or of a group term are taken as normal with mean 0. The estimating
equation is then a linear mixed model in its working response z (Breslow and Clayton 1993), and
restricted maximum likelihood (REML) estimates its variances. With the design X and the covariance
W⁻¹ of z, the functions here take the `information` Xᵀ W X and the `score` Xᵀ W z.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxpoisson.inference.gee.group_effects import GroupEffects
from jaxpoisson.inference.gee.working_model import inverse_factor
from jaxpoisson.inference.uncertainty.information import identified_axes

LEAST_SD = 1e-5  # the lower bound on a penalised term's standard deviation, which stands for 0
MOST_SD = 1e3  # the upper bound, which stands for no penalty
_ROUNDING = 1e-13  # this share of an information matrix's largest entry is added to its diagonal
_LEAST_START = 0.03  # the least sd at which a search starts, as the likelihood is too flat below it


class Shrinkage(NamedTuple):
    """The results of REML for a fit's smooths and groups. Each array has a value for each term."""

    sd: np.ndarray  # the standard deviation of the term's penalised coefficients
    edf: np.ndarray  # the effective degrees of freedom of those coefficients
    variance_error: np.ndarray  # the standard error of sd², or 0 if sd is fixed
    chi_square: np.ndarray  # the Wald statistic of those coefficients, fitted without their penalty
    rank: np.ndarray  # the degrees of freedom of that statistic


@dataclass(frozen=True)
class Penalty:
    """The normal prior of the penalised coefficients, which are the last ones of the log rate.

    They are independent with mean 0. Those of one term, or block, share a standard deviation.
    """

    # The square matrix that turns the last estimates, which belong to orthonormal columns, into the
    # penalised coefficients.
    to_effects: np.ndarray
    block: np.ndarray  # for each penalised coefficient, the number of its term
    fixed: np.ndarray  # each term's standard deviation, or NaN if it is estimated
    groups: GroupEffects | None  # the levels of the group terms, if there are any

    def root(self, sd: np.ndarray, size: int) -> np.ndarray:
        """Return R with Rᵀ R = S, the prior precision of the estimates of the rate's coefficients.

        `sd` has each term's standard deviation, and `size` is the number of all the rate's
        coefficients. R has shape (penalised coefficients, size), and its product with the estimates
        is each penalised coefficient divided by its standard deviation.
        """
        scaled = self.to_effects / sd[self.block, None]
        return np.pad(scaled, ((0, 0), (size - len(scaled), 0)))

    def restricted_maximum(
        self,
        information: np.ndarray,
        score: np.ndarray,
        start: np.ndarray | None,
        added: np.ndarray | float,
    ) -> np.ndarray:
        """Return each term's standard deviation at the maximum of the restricted likelihood.

        Let F and s be the information and the score of the penalised coefficients, once the others
        are profiled out, and let Λ be the diagonal matrix of their standard deviations. The
        function that is minimised is ½ log det(I + Λ F Λ) − ½ sᵀ Λ (I + Λ F Λ)⁻¹ Λ s. At its
        minimum, each variance is the mean of its coefficients' second moments given the counts.

        Args:
            information: Xᵀ W X, for all the rate's coefficients.
            score: Xᵀ W z, likewise.
            start: The standard deviations at which the search starts, or None for 0.3.
            added: For each term, what the linear model misses of the sum of those second moments,
                divided by the variance at `start`. The function has added · tanh(log(sd / start))
                subtracted, which is bounded and has that slope at `start`.
        """
        from scipy.optimize import minimize

        information, score = self._without_plain(information, score)

        def objective(log_sd: np.ndarray) -> tuple[float, np.ndarray]:
            sd = np.exp(log_sd)[self.block]
            root = inverse_factor(np.eye(len(sd)) + information * np.outer(sd, sd))
            whitened = root @ (sd * score)
            value = -np.log(root.diagonal()).sum() - whitened @ whitened / 2
            second_moments = (root**2).sum(axis=0) + (whitened @ root) ** 2
            bounded_change = np.tanh(log_sd - first)
            slopes = np.bincount(self.block, 1 - second_moments) - added * (1 - bounded_change**2)
            return value - np.sum(added * bounded_change), slopes

        held = np.clip(self.fixed, LEAST_SD, MOST_SD)
        ends = np.log([np.where(np.isnan(held), end, held) for end in (LEAST_SD, MOST_SD)])
        first = np.log(
            np.full(len(held), 0.3) if start is None else np.maximum(start, _LEAST_START)
        )
        options = {"ftol": 1e-13, "gtol": 1e-6}
        found = minimize(objective, first.clip(*ends), jac=True, bounds=ends.T, options=options)
        return np.exp(found.x)

    def shrinkage(self, information: np.ndarray, score: np.ndarray, sd: np.ndarray) -> Shrinkage:
        """Return the effective degrees of freedom, errors and Wald tests of the terms, at `sd`.

        Let F be the information of the penalised coefficients once the others are profiled out, Λ
        the diagonal matrix of their standard deviations, and K = (I + Λ F Λ)⁻¹ Λ F Λ. A term's
        effective degrees of freedom are the trace of its block of K. The errors come from REML's
        expected information on the log variances of terms a and b, which is ½ tr(K_ab K_ba).
        """
        information, score = self._without_plain(information, score)
        members, spread = self.block == np.arange(len(sd))[:, None], sd[self.block]
        scaled = information * np.outer(spread, spread)
        hat = np.linalg.solve(np.eye(len(spread)) + scaled, scaled)
        curvature = members @ (hat * hat.T) @ members.T / 2  # the information on the log variances
        size, errors = np.sqrt(curvature.diagonal()), np.zeros(len(sd))
        if (free := np.isnan(self.fixed) & (size > 0)).any():
            inverse = np.linalg.pinv((curvature / np.outer(size, size))[np.ix_(free, free)])
            errors[free] = np.sqrt(inverse.diagonal()) * sd[free] ** 2 / size[free]
        tests = [_wald_test(information, score, spread, inside) for inside in members]
        return Shrinkage(sd, members @ hat.diagonal(), errors, *np.transpose(tests))

    def _without_plain(
        self, information: np.ndarray, score: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the penalised coefficients' information and score, profiling out the rest.

        With 1 for the unpenalised coefficients and 2 for the penalised, they are F₂₂ − F₂₁ F₁₁⁻¹
        F₁₂ and s₂ − F₂₁ F₁₁⁻¹ s₁. Both are then changed from the estimates' coordinates to those in
        which the coefficients' prior is diagonal.
        """
        k = len(score) - len(self.block)
        axes = identified_axes(information[:k, :k])
        cross = information[k:, :k] @ axes
        rest = self._from_effects.T @ (information[k:, k:] - cross @ cross.T) @ self._from_effects
        # Rounding must not make a direction that the plain coefficients also span negative.
        rest += _ROUNDING * np.abs(rest).max() * np.eye(len(rest))
        return rest, (score[k:] - cross @ (score[:k] @ axes)) @ self._from_effects

    @cached_property
    def _from_effects(self) -> np.ndarray:
        """The matrix that turns the penalised coefficients into the rate's last estimates."""
        return np.linalg.inv(self.to_effects)


def _wald_test(
    information: np.ndarray, score: np.ndarray, sd: np.ndarray, inside: np.ndarray
) -> tuple[float, int]:
    """Return the Wald statistic and degrees of freedom of one term, treated as unpenalised.

    The hypothesis is that all its coefficients are 0. The other terms keep their penalties, and
    directions that the counts do not identify are left out of the test.

    Args:
        information: The information matrix of all the penalised coefficients.
        score: Their score where all of them are 0.
        sd: The prior standard deviation of each of those coefficients.
        inside: A mask that is true for the coefficients of the term to test.
    """
    cross = information[np.ix_(inside, ~inside)]
    others = information[np.ix_(~inside, ~inside)] + np.diag(sd[~inside] ** -2)
    slopes = np.linalg.solve(others, cross.T).T
    values, vectors = np.linalg.eigh(information[np.ix_(inside, inside)] - slopes @ cross.T)
    identified = values > max(1e-9 * values[-1], 1e-6)
    projected = (score[inside] - slopes @ score[~inside]) @ vectors[:, identified]
    return float((projected**2 / values[identified]).sum()), int(identified.sum())
