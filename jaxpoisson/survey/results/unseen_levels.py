"""The random effects of group levels that the fit has not seen.

Such an effect is a draw from the group term's normal distribution. Rows that name the same new
level share one draw. If a table leaves a group's column out, each of its samples has a draw of its
own, so that a sum over many of them averages over the population of levels.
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
    """A `_Term` describes one `(1 | group)` term's effects at levels that the fit has not seen."""

    name: str  # the name of its standard deviation, such as "sd_vessel"
    sd: float  # the estimate of that standard deviation
    variance_error: float  # the standard error of sd²
    draw: np.ndarray  # the index of each row's random effect, or −1 if its level is in the survey
    is_population: bool  # whether the table has no column for it


class UnseenLevels:
    """The random effects, in the rows `new`, of group levels that the fit `state` has not seen.

    They are independent N(0, sd²) on the log rate, with each term's estimated sd. Rows that name
    the same new level share one. If the table lacks a group's column, each row has its own. An
    instance is false if there are no such effects. A term whose standard deviation is 0 has none.

    Attributes:
        variance: The variance that the effects add to each row's log rate.
        of_new_levels: The part of `variance` that comes from new levels which the table names.
        error_of_population: One number, Σ se(sd²)² / 4 over the terms whose column the table leaves
            out. Each such term multiplies the mean by exp(sd² / 2), so this is the variance that
            estimating their sd adds to the log of each row's mean.
    """

    def __init__(self, state: FitState, new: ModelArrays) -> None:
        self._terms, sds = list[_Term](), group_sds(state)
        for block in state.setup.parameters.blocks:
            if block.group is None:
                continue
            codes, (sd, error, _) = new.levels[block.label], sds.loc[block.sd_name]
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
        """Return text such as "sd_vessel = 2.1", for the terms whose level in `row` is unseen."""
        return " and ".join(f"{x.name} = {x.sd:.3g}" for x in self._terms if x.draw[row] >= 0)

    def factors(self, seed: int, size: int) -> np.ndarray | None:
        """Draw the effects of unseen levels `size` times, and return their factors on the rates.

        Each effect is an independent N(0, sd²) draw with its term's estimated sd, shared by the
        rows of its level. A row's factor is exp of the sum of its effects, or 1 if it has none. The
        result has shape (size, rows), or is None if no row has an unseen level.
        """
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
        """Return the variance that the effects of unseen levels add to each of several sums.

        The sums are of predicted counts. Two samples with means a and b have the covariance

            a b (exp(v) − 1),

        where v is the variance of the effects that they share. And exp(v) − 1 is the sum, over each
        non-empty set of the shared terms, of Π (exp(sd²) − 1). So each set of terms adds that
        product times the squared sum of the means, for each cell of samples that share all of its
        effects.

        Args:
            slopes: The derivative of each row's contribution to its sum with respect to its log
                rate. It is used as that row's mean.
            totals: The index of the sum that each row belongs to.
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
