"""Predictions from a fit, for the rows of a table."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import gammaincinv

from jaxpoisson.arrays import require, require_level
from jaxpoisson.prediction.forecast import Forecast
from jaxpoisson.prediction.kriging import krige
from jaxpoisson.prediction.posterior import Places, Posterior
from jaxpoisson.prediction.total import require_total_size, total_moments
from jaxpoisson.survey.columns import MOST_COUNT
from jaxpoisson.survey.layout import Survey

if TYPE_CHECKING:
    from jaxpoisson.survey.result import Fit


def places_of(fit: "Fit", survey: Survey, values: Mapping[str, float] | None = None) -> Places:
    """The fitted model, or the one with other `values`, at the sites of any survey."""
    field, rate = fit._study.naming.field_and_rate(values or fit._values, survey)
    return Places.of(field, rate, survey.sites)


def posterior_of(
    fit: "Fit", method: str = "auto", neighbors: int = 32, values: Mapping[str, float] | None = None
) -> Posterior:
    """The model given the fitted counts."""
    survey = fit._study.survey
    field, rate = fit._study.naming.field_and_rate(values or fit._values, survey)
    places = Places.of(field, rate, survey.sites)
    return Posterior(field.kernel, places, fit._counts, method, neighbors)


def interval_columns(forecast: Forecast, level: float) -> dict[str, np.ndarray]:
    """The four columns of a prediction."""
    lower, upper = forecast.quantiles([(1 - level) / 2, (1 + level) / 2])
    if np.isnan(forecast.mean).any() or upper.min() < 0:
        raise ValueError(
            f"a predicted count could exceed the limit of {MOST_COUNT:,}. Check that the "
            "covariates and exposures have the units they had in the fit."
        )
    return {"mean": forecast.mean, "mse": forecast.variance, "lower": lower, "upper": upper}


def predict(
    fit: "Fit", table: Any, level: float, exceed: Any, linear: bool, method: str, neighbors: int
) -> pd.DataFrame:
    """See `Fit.predict`."""
    require_level(level)
    thresholds = np.ravel(np.asarray(exceed, float))
    require("exceed", thresholds, np.isfinite, "finite")
    new, complete, index = _read(fit, table)
    if linear:
        if len(thresholds):
            raise ValueError("the linear predictor has no probabilities; leave out linear=True.")
        columns = _krige(fit, new, method, neighbors)
    else:
        forecast = Forecast(posterior_of(fit, method, neighbors).at(places_of(fit, new)))
        columns = interval_columns(forecast, level)
        for threshold in thresholds:
            tails = forecast.log_tails(np.full(len(new.sites), np.floor(threshold)))
            columns[f"exceed_{threshold:.15g}"] = np.exp(tails[1])
    result = pd.DataFrame(columns, np.flatnonzero(complete))
    if not complete.all():
        whole = dict.fromkeys(result.columns.intersection(["lower", "upper"]), "Int64")
        result = result.astype(whole).reindex(range(len(index)))
    return result.set_axis(index)


def predict_total(fit: "Fit", table: Any, level: float, method: str, neighbors: int) -> pd.Series:
    """See `Fit.predict_total`."""
    require_level(level)
    new, complete, index = _read(fit, table)
    if not complete.all():
        raise ValueError(
            f"a total needs every row, but row {index[np.argmin(complete)]} has a missing value. "
            "Fill in or drop such rows."
        )
    require_total_size(len(new.sites))
    mean, mse = total_moments(posterior_of(fit, method, neighbors), places_of(fit, new))

    if fit._errors is not None:
        naming, slopes = fit._study.naming, {}
        for name, error in fit.bse.items():
            if not 0 < error < np.inf:
                continue
            domain, value = naming.domains[name], fit._values[name]
            step = min(error, domain.unit(value) if domain.lower > -np.inf else np.inf) / 10
            step = step if value + step < domain.upper else -step
            values = fit._values | {name: value + step}
            moved = posterior_of(fit, method, neighbors, values).at(places_of(fit, new, values))
            slopes[name] = (Forecast(moved).mean.sum() - mean) / step
        slope = np.array(list(slopes.values()))
        mse += slope @ fit.cov_params().loc[list(slopes), list(slopes)].to_numpy() @ slope

    # The interval is that of the gamma distribution with these moments, rounded outwards.
    ends = np.full(2, mean)
    if mse > 0 and mean > 0:
        ends = gammaincinv(mean**2 / mse, [(1 - level) / 2, (1 + level) / 2]) * mse / mean
    figures = {"mean": mean, "mse": mse, "lower": np.floor(ends[0]), "upper": np.ceil(ends[1])}
    return pd.Series(figures, name="total")


def _read(fit: "Fit", table: Any) -> tuple[Survey, np.ndarray, pd.Index]:
    study = fit._study
    rows, complete, index = study.source.read(table, study.predictors)
    new = study.layout.read(rows)
    rate = np.broadcast_to(study.naming.field_and_rate(fit._values, new)[1], len(rows))
    if not rate.max() <= MOST_COUNT:
        raise ValueError(
            f"the rate in row {rows.index[np.argmax(rate)]} is {rate.max():.3g}, beyond the limit "
            f"of {MOST_COUNT:,}. Check that the covariates have the units they had in the fit."
        )
    return new, complete, index


def _krige(fit: "Fit", new: Survey, method: str, neighbors: int) -> dict[str, np.ndarray]:
    study = fit._study
    field, rate = study.naming.field_and_rate(fit._values, study.survey)
    new_field, new_rate = study.naming.field_and_rate(fit._values, new)
    mean, mse = krige(
        field, rate, fit._counts, study.survey.sites, new_rate, new.sites,
        new_field=new_field, method=method, neighbors=neighbors,
    )  # fmt: skip
    return {"mean": np.asarray(mean), "mse": np.asarray(mse)}
