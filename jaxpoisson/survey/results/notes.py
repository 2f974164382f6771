"""The notes under a summary, which point out likely faults of the model or the data.

Each private function whose name ends in `_notes` makes one check, and returns a list of sentences
that is empty if there is nothing to say.
"""

import numpy as np

from jaxpoisson.arrays import pad_rows
from jaxpoisson.geometry.search import label_rows
from jaxpoisson.geometry.sites import Lag
from jaxpoisson.inference.optimize.stopping import Status
from jaxpoisson.kernels import Kernel
from jaxpoisson.kernels.evaluation import correlations
from jaxpoisson.kernels.ranges import practical_ranges
from jaxpoisson.messages import figure, listing, name_rows
from jaxpoisson.parameters import named_parameters
from jaxpoisson.survey.data.formula.blocks import INTERCEPT
from jaxpoisson.survey.fitting.gee.decorrelation import is_exact
from jaxpoisson.survey.fitting.origins import origin_remarks, unit_remarks
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.results.family_notes import family_notes
from jaxpoisson.survey.results.group_terms import group_parameters
from jaxpoisson.survey.results.influence import influence_notes

PRACTICAL = 0.05  # the correlation that defines the practical range
_NOISY = 0.3  # a simulated log-likelihood with this standard error or more is unreliable
_LONG = 0.2  # a practical range over this share of the survey's diagonal makes pairs inefficient
_TOO_LONG = 0.5  # one over this share leaves the intercept poorly determined
_NO_NUGGET = 0.01  # a nugget up to this counts as zero
_ALIKE = 0.3  # from this correlation between visits to a place, the field competes with a group
_ENOUGH_WINDOWS = 30  # subsampling with fewer windows than this gets a note
_ENDLESS = 1e4  # a practical range over this many times the longest pair's lag counts as infinite


def model_notes(state: FitState) -> list[str]:
    """Return the summary's notes on the design, influential rows, the family and the dependence."""
    checks = (
        _design_notes,
        _window_notes,
        influence_notes,
        family_notes,
        _station_notes,
        _duplicate_row_notes,
        _extreme_scale_notes,
        _long_range_notes,
        _calibration_notes,
        _simulation_error_notes,
    )
    return [note for check in checks for note in check(state)]


def _design_notes(state: FitState) -> list[str]:
    """Return notes on origins and units that matter, empty cells, and levels with only zeros."""
    setup = state.setup
    designs, notes = setup.schema.designs, origin_remarks(setup) + unit_remarks(setup)
    if dropped := [prefix + name for prefix, d in designs.items() for name in d.dropped]:
        notes.append(
            f"Dropped, as an interaction has an empty cell: {listing(dropped)}. Nothing can be "
            "predicted in such a cell."
        )
    if state.zero_levels:
        notes.append(
            f"Only zeros were counted at {listing(state.zero_levels.names)}. The coefficients that "
            "involve it are infinite or undetermined, and have no errors. "
            + state.zero_levels.in_predictions
        )
    return notes


def _window_notes(state: FitState) -> list[str]:
    """Return a note if `se="auto"` chose subsampling, and its few windows may understate an error.

    In a GEE fit that uses the counts' whole covariance, the coefficients have at least the errors
    that the model gives them, so the note is only about the field's parameters.
    """
    setup, errors = state.setup, state.errors
    is_chosen = errors is not None and errors.model_free and setup.options.se == "auto"
    if not is_chosen or state.require_errors().degrees_of_freedom + 1 >= _ENOUGH_WINDOWS:
        return []
    is_raised = setup.estimator.refines_coefficients and is_exact(setup.arrays.sites)
    subject = "The errors of the field's parameters" if is_raised else "The standard errors"
    return [
        f"{subject} come from few windows, and can be much too small if the counts are skewed. "
        "Before you report them, fit with se='sandwich', which takes longer."
    ]


