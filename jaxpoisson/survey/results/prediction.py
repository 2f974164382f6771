"""Prediction of a new count at each row of a table, given the observed counts."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from math import ceil

import jax
import numpy as np
import pandas as pd

from jaxpoisson.arrays import require, require_level
from jaxpoisson.fields.latent_sites import LatentSites
from jaxpoisson.messages import name_rows, warn
from jaxpoisson.prediction.conditional.approximate import ApproximateSampler, sampler_for
from jaxpoisson.prediction.conditional.forecast import DrawnForecast
from jaxpoisson.prediction.conditional.sampler import SWEEPS, ConditionalSampler, warn_unless_mixed
from jaxpoisson.prediction.kriging.krige import krige
from jaxpoisson.prediction.predictive.forecast import CountDistributions, Forecast
from jaxpoisson.prediction.predictive.mixture import with_uncertain_rates
from jaxpoisson.prediction.predictive.moments import LatentMoments, unconditioned
from jaxpoisson.prediction.predictive.posterior import Posterior, devices_for_rows
from jaxpoisson.runtime.devices import Devices
from jaxpoisson.runtime.threads import precompiling
from jaxpoisson.survey.data.columns import MOST_COUNT
from jaxpoisson.survey.data.model_frame import Table
from jaxpoisson.survey.data.schema import ModelArrays
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.results.new_rows import calibrated_at, field_at, read_new
from jaxpoisson.survey.results.parameter_error import ParameterError
from jaxpoisson.survey.results.unseen_levels import UnseenLevels

_MOST_LEFT_OUT = 10_000  # the most counts from which the dispersion is measured


@dataclass(frozen=True)
class PredictOptions:
    """These options choose and tune the predictor. `Fit.predict` documents each of them."""

    linear: bool
    exact: bool
    method: str
    neighbors: int
    sweeps: int
    seed: int
    devices: Devices | None = None
    parameter_error: bool = False


def posterior_of(
    state: FitState, method: str = "auto", neighbors: int = 32, devices: Devices | None = None
) -> Posterior:
    """Return the approximate normal posterior of the latent Gaussian fields, given the counts.

    It comes from expectation propagation (Minka 2001). `method`, `neighbors` and `devices` are as
    for `Fit.predict`.
    """
    model, devices = calibrated_at(state, state.setup.arrays), devices or state.own_devices
    return Posterior(
        model.field.kernel, model.latent_sites(), state.counts, method, neighbors, devices
    )


def dispersion_of(state: FitState, posterior: Posterior) -> float:
    """Return the factor by which the model understates the counts' squared errors, or else 1.

    It is the sum of the squared errors of predicting each count from the others, over the sum of
    the variances that the model gives them. A total's error comes mostly from its largest counts,
    as this sum does, whereas the likelihood is mostly fitted to the many small ones. Only a fit by
    Vecchia's likelihood gets such a factor.
    """
    if not state.setup.estimator.uses_neighbors:
        return 1.0
    every = ceil(state.setup.n_sites / _MOST_LEFT_OUT)
    found = Forecast(posterior.left_out(every))
    squares = (state.counts[::every] - found.mean) ** 2
    return max(float(squares.sum() / found.variance.sum()), 1.0)


def sampler_of(
    state: FitState, seed: int, sweeps: int = SWEEPS, method: str = "auto", neighbors: int = 32
) -> ConditionalSampler | ApproximateSampler:
    """Return a Markov chain sampler of new counts, given the observed ones.

    Each chain runs for `sweeps` iterations, including its warm-up. `method` and `neighbors` are as
    for `Fit.predict`. Counts that are too large for the chains get an approximation, and a warning.
    """
    observed, key = field_at(state, state.setup.arrays), jax.random.key(state.own_seed(seed))
    return sampler_for(key, observed, state.counts, method, neighbors, sweeps)


def forecast_of(
    state: FitState,
    new: ModelArrays,
    chunks: Iterable[LatentMoments],
    devices: Devices | None = None,
) -> CountDistributions:
    """Return the predictive distributions of the counts at the rows `new`.

    `chunks` holds the means and variances of the latent Gaussian fields there, for a few rows at a
    time. The distributions are averaged over the effects of any groups that the fit has not seen.
    """
    model, variance = calibrated_at(state, new), UnseenLevels(state, new).variance
    devices = devices_for_rows(devices or state.own_devices, len(new.sites))
    return with_uncertain_rates(chunks, model, variance, devices)


def interval_columns(forecast: CountDistributions, level: float) -> dict[str, np.ndarray]:
    """Return the predictive `mean`, the predictive variance as `mse`, and `lower` and `upper`.

    The last two are the predictive quantiles at (1 ∓ level) / 2. `within_limit` tells which rows
    are valid.
    """
    lower, upper = forecast.quantiles([(1 - level) / 2, (1 + level) / 2])
    return {"mean": forecast.mean, "mse": forecast.variance, "lower": lower, "upper": upper}


def exceedances_of(exceed: float | Sequence[float]) -> dict[str, float]:
    """Return the thresholds of the option `exceed`, each under the name of its column."""
    thresholds = np.ravel(np.asarray(exceed, float))
    require("exceed", thresholds, np.isfinite, "finite")
    return {f"exceed_{threshold:.15g}": threshold for threshold in thresholds}


def within_limit(columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return a mask of the rows of a prediction whose distribution stays below 10⁹.

    That is the largest count that the package handles. In the other rows of `columns`, the `mean`
    or `mse` is not finite, or `upper` is negative.
    """
    return np.isfinite(columns["mean"]) & np.isfinite(columns["mse"]) & (columns["upper"] >= 0)


