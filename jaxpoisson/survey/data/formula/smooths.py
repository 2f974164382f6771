"""The design columns of smooths: curves, surfaces, and coefficients that vary."""

import ast

import numpy as np
import pandas as pd

from jaxpoisson.inference.penalties.priors import PriorForm
from jaxpoisson.survey.data.formula.blocks import CURVE, LEVEL_CURVES, SURFACE, Block, Columns
from jaxpoisson.survey.data.formula.code import Code
from jaxpoisson.survey.data.formula.rank import redundant_columns
from jaxpoisson.survey.data.formula.spellings import SmoothOptions, smooth_error
from jaxpoisson.survey.data.formula.splines import PenalisedSpline
from jaxpoisson.survey.data.formula.surfaces import Surface, TensorProduct, ThinPlate
from jaxpoisson.survey.data.formula.variable import Variable


class Smooth:
    """A smooth, such as `s(x)`, `s(a, b)` or `te(a, b)`, builds the columns of a penalised spline.

    There is one function, or with a factor in by= one for each level, all with the same knots. With
    numbers in by=, the function is their coefficient, and multiplies them. The knots come from
    `survey`, the table being fitted. `blocks` has a `Block` for each function, which names its
    coefficients.
    """

    def __init__(self, code: Code, survey: pd.DataFrame) -> None:
        self.label, options = code.label, SmoothOptions.of(code)
        self._covariates = [_covariate(code, node, survey) for node in options.covariates]
        self._by = by = None if options.by is None else Variable(code.part(options.by), survey)
        values = self._values(survey)
        self._basis = _basis(code, options, values)

        names = ", ".join(x.label for x in self._covariates)
        labels = [f"{'te' if options.is_tensor else 's'}({names})"]
        self._unit: float | None = None  # the root mean square of a numeric by=
        if by is not None and by.levels is not None:
            labels = [f"{labels[0]}:{by.label}[{level}]" for level in by.levels]
        elif by is not None:
            if not by.is_one_column or not np.ptp(multiplier := by.finite(survey)):
                raise smooth_error(code, "by= takes a factor, or one column of numbers that vary")
            labels, self._unit = [f"{labels[0]}:{by.label}"], np.sqrt(np.mean(multiplier**2))

        is_curve = len(self._covariates) == 1 and self._unit is None
        n_linear = self._basis(values[:1])[0].shape[1] + (self._unit is not None)
        form = PriorForm(self._basis.weights)
        self.blocks = [
            Block(
                label,
                [label if is_curve else f"{label}.linear{j + 1}" for j in range(n_linear)],
                [f"{label}.{j + 1}" for j in range(len(form.weights))],
                form,
                CURVE if is_curve else SURFACE,
            )
            for label in labels
        ]
        if is_curve and by is not None:  # beside a common line, the last level needs none
            self.blocks[-1] = self.blocks[-1]._replace(precedence=LEVEL_CURVES)

    @property
    def tied_to_origin(self) -> list[Variable]:
        """The covariates whose origin is part of the term: any numbers that by= names."""
        return [self._by] if self._by is not None and self._unit is not None else []

    @property
    def factor_columns(self) -> list[str]:
        """Return the names of the columns that the by= factor reads, if the smooth has one."""
        is_factor = self._by is not None and self._unit is None
        return list(self._by.code.columns.values()) if self._by and is_factor else []

    def __call__(self, table: pd.DataFrame) -> Columns:
        """Return for each function two design matrices: its linear part and its penalised part.

        With a factor in by=, a function's columns are 0 in the rows of the other levels. With
        numbers, all columns are multiplied by those, and the linear part also has a constant.
        """
        linear, penalised = self._basis(self._values(table))
        if self._by is None:
            return [(linear, penalised)]
        if self._unit is not None:
            multiplier = self._by.finite(table)[:, None] / self._unit
            return [(np.hstack([multiplier, multiplier * linear]), multiplier * penalised)]
        codes = self._by(table).codes[:, None]
        return [(linear * (codes == k), penalised * (codes == k)) for k in range(len(self.blocks))]

    def _values(self, table: pd.DataFrame) -> np.ndarray:
        """Return the covariates in a table, with shape (rows,) for one and (rows, 2) for two."""
        values = [x.finite(table) for x in self._covariates]
        return values[0] if len(values) == 1 else np.column_stack(values)


def _covariate(code: Code, node: ast.expr, survey: pd.DataFrame) -> Variable:
    """Return an argument of the smooth `code` as a variable. Raise unless it is one of numbers."""
    variable = Variable(code.part(node), survey)
    if not variable.is_one_column:
        raise smooth_error(
            code,
            "a smooth needs one column of numbers. For a factor write it alone, or as "
            f"(1 | {variable.label}); for a curve in each of its levels, as by=",
        )
    return variable


def _basis(code: Code, options: SmoothOptions, values: np.ndarray) -> PenalisedSpline | Surface:
    """Return the basis of the smooth `code`, or raise if the survey's `values` are too few."""

    def require_distinct(x: np.ndarray, k: int, kind: str = "values") -> None:
        if k > (distinct := len(np.unique(x, axis=0))):
            is_enough = distinct >= options.least_size
            remedy = f"Give k={distinct} or less" if is_enough else "Use no smooth"
            raise smooth_error(code, f"it has {k} knots for {distinct} distinct {kind}. {remedy}")

    if values.ndim == 1:
        period = options.period
        if options.is_cyclic and period is None:  # as in mgcv, the two ends of the data meet
            period = float(np.ptp(values)) or None
        require_distinct(values if period is None else values % period, options.sizes[0])
        return PenalisedSpline(values, options.sizes[0], period)
    if redundant_columns(np.column_stack([np.ones(len(values)), values - values[0]])).any():
        raise smooth_error(code, "its points lie on one line. Use a smooth of one covariate")
    if not options.is_tensor:
        require_distinct(values, options.sizes[0], "points")
        return ThinPlate(values, options.sizes[0])
    for x, k in zip(values.T, options.sizes, strict=True):
        require_distinct(x, k)
    return TensorProduct(values, options.sizes)