def _station_notes(state: FitState) -> list[str]:
    """Return a note for each group term that is hard to tell from the field.

    That can happen when each level is one place, such as a station, and the Gaussian field also
    correlates the visits to a place, by 0.3 or more. There is a note if the field has an estimated
    shape or variance too, or if the interval of the group's standard deviation reaches 0.
    """
    setup, notes = state.setup, []
    has_own_variance = bool({"shape", "variance"} & {*setup.parameters.free})
    for block in setup.parameters.blocks:
        if block.prefix or INTERCEPT not in block.effects:
            continue
        if (name := block.sd_names[0]) in setup.parameters.fixed_sd:
            continue
        levels = setup.arrays.levels[block.label]
        locations = label_rows(np.column_stack([setup.arrays.sites.points(), levels]))
        if (
            len(np.unique(locations)) > len(np.unique(levels))
            or _correlation_between_visits(state) < _ALIKE
        ):
            continue
        both = f"The field and {block.label} both make the visits to one place alike"
        lower, upper = group_parameters(state)[name].interval
        if has_own_variance:
            notes.append(
                f"{both}, and this field has a variance of its own. A few dozen places can hardly "
                f"tell the two apart, so {name} may be far off, even beyond its interval."
            )
        elif lower == 0:
            notes.append(f"{both}, so {name} may be anything from 0 to about {upper:.2g}.")
    return notes


def _correlation_between_visits(state: FitState) -> float:
    """Return the Gaussian field's mean correlation over the fit's pairs at distance 0.

    It includes the factor 1 − nugget, and is 0 if there are no such pairs.
    """
    pairs, same = state.setup.ordering.pairs, state.setup.ordering.distance == 0
    if not same.any():
        return 0.0
    lag = Lag(pairs.sites.select(pairs.i[same]), pairs.sites.select(pairs.j[same]))
    return float((1 - state.field.nugget) * correlations(state.field.kernel, lag).mean())


def _duplicate_row_notes(state: FitState) -> list[str]:
    """Return a note if the nugget is at most 0.01 and rows repeat a site, time and count above 0.

    With no nugget, a field whose Gaussian values determine the counts makes such equal counts
    certain. So rows that were entered twice outweigh the other pairs, and pull the nugget to 0.
    """
    setup, ordering = state.setup, state.setup.ordering
    if state.values.get("nugget", 1) > _NO_NUGGET or not setup.has_exact_counts:
        return []
    i, j, counts = ordering.pairs.i, ordering.pairs.j, state.counts
    same = (ordering.distance == 0) & (ordering.time_lag == 0) & (counts[i] == counts[j])
    later = np.maximum(setup.order[i], setup.order[j])  # positions in the user's table
    if not len(copies := np.unique(later[same & (counts[i] > 0)])):
        return []
    return [
        "The site and the positive count of an earlier row are repeated in "
        f"{name_rows(setup.frame.table.index[copies])}, which pulls the nugget to 0. Drop any row "
        "that was entered twice."
    ]


