"""The design columns of group terms: random intercepts and random slopes."""

import numpy as np
import pandas as pd

from jaxpoisson.inference.penalties.priors import PriorForm
from jaxpoisson.memory import require_memory
from jaxpoisson.messages import brief
from jaxpoisson.survey.data.column_types import level_codes
from jaxpoisson.survey.data.columns import column
from jaxpoisson.survey.data.formula.blocks import CURVE, INTERCEPT, Block, Columns
from jaxpoisson.survey.data.formula.code import Code
from jaxpoisson.survey.data.formula.rank import redundant_columns
from jaxpoisson.survey.data.formula.variable import Variable

ANY_LEVEL = -1  # the level number of every row in a table that lacks the group's column


class Groups:
    """A group term, such as `(1 | a)` or `(1 + x | a:b)`, builds the columns of its effects.

    Each effect has a column for each level, or combination of levels, that occurs in `survey`, the
    table being fitted. The covariate of a slope is divided by its root mean square, and beside an
    intercept it is first centred. That changes no model, and keeps the effects' correlation away
    from ±1. `blocks` has one `Block`, which names the term's coefficients.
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
        self._slopes = [Variable(slope, survey) for slope in code.slopes]
        self._has_intercept, group = code.has_intercept, ":".join(self.factor_columns)
        self._to_effects = self._standardiser(survey, group)
        effects = (INTERCEPT,) * code.has_intercept + tuple(x.label for x in self._slopes)
        names = [f"{self.label}.{k + 1}" for k in range(size * len(effects))]
        form = PriorForm.of_levels(size, len(effects))
        self.blocks = [
            Block(self.label, [], names, form, CURVE, group, levels, effects, self._to_effects)
        ]

    @property
    def tied_to_origin(self) -> list[Variable]:
        """The covariates whose origin is part of the term, since it has slopes but no intercept."""
        return [] if self._has_intercept else self._slopes

    def covariates(self, table: pd.DataFrame) -> np.ndarray:
        """Return what each of a level's coefficients multiplies, with shape (rows, effects).

        That is 1 for an intercept, and the standardised covariate for a slope.
        """
        return self._unscaled(table) @ self._to_effects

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
        """Return one pair: no unpenalised columns, and those with shape (rows, effects × levels).

        A row whose level is new is 0 in every column, as are all rows if the table lacks one of the
        term's columns.
        """
        size = len(table) * len(self.blocks[0].penalised)
        request = f"{self.label} with {len(self._cells):,} levels"
        require_memory(32 * size, request, "Use fewer rows or levels.")
        indicators = self.levels(table)[:, None] == np.arange(len(self._cells))
        columns = self.covariates(table)[:, :, None] * indicators[:, None]
        return [(np.empty((len(table), 0)), columns.reshape(len(table), -1))]

    def _unscaled(self, table: pd.DataFrame) -> np.ndarray:
        """Return a column of ones for any intercept, and then the covariates of the slopes."""
        ones = [np.ones(len(table))] * self._has_intercept
        return np.column_stack([*ones, *(slope.finite(table) for slope in self._slopes)])

    def _standardiser(self, survey: pd.DataFrame, group: str) -> np.ndarray:
        """Return the matrix by which `_unscaled` is multiplied, to standardise the covariates.

        Raise if the survey cannot support the slopes. `group` names the levels, for the message.
        """
        for slope in self._slopes:
            if not slope.is_one_column:
                raise ValueError(
                    f"{brief(self.label)} needs one column of numbers for each slope. For a "
                    f"factor, write (1 | {group}:{slope.label})."
                )
        values, levels = self._unscaled(survey), self.levels(survey)
        if redundant_columns(values).any():
            raise ValueError(
                f"{brief(self.label)} has a slope whose covariate is constant, or follows from the "
                "others. Remove that slope."
            )
        if values.shape[1] > 1 and values.shape[1] * len(self._cells) >= len(survey):
            raise ValueError(
                f"{brief(self.label)} has {values.shape[1] * len(self._cells):,} effects for "
                f"{len(survey):,} rows, which cannot tell them apart. Write (1 | {group})."
            )
        matrix = np.eye(values.shape[1])
        if self._has_intercept:
            first = np.unique(levels, return_index=True)[1][levels]
            for slope, x in zip(self._slopes, values.T[1:], strict=True):
                if (x == x[first]).all():
                    raise ValueError(
                        f"{brief(self.label)} needs {slope.label} to vary within the levels of "
                        f"{group}, and it never does. Write {slope.label} + (1 | {group})."
                    )
            matrix[0, 1:] = -values[:, 1:].mean(axis=0)
        return matrix / np.sqrt(((values @ matrix) ** 2).mean(axis=0))

    def _codes(self, table: pd.DataFrame) -> pd.MultiIndex:
        """Return for each row a tuple with its level number in each of the term's columns.

        In each column, values that the survey lacked are numbered above the survey's levels.
        """
        codes = []
        for name, levels in zip(self.factor_columns, self._column_levels, strict=True):
            known = level_codes(table[name], levels)
            codes.append(np.where(known < 0, len(levels) + table[name].factorize()[0], known))
        return pd.MultiIndex.from_arrays(codes)
