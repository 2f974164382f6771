"""Checks of a fit against its own counts: residuals, variograms, coverage and rootograms."""

from collections.abc import Iterator, Mapping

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
from jaxpoisson.survey.results.new_rows import field_at


def margins(state: FitState) -> Forecast:
    """Return the fitted marginal distribution of each count in `state.counts`."""
    model = field_at(state, state.setup.arrays, state.values)
    return Forecast(unconditioned(model.latent_sites()))


def residuals(state: FitState, kind: str, seed: int) -> pd.Series:
    """Return a residual for each fitted count, with the index of the fit's table.

    `kind` is "response" for count − mean; "pearson" for that over the standard deviation;
    "quantile" for randomised quantile residuals (Dunn and Smyth 1996) from the marginal
    distributions; or "left_out" for those from the leave-one-out predictive distributions. `seed`
    sets the randomisation.
    """
    choose("kind", kind, dict.fromkeys(("quantile", "left_out", "pearson", "response")))
    if kind in ("quantile", "left_out"):
        forecast = left_out(state) if kind == "left_out" else margins(state)
        rng = np.random.default_rng(state.own_seed(seed))
        values = scores.quantile_residuals(forecast, state.counts, rng)
    else:
        mean, sd = _mean_and_sd(state)
        values = (state.counts - mean) / (sd if kind == "pearson" else 1)
    return pd.Series(state.setup.in_table_order(values), state.setup.frame.table.index, name=kind)


def variogram(
    state: FitState,
    residuals: bool | str,
    simulations: int,
    level: float,
    seed: int,
    options: Mapping[str, object],
) -> pd.DataFrame:
    """Return the empirical semivariogram of the counts, with a pointwise envelope from the fit.

    Args:
        state: The fit.
        residuals: False for the counts, True or "pearson" for their Pearson residuals, or
            "quantile" for their quantile residuals, which are not randomised, and are scaled to the
            variance 1 in each survey.
        simulations: The number of surveys to simulate from the fit, or 0 for no envelope.
        level: The central share of the simulated semivariances that the envelope holds.
        seed: The seed of the simulations.
        options: The keyword arguments of `jaxpoisson.variogram`, which choose the bins.

    Returns:
        A row for each bin. The envelope is `lower` and `upper`, and the simulations' mean is
        `expected`.
    """
    require_level(level)
    require_whole("simulations", simulations, 0)
    bins = Bins(state.setup.arrays.sites, **options)
    if isinstance(residuals, str):
        choose("residuals", residuals, dict.fromkeys(("pearson", "quantile")))
    mean, sd = _mean_and_sd(state) if residuals else (np.zeros(1), np.ones(1))
    forecast = margins(state) if residuals == "quantile" else None

    def values(counts: np.ndarray) -> np.ndarray:
        if forecast is None:
            return (counts - mean) / sd
        found = scores.quantile_residuals(forecast, np.asarray(counts), None)
        spread = found.std(axis=-1, keepdims=True)
        return found / np.where(spread > 0, spread, 1)

    table = bins.table(values(state.counts))
    if simulations:
        batches = _simulated(state, simulations, seed)
        curves = np.vstack([bins.semivariances(values(counts)) for counts in batches])
        lower, upper = np.quantile(curves, [(1 - level) / 2, (1 + level) / 2], axis=0)
        table = table.assign(lower=lower, expected=curves.mean(axis=0), upper=upper)
    return table


def coverage(state: FitState, level: float, simulations: int, seed: int) -> float:
    """Return the share of the counts that lie in their central interval of probability `level`.

    Each row's interval runs between two quantiles of its counts in `simulations` surveys drawn from
    the fit, and includes both ends.
    """
    require_level(level)
    require_whole("simulations", simulations, 1)
    below, up_to = np.zeros((2, len(state.counts)))
    for counts in _simulated(state, simulations, seed):
        below += (counts < state.counts).sum(axis=0)
        up_to += (counts <= state.counts).sum(axis=0)
    tail = simulations * (1 - level) / 2
    return float(np.mean((up_to >= tail) & (below < simulations - tail)))


def rootogram(state: FitState, simulations: int, seed: int) -> pd.DataFrame:
    """Return how many counts fall in each class of values, and how many the fit expects there.

    With `simulations`, `lower` and `upper` hold the central 95% of the numbers in that many surveys
    drawn from the fit.
    """
    require_whole("simulations", simulations, 0)
    table = scores.rootogram(margins(state), state.counts)
    if simulations:
        last, batches = table["last"].to_numpy(), _simulated(state, simulations, seed)
        found = [scores.frequencies(counts, last) for batch in batches for counts in batch]
        table["lower"], table["upper"] = np.quantile(found, [0.025, 0.975], axis=0)
    return table


def _mean_and_sd(state: FitState) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the standard deviation of each count's fitted marginal distribution.

    A standard deviation of 0 is replaced by 1, so that such a count's Pearson residual is 0.
    """
    mean, variance = margin_moments(*state.field_and_rate(state.setup.arrays))
    return mean, np.sqrt(np.where(variance > 0, variance, 1))


def _simulated(state: FitState, size: int, seed: int) -> Iterator[np.ndarray]:
    """Yield `size` surveys simulated from the fit, in batches of shape (surveys, sites).

    The sites are sorted as in `state.counts`.
    """
    return simulated_batches(seed, state.setup.problem.at(state.estimates), size)
