"""The design columns of smooths and random intercepts, whose coefficients have a normal prior.

That prior acts as a ridge penalty, so these are called the penalised terms.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpoisson.memory import require_memory
from jaxpoisson.messages import brief
from jaxpoisson.survey.data.columns import column, require_rows
from jaxpoisson.survey.data.formula.code import Code
from jaxpoisson.survey.data.formula.spellings import LEAST_KNOTS, SmoothOptions, smooth_error
from jaxpoisson.survey.data.formula.splines import PenalisedSpline
from jaxpoisson.survey.data.formula.variable import Variable
from jaxpoisson.survey.data.kinds import level_codes

ANY_LEVEL = -1  # the level number of every row in a table that lacks the group's column


class Block(NamedTuple):
    """A block names the coefficients of one smooth curve or of one group term.

    Its penalised coefficients are independent N(0, sd²) random effects, with one sd for the block.

    Attributes:
        label: The name of the curve or the term, such as "s(depth)" or "(1 | vessel)".
        unpenalised: The names of the coefficients with no penalty, such as a curve's linear part.
        penalised: The names of the penalised coefficients.
        group: For a group term, its columns joined by colons, such as "vessel" or "a:b".
        levels: For a group term, the level of each penalised coefficient.
    """

    label: str
    unpenalised: list[str]
    penalised: list[str]
    group: str | None = None
    levels: pd.Index | None = None

    @property
    def sd_name(self) -> str:
        """Return the name of a group term's standard deviation, such as "sd_vessel"."""
        return f"sd_{self.group}"


# For each block of a term, its unpenalised and its penalised design columns, each (rows, columns).
Columns = list[tuple[np.ndarray, np.ndarray]]


class Smooth:
    """A smooth, `s(x, k=, by=, period=)`, builds the columns of a penalised cubic spline in x.

    There is one curve, or with by= one for each level of a factor, all with the same knots. The
    knots come from `survey`, the table being fitted. `blocks` has a `Block` for each curve, which
    names its coefficients.
    """

    def __init__(self, code: Code, survey: pd.DataFrame) -> None:
        self.label = code.label
        options = SmoothOptions.of(code)
        (x,), by, k, period = options.covariates, options.by, options.knots, options.period
        self._x = Variable(code.part(x), survey)
        if self._x.levels is not None or self._x.width != 1 or isinstance(self._x.in_survey, dict):
            raise smooth_error(
                code,
                "a smooth needs one column of numbers. For a factor write it alone, or as "
                f"(1 | {self._x.label}); for a curve in each of its levels, as by=",
            )
        self._by = None if by is None else Variable(code.part(by), survey)
        if self._by is not None and self._by.levels is None:
            raise smooth_error(code, f"by= takes a factor; write by=C({self._by.label})")
        values = self._finite(self._x.in_survey, survey.index)
        if options.is_cyclic and period is None:  # as in mgcv, the two ends of the data meet
            period = float(np.ptp(values)) or None
        distinct = len(np.unique(values if period is None else values % period))
        if k > distinct:
            remedy = f"Give k={distinct} or less" if distinct >= LEAST_KNOTS else "Use no smooth"
            raise smooth_error(code, f"it has {k} knots for {distinct} distinct values. {remedy}")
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
        """Return the names of the columns that the by= factor reads, if the smooth has one."""
        return [] if self._by is None else list(self._by.code.columns.values())

    def __call__(self, table: pd.DataFrame) -> Columns:
        """Return for each curve a pair of design matrices: its linear part and its penalised part.

        With k knots their shapes are (rows, 1) and (rows, k − 2), or (rows, 0) and (rows, k − 1)
        for a periodic curve. With by=, a curve's columns are 0 in the rows of the other levels.
        """
        linear, penalised = self._spline(self._finite(self._x(table), table.index))
        if self._by is None:
            return [(linear, penalised)]
        codes = self._by(table).codes[:, None]
        return [(linear * (codes == k), penalised * (codes == k)) for k in range(len(self.blocks))]

    def _finite(self, values: np.ndarray, index: pd.Index) -> np.ndarray:
        """Return the covariate's values as a flat array, and raise unless all are finite."""
        shown = pd.Series(np.ravel(values), index, name=self._x.label)
        remedy = "Check the column and any transform of it, or drop those rows."
        require_rows(shown, np.isfinite(shown.to_numpy()), "finite numbers", remedy)
        return shown.to_numpy()


class Groups:
    """A group term, `(1 | a)` or `(1 | a:b)`, builds the indicator columns of random intercepts.

    There is a column for each level, or combination of levels, that occurs in `survey`, the table
    being fitted. `blocks` has one `Block`, which names the term's coefficients.
    """

    def __init__(self, code: Code, survey: pd.DataFrame) -> None:
        self.label, self.factor_columns = code.label, list(code.columns.values())
        columns = [column(survey, name, "the formula") for name in self.factor_columns]
        self._column_levels = [pd.Index(x.astype("category").cat.categories) for x in columns]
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
        parts = [x[self._cells.get_level_values(k)] for k, x in enumerate(self._column_levels)]
        levels = (
            parts[0] if len(parts) == 1 else pd.Index(zip(*parts, strict=True), tupleize_cols=False)
        )
        names = [f"{self.label}.{k + 1}" for k in range(size)]
        self.blocks = [Block(self.label, [], names, ":".join(self.factor_columns), levels)]

    def levels(self, table: pd.DataFrame) -> np.ndarray:
        """Return the index of each row's level, from 0 in the order of the fitted levels.

        Levels that the fitted table lacked get higher indices, equal for rows that share a level.
        If the table lacks one of the term's columns, every row gets −1 (`ANY_LEVEL`).
        """
        if not set(self.factor_columns) <= set(table.columns):
            return np.full(len(table), ANY_LEVEL)
        codes = self._codes(table)
        known = self._cells.get_indexer(codes)
        return np.where(known < 0, len(self._cells) + codes.factorize()[0], known)

    def __call__(self, table: pd.DataFrame) -> Columns:
        """Return one pair: no unpenalised columns, and the indicators, with shape (rows, levels).

        A row whose level is new is 0 in every column, as are all rows if the table lacks one of the
        term's columns.
        """
        request = f"{self.label} with {len(self._cells):,} levels"
        require_memory(32 * len(table) * len(self._cells), request, "Use fewer rows or levels.")
        indicators = self.levels(table)[:, None] == np.arange(len(self._cells))
        return [(np.empty((len(table), 0)), indicators.astype(float))]

    def _codes(self, table: pd.DataFrame) -> pd.MultiIndex:
        """Return for each row a tuple with its level number in each of the term's columns.

        In each column, values that the survey lacked are numbered above the survey's levels.
        """
        codes = []
        for name, levels in zip(self.factor_columns, self._column_levels, strict=True):
            known = level_codes(table[name], levels)
            codes.append(np.where(known < 0, len(levels) + table[name].factorize()[0], known))
        return pd.MultiIndex.from_arrays(codes)
