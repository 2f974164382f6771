"""Rows whose group is none of the survey's. Its effect is a draw from the population."""

import numpy as np

from jaxpoisson.memory import require_memory
from jaxpoisson.survey.data.schema import ModelArrays
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.results.effects import group_sds


class UnseenLevels:
    """The unknown effects in the rows of a table.

    Attributes:
        variance: That which they add to each row's log rate.
    """

    def __init__(self, state: FitState, new: ModelArrays) -> None:
        self._terms, self.variance = [], np.zeros(len(new.sites))
        for block in state.setup.parameters.blocks:
            if block.group is not None:
                codes, sd = new.levels[block.label], group_sds(state).estimate[block.sd_name]
                rows = np.flatnonzero(~np.isin(codes, state.setup.arrays.levels[block.label]))
                if len(rows) and sd > 0:
                    self._terms.append((sd, rows, np.unique(codes[rows], return_inverse=True)[1]))
                    self.variance[rows] += sd**2

    def __bool__(self) -> bool:
        return bool(self._terms)

    def factors(self, seed: int, size: int) -> np.ndarray | None:
        """Draws of what multiplies each row's rate, one a row. Rows of one level share theirs."""
        if not self:
            return None
        require_memory(32 * size * len(self.variance), f"{size:,} draws", "Ask for fewer.")
        rng, logs = (
            np.random.default_rng([0, 1, seed % 2**64]),
            np.zeros((size, len(self.variance))),
        )
        for sd, rows, level in self._terms:
            logs[:, rows] += sd * rng.standard_normal((size, level.max() + 1))[:, level]
        return np.exp(logs)

    def variance_of_sums(self, slopes: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """What they add to sums by group, given each row's derivative in its log rate."""
        total = np.zeros(groups.max() + 1)
        for sd, rows, level in self._terms:
            cells, cell = np.unique([groups[rows], level], axis=1, return_inverse=True)
            np.add.at(total, cells[0], np.expm1(sd**2) * np.bincount(cell, slopes[rows]) ** 2)
        return total
