"""Cross-validation of fits, and their comparison by it."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from jaxpoisson.inference.likelihoods.particles.full_loglik import PARTICLES
from jaxpoisson.messages import name_rows, warn
from jaxpoisson.runtime.devices import working_on
from jaxpoisson.survey.fitting.refits import refit
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.interface.fitted_model import Fit, state_of
from jaxpoisson.survey.results.comparison import comparison
from jaxpoisson.survey.results.cross_validation import (
    FoldLabels,
    FoldPlan,
    Validation,
    regression_of,
)
from jaxpoisson.survey.results.full_likelihood import at_estimates
from jaxpoisson.survey.results.summary import formula_text


def cross_validate(
    fit: Fit,
    scheme: str = "kfold",
    *,
    folds: int | FoldLabels | None = None,
    level: float = 0.9,
    exact: bool = False,
    parameter_error: bool = False,
    seed: int = 0,
    progress: bool = True,
) -> Validation:
    """Cross-validate a fit: predict held-out counts from the others, and score the predictions.

    Folds keep the fit's exposure and factor coding, and do not depend on the order of the rows.
    Each fold's search starts from the whole fit. Where the objective has two nearly equal peaks, a
    fold therefore keeps to that fit's, and may differ from a fresh fit.

    A period of the scheme "future" has at least about 5% of the rows, and begins after a long gap
    where there is one, so that a summer's survey stays whole. For "holdout", the RMSE is averaged
    over the repeats.

    A row cannot be predicted if its factor level is in no other fold, if a covariate far from the
    rest puts its count beyond the limit, or if the model cannot be fitted without its fold.

    Args:
        fit: The model and its data.
        scheme: "kfold" (10 folds), "holdout" (a random fifth, 100 times) or "blocks" (8 compact
            regions), which all fit the model again without each fold. "future" predicts each
            of the last 3 times from a fit to those before, or the last 3 periods if those times
            hold few rows. "loo" predicts each count from all the others at the fit's own
            estimates, except that the count is taken out of any group effects and smooths.
        folds: The number of folds, repeats, regions or times, if not the scheme's default. Or, in
            place of a scheme, a label for each row: the rows with one label are held out together.
        level: The probability of the prediction intervals, whose coverage is scored.
        exact: Whether to score `predict(exact=True)` in place of the default predictor.
        parameter_error: Whether to score `predict(parameter_error=True)`. Each refit then works
            out standard errors, which is quick for method="vecchia" and slow for the others.
        seed: Seed of the folds, of any draws, and of the randomised probability integral transform,
            `pit`.
        progress: Whether a long run shows a progress bar.

    Returns:
        The overall `scores`, and the `predictions` with a row for each held-out count. The scores
        are the RMSE, MAE, mean negative log-probability, ranked probability score and coverage. A
        row that cannot be predicted gets missing values, and is named in a warning and left out of
        the scores.

    Example:
        >>> fit = jp.fit("blackoak ~ maple", jp.datasets.lansing())
        >>> print(jp.cross_validate(fit, "loo").scores["rmse"].round(1))
        0.9

    References:
        Gneiting and Raftery (2007), for the scores.
    """
    (state,) = states_of([fit])
    plan = FoldPlan(state, scheme, folds, level, exact, parameter_error, seed, progress)
    predictions = plan.run(state, "cross-validation")
    return Validation(plan.scores(predictions, predictions["mean"].notna().to_numpy()), predictions)


def compare(
    fits: Mapping[str, Fit] | Sequence[Fit],
    scheme: str = "kfold",
    *,
    folds: int | FoldLabels | None = None,
    level: float = 0.9,
    exact: bool = False,
    parameter_error: bool = False,
    full_loglik: bool = False,
    seed: int = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """Cross-validate fits of the same counts on the same folds, beside non-spatial regressions.

    Args:
        fits: A list of fits, or a dict that names them.
        scheme, folds, level, exact, parameter_error, seed, progress: As for `cross_validate`. The
            GLMs always take their parameters as known.
        full_loglik: Whether to add the columns `full_loglik`, `full_std_error` and `full_aic`, as
            `Fit.full_loglik` gives them for the whole survey.

    Returns:
        The scores of `cross_validate`, with a row for each fit, then one for the GLM of each family
        and formula. All are taken over the same rows: those that every model could predict. Under
        the table is shown each log score less the best, with a paired standard error that takes the
        rows as independent, and each GLM's formula. The dicts `attrs["differences"]` and
        `attrs["formulas"]` have those by the models' names.

    Example:
        >>> fit = jp.fit("blackoak ~ maple", jp.datasets.lansing())
        >>> table = jp.compare([fit], "loo")
        >>> print(table.log_score.idxmin(), table.attrs["formulas"])
        renewal poisson {'GLM poisson': 'blackoak ~ maple'}
    """
    given = fits.values() if isinstance(fits, Mapping) else fits
    states = states_of(list(given) if isinstance(given, Iterable) else [given])
    plan = FoldPlan(states[0], scheme, folds, level, exact, parameter_error, seed, progress)
    options = [state.setup.options for state in states]
    labels = _numbered([f"{o.dependence} {o.family_name}" for o in options])
    names = list(fits) if isinstance(fits, Mapping) else labels
    full = [_full(state, seed) for state in states] if full_loglik else []
    runs = [plan.run(state, str(name)) for name, state in zip(names, states, strict=True)]

    regressions = {
        (o.family_name, o.exposure, o.trials, *state.setup.formulas.values()): state
        for o, state in zip(options, states, strict=True)
    }
    plain = _numbered([f"GLM {key[0]}" for key in regressions])
    for name, state in zip(plain, regressions.values(), strict=True):
        runs.append(plan.run(state, name, as_glm=True))
    common = np.all([run["mean"].notna() for run in runs], axis=0)
    if not common.any():
        raise ValueError("no held-out row could be predicted by all of the models.")
    if not common.all():
        warn(
            f"all the models are scored on the {common.sum():,} of {len(common):,} held-out rows "
            f"that each could predict, so without {name_rows(runs[0].index[~common].unique())}.",
            RuntimeWarning,
        )
    formulas = dict(zip(plain, map(formula_text, regressions.values()), strict=True))
    table = comparison(names + plain, runs, common, plan, formulas)
    if full_loglik:
        full += [_full(state, seed, as_glm=True) for state in regressions.values()]
        table[["full_loglik", "full_std_error", "full_aic"]] = np.array(full)
    return table


def _full(state: FitState, seed: int, as_glm: bool = False) -> np.ndarray:
    """Return the full log-likelihood, its error and the AIC, of a fit or of its regression."""
    with working_on(state.setup.options.devices):
        if not as_glm:
            return at_estimates(state, PARTICLES, seed).to_numpy()
        plain = refit(state, np.arange(state.setup.n_sites), *regression_of(state))
    parameters = plain.setup.parameters
    idle = [name for name in parameters.of_field if name.endswith("nugget")]
    size = parameters.effective_size(plain.shrinkage) - np.isin(idle, parameters.free).sum()
    return np.array([plain.loglik, 0, 2 * (size - plain.loglik)])


def states_of(fits: list[Fit]) -> list[FitState]:
    """Return the state of each fit. Raise unless all are fits of the same counts and rows."""
    if not fits or not all(isinstance(fit, Fit) for fit in fits):
        raise ValueError("this takes fits, as jaxpoisson.fit returns them.")
    states = [state_of(fit) for fit in fits]
    first, *others = (state.setup.in_table_order(state.counts) for state in states)
    for fit, counts in zip(fits[1:], others, strict=True):
        if not (np.array_equal(counts, first) and fit.index.equals(fits[0].index)):
            raise ValueError(
                f"fits are compared on the same counts, but {fit} ({len(counts):,} rows) has "
                f"others than the first ({len(first):,} rows). If a covariate has missing values, "
                "drop those rows before all the fits."
            )
    return states


def _numbered(names: list[str]) -> list[str]:
    """Number the names that are repeated, so that ["a", "b", "a"] becomes ["a 1", "b", "a 2"]."""
    return [
        name if names.count(name) == 1 else f"{name} {names[: k + 1].count(name)}"
        for k, name in enumerate(names)
    ]
