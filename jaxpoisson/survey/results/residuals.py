"""Checks of a fit against its own data."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxpoisson.arrays import choose, require_level, require_whole
from jaxpoisson.diagnostics import scores
from jaxpoisson.diagnostics.variogram import Bins
from jaxpoisson.fields.parts import margin_moments
from jaxpoisson.inference.uncertainty.replicates import simulated_batches
from jaxpoisson.prediction.predictive.forecast import Forecast
from jaxpoisson.prediction.predictive.moments import unconditioned
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.results.left_out import left_out
from jaxpoisson.survey.results.prediction import latent_sites


def margins(state: FitState) -> Forecast:
    """The fitted distribution at each site, in the set-up's order."""
    return Forecast(unconditioned(latent_sites(state, state.setup.arrays, state.values)))


def residuals(state: FitState, kind: str, seed: int) -> pd.Series:
    """See `Fit.residuals`."""
    choose("kind", kind, dict.fromkeys(("quantile", "left_out", "pearson", "response")))
    if kind in ("quantile", "left_out"):
        forecast = left_out(state) if kind == "left_out" else margins(state)
        values = scores.quantile_residuals(forecast, state.counts, np.random.default_rng(seed))
    else:
        mean, sd = _mean_and_sd(state)
        values = (state.counts - mean) / (sd if kind == "pearson" else 1)
    return pd.Series(state.setup.in_table_order(values), state.setup.frame.table.index, name=kind)


def variogram(
    state: FitState,
    pearson: bool,
    simulations: int,
    level: float,
    seed: int,
    options: Mapping[str, Any],
) -> pd.DataFrame:
    """See `Fit.variogram`."""
    require_level(level)
    require_whole("simulations", simulations, 0)
    bins = Bins(state.setup.arrays.sites, **options)
    mean, sd = _mean_and_sd(state) if pearson else (np.zeros(1), np.ones(1))
    table = bins.table((state.counts - mean) / sd)
    if simulations:
        batches = _simulated(state, simulations, seed)
        curves = np.vstack([bins.semivariances((counts - mean) / sd) for counts in batches])
        lower, upper = np.quantile(curves, [(1 - level) / 2, (1 + level) / 2], axis=0)
        table = table.assign(lower=lower, expected=curves.mean(axis=0), upper=upper)
    return table


def coverage(state: FitState, level: float, simulations: int, seed: int) -> float:
    """See `Fit.coverage`."""
    require_level(level)
    require_whole("simulations", simulations, 1)
    below, up_to = np.zeros((2, len(state.counts)))
    for counts in _simulated(state, simulations, seed):
        below += (counts < state.counts).sum(axis=0)
        up_to += (counts <= state.counts).sum(axis=0)
    tail = simulations * (1 - level) / 2
    return float(np.mean((up_to >= tail) & (below < simulations - tail)))


def rootogram(state: FitState) -> pd.DataFrame:
    """See `Fit.rootogram`."""
    return scores.rootogram(margins(state), state.counts)


def _mean_and_sd(state: FitState) -> tuple[np.ndarray, np.ndarray]:
    """The moments of the fitted margins. A count that cannot vary gets the residual 0."""
    mean, variance = margin_moments(*state.field_and_rate(state.setup.arrays))
    return mean, np.sqrt(np.where(variance > 0, variance, 1))


def _simulated(state: FitState, size: int, seed: int) -> Iterator[np.ndarray]:
    return simulated_batches(seed, state.setup.problem.at(state.estimates), size)
