"""Scores of the predictions of held-out counts."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr
from tqdm.auto import tqdm

from jaxpoisson.arrays import choose, double_precision, require_level, require_whole
from jaxpoisson.diagnostics import scores
from jaxpoisson.diagnostics.folds import SCHEMES
from jaxpoisson.fields.families import BASELINE
from jaxpoisson.inference.likelihoods.estimators import INDEPENDENCE
from jaxpoisson.kernels import Kernel
from jaxpoisson.messages import brief
from jaxpoisson.prediction.conditional.forecast import DrawnForecast
from jaxpoisson.prediction.conditional.sampler import MOST_R_HAT
from jaxpoisson.prediction.predictive.forecast import CountDistributions, Forecast
from jaxpoisson.prediction.predictive.posterior import unconditioned
from jaxpoisson.runtime.progress import doing
from jaxpoisson.survey.data.columns import require_complete
from jaxpoisson.survey.data.model_frame import ModelFrame
from jaxpoisson.survey.data.schema import ModelArrays
from jaxpoisson.survey.fitting.state import FitState, fit_counts
from jaxpoisson.survey.results.new_rows import field_at
from jaxpoisson.survey.results.prediction import (
    forecast_of,
    interval_columns,
    latent_sites,
    posterior_of,
    sampler_of,
)
from jaxpoisson.survey.results.unseen_levels import UnseenLevels

_PATIENCE = 2  # seconds before a progress bar appears


@dataclass(frozen=True, repr=False)
class Validation:
    """The result of `cross_validate`.

    Attributes:
        scores: `rmse`, `mae`, `log_score` (minus the mean log-probability) and `rps` (the ranked
            probability score), for all of which less is better, and the intervals' `coverage`.
        predictions: A row for each held-out count, with its `fold`, the columns of `Fit.predict`,
            its `log_score` and `rps`, and its randomised probability integral transform, `pit`.
    """

    scores: pd.Series
    predictions: pd.DataFrame

    def __repr__(self) -> str:
        return f"{len(self.predictions):,} held-out counts\n{self.scores.to_string()}"


class FoldPlan:
    """Folds, as numbers of the table's rows, that do not depend on the order of those rows."""

    def __init__(
        self, state: FitState, scheme: str, folds: Any, level: float, exact: bool, seed: int,
        progress: bool,
    ) -> None:  # fmt: skip
        require_level(level)
        require_whole("seed", seed, 0)
        found, setup = choose("scheme", scheme, SCHEMES | {"loo": None}), state.setup
        self.scheme, self.level, self.seed, self.progress = scheme, level, seed, progress
        self.exact, self.folds = exact, {0: setup.order}
        if found is None and folds is not None:
            raise ValueError("scheme='loo' leaves out each row in turn, and takes no folds=.")
        if found is None and exact:
            raise ValueError(
                "exact=True runs its chains for each fold; use another scheme than 'loo'."
            )
        if np.ndim(folds):
            if scheme != "kfold":
                raise ValueError(
                    f"labels in folds= take the place of a scheme; leave out {scheme!r}."
                )
            self.folds = _labelled(setup.frame, folds)
        elif found is not None:
            split, size = found[0], found[1] if folds is None else folds
            require_whole("folds", size, 1)
            held_out = split(setup.arrays.sites, int(size), np.random.default_rng(seed))
            self.folds = dict(enumerate(setup.order[sites] for sites in held_out))

    def run(self, state: FitState, name: str, *, as_glm: bool = False) -> Validation:
        setup, rng = state.setup, np.random.default_rng(self.seed)
        counts, position = setup.in_table_order(state.counts), np.argsort(setup.order)
        refit, failed, unmixed, parts = _refitter(state, as_glm), 0, 0, []
        bar = tqdm(
            self.folds.items(),
            name,
            unit="fold",
            delay=_PATIENCE,
            leave=False,
            disable=not self.progress or len(self.folds) == 1,
        )
        with double_precision(), doing(name if bar.disable else None, self.progress):
            for label, rows in bar:
                rows = rows[np.argsort(position[rows])]
                kept = np.setdiff1d(np.arange(len(counts)), [] if self.scheme == "loo" else rows)
                if self.scheme == "future":
                    times = setup.in_table_order(setup.arrays.sites.time)
                    kept = kept[times[kept] < times[rows[0]]]
                try:
                    model = state if self.scheme == "loo" and not as_glm else refit(kept)
                except ValueError as error:
                    message = f"{name} cannot be fitted without fold {brief(label)}: {error}"
                    raise ValueError(message) from None
                failed += not model.converged
                new = setup.arrays.select(position[rows])
                forecast, r_hat = self._forecast(model, new, as_glm)
                unmixed += r_hat > MOST_R_HAT
                columns = self._score(forecast, counts[rows], rng)
                parts.append(
                    pd.DataFrame({"fold": [label] * len(rows)} | columns, rows).sort_index()
                )
        for number, fault in ((failed, "fits did not converge"), (unmixed, "samplers did not mix")):
            if number:
                message = (
                    f"{name}: {number} of {len(self.folds)} {fault}, and are scored as they ended."
                )
                warnings.warn(message, RuntimeWarning, stacklevel=3)
        predictions = pd.concat(parts)
        if self.scheme != "holdout":
            predictions = predictions.sort_index()
        predictions = predictions.set_axis(state.setup.frame.table.index[predictions.index])
        return Validation(scores.overall(predictions, self.scheme == "holdout"), predictions)

    def _forecast(
        self, model: FitState, new: ModelArrays, as_glm: bool
    ) -> tuple[CountDistributions, float]:
        """That of the held-out rows, and the R̂ of any draws."""
        if as_glm:
            return forecast_of(model, new, unconditioned(latent_sites(model, new))), 1
        if self.scheme == "loo":
            return Forecast(posterior_of(model).left_out()), 1
        forecast = forecast_of(model, new, posterior_of(model).at(latent_sites(model, new)))
        if not self.exact:
            return forecast, 1
        sampler = sampler_of(model, self.seed)
        draws = np.hstack(
            list(sampler.each(field_at(model, new), UnseenLevels(model, new).variance))
        )
        return DrawnForecast(draws, forecast), sampler.worst_r_hat

    def _score(
        self, forecast: CountDistributions, counts: np.ndarray, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        return {
            "count": counts.astype(np.int64),
            **interval_columns(forecast, self.level),
            "log_score": -forecast.logpmf(counts),
            "rps": forecast.ranked_probability_score(counts),
            "pit": ndtr(scores.quantile_residuals(forecast, counts, rng)),
        }


def _labelled(frame: ModelFrame, labels: Any) -> dict[Any, np.ndarray]:
    """The rows of each fold. The labels may also cover the rows that the fit dropped."""
    index = frame.table.index
    if np.ndim(labels) != 1 or len(labels) not in (len(index), len(frame.complete)):
        raise ValueError(
            f"folds= takes a number, or a label for each of the fit's {len(index):,} rows; got "
            f"shape {np.shape(labels)}."
        )
    values = pd.Series(labels)[frame.complete if len(labels) > len(index) else np.s_[:]]
    if isinstance(labels, pd.Series) and not values.index.equals(index):
        if not (labels.index.is_unique and index.isin(labels.index).all()):
            raise ValueError("the index of folds= is not that of the fit's table; pass its values.")
        values = labels.loc[index]
    require_complete(values.set_axis(index).rename("folds"))
    codes, levels = pd.factorize(values, sort=True)
    if len(levels) < 2:
        raise ValueError("folds= needs at least two different labels.")
    return {level: np.flatnonzero(codes == k) for k, level in enumerate(levels)}


def _refitter(state: FitState, as_glm: bool) -> Callable[[np.ndarray], FitState]:
    """What fits the same model, or its regression alone, to some of the table's rows."""
    setup, parameters = state.setup, state.setup.parameters
    options, counts = replace(setup.options, se=None), setup.in_table_order(state.counts)
    if as_glm:
        # Nothing of the dependence enters this objective, so those parameters stay where they are.
        known = [*(n for names in parameters.coefficients.values() for n in names), "shape"]
        fixed = {name: value for name, value in parameters.fixed.items() if name in known}
        fixed |= parameters.fixed_sd | {
            n: state.values[n]
            for n, p in parameters.of_field.items()
            if isinstance(p.owner, Kernel)
        }
        options = replace(
            options, dependence=BASELINE, fixed=fixed, start=None, optimizer=None, max_steps=None,
            pair_weights=None,
        )  # fmt: skip

    def refit(rows: np.ndarray) -> FitState:
        if not counts[rows].any():
            raise ValueError("all the other counts are zero.")
        part = setup.of_rows(rows, options, INDEPENDENCE if as_glm else None)
        return fit_counts(part, state.response, counts[rows])

    return refit
