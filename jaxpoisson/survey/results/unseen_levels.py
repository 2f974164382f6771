"""Rows whose group is none of the survey's, so that its effect is a draw from the population.

Rows that name the same new level share one draw. If a table leaves a group's column out, each of
its samples has a draw of its own, so that a sum over many of them is that of the population.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from jaxpoisson.inference.gee.penalty import MOST_SD
from jaxpoisson.memory import require_memory
from jaxpoisson.survey.data.formula.penalised import ANY_LEVEL
from jaxpoisson.survey.data.schema import ModelArrays
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.results.effects import group_sds


class _Term(NamedTuple):
    """One group term, for the rows of a table."""

    name: str  # of its standard deviation
    sd: float
    variance_error: float  # the standard error of sd²
    draw: np.ndarray  # the number of each row's draw, or −1 if its level is in the survey
    is_population: bool  # whether the table has no column for it


class UnseenLevels:
    """The unknown effects in the rows of a table.

    Attributes:
        variance: The variance that they add to each row's log rate.
        of_new_levels: The part of it that is from levels which the table names.
        error_of_population: For the other part, the variance of the error in the log of each
            row's mean, which the estimated standard deviations raise by the factor exp(sd² / 2).
    """

    def __init__(self, state: FitState, new: ModelArrays) -> None:
        self._terms, found = list[_Term](), group_sds(state)
        for block in state.setup.parameters.blocks:
            if block.group is None:
                continue
            codes, (sd, error, _) = new.levels[block.label], found.loc[block.sd_name]
            is_population = bool((codes == ANY_LEVEL).all())
            unseen = ~np.isin(codes, state.setup.arrays.levels[block.label])
            if unseen.any() and sd > 0:
                draw = np.arange(len(codes))
                if not is_population:
                    draw[unseen] = np.unique(codes[unseen], return_inverse=True)[1]
                    draw[~unseen] = -1
                self._terms.append(
                    _Term(block.sd_name, min(sd, MOST_SD), error, draw, is_population)
                )
        self.variance, self.of_new_levels = np.zeros((2, len(new.sites)))
        self.error_of_population = 0.0
        for term in self._terms:
            self.variance += term.sd**2 * (term.draw >= 0)
            if term.is_population:
                self.error_of_population += term.variance_error**2 / 4
            else:
                self.of_new_levels += term.sd**2 * (term.draw >= 0)

    def __bool__(self) -> bool:
        return bool(self._terms)

    def describe(self, row: int) -> str:
        """Name the standard deviations that bear on a row, for a message."""
        return " and ".join(f"{x.name} = {x.sd:.3g}" for x in self._terms if x.draw[row] >= 0)

    def factors(self, seed: int, size: int) -> np.ndarray | None:
        """Draw what multiplies the rates, with shape (size, rows), or None if nothing does."""
        if not self:
            return None
        require_memory(32 * size * len(self.variance), f"{size:,} draws", "Ask for fewer.")
        rng = np.random.default_rng([0, 1, seed % 2**64])
        logs = np.zeros((size, len(self.variance)))
        for term in self._terms:
            effects = term.sd * rng.standard_normal((size, term.draw.max() + 1))
            logs += effects[:, term.draw] * (term.draw >= 0)
        return np.exp(logs)

    def variance_of_sums(
        self, slopes: np.ndarray, totals: np.ndarray, plots: np.ndarray
    ) -> np.ndarray:
        """The variance that the effects add to each of several totals.

        Two samples with means a and b have the covariance a b (exp(v) − 1), where v is the variance
        of the effects that they share. That expands into one product for each set of terms.

        Args:
            slopes: The derivative of each row's mean total in its log rate.
            totals: The number of the total that each row belongs to.
            plots: The number of samples that each row stands for.
        """
        variance = np.zeros(totals.max() + 1)
        for size in range(1, len(self._terms) + 1):
            for terms in combinations(self._terms, size):
                keys = np.array([totals, *(term.draw for term in terms)])
                rows = np.flatnonzero((keys >= 0).all(axis=0))
                shares = slopes[rows]
                if any(term.is_population for term in terms):
                    shares = shares / np.sqrt(np.maximum(plots[rows], 1))
                cells, cell = np.unique(keys[:, rows], axis=1, return_inverse=True)
                excess = np.prod([np.expm1(term.sd**2) for term in terms])
                np.add.at(variance, cells[0], excess * np.bincount(cell, shares) ** 2)
        return variance
