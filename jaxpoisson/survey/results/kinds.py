"""The kinds of expected value that a result can describe, which its option `kind=` names."""

from dataclasses import fields, replace

import numpy as np

from jaxpoisson.arrays import choose
from jaxpoisson.fields.copula.field import CopulaField
from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.messages import warn
from jaxpoisson.survey.data.schema import ModelArrays
from jaxpoisson.survey.fitting.state import FitState

# For each kind, its label in a plot, with {} for the name of the counts.
LABELS = {
    "mean": "mean {}",
    "presence": "chance of presence",
    "positive": "mean {} where present",
    "rate": "rate of {}",
    "relative_risk": "relative risk",
}
# What goes wrong with a sum of each kind when no zeros were recorded, and what to do instead.
_WITHOUT_ZEROS = {
    "mean": "this overstates the abundance where it is low. Pass kind='rate' for what would be "
    "counted if zeros were recorded.",
    "presence": "every chance of presence is 1. For the area in which the rate exceeds some value, "
    "use area_occupied(above=) with kind='rate'.",
}


class Kind:
    """One kind of expected value, as it applies to the fit `state`. A bad `name` raises an error.

    Attributes:
        part: What `fields/expectations.py` calls it: "mean", "presence" or "positive".
    """

    def __init__(self, state: FitState, name: str) -> None:
        choose("kind", name, LABELS)
        if name == "rate" and state.setup.family.zeros != "never":
            raise ValueError(
                "kind='rate' is for a truncated family. For the mean without a hurdle's zeros or "
                "excess ones, pass kind='positive'."
            )
        self._state, self._name = state, name
        self.part = name if name in ("presence", "positive") else "mean"

    def model(self, model: FieldAtSites) -> FieldAtSites:
        """Return the model whose counts have this expected value: for the rate, with its zeros."""
        if self._name != "rate":
            return model
        values = {x.name: getattr(model.field, x.name) for x in fields(model.field)}
        return replace(model, field=CopulaField(**values))

    def unit(self, new: ModelArrays) -> np.ndarray:
        """Return what the expected value at each of the rows `new` is to be divided by.

        That is 1, except that a relative risk is divided by the count that the row's exposure would
        have at the overall rate of the survey.
        """
        if self._name != "relative_risk":
            return np.ones(len(new.sites))
        return new.effort * self._state.counts.sum() / self._state.setup.arrays.effort.sum()


def warn_if_truncated(state: FitState, kind: str) -> None:
    """Warn if the family is truncated, and a sum of this `kind` of value would then mislead."""
    if state.setup.family.zeros == "never" and kind in _WITHOUT_ZEROS:
        warn(f"a truncated family predicts at least 1 in every plot, so {_WITHOUT_ZEROS[kind]}")
