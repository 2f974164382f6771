"""Smooth terms and group effects, whose columns have coefficients with a normal distribution."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpoisson.memory import require_memory
from jaxpoisson.messages import brief
from jaxpoisson.survey.data.columns import column, require_rows
from jaxpoisson.survey.data.formula.code import Code
from jaxpoisson.survey.data.formula.spellings import LEAST_KNOTS, SmoothOptions, refusal
from jaxpoisson.survey.data.formula.splines import PenalisedSpline
from jaxpoisson.survey.data.formula.variable import Variable
from jaxpoisson.survey.data.kinds import level_codes

ANY_LEVEL = -1  # the level of each row of a table that lacks a group's column


class Block(NamedTuple):
    """Columns that share one standard deviation: a curve, or the levels of a group."""

    label: str
    plain: list[str]  # the names of its coefficients that have no penalty
    penalised: list[str]
    group: str | None = None
    levels: pd.Index | None = None

    @property
    def sd_name(self) -> str:
        """The name of a group's parameter."""
        return f"sd_{self.group}"


Columns = list[tuple[np.ndarray, np.ndarray]]  # for each block, the plain and the penalised ones


class Smooth:
    """`s(x, k=, by=, period=)`: one curve, or one for each level of a factor."""

    def __init__(self, code: Code, survey: pd.DataFrame) -> None:
        self.label = code.label
        options = SmoothOptions.of(code)
        (x,), by, k, period = options.covariates, options.by, options.knots, options.period
        self._x = Variable(code.part(x), survey)
        if self._x.levels is not None or self._x.width != 1 or isinstance(self._x.in_survey, dict):
            raise refusal(
                code,
                "a smooth needs one column of numbers. For a factor write it alone, or as "
                f"(1 | {self._x.label}); for a curve in each of its levels, as by=",
            )
        self._by = None if by is None else Variable(code.part(by), survey)
        if self._by is not None and self._by.levels is None:
            raise refusal(code, f"by= takes a factor; write by=C({self._by.label})")
        values = self._finite(self._x.in_survey, survey.index)
        if options.is_cyclic and period is None:  # as in mgcv, the two ends of the data meet
            period = float(np.ptp(values)) or None
        distinct = len(np.unique(values if period is None else values % period))
        if k > distinct:
            remedy = f"Give k={distinct} or less" if distinct >= LEAST_KNOTS else "Use no smooth"
            raise refusal(code, f"it has {k} knots for {distinct} distinct values. {remedy}")
        self._spline = PenalisedSpline(values, k, period)

        labels = [f"s({self._x.label})"]
        if self._by is not None and self._by.levels is not None:
            labels = [f"{labels[0]}:{self._by.label}[{level}]" for level in self._by.levels]
        widths = [part.shape[1] for part in self._spline(values[:1])]
        self.blocks = [
            Block(label, [label] * widths[0], [f"{label}.{j + 1}" for j in range(widths[1])])
            for label in labels
        ]

    @property
    def factor_columns(self) -> list[str]:
        """The columns that go into `by`."""
        return [] if self._by is None else list(self._by.code.columns.values())

    def __call__(self, table: pd.DataFrame) -> Columns:
        """The columns for any table."""
        plain, penalised = self._spline(self._finite(self._x(table), table.index))
        if self._by is None:
            return [(plain, penalised)]
        codes = self._by(table).codes[:, None]
        return [(plain * (codes == k), penalised * (codes == k)) for k in range(len(self.blocks))]

    def _finite(self, values: Any, index: pd.Index) -> np.ndarray:
        shown = pd.Series(np.ravel(values), index, name=self._x.label)
        remedy = "Check the column and any transform of it, or drop those rows."
        require_rows(shown, np.isfinite(shown.to_numpy()), "finite numbers", remedy)
        return shown.to_numpy()


class Groups:
    """`(1 | a)` or `(1 | a:b)`: an intercept for each level, or for each pair that occurs."""

    def __init__(self, code: Code, survey: pd.DataFrame) -> None:
        self.label, self.factor_columns = code.label, list(code.columns.values())
        columns = [column(survey, name, "the formula") for name in self.factor_columns]
        self._each = [pd.Index(x.astype("category").cat.categories) for x in columns]
        self._cells = self._codes(survey).unique().sort_values()
        size = len(self._cells)
        if size == 1:
            raise ValueError(
                f"{brief(self.label)} has one level, and groups need several; remove it."
            )
        if size == len(survey):
            raise ValueError(
                f"{brief(self.label)} has a level for every row, which cannot be told from the "
                "counts' own noise. For counts that vary more, use family='negbin'."
            )
        parts = [x[self._cells.get_level_values(k)] for k, x in enumerate(self._each)]
        levels = (
            parts[0] if len(parts) == 1 else pd.Index(zip(*parts, strict=True), tupleize_cols=False)
        )
        names = [f"{self.label}.{k + 1}" for k in range(size)]
        self.blocks = [Block(self.label, [], names, ":".join(self.factor_columns), levels)]

    def levels(self, table: pd.DataFrame) -> np.ndarray:
        """The number of each row's level. The numbers of new levels follow the survey's."""
        if not set(self.factor_columns) <= set(table.columns):
            return np.full(len(table), ANY_LEVEL)
        codes = self._codes(table)
        known = self._cells.get_indexer(codes)
        return np.where(known < 0, len(self._cells) + codes.factorize()[0], known)

    def __call__(self, table: pd.DataFrame) -> Columns:
        """The columns for any table."""
        request = f"{self.label} with {len(self._cells):,} levels"
        require_memory(32 * len(table) * len(self._cells), request, "Use fewer rows or levels.")
        indicators = self.levels(table)[:, None] == np.arange(len(self._cells))
        return [(np.empty((len(table), 0)), indicators.astype(float))]

    def _codes(self, table: pd.DataFrame) -> pd.MultiIndex:
        codes = []
        for name, levels in zip(self.factor_columns, self._each, strict=True):
            known = level_codes(table[name], levels)
            codes.append(np.where(known < 0, len(levels) + table[name].factorize()[0], known))
        return pd.MultiIndex.from_arrays(codes)
