"""The summary's notes on rows that move a coefficient by more than its standard error.

A refit for every row would take too long. So the change without each row is first approximated by
one step of a regression that ignores dependence (Pregibon 1981), and the model is fitted again only
for the few rows whose approximate change is largest. A count that dwarfs the rest moves a fit too
far for one step to show it, and makes innocent rows look influential, so such counts come first.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxpoisson.survey.fitting.gee.equation import Equation, EquationSolution
from jaxpoisson.survey.fitting.refits import refit
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.results.intervals import std_errors

_SUSPECT = 0.5  # an approximate change, in standard errors, that is worth a refit
_MOST_REFITS = 3  # the most rows that are checked by a refit
_HUGE = 20  # a count is huge if it is over this many times the upper decile of the positive counts


def influence_notes(state: FitState) -> list[str]:
    """Return a note for each row whose removal moves a coefficient by over one standard error.

    Only the coefficients of the log rate are checked, and at most three rows, each by a refit. Huge
    counts come first, which are those over 20 times the upper decile of the positive counts. Then
    come the rows with the largest one-step approximation to the change, if that exceeds half a
    standard error. A fit without standard errors gets no notes.
    """
    if state.errors is None:
        return []
    errors = std_errors(state)
    errors = errors[errors.index.isin(state.setup.parameters.coefficients[""])]
    errors = errors[(errors > 0) & np.isfinite(errors)]
    if errors.empty:
        return []
    changes = _one_step_changes(state, errors.index)
    suspicion = np.abs(changes / errors.to_numpy()).max(axis=1)
    upper_decile = np.quantile(state.counts[state.counts > 0], 0.9, method="lower")
    is_huge = state.counts > _HUGE * upper_decile
    fitted, notes = pd.Series(state.values)[errors.index], list[str]()
    for site in np.lexsort([-suspicion, -state.counts * is_huge])[:_MOST_REFITS]:
        if not is_huge[site] and (not suspicion[site] > _SUSPECT or (notes and is_huge.any())):
            break
        row = state.setup.order[site]
        without, about = _without_row(state, row), ""
        if without is None:
            without, about = fitted + changes[site], "about "
        moves = ((without - fitted).abs() / errors).dropna().sort_values(ascending=False)
        if moved := moves.index[moves > 1].tolist():
            listed = ", and ".join(
                f"{name} is {about}{without[name]:.3g} and not {fitted[name]:.3g}"
                for name in moved[:3]
            )
            notes.append(
                f"Row {state.setup.frame.table.index[row]}, with the count "
                f"{state.counts[site]:,.0f}, moves {moved[0]} by {about}{moves.iloc[0]:.1f} "
                f"standard errors. Without that row, {listed}. Check its count and covariates."
            )
    return notes


def _one_step_changes(state: FitState, names: pd.Index) -> np.ndarray:
    """Approximate the change in the named coefficients from leaving out each row (Pregibon 1981).

    The counts are taken as independent. Let dᵢ be the gradient of mean i in the coefficients,
    divided by the count's standard deviation, and eᵢ the Pearson residual. With P = Σ dᵢ dᵢᵀ plus
    any penalty, and the leverage hᵢ = dᵢᵀ P⁻¹ dᵢ, the change is

        −P⁻¹ dᵢ eᵢ / (1 − hᵢ).

    The result has shape (rows, names), with the rows sorted as in `state.counts`.
    """
    parameters = state.setup.parameters
    equation = Equation(parameters.model, None, state.counts, penalty := parameters.penalty())
    at = EquationSolution.start(state.estimates, state.setup.n_sites)
    at = at._replace(prior=penalty.prior_of(state.shrinkage) if penalty else None)
    working = equation.working_model(at)
    axes = working.covariance_root(equation.prior_root(at))
    whitened = working.design @ axes
    to_named = parameters.to_named[[parameters.free.index(x) for x in names], : len(axes)] @ axes
    steps = -working.residuals / np.maximum(1 - (whitened**2).sum(axis=1), 1e-6)
    return whitened @ to_named.T * steps[:, None]


def _without_row(state: FitState, row: int) -> pd.Series | None:
    """Refit without the table's row at position `row`, and return the estimates by name.

    Coefficients that are infinite in the refit are left out. The result is empty if the row alone
    determined a coefficient, and None if the refit fails or does not converge.
    """
    rows = np.delete(np.arange(state.setup.n_sites), row)
    try:
        other = refit(state, rows, replace(state.setup.options, progress=False))
    except ValueError:
        return None
    if not other.status.is_maximum:
        return None
    if other.setup.undetermined:  # the row is alone in a factor level, which needs no note
        return pd.Series(dtype=float)
    return pd.Series(other.values).drop(other.zero_levels.coefficients)
