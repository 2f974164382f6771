"""Cross-validation: refit a model without each fold, and score its predictions of that fold."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy.special import ndtr

from jaxpoisson.arrays import choose, require_level, require_whole
from jaxpoisson.diagnostics import scores
from jaxpoisson.diagnostics.folds import SCHEMES, future
from jaxpoisson.inference.likelihoods.base import Estimator
from jaxpoisson.inference.likelihoods.estimators import INDEPENDENCE
from jaxpoisson.kernels import Kernel
from jaxpoisson.messages import brief, name_rows, warn
from jaxpoisson.prediction.conditional.forecast import DrawnForecast
from jaxpoisson.prediction.conditional.sampler import MOST_R_HAT
from jaxpoisson.prediction.predictive.forecast import CountDistributions
from jaxpoisson.prediction.predictive.moments import unconditioned
from jaxpoisson.runtime.devices import working_on
from jaxpoisson.runtime.progress import doing, with_progress_bar
from jaxpoisson.survey.data.columns import MOST_COUNT, require_complete
from jaxpoisson.survey.data.model_frame import ModelFrame
from jaxpoisson.survey.data.schema import ModelArrays
from jaxpoisson.survey.fitting.options import Options
from jaxpoisson.survey.fitting.plausibility import far_covariates
from jaxpoisson.survey.fitting.refits import refit
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.results.left_out import left_out
from jaxpoisson.survey.results.new_rows import (
    calibrated_at,
    field_at,
    rates_within_limit,
    with_missing_rows,
)
from jaxpoisson.survey.results.prediction import (
    about_mean,
    forecast_of,
    interval_columns,
    posterior_of,
    sampler_of,
    widened_forecast,
    within_limit,
)
from jaxpoisson.survey.results.unseen_levels import UnseenLevels

# A label for each row of a table, which names the row's fold.
FoldLabels: TypeAlias = Sequence[str] | Sequence[float] | np.ndarray | pd.Series

_MOST_FAR = 3  # the most warnings of covariates that lie far outside the other folds' range
# The columns of the predictions that follow "fold" and "count".
_COLUMNS = ("mean", "mse", "lower", "upper", "log_score", "rps", "pit")
# The two reasons why a held-out row may get no prediction.
_NO_LEVEL = "no row that was fitted has the same factor level, or combination of levels"
_BEYOND_LIMIT = (
    f"the predicted count could exceed {MOST_COUNT:,}, which comes of a covariate far from the rest"
)


@dataclass(frozen=True, repr=False)
class Validation:
    """A `Validation` holds the scores and the held-out predictions from `cross_validate`.

    Attributes:
        scores: `rmse`, `mae`, `log_score` (minus the mean log-probability) and `rps` (the ranked
            probability score), for all of which less is better, and the intervals' `coverage`.
        predictions: A row for each held-out count, with its `fold`, the columns of `Fit.predict`,
            its `log_score` and `rps`, and its randomised probability integral transform, `pit`.
            A count that could not be predicted has missing values there, and is in no score.
    """

    scores: pd.Series
    predictions: pd.DataFrame

    def __repr__(self) -> str:
        held, scored = len(self.predictions), self.predictions["mean"].count()
        share = f", of which {scored:,} were scored" * int(scored < held)
        return f"{held:,} held-out counts{share}\n{self.scores.to_string()}"


class _Faults:
    """This record collects what went wrong in a model's folds, to report after the last one.

    Attributes:
        unscored: For each cause, the labels of the rows that got no prediction.
        doubtful: For each fault, such as "fits did not converge", the number of folds with it.
        far: Sentences on held-out covariates that lie far outside the other folds' range.
    """

    def __init__(self) -> None:
        self.unscored: dict[str, list[Hashable]] = defaultdict(list)
        self.doubtful: dict[str, int] = defaultdict(int)
        self.far: list[str] = []

    def report(self, name: str, predictions: pd.DataFrame, folds: int) -> None:
        """Warn of each fault that was recorded, or raise a ValueError if no row was scored.

        `name` starts each message, `predictions` has a row for each held-out count, and `folds` is
        the number of folds.
        """
        scored = predictions["mean"].count()
        causes = "; ".join(
            f"{name_rows(list(dict.fromkeys(labels)))}, as {cause}"
            for cause, labels in self.unscored.items()
            if labels
        )
        if not scored:
            raise ValueError(f"{name} can score no row. It left out {causes}.")
        messages = [f"{name}: {sentence}" for sentence in dict.fromkeys(self.far)][:_MOST_FAR]
        if causes:
            share = f"{scored:,} of {len(predictions):,} held-out rows"
            messages.append(f"{name} scored {share}. It left out {causes}.")
        messages += [
            f"{name}: {number} of {folds} {fault}, and are scored as they ended."
            for fault, number in self.doubtful.items()
            if number
        ]
        for message in messages:
            warn(message, RuntimeWarning)


class FoldPlan:
    """A plan holds the folds and the settings of a cross-validation, to run on several models.

    The folds do not depend on the order of the table's rows.

    Args:
        state: A fit whose rows are to be split.
        scheme, folds, level, exact, parameter_error, seed, progress: As for `cross_validate`.

    Attributes:
        folds: For each fold's label, the positions of its rows in the fit's table. With "loo" there
            is one fold, which has every row.
    """

    def __init__(
        self,
        state: FitState,
        scheme: str,
        folds: int | FoldLabels | None,
        level: float,
        exact: bool,
        parameter_error: bool,
        seed: int,
        progress: bool,
    ) -> None:
        require_level(level)
        require_whole("seed", seed, 0)
        splitter, setup = choose("scheme", scheme, SCHEMES | {"loo": None}), state.setup
        self.scheme, self.level, self.seed, self.progress = scheme, level, seed, progress
        self.exact, self.parameter_error = exact, parameter_error
        self.folds: dict[Hashable, np.ndarray] = {0: setup.order}
        if splitter is None and folds is not None:
            raise ValueError("scheme='loo' leaves out each row in turn, and takes no folds=.")
        if splitter is None and exact:
            raise ValueError(
                "exact=True runs its chains for each fold; use another scheme than 'loo'."
            )
        if parameter_error and (exact or splitter is None):
            raise ValueError(
                "parameter_error=True needs the errors of a fit without each fold, and the default "
                "predictor. It cannot be used with scheme='loo' or exact=True."
            )
        if not isinstance(folds, int | None) and np.ndim(folds):
            if scheme != "kfold":
                raise ValueError(
                    f"labels in folds= take the place of a scheme; leave out {scheme!r}."
                )
            self.folds = _folds_from_labels(setup.frame, folds)
        elif splitter is not None:
            split, default_size = splitter
            size = default_size if folds is None else folds
            require_whole("folds", size, 1)
            if split is future:
                split = partial(future, counted=not setup.schema.dates)
            held_out = split(setup.arrays.sites, int(np.asarray(size)), np.random.default_rng(seed))
            self.folds = dict(enumerate(setup.order[sites] for sites in held_out))

    def run(self, state: FitState, name: str, *, as_glm: bool = False) -> pd.DataFrame:
        """Fit the model without each fold in turn, and return its predictions of the folds.

        Args:
            state: The fit to validate, which must have the rows that the plan was made for.
            name: What the progress line and any warnings call this run.
            as_glm: Whether to use instead the regression with the same family and formula, but
                independent counts.

        Returns:
            The table that `Validation.predictions` describes, with the labels of the fit's rows.
        """
        setup, rng = state.setup, np.random.default_rng(state.own_seed(self.seed))
        counts, position = setup.in_table_order(state.counts), np.argsort(setup.order)
        faults, parts = _Faults(), []
        with working_on(setup.options.devices), doing(name, self.progress):
            for label, rows in with_progress_bar(self.folds.items(), name, len(self.folds), "fold"):
                rows = rows[np.argsort(position[rows])]
                predicted = pd.DataFrame()
                try:
                    model = self._fit_without(state, rows, as_glm)
                except ValueError as error:
                    cause = f"it cannot be fitted without fold {brief(label)}: {error}"
                    faults.unscored[cause.rstrip(".")] += list(setup.frame.table.index[rows])
                else:
                    predicted = self._predict(state, model, rows, as_glm, rng, faults)
                observed = pd.DataFrame({"count": counts[rows].astype(np.int64)}, rows)
                observed.insert(0, "fold", [label] * len(rows))
                parts.append(observed.join(with_missing_rows(predicted, rows)).sort_index())
        predictions = pd.concat(parts)
        predictions = predictions.reindex(columns=["fold", "count", *_COLUMNS])
        if self.scheme != "holdout":
            predictions = predictions.sort_index()
        faults.report(name, predictions, len(self.folds))
        return predictions.set_axis(setup.frame.table.index[predictions.index])

    def positions(self) -> np.ndarray:
        """Return the position in the fit's table of each row of the predictions from `run`."""
        found = np.concatenate([np.sort(rows) for rows in self.folds.values()])
        return found if self.scheme == "holdout" else np.sort(found)

    def scores(self, predictions: pd.DataFrame, rows: np.ndarray) -> pd.Series:
        """Return the mean scores of the `predictions` that the Boolean mask `rows` picks.

        They are the RMSE, MAE, log score, ranked probability score and the prediction intervals'
        coverage. With the scheme "holdout", the RMSE is the mean of the repeats' RMSEs.
        """
        return scores.overall(predictions[rows], self.scheme == "holdout")

    def _fit_without(self, state: FitState, rows: np.ndarray, as_glm: bool) -> FitState:
        """Return the fit from which to predict the fold at the table's positions `rows`.

        That is a refit to the other rows, or with the scheme "future" to the earlier ones. With
        "loo" every row is kept, since `left_out` removes each in turn. `as_glm` fits independent
        counts.
        """
        if self.scheme == "loo" and not as_glm:
            return state
        setup = state.setup
        kept = np.setdiff1d(np.arange(setup.n_sites), [] if self.scheme == "loo" else rows)
        if self.scheme == "future":
            times = setup.in_table_order(setup.arrays.sites.time)
            kept = kept[times[kept] < times[rows].min()]
        if as_glm:
            return refit(state, kept, *regression_of(state))
        return refit(state, kept, errors=self.parameter_error)

    def _predict(
        self,
        state: FitState,
        model: FitState,
        rows: np.ndarray,
        as_glm: bool,
        rng: np.random.Generator,
        faults: _Faults,
    ) -> pd.DataFrame:
        """Predict and score the counts of one fold, and record in `faults` any that cannot be.

        Args:
            state: The fit to all the rows.
            model: The fit without this fold.
            rows: The positions of the fold's rows in the table.
            as_glm: Whether to predict from the marginal distributions, ignoring the counts nearby.
            rng: The generator that randomises the probability integral transform.
            faults: The record to add to.

        Returns:
            A row for each count that was predicted, indexed by its position in the table.
        """
        setup, table = state.setup, state.setup.frame.table
        faults.doubtful["fits did not converge"] += not model.converged
        sites, mean = np.argsort(setup.order)[rows], None
        if self.scheme == "loo":
            forecast = left_out(model, conditioned=not as_glm)
        else:
            new = setup.arrays.select(sites)
            known = model.setup.determines(new)
            within = rates_within_limit(model, new, table.index[rows])[0]
            faults.unscored[_NO_LEVEL] += list(table.index[rows[~known]])
            faults.unscored[_BEYOND_LIMIT] += list(table.index[rows[known & ~within]])
            rows, sites = rows[known & within], sites[known & within]
            if not len(rows):
                return pd.DataFrame()
            if self.scheme != "future":  # a forecast is meant to extrapolate a trend in time
                faults.far += far_covariates(model.setup, table.iloc[rows], "the other folds'")
            if model.errors is not None:
                forecast, mean = widened_forecast(model, setup.arrays.select(sites))
            else:
                forecast, r_hat = self._forecast(model, setup.arrays.select(sites), as_glm)
                faults.doubtful["samplers did not mix"] += r_hat > MOST_R_HAT
        with np.errstate(invalid="ignore"):
            columns = self._score(forecast, state.counts[sites], rng)
            columns = columns if mean is None else about_mean(columns, mean)
        within = within_limit(columns)
        faults.unscored[_BEYOND_LIMIT] += list(table.index[rows[~within]])
        return pd.DataFrame(columns, rows)[within]

    def _forecast(
        self, model: FitState, new: ModelArrays, as_glm: bool
    ) -> tuple[CountDistributions, float]:
        """Return the predictive distributions of the counts at `new`, and the sampler's worst R̂.

        The distributions are conditional on the counts that `model` was fitted to, unless `as_glm`
        is set. If the plan is `exact`, they come from Markov chains, and R̂ is the largest split R̂
        of those. Otherwise they come from expectation propagation, and R̂ is 1.
        """
        if as_glm:
            return forecast_of(
                model, new, unconditioned(calibrated_at(model, new).latent_sites())
            ), 1
        forecast = forecast_of(
            model, new, posterior_of(model).at(calibrated_at(model, new).latent_sites())
        )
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
        """Return the predictions and the scores of held-out `counts`, as columns by name.

        For a count y, let N have its predictive distribution in `forecast`. Then `mean` and `mse`
        are the mean and the variance of N, and `lower` and `upper` are its quantiles at
        (1 ∓ level) / 2 for the plan's `level`. The scores are `log_score`, which is −log P(N = y);
        `rps`, the ranked probability score; and `pit`, a uniform draw from `rng` between P(N < y)
        and P(N ≤ y).
        """
        return {
            **interval_columns(forecast, self.level),
            "log_score": -forecast.logpmf(counts),
            "rps": forecast.ranked_probability_score(counts),
            "pit": ndtr(scores.quantile_residuals(forecast, counts, rng)),
        }


