"""Coefficients with a normal distribution, whose standard deviations REML chooses.

The estimating equation is a linear mixed model in its working response (Breslow and Clayton 1993).
With the working response z, its covariance W⁻¹ and the design X, the methods here take the
`information` Xᵀ W X and the `score` Xᵀ W z.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxpoisson.inference.gee.group_effects import GroupEffects
from jaxpoisson.inference.gee.working_model import inverse_factor
from jaxpoisson.inference.uncertainty.information import determined_axes

LEAST_SD, MOST_SD = 1e-5, 1e3
_ROUNDING = 1e-13  # relative to the largest entry of an information matrix
_LEAST_START = 0.03  # below this the restricted likelihood is too flat for a search to leave


class Shrinkage(NamedTuple):
    """What REML found. Each array has a value for each block."""

    sd: np.ndarray
    edf: np.ndarray  # the effective degrees of freedom of its penalised columns
    variance_error: np.ndarray  # the standard error of sd², or 0 if that is fixed
    chi_square: np.ndarray  # of the test of its penalised columns, taken without their penalty
    rank: np.ndarray  # the degrees of freedom of that


@dataclass(frozen=True)
class Penalty:
    """The last coefficients of the rate, in blocks that each have one standard deviation."""

    to_effects: np.ndarray  # from the last estimates to the penalised coefficients
    block: np.ndarray  # the number of each one's block
    fixed: np.ndarray  # each block's standard deviation, or NaN if it is estimated
    groups: GroupEffects | None  # the levels of the blocks that are group terms, if there are any

    def root(self, sd: np.ndarray, size: int) -> np.ndarray:
        """A matrix whose product with `size` estimates has the penalty as its squared length."""
        scaled = self.to_effects / sd[self.block, None]
        return np.pad(scaled, ((0, 0), (size - len(scaled), 0)))

    def restricted_maximum(
        self,
        information: np.ndarray,
        score: np.ndarray,
        start: np.ndarray | None,
        added: np.ndarray | float,
    ) -> np.ndarray:
        """The standard deviations that maximise the restricted likelihood.

        At that maximum, each variance is the mean of its coefficients' second moments given the
        counts. For each block, `added` is what the linear model misses of the sum of those, over
        the variance at `start`. It enters through a bounded term that has that slope there.
        """
        from scipy.optimize import minimize

        information, score = self._without_plain(information, score)

        def objective(log_sd: np.ndarray) -> tuple[float, np.ndarray]:
            sd = np.exp(log_sd)[self.block]
            root = inverse_factor(np.eye(len(sd)) + information * np.outer(sd, sd))
            whitened = root @ (sd * score)
            value = -np.log(root.diagonal()).sum() - whitened @ whitened / 2
            second_moments = (root**2).sum(axis=0) + (whitened @ root) ** 2
            tilt = np.tanh(log_sd - first)
            slopes = np.bincount(self.block, 1 - second_moments) - added * (1 - tilt**2)
            return value - np.sum(added * tilt), slopes

        held = np.clip(self.fixed, LEAST_SD, MOST_SD)
        ends = np.log([np.where(np.isnan(held), end, held) for end in (LEAST_SD, MOST_SD)])
        first = np.log(
            np.full(len(held), 0.3) if start is None else np.maximum(start, _LEAST_START)
        )
        options = {"ftol": 1e-13, "gtol": 1e-6}
        found = minimize(objective, first.clip(*ends), jac=True, bounds=ends.T, options=options)
        return np.exp(found.x)

    def shrinkage(self, information: np.ndarray, score: np.ndarray, sd: np.ndarray) -> Shrinkage:
        """The figures that go with these standard deviations."""
        information, score = self._without_plain(information, score)
        members, spread = self.block == np.arange(len(sd))[:, None], sd[self.block]
        scaled = information * np.outer(spread, spread)
        kept = np.linalg.solve(np.eye(len(spread)) + scaled, scaled)  # the share of each effect
        curvature = members @ (kept * kept.T) @ members.T / 2  # of the log variances
        size, errors = np.sqrt(curvature.diagonal()), np.zeros(len(sd))
        if (free := np.isnan(self.fixed) & (size > 0)).any():
            inverse = np.linalg.pinv((curvature / np.outer(size, size))[np.ix_(free, free)])
            errors[free] = np.sqrt(inverse.diagonal()) * sd[free] ** 2 / size[free]
        tests = [_test(information, score, spread, inside) for inside in members]
        return Shrinkage(sd, members @ kept.diagonal(), errors, *np.transpose(tests))

    def _without_plain(
        self, information: np.ndarray, score: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The information and score of the penalised coefficients, once the others are fitted."""
        k = len(score) - len(self.block)
        axes = determined_axes(information[:k, :k])
        cross = information[k:, :k] @ axes
        rest = self._from_effects.T @ (information[k:, k:] - cross @ cross.T) @ self._from_effects
        # Rounding must not make a direction that the plain coefficients also span negative.
        rest += _ROUNDING * np.abs(rest).max() * np.eye(len(rest))
        return rest, (score[k:] - cross @ (score[:k] @ axes)) @ self._from_effects

    @cached_property
    def _from_effects(self) -> np.ndarray:
        return np.linalg.inv(self.to_effects)


def _test(
    information: np.ndarray, score: np.ndarray, sd: np.ndarray, inside: np.ndarray
) -> tuple[float, int]:
    """Of one block without its penalty, while the others keep theirs."""
    cross = information[np.ix_(inside, ~inside)]
    others = information[np.ix_(~inside, ~inside)] + np.diag(sd[~inside] ** -2)
    slopes = np.linalg.solve(others, cross.T).T
    values, vectors = np.linalg.eigh(information[np.ix_(inside, inside)] - slopes @ cross.T)
    firm = values > max(1e-9 * values[-1], 1e-6)
    projected = (score[inside] - slopes @ score[~inside]) @ vectors[:, firm]
    return float((projected**2 / values[firm]).sum()), int(firm.sum())
