"""The summary's notes on a family that allows too little or too much variation, or zeros."""

import numpy as np
from scipy import special

from jaxpoisson.fields.copula.truncated import TruncatedCopula
from jaxpoisson.fields.margins.erlang import MOST_ORDER
from jaxpoisson.fields.parts import margin_moments
from jaxpoisson.kernels.base import Kernel
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.results.hurdle_zeros import hurdle_remarks
from jaxpoisson.survey.results.intervals import std_errors
from jaxpoisson.survey.results.residuals import margins

_NO_VARIANCE = 1e-4  # a variance of the log rate up to this is reported as zero
_OVERDISPERSED = 1.2  # the least ratio of observed to modelled variance that gets a note
_BEYOND_CHANCE = 4.0  # the least z statistic of overdispersion that gets a note
_UNDERDISPERSED = 0.8  # the largest ratio of observed to Poisson variance that gets a note
_BELOW_CHANCE = -3.0  # the largest z statistic of underdispersion that gets a note
_MANY_ZEROS = 10  # a survey with no zeros gets a note if this many were expected
_ZERO_FACTOR = 1.25  # the least factor between the observed and expected zeros that gets a note
_AT_END = 1e-3  # an order this near to an end of its range is at that end
_NO_EXCESS = 1e-4  # a share of excess zeros below this is reported as zero
_SMALL_SHARE = 0.2  # a larger share of excess zeros with a wide error is unknown, not zero
_POISSON_SHAPE = 10  # a smaller shape with a wide error is unknown, not infinite
_CERTAIN = 1e6  # binomial odds above this are reported as certainty
_NO_SHAPE = 1e-3  # a smaller estimated shape of truncated counts is reported as zero


def family_notes(state: FitState) -> list[str]:
    """Return the summary's notes on the counts' variation and zeros, and on unneeded parameters.

    A field of the user's own gets no notes, since the meaning of its parameters is unknown.
    """
    setup, values, family = state.setup, state.values, state.setup.family
    if family.title is None:
        return []
    if state.counts.max() == 1 and state.counts.min() == 0 and family.zeros != "failures":
        notes = [
            f"Only 0 and 1 occur in {state.response}. If it records presence and not a count, fit "
            "family='binomial'."
        ]
    elif family.zeros == "counted":
        notes = _with_zero_notes(state, _dispersion_notes(state))
    else:
        notes = _dispersion_notes(state)
    if family.zeros == "inflated":
        probit = state.field.zero_probit  # type: ignore[attr-defined]
        notes += zero_remarks(np.asarray(probit), _probit_errors(state))
    notes += hurdle_remarks(state) + _zero_shape_remarks(state) + _certainty_remarks(state)
    if shape_is_infinite(state):
        notes += [
            "The shape is at infinity, its Poisson limit, outright or within its error: these "
            f"counts vary no more than that limit explains. Fit family={family.narrower!r} instead."
        ]
    own = _margin_parameters(state)
    if "order" in setup.parameters.free and "order" in own and not notes:
        notes += _order_remarks(values["order"])
    if "variance" in own and values["variance"] <= _NO_VARIANCE:
        notes += [
            "The variance is at zero: these counts vary no more than independent Poisson ones."
        ]
    return notes


def family_warnings(state: FitState) -> list[str]:
    """Return those notes on the family that make the fit's results misleading if they go unread."""
    return (
        hurdle_remarks(state, only_clear=True)
        + _zero_shape_remarks(state)
        + _certainty_remarks(state)
    )


def _certainty_remarks(state: FitState) -> list[str]:
    """Return a note if a binomial fit has made success certain at some rows, by separation."""
    if state.setup.family.zeros != "failures":
        return []
    odds = np.broadcast_to(state.field_and_rate(state.setup.arrays)[1], state.setup.n_sites)
    if not (certain := np.sum(odds > _CERTAIN)):
        return []
    return [
        f"The fit makes success certain in {certain:,} rows, as it does where a level or a range "
        "of a covariate had no failure. Those coefficients may be infinite, and predictions there "
        "are too sure. Pool such a level with another, or make the factor a group term."
    ]