def _folds_from_labels(frame: ModelFrame, labels: FoldLabels) -> dict[Hashable, np.ndarray]:
    """Return, for each distinct label in `folds=`, the positions of the rows that have it.

    There is a label for each row that the fit used, or for each row of the user's table, including
    those dropped for missing values. A Series is matched by its index.
    """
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


def regression_of(state: FitState) -> tuple[Options, Estimator]:
    """Return the options and the estimator that fit the same family and formula with no dependence.

    A coefficient, shape, order or group standard deviation that the user fixed stays fixed. The
    kernel's parameters, which have no effect here, are fixed at their estimates. Only Vecchia's
    likelihood can fit smooths and groups of the shape, and it then gets a nugget of 1.
    """
    parameters = state.setup.parameters
    known = [*(n for names in parameters.coefficients.values() for n in names), "shape", "order"]
    fixed = {name: value for name, value in parameters.fixed.items() if name in known}
    fixed |= parameters.fixed_sd | {
        n: state.values[n] for n, p in parameters.of_field.items() if isinstance(p.owner, Kernel)
    }
    options = replace(
        state.setup.options,
        dependence=None,
        fixed=fixed,
        start=None,
        neighbors=None if state.setup.estimator.uses_neighbors else state.setup.options.neighbors,
        calibrate=False,
        optimizer=None,
        max_steps=None,
        pair_weights=None,
    )
    if parameters.penalty("log_shape_") is None:
        return options, INDEPENDENCE
    return replace(options, fixed=fixed | {"nugget": 1.0}), state.setup.estimator