def beyond_limit(labels: pd.Index) -> str:
    """Return a message that the predicted counts in the rows `labels` could exceed 10⁹.

    That is the largest count that the package handles.
    """
    return (
        f"in {name_rows(labels)} a predicted count could exceed the limit of {MOST_COUNT:,}. Check "
        "that the covariates and exposures have the units they had in the fit, and that no group "
        "has a huge sd"
    )


def predict(
    state: FitState,
    table: Table | None,
    level: float,
    exceed: float | Sequence[float],
    how: PredictOptions,
) -> pd.DataFrame:
    """Predict a new count at each row of `table`, given the observed counts and the estimates.

    Args:
        state: The fit.
        table: The rows to predict, or None for those that were fitted.
        level: The least probability of each prediction interval.
        exceed: Thresholds t, each of which adds a column `exceed_<t>` with P(count > t).
        how: The choice of predictor: expectation propagation, kriging or conditional draws.

    Returns:
        The predictive `mean`, the predictive variance as `mse`, and the prediction limits `lower`
        and `upper`, with the table's index. Kriging gives only its predictor as `mean` and the
        kriging variance as `mse`. A row that cannot be predicted has missing values.
    """
    require_level(level)
    exceedances = exceedances_of(exceed)
    if how.linear and exceedances:
        raise ValueError("the linear predictor has no probabilities; leave out linear=True.")
    if how.linear and how.exact:
        raise ValueError("linear=True and exact=True are two predictors; choose one.")
    if how.parameter_error and (how.linear or how.exact):
        raise ValueError("parameter_error=True needs the default predictor, not linear= or exact=.")
    rows = read_new(state, table)
    if (new := rows.arrays) is None:
        columns = dict.fromkeys(["mean", "mse"], np.empty(0))
        if not how.linear:
            columns |= dict.fromkeys(["lower", "upper"], np.empty(0, np.int64))
        return rows.results(columns | dict.fromkeys(exceedances, np.empty(0)))

    unseen, labels = UnseenLevels(state, new), rows.index[rows.used]
    if how.linear:
        if unseen:
            raise ValueError(
                f"row {labels[unseen.variance.argmax()]} is in a new group or names none, which "
                "linear=True cannot allow for. Leave out linear=True."
            )
        return rows.results(_krige(state, new, how.method, how.neighbors))
    if how.exact:
        sampler = sampler_of(state, how.seed, how.sweeps, how.method, how.neighbors)
        draws = sampler.each(field_at(state, new), unseen.variance)
        columns = _columns(map(DrawnForecast, draws), level, exceedances)
        warn_unless_mixed(sampler.worst_r_hat)
    elif how.parameter_error:
        columns = _with_parameter_error(state, new, how, level, exceedances)
    else:
        latent_sites, chosen = (
            calibrated_at(state, new).latent_sites(),
            how.devices or state.own_devices,
        )
        with _precompiling_forecast(latent_sites, devices_for_rows(chosen, len(new.sites))):
            chunks = posterior_of(state, how.method, how.neighbors, chosen).at(latent_sites)
            columns = _columns([forecast_of(state, new, chunks, chosen)], level, exceedances)
    if not (within := within_limit(columns)).any():
        raise ValueError(f"{beyond_limit(labels)}.")
    if not within.all():
        warn(f"{beyond_limit(labels[~within])}. Such rows get no prediction.")
    return rows.results(columns, within)


