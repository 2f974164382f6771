"""The summary's notes on a family that allows too little variation, or more than is needed."""

import numpy as np
from scipy import special

from jaxpoisson.fields.families import FAMILIES
from jaxpoisson.fields.parts import margin_moments
from jaxpoisson.kernels.base import Kernel
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.results.intervals import std_errors

_NO_VARIANCE = 1e-4  # a variance of the log rate up to this is reported as zero
_OVERDISPERSED = 1.2  # the least ratio of observed to modelled variance that gets a note
_BEYOND_CHANCE = 4.0  # the least z statistic of overdispersion that gets a note
_NO_EXCESS = 1e-4  # a share of excess zeros below this is reported as zero
_SMALL_SHARE = 0.2  # a larger share of excess zeros with a wide error is unknown, not zero
_POISSON_SHAPE = 10  # a smaller shape with a wide error is unknown, not infinite


def family_notes(state: FitState) -> list[str]:
    """Return the summary's notes on overdispersion, excess zeros, and unneeded extra variance.

    A field of the user's own gets no notes, since the meaning of its parameters is unknown.
    """
    setup, values = state.setup, state.values
    if setup.family.title is None:
        return []
    notes = _overdispersion(state)
    if "zero_" in setup.parameters.coefficients:
        probit = state.field.zero_probit  # type: ignore[attr-defined]
        notes += zero_remarks(np.asarray(probit), _probit_errors(state))
    own = {name for name, p in setup.parameters.of_field.items() if not isinstance(p.owner, Kernel)}
    if "shape" in own:
        families = FAMILIES[setup.options.dependence].items()
        narrower = next(name for name, family in families if family.wider == setup.options.family)
        error = std_errors(state)["shape"] if state.errors else None
        notes += shape_remarks(values["shape"], error, narrower)
    if "variance" in own and values["variance"] <= _NO_VARIANCE:
        notes += [
            "The variance is at zero: these counts vary no more than independent Poisson ones."
        ]
    return notes


def _overdispersion(state: FitState) -> list[str]:
    """Return a note if the counts vary clearly more than the family allows, and else no note.

    With y the counts, and μ and v their fitted means and variances, there is a note if

        Σ (y − μ)² / Σ v ≥ 1.2   and   Σ ((y − μ)² − v) / √Σ (v + 2 v²) ≥ 4.

    The second statistic is about standard normal for independent Poisson counts. Only a family that
    has a negative binomial counterpart to suggest is tested.
    """
    setup = state.setup
    if (wider := setup.family.wider) is None:
        return []
    mean, variance = margin_moments(*state.field_and_rate(setup.arrays))
    squares = (state.counts - mean) ** 2
    variance = np.broadcast_to(variance, squares.shape)
    ratio = squares.sum() / variance.sum()
    z = (squares - variance).sum() / np.sqrt(np.sum(variance * (1 + 2 * variance)))
    if ratio < _OVERDISPERSED or z < _BEYOND_CHANCE:
        return []
    errors = "Its model-based standard errors are too small"
    if state.errors is not None and state.errors.model_free:
        errors += f" (these, by {state.errors.method}, do not rely on the model)"
    return [
        f"Overdispersion: the counts vary {ratio:,.1f} times as much as this model allows. "
        f"{errors}, and its prediction intervals too narrow. Try family={wider!r}."
    ]


def shape_remarks(shape: float, error: float | None, narrower: str) -> list[str]:
    """Return a note if a negative binomial shape is so large that the margin is in effect Poisson.

    That is so if the shape is above a million, or is above 10 and below its standard `error`. The
    note suggests the family named `narrower`.
    """
    if shape > 1e6 or (error is not None and shape > _POISSON_SHAPE and error > shape):
        return [
            "The shape is at infinity, its Poisson limit, outright or within its error: these "
            f"counts vary no more than that limit explains. Fit family={narrower!r} instead."
        ]
    return []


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
    design, places = setup.arrays.matrices["zero_"][:, np.isin(names, free)], np.isin(free, names)
    covariance = state.errors.covariance[np.ix_(places, places)]
    if not np.isfinite(covariance).all():
        return np.full(setup.n_sites, np.inf)
    return setup.in_table_order(
        np.sqrt(np.maximum(((design @ covariance) * design).sum(axis=1), 0))
    )
