"""What a summary has to say about the model as a whole."""

import numpy as np

from jaxpoisson.arrays import pad_rows
from jaxpoisson.geometry.search import label_rows
from jaxpoisson.geometry.sites import Lag
from jaxpoisson.inference.optimize.stopping import Status
from jaxpoisson.kernels import Kernel
from jaxpoisson.kernels.evaluation import correlations
from jaxpoisson.kernels.ranges import practical_ranges
from jaxpoisson.messages import listing
from jaxpoisson.parameters import named_parameters
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.results.effects import sd_intervals
from jaxpoisson.survey.results.family_notes import family_notes
from jaxpoisson.survey.results.influence import influence_notes

PRACTICAL = 0.05  # the correlation that defines the practical range
_NOISY = 0.3  # the error of a simulated log-likelihood
_LONG, _TOO_LONG = 0.2, 0.5  # practical ranges, as shares of the diagonal of the survey
_NO_NUGGET = 0.01
_ALIKE = 0.3  # a correlation of the Gaussian field
_ENDLESS = 1e4  # a practical range, in units of the longest pair


def model_notes(state: FitState) -> list[str]:
    """Sentences on a family that is too narrow or too wide, and on limits that were reached."""
    of_counts = _design, influence_notes, family_notes, _stations, _copied_rows
    kinds = *of_counts, _runaway_scales, _long_range, _noise
    return [note for kind in kinds for note in kind(state)]


def _design(state: FitState) -> list[str]:
    """Names the cells that have no rows, and the levels that have only zeros."""
    designs, notes = state.setup.schema.designs, []
    if dropped := [prefix + name for prefix, d in designs.items() for name in d.dropped]:
        notes.append(
            f"Dropped, as an interaction has an empty cell: {listing(dropped)}. Nothing can be "
            "predicted in such a cell."
        )
    if state.zero_levels:
        notes.append(
            f"Only zeros were counted at {listing(state.zero_levels.names)}. The estimated rate "
            "there is 0, so the coefficients that involve it are infinite, and have no errors. "
            "Predictions allow half a count for the whole level."
        )
    return notes


def _stations(state: FitState) -> list[str]:
    """Says if the field and a group whose levels are places can explain the same variation."""
    setup, notes = state.setup, []
    has_own_variance = bool({"shape", "variance"} & {*setup.parameters.free})
    for block in setup.parameters.blocks:
        if block.group is None or block.sd_name in setup.parameters.fixed_sd:
            continue
        levels = setup.arrays.levels[block.label]
        places = label_rows(np.column_stack([setup.arrays.sites.points(), levels]))
        if len(np.unique(places)) > len(np.unique(levels)) or _between_visits(state) < _ALIKE:
            continue
        both = f"The field and {block.label} both make the visits to one place alike"
        lower, upper = sd_intervals(state, 0.95).loc[block.sd_name]
        if has_own_variance:
            notes.append(
                f"{both}, and this field has a variance of its own. A few dozen places can hardly "
                f"tell the two apart, so {block.sd_name} may be far off, even beyond its interval."
            )
        elif lower == 0:
            notes.append(f"{both}, so {block.sd_name} may be anything from 0 to about {upper:.2g}.")
    return notes


def _between_visits(state: FitState) -> float:
    """The mean correlation of the Gaussian field in the fit's pairs of visits to one place."""
    pairs, same = state.setup.ordering.pairs, state.setup.ordering.distance == 0
    if not same.any():
        return 0.0
    lag = Lag(pairs.sites.select(pairs.i[same]), pairs.sites.select(pairs.j[same]))
    return float((1 - state.field.nugget) * correlations(state.field.kernel, lag).mean())


def _copied_rows(state: FitState) -> list[str]:
    """Equal counts at a repeated site are certain with no nugget, and so outweigh other pairs."""
    setup, ordering = state.setup, state.setup.ordering
    if state.values.get("nugget", 1) > _NO_NUGGET or not setup.has_exact_counts:
        return []
    i, j, counts = ordering.pairs.i, ordering.pairs.j, state.counts
    same = (ordering.distance == 0) & (ordering.time_lag == 0) & (counts[i] == counts[j])
    if not (copies := len(np.unique(j[same & (counts[i] > 0)]))):
        return []
    return [
        f"Rows that repeat the site and the count of another ({copies:,} here) pull the nugget to "
        "0. Drop them if they were entered twice."
    ]


def _runaway_scales(state: FitState) -> list[str]:
    """Names a scale that has gone to zero or to infinity, as far as the pairs can tell."""
    setup, notes = state.setup, []
    for name, parameter in named_parameters(state.field, setup.schema.metric.name).items():
        if name in setup.parameters.fixed or not isinstance(parameter.owner, Kernel):
            continue
        reach = parameter.owner.practical_range_of(parameter.attribute, PRACTICAL, precise=False)
        lags = setup.ordering.time_lag if parameter.temporal else setup.ordering.distance
        wider = "max_lag" if parameter.temporal else "neighbors or max_distance"
        if reach is None or not lags.any():
            continue
        if reach > _ENDLESS * lags.max():
            notes.append(
                f"The {name} is at infinity: dependence does not fade across these pairs, so "
                f"predictions will miss local pattern. Raise {wider}, or add a trend term."
            )
        elif reach < lags[lags > 0].min() / 2:
            notes.append(f"The {name} is at zero: even the closest pairs show no dependence.")
    return notes


def _long_range(state: FitState) -> list[str]:
    """What follows from a range that is much of the survey's extent."""
    setup, notes = state.setup, []
    if not state.status.is_maximum and state.status is not Status.UNSETTLED:
        unsolved = "The pairwise fit did not converge, so the estimating equation was not solved."
        return [unsolved] * setup.estimator.refines_coefficients
    ranges = practical_ranges(state.field.kernel, setup.schema.metric.name).space
    extent = np.linalg.norm(np.ptp(setup.arrays.sites.points(), axis=0))
    share, terms = max(ranges, default=0) / (extent or np.inf), setup.schema.designs[""].terms
    if share > _TOO_LONG and "" in terms:
        notes.append(
            "The survey is too small for its range to pin the intercept down: it holds only a few "
            "independent patches. A wider survey would help, and a denser one would not."
        )
    if (
        share > _LONG
        and any(terms)
        and setup.estimator.term
        and not setup.estimator.refines_coefficients
    ):
        notes.append("The range is long for this survey, so method='gee' will sharpen the slopes.")
    return notes


def _noise(state: FitState) -> list[str]:
    """How far a simulated likelihood can be trusted."""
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