def _zero_shape_remarks(state: FitState) -> list[str]:
    """Return a note if the estimated shape of a truncated or hurdle family has run towards 0.

    As the shape and the rate fall to 0 together, the positive counts tend to a logarithmic series.
    Counts with a longer tail than that have no maximum.
    """
    setup, field = state.setup, state.field
    is_free = any(
        name == "shape" or name.startswith("log_shape_") for name in setup.parameters.free
    )
    if not (isinstance(field, TruncatedCopula) and field.has_shape and is_free):
        return []
    if not np.min(field.shape_by_site) < _NO_SHAPE:
        return []
    hold = "Simplify dispersion_formula" if field.shape is None else "Hold fixed={'shape': 0.001}"
    return [
        f"The shape is at zero: the positive counts of {state.response} have as long a tail as "
        "this family allows, that of a logarithmic series. The rate falls to 0 with the shape, so "
        f"the intercept means nothing, but ratios of rates do. {hold} to get their errors."
    ]


def _dispersion_notes(state: FitState) -> list[str]:
    """Return a note if the counts vary clearly more or less than the family allows.

    With y the counts, and μ and v their fitted means and variances, there is a note of
    overdispersion if

        Σ (y − μ)² / Σ v ≥ 1.2   and   Σ ((y − μ)² − v) / √Σ (v + 2 v²) ≥ 4.

    The second statistic is about standard normal for independent Poisson counts. Only a family that
    has a remedy to suggest is tested. There is a note of underdispersion if, with v = μ, the two
    are at most 0.8 and −3, and the family can vary no less than the Poisson.
    """
    setup = state.setup
    mean, variance = margin_moments(*state.field_and_rate(setup.arrays))
    ratio, z = _dispersion(state.counts - mean, variance)
    remedy = setup.family.wider and f"Try family={setup.family.wider!r}"
    if setup.schema.trials is not None:
        remedy = "Add covariates or groups, or if successes are rare, try family='negbin'"
    if remedy and ratio >= _OVERDISPERSED and z >= _BEYOND_CHANCE:
        errors = "Its model-based standard errors are too small"
        if state.errors is not None and state.errors.model_free:
            errors += f" (these, by {state.errors.method}, do not rely on the model)"
        return [
            f"Overdispersion: the counts vary {ratio:,.1f} times as much as this model allows. "
            f"{errors}, and its prediction intervals too narrow. {remedy}."
        ]
    ratio, z = _dispersion(state.counts - mean, mean)
    is_comparable = setup.family.zeros == "counted" and setup.options.family != "erlang"
    if is_comparable and ratio <= _UNDERDISPERSED and z <= _BELOW_CHANCE:
        return [
            f"Underdispersion: the counts vary {ratio:.2f} times as much as Poisson counts do, so "
            "this model's intervals are wider than they need be. Try family='erlang'."
        ]
    return []


def _dispersion(residuals: np.ndarray, variance: np.ndarray) -> tuple[float, float]:
    """Return the ratio of the squared `residuals` to their `variance`, and its z statistic."""
    squares, variance = residuals**2, np.broadcast_to(variance, residuals.shape)
    z = (squares - variance).sum() / np.sqrt(np.sum(variance * (1 + 2 * variance)))
    return squares.sum() / variance.sum(), z