def _extreme_scale_notes(state: FitState) -> list[str]:
    """Return a note for each estimated scale, in space or time, that is in effect 0 or infinite.

    The practical range is the lag at which the correlation falls to 0.05. A scale is infinite if
    that range is over 10,000 times the longest lag of the fit's pairs, and 0 if that range is under
    half of the shortest positive lag.

    This only describes the estimate, whether or not it does harm. `scale_ran_away` in
    `fitting/runaway.py` decides something else: whether the fit counts as converged. It looks at
    spatial scales alone, compares them with the whole survey's extent, and requires local pattern
    in the residuals that the field misses. Either can hold without the other.
    """
    setup, notes = state.setup, []
    for name, parameter in named_parameters(state.field, setup.schema.metric.name).items():
        if name in setup.parameters.fixed or not isinstance(parameter.owner, Kernel):
            continue
        practical_range = parameter.owner.practical_range_of(
            parameter.attribute, PRACTICAL, precise=False
        )
        lags = setup.ordering.time_lag if parameter.temporal else setup.ordering.distance
        wider = "max_lag" if parameter.temporal else "neighbors or max_distance"
        if practical_range is None or not lags.any():
            continue
        is_endless = practical_range > _ENDLESS * lags.max()
        is_zero = practical_range < lags[lags > 0].min() / 2
        if parameter.temporal and setup.options.spatiotemporal and (is_endless or is_zero):
            fate = "never fades" if is_endless else "is new at each time"
            notes.append(f"The changing part of the field {fate}, so spatiotemporal='iid' will do.")
        elif is_endless and setup.estimator.uses_neighbors:
            notes.append(f"The {name} is at infinity: dependence does not fade across the survey.")
        elif is_endless:
            notes.append(
                f"The {name} is at infinity: dependence does not fade across these pairs, so "
                f"predictions will miss local pattern. Raise {wider}, or add a trend term."
            )
        elif is_zero:
            notes.append(f"The {name} is at zero: even the closest pairs show no dependence.")
    return notes


def _long_range_notes(state: FitState) -> list[str]:
    """Return notes on a practical range that is a large share of the survey's extent.

    That range is the distance at which the correlation falls to 0.05, and the extent is the
    diagonal of the sites' bounding box. A share over 0.5 leaves the intercept poorly determined,
    and one over 0.2 lets method="vecchia" improve on the slopes of a sum over pairs. If the
    optimiser found no maximum, the only note is, for method="gee", that the GEE went unsolved.
    """
    setup, notes = state.setup, []
    if not state.status.is_maximum and state.status is not Status.UNSETTLED:
        unsolved = "The pairwise fit did not converge, so the estimating equation was not solved."
        return [unsolved] * setup.estimator.refines_coefficients
    if min(state.field.gaussian_nuggets()) == 1:  # the range of no dependence means nothing
        return []
    ranges = practical_ranges(state.field.kernel, setup.schema.metric.name).space
    extent = np.linalg.norm(np.ptp(setup.arrays.sites.points(), axis=0))
    share, terms = max(ranges, default=0) / (extent or np.inf), setup.schema.designs[""].terms
    if share > _TOO_LONG and "" in terms:
        notes.append(
            "The survey is too small for its range to pin the intercept down: it holds only a few "
            "independent patches. A wider survey would help, and a denser one would not. A trend "
            "across the survey looks the same, so try adding the coordinates to the formula."
        )
    if (
        share > _LONG
        and any(terms)
        and setup.estimator.term
        and not setup.estimator.refines_coefficients
    ):
        notes.append(
            "The range is long for this survey, so method='vecchia' will sharpen the slopes."
        )
    return notes


def _calibration_notes(state: FitState) -> list[str]:
    """Return a note with any calibrated values that predictions use in place of the estimates."""
    if not state.calibrated:
        return []
    values = ", ".join(f"{name} = {figure(value)}" for name, value in state.calibrated.items())
    return [
        f"Predictions use {values}, which predict these counts from their neighbours better than "
        "the estimates do. Fit with calibrate=False to predict from the estimates."
    ]


def _simulation_error_notes(state: FitState) -> list[str]:
    """Return a note on the Monte Carlo error of the log-likelihood, if that is simulated."""
    problem = state.setup.problem
    if problem.estimator.noise is None:
        return []
    counts = pad_rows(state.counts, len(problem.sites), 0)
    field, log_rate = problem.model(state.estimates)
    noise = problem.estimator.noise
    error = float(noise(field, np.exp(log_rate), counts, problem.sites, problem.draws))
    if error < _NOISY:
        return [f"The log-likelihood has a simulation error of about {error:.2g}."]
    return [
        "A few of the draws carry the simulated likelihood, so it is noisy and too low. Raise "
        "draws=, or use method='pairwise'."
    ]
