"""Fitting a model to one vector of counts, by the procedure that its estimator names."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxpoisson.inference.optimize.stopping import Status
from jaxpoisson.runtime.progress import doing
from jaxpoisson.survey.data.columns import require_rows
from jaxpoisson.survey.fitting import exact
from jaxpoisson.survey.fitting.gee import estimation as gee
from jaxpoisson.survey.fitting.maximum import Maximum, search
from jaxpoisson.survey.fitting.outcome import Outcome, Similar
from jaxpoisson.survey.fitting.precompilation import precompiling_errors
from jaxpoisson.survey.fitting.runaway import scale_ran_away
from jaxpoisson.survey.fitting.setup import FitSetup
from jaxpoisson.survey.fitting.standard_errors import standard_errors
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.fitting.task import FitTask
from jaxpoisson.survey.fitting.vecchia import estimation as vecchia

# A function of the set-up, the counts in the table's order, and any fit to start from.
Procedure = Callable[[FitSetup, np.ndarray, Similar | None], Outcome]


def fit_counts(
    setup: FitSetup, response: str, counts: np.ndarray, near: Similar | None = None
) -> FitState:
    """Fit the set-up's model to counts given in the table's order, and return the fit's state.

    `response` is the name of the counts. The state has the standard errors that the options ask
    for. `near` may hold the results of a fit to similar counts, from which the search starts.
    A fit whose kernel's scale has grown without limit is marked as not converged. A count that
    the family cannot have raises a `ValueError`.
    """
    _require_possible(setup, pd.Series(counts, setup.frame.table.index, name=response))
    with precompiling_errors(setup):
        found = PROCEDURES[setup.estimator.procedure](setup, counts, near)
    values, counts = setup.parameters.named(found.estimates), counts[setup.order]
    if found.status is Status.CONVERGED and scale_ran_away(setup, counts, values):
        found = found._replace(status=Status.RUNAWAY)
    return FitState(setup, response, counts, values, *found)


def _require_possible(setup: FitSetup, counts: pd.Series) -> None:
    """Raise for a zero in a truncated family, or for more successes than trials."""
    if setup.family.zeros == "never":
        hurdle = setup.options.family_name.replace("truncated", "hurdle")
        remedy = f"This family is for surveys that record no zeros; if yours did, try {hurdle!r}."
        require_rows(counts, counts.to_numpy() > 0, "counts from 1 up", remedy)
    if setup.family.zeros == "failures":
        trials, name = setup.in_table_order(setup.arrays.effort), setup.options.trials
        rule, remedy = f"counts up to the trials in {name!r}", "Those are successes plus failures."
        if name is None:
            rule, remedy = "0 or 1", "For k successes out of n, name the column of n as trials=."
        require_rows(counts, counts.to_numpy() <= trials, rule, remedy)
        if (counts == trials).all():
            raise ValueError(
                f"every trial in column {counts.name!r} is a success, which tells nothing about "
                "their odds. Add the rows that had failures."
            )


def _maximise(setup: FitSetup, counts: np.ndarray, near: Similar | None) -> Outcome:
    """Maximise the estimator's objective, and work out any standard errors at its maximum."""
    task = FitTask.of(setup, counts)
    solution, errors = search(task, near and near.values), None
    status = Status(int(solution.status))
    if status is Status.CONVERGED and setup.options.se is not None:
        with doing("working out standard errors"):
            errors = standard_errors(Maximum(task, solution))
    return Outcome(solution.params, float(solution.value), status, int(solution.steps), errors, {})


PROCEDURES: dict[str, Procedure] = {
    "maximum": _maximise,
    "exact": exact.estimate,
    "gee": gee.estimate,
    "vecchia": vecchia.estimate,
}