def _with_zero_notes(state: FitState, of_dispersion: list[str]) -> list[str]:
    """Return the notes `of_dispersion`, with any on fewer or more zeros than the margins expect.

    The numbers must differ by a factor of 1.25 and by 4 standard deviations, which are those of
    independent counts. A wrong variation also explains that, and is the first thing to mend. But a
    survey with no zeros at all, where 10 were expected, gets only a note on that.
    """
    chances = np.exp(margins(state).logpmf(np.zeros(len(state.counts))))
    seen, expected = int(np.sum(state.counts == 0)), chances.sum()
    is_wide = any(note.startswith("Over") for note in of_dispersion)
    margin = "negbin" if is_wide or state.setup.family.wider is None else "poisson"
    figures = f"the survey has {seen:,}, where this model expects {expected:,.0f}"
    if seen == 0 and expected >= _MANY_ZEROS:
        return [
            f"No zeros: {figures}. If zeros were not recorded, fit family='truncated_{margin}'. If "
            "their rows were only left out of the table, put them back."
        ]
    if of_dispersion or abs(seen - expected) < _BEYOND_CHANCE * np.sqrt(chances @ (1 - chances)):
        return of_dispersion
    if _ZERO_FACTOR * seen < expected:
        return [f"Too few zeros: {figures}. Try family='hurdle_{margin}'."]
    if seen > _ZERO_FACTOR * expected + 1:
        inflated = "zinb" if margin == "negbin" else "zip"
        return [f"Too many zeros: {figures}. Try family={inflated!r} or 'hurdle_{margin}'."]
    return []


def _order_remarks(order: float) -> list[str]:
    """Return a note if an estimated Erlang `order` is at either end of its range."""
    if order < 1 + _AT_END:
        return [
            "The order is 1: these counts vary no less than Poisson ones. Fit family='poisson'."
        ]
    if order > MOST_ORDER - _AT_END:
        return [f"The order is at its limit of {MOST_ORDER}, so the counts may vary less still."]
    return []


def shape_is_infinite(state: FitState) -> bool:
    """Return whether a fit has a negative binomial shape so large that its margin is near Poisson.

    That is so if the shape is above a million, or is above 10 and below its standard error. The
    answer is False for a field of the user's own, whose shape could mean anything.
    """
    if state.setup.family.title is None or "shape" not in _margin_parameters(state):
        return False
    shape = state.values["shape"]
    error = std_errors(state)["shape"] if state.errors else 0.0
    return bool(shape > 1e6 or _POISSON_SHAPE < shape < error)


def _margin_parameters(state: FitState) -> set[str]:
    """Return the names of the field's parameters that do not belong to its kernel."""
    parameters = state.setup.parameters.of_field
    return {name for name, p in parameters.items() if not isinstance(p.owner, Kernel)}


def zero_remarks(probit: np.ndarray, error: np.ndarray | None) -> list[str]:
    """Return notes that give the share of excess zeros, and say if it cannot be told from zero.

    That is so if it is below 0.0001 in every row, or if it averages under 0.2 and is within two
    standard errors of 0 in every row.

    Args:
        probit: The probit of the share, as a scalar or with a value for each row.
        error: The standard error of that probit in each row, or None if the fit has no errors.
    """
    share = special.ndtr(probit)
    advice = "these counts have no more zeros than the field without inflation explains"
    if share.max() < _NO_EXCESS:
        return [f"The share of excess zeros is at zero: {advice}. Fit that family instead."]
    spread = f" (from {share.min():.1%} to {share.max():.1%} by site)" if share.ndim else ""
    remarks = [f"The implied share of excess zeros is {share.mean():.1%}{spread}."]
    if error is not None:
        density = np.exp(-np.minimum(probit**2, 1000) / 2) / np.sqrt(2 * np.pi)
        if share.mean() < _SMALL_SHARE and (share < 2 * density * error).all():
            remarks.append(f"The share of excess zeros is at zero within its error: {advice}.")
    return remarks


def _probit_errors(state: FitState) -> np.ndarray | None:
    """Return the standard error of the probit of an excess zero, in each row of the fit's table.

    It is √(xᵀ V x), for the row x of the design and the coefficients' covariance V. Every error is
    infinite if the data do not identify one of those coefficients. A fit without errors gives None.
    """
    if state.errors is None:
        return None
    setup = state.setup
    names, free = setup.parameters.coefficients["zero_"], setup.parameters.free
    design, of_zeros = setup.arrays.matrices["zero_"][:, np.isin(names, free)], np.isin(free, names)
    covariance = state.errors.covariance[np.ix_(of_zeros, of_zeros)]
    if not np.isfinite(covariance).all():
        return np.full(setup.n_sites, np.inf)
    return setup.in_table_order(
        np.sqrt(np.maximum(((design @ covariance) * design).sum(axis=1), 0))
    )
