"""Remarks on terms whose meaning depends on where a covariate is 0, or on its units.

Most models are the same whether years are written as 2015 or counted from the first. But a slope
that varies, with no intercept that is free to vary along with it, makes all of its lines meet where
the covariate is 0. With calendar years, that is a strong assumption which nobody intended.
"""

import numpy as np

from jaxpoisson.survey.data.formula.spellings import SmoothOptions
from jaxpoisson.survey.fitting.setup import FitSetup

_CENTRED = 0.01  # a covariate whose mean is within this many standard deviations of 0 is centred
_FAR = 3  # and one whose mean is beyond this many is far from 0


def origin_remarks(setup: FitSetup, only_far: bool = False) -> list[str]:
    """Return a remark for each term that would change if a constant were added to its covariate.

    There is none for a covariate that is centred, or that is an indicator of 0 and one other value.
    With `only_far`, its mean must be over three standard deviations from 0.
    """
    remarks = []
    for prefix, design in setup.schema.designs.items():
        for term, covariate in design.tied_to_origin():
            values, name = np.ravel(covariate.in_survey), covariate.label
            mean, sd = values.mean(), values.std()
            is_indicator = not values.all() and not np.ptp(values[values != 0])
            if is_indicator or not sd or abs(mean) <= (_FAR if only_far else _CENTRED) * sd:
                continue
            remarks.append(
                f"In {prefix}{term}, the origin of {name} is part of the model: the term has no "
                f"effect where {name} is 0, and its mean here is {mean:.6g}. Unless that is what "
                f"you mean, write center({name}) in its place."
            )
    return remarks


def unit_remarks(setup: FitSetup) -> list[str]:
    """Return a remark for each s(a, b) that is not a surface in the coordinates.

    Such a smooth is equally smooth in all directions, so it changes with the units of a or of b.
    """
    remarks = []
    for design in setup.schema.designs.values():
        for code in (code for code in design.side.penalised if not code.is_group):
            options = SmoothOptions.of(code)
            parts = [code.part(node) for node in options.covariates]
            is_map = {part.column for part in parts} <= set(setup.frame.coords)
            if len(parts) == 2 and not options.is_tensor and not is_map:
                a, b = (part.label for part in parts)
                remarks.append(
                    f"In {code.label}, the units are part of the model: a step of 1 in {a} counts "
                    f"as much as one in {b}. Unless that is what you mean, write te({a}, {b})."
                )
    return remarks
