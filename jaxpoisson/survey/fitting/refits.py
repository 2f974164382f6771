"""Fitting a model again to some of its rows."""

from dataclasses import replace

import numpy as np

from jaxpoisson.inference.likelihoods.base import Estimator
from jaxpoisson.survey.fitting.options import Options
from jaxpoisson.survey.fitting.state import FitState, fit_counts


def refit(
    state: FitState,
    rows: np.ndarray,
    options: Options | None = None,
    estimator: Estimator | None = None,
) -> FitState:
    """Fit the numbered rows of the fit's table, with no standard errors.

    The options and the estimator are the fit's own, unless others are given.
    """
    setup = state.setup
    counts = setup.in_table_order(state.counts)[rows]
    if not counts.any():
        raise ValueError("all the other counts are zero.")
    options = replace(options or setup.options, se=None)
    part = setup.of_rows(rows, options, estimator or setup.estimator)
    return fit_counts(part, state.response, counts)