def _with_parameter_error(
    state: FitState,
    new: ModelArrays,
    how: PredictOptions,
    level: float,
    exceedances: Mapping[str, float],
) -> dict[str, np.ndarray]:
    """Return the columns of a prediction that allows for the errors of the coefficients.

    The `mean` is the prediction at the estimates, as it is without them, and `mse` is the expected
    squared difference between a count and that. The other columns are as for `_columns`.
    """
    widened, mean = widened_forecast(state, new, how.method, how.neighbors, how.devices)
    return about_mean(_columns([widened], level, exceedances), mean)


def widened_forecast(
    state: FitState,
    new: ModelArrays,
    method: str = "auto",
    neighbors: int = 32,
    devices: Devices | None = None,
) -> tuple[CountDistributions, np.ndarray]:
    """Return predictive distributions that allow for the coefficients' errors, and plain means.

    The means are those of the predictions at the estimates. The last three arguments are as for
    `Fit.predict`.
    """
    posterior = posterior_of(state, method, neighbors, devices)
    error, plain, widened = ParameterError(state, posterior, new), [], []
    for chunk in posterior.at(calibrated_at(state, new).latent_sites(), weights=True):
        plain.append(replace(chunk, kriging=None))
        widened.append(error.widened(chunk))
    return forecast_of(state, new, widened, devices), forecast_of(state, new, plain, devices).mean


def about_mean(columns: dict[str, np.ndarray], mean: np.ndarray) -> dict[str, np.ndarray]:
    """Return a prediction's `columns` with another `mean`, and with the `mse` about that."""
    return columns | {"mean": mean, "mse": columns["mse"] + (columns["mean"] - mean) ** 2}


def _precompiling_forecast(
    latent_sites: LatentSites, devices: Devices
) -> AbstractContextManager[None]:
    """Return a context in which another thread compiles the programs of a forecast ahead of need.

    That thread computes a predictive distribution at the first site of `latent_sites`, so that JAX
    compiles the code, and drops the result. The context does nothing if the rows are shared among
    `devices`.
    """

    def forecast_one() -> None:
        Forecast(unconditioned(latent_sites.select(np.s_[:1]))).quantiles([0.5])

    kind = jax.tree.structure(latent_sites.latent)
    return nullcontext() if devices else precompiling(kind, lambda: [forecast_one])


def _columns(
    forecasts: Iterable[CountDistributions], level: float, exceedances: Mapping[str, float]
) -> dict[str, np.ndarray]:
    """Return the columns of a prediction, from `forecasts` for consecutive runs of its rows.

    They are the `mean`, the variance as `mse`, the limits `lower` and `upper` of the central
    interval of probability `level`, and P(count > threshold) under each name in `exceedances`.
    """
    parts = []
    for forecast in forecasts:
        parts.append(columns := interval_columns(forecast, level))
        for name, threshold in exceedances.items():
            counts = np.full(len(forecast.mean), np.floor(threshold))
            columns[name] = np.exp(forecast.log_tails(counts)[1])
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _krige(state: FitState, new: ModelArrays, method: str, neighbors: int) -> dict[str, np.ndarray]:
    """Return the best linear predictor of the counts at `new` as `mean`, and its error.

    The error, `mse`, is the kriging variance. `method` and `neighbors` are as for `krige`.
    """
    old, there = field_at(state, state.setup.arrays), field_at(state, new)
    given = old.field, old.rate, state.counts, old.sites, there.rate, there.sites
    mean, mse = krige(*given, new_field=there.field, method=method, neighbors=neighbors)
    return {"mean": np.asarray(mean), "mse": np.asarray(mse)}
