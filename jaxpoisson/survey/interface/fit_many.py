"""The function `fit_many`, which fits one model to many columns of counts at the same sites."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxpoisson.messages import warn
from jaxpoisson.runtime.devices import working_on
from jaxpoisson.runtime.progress import doing
from jaxpoisson.survey.data.columns import column, read_counts
from jaxpoisson.survey.data.formula.syntax import parse
from jaxpoisson.survey.data.model_frame import ModelFrame, Table
from jaxpoisson.survey.fitting.estimation import fit_counts
from jaxpoisson.survey.fitting.options import Options
from jaxpoisson.survey.interface.fit import fit, read_frame, setup_of
from jaxpoisson.survey.interface.fitted_model import Fit
from jaxpoisson.survey.results.family_notes import family_warnings


def fit_many(
    formula: str, table: Table, counts: Sequence[str] | np.ndarray | jax.Array, **options: Any
) -> list[Fit]:
    """Fit one model to many species or replicates at the same sites, which are prepared once.

    Args:
        formula: The right side only, such as "~ depth".
        table: The sites and covariates.
        counts: Names of columns of `table`, or an array with a row for each fit and a column for
            each row of `table`, as `simulate` returns.
        options: The keyword arguments of `fit`. Pass `se=None` if the estimates are all you need.

    Returns:
        A `Fit` for each name or row of `counts`, in order.

    Example:
        >>> fits = jp.fit_many("~ 1", jp.datasets.lansing(), ["blackoak", "redoak"], se=None)
        >>> print([round(float(fit.params["Intercept"]), 1) for fit in fits])
        [-0.6, 0.3]
    """
    defaults = fit.__kwdefaults__ or {}
    if unknown := sorted(set(options) - set(defaults)):
        raise TypeError(f"fit_many() got an unexpected keyword argument {unknown[0]!r}")
    if not isinstance(formula, str) or parse(formula).left is not None:
        raise ValueError("fit_many takes a formula with no left side, such as '~ 1' or '~ depth'.")
    if isinstance(counts, str | pd.DataFrame) or not len(counts):
        raise ValueError(
            "counts takes a list of column names, or an array with a row for each fit."
        )
    settings = Options(**(defaults | options))
    names = list(map(str, counts)) if isinstance(next(iter(counts)), str) else []
    frame = read_frame(formula, table, settings, names)
    columns = [(str(values.name), read_counts(values)) for values in _columns(frame, counts, names)]
    with working_on(settings.devices), doing("fitting", settings.progress):
        setup = setup_of(formula, frame, settings)
        states = list(setup.each(lambda named: fit_counts(setup, *named), columns))
        for message in (x for state in states for x in family_warnings(state)):
            warn(message)
    fits = [Fit(state) for state in states]
    if failed := [result for result in fits if not result.converged]:
        message = (
            f"{len(failed)} of {len(fits)} fits did not converge, the first being {failed[0]}."
        )
        warn(message, RuntimeWarning)
    return fits


def _columns(
    frame: ModelFrame, counts: Sequence[str] | np.ndarray | jax.Array, names: list[str]
) -> list[pd.Series]:
    """Return the counts of each fit as a named series, over the rows that `frame` kept.

    They are the frame's columns `names`, or if there are none, the rows of the array `counts`. That
    array has a column for each row of the user's table, or for each row that was kept.
    """
    if names:
        return [column(frame.table, name, "counts") for name in names]
    rows = np.asarray(counts)
    if rows.ndim == 2 and rows.shape[1] == len(frame.complete):
        rows = rows[:, frame.complete]
    if rows.ndim != 2 or rows.shape[1] != len(frame.table):
        raise ValueError(f"counts must have shape (fits, {len(frame.complete)}); got {rows.shape}.")
    return [pd.Series(row, frame.table.index, name=f"counts[{k}]") for k, row in enumerate(rows)]
