"""Coefficients with a normal distribution, whose standard deviations REML chooses.

The estimating equation is a linear mixed model in its working response (Breslow and Clayton 1993).
Here that model is whitened: `design` has independent rows, and `response` has unit variances.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxpoisson.inference.uncertainty.information import determined_axes

LEAST_SD, _MOST_SD = 1e-5, 1e3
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

    def root(self, sd: np.ndarray, size: int) -> np.ndarray:
        """A matrix whose product with `size` estimates has the penalty as its squared length."""
        scaled = self.to_effects / sd[self.block, None]
        return np.pad(scaled, ((0, 0), (size - len(scaled), 0)))

    def restricted_maximum(
        self, design: np.ndarray, response: np.ndarray, start: np.ndarray | None
    ) -> np.ndarray:
        """The standard deviations that maximise the restricted likelihood."""
        from scipy.optimize import minimize

        information, score = self._without_plain(design, response)

        def objective(log_sd: np.ndarray) -> tuple[float, np.ndarray]:
            sd = np.exp(log_sd)[self.block]
            precision = np.eye(len(sd)) + information * np.outer(sd, sd)
            inverse = np.linalg.inv(precision)
            effects = inverse @ (sd * score)
            value = (np.linalg.slogdet(precision)[1] - effects @ (sd * score)) / 2
            return value, np.bincount(self.block, 1 - inverse.diagonal() - effects**2)

        held = np.maximum(self.fixed, LEAST_SD)
        ends = np.log([np.where(np.isnan(held), end, held) for end in (LEAST_SD, _MOST_SD)])
        first = np.log(
            np.full(len(held), 0.3) if start is None else np.maximum(start, _LEAST_START)
        )
        options = {"ftol": 1e-13, "gtol": 1e-6}
        found = minimize(objective, first.clip(*ends), jac=True, bounds=ends.T, options=options)
        return np.exp(found.x)

    def shrinkage(self, design: np.ndarray, response: np.ndarray, sd: np.ndarray) -> Shrinkage:
        """The figures that go with these standard deviations."""
        information, score = self._without_plain(design, response)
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
        self, design: np.ndarray, response: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The information and score of the penalised coefficients, once the others are fitted."""
        plain, rest = np.split(design, [design.shape[1] - len(self.block)], axis=1)
        basis = plain @ determined_axes(plain.T @ plain)
        rest = np.linalg.solve(self.to_effects.T, (rest - basis @ (basis.T @ rest)).T)
        return rest @ rest.T, rest @ response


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
