"""Fitting a model again to some of its rows."""

from dataclasses import replace

import numpy as np

from jaxpoisson.inference.likelihoods.base import Estimator
from jaxpoisson.survey.fitting.estimation import fit_counts
from jaxpoisson.survey.fitting.options import Options
from jaxpoisson.survey.fitting.outcome import Similar
from jaxpoisson.survey.fitting.state import FitState


def refit(
    state: FitState,
    rows: np.ndarray,
    options: Options | None = None,
    estimator: Estimator | None = None,
    errors: bool = False,
) -> FitState:
    """Return a fit of the same model to some rows of the table.

    `rows` holds positions in the table that was fitted. The options and the estimator are those of
    the original fit, unless others are given. The search starts from the original estimates. The
    result has standard errors only if `errors` asks for them. Raise if the counts are all zero.
    """
    setup = state.setup
    counts = setup.in_table_order(state.counts)[rows]
    if not counts.any():
        raise ValueError("all the other counts are zero.")
    options = replace(options or setup.options, se=(setup.options.se or "auto") if errors else None)
    part = setup.of_rows(rows, options, estimator or setup.estimator)
    near = Similar(state.values, state.shrinkage) if part.estimator is setup.estimator else None
    return fit_counts(part, state.response, counts, near)
