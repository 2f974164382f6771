"""Warnings about input that is allowed, but is almost surely a mistake."""

import ast
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.inference.penalties.penalty import MOST_SD
from jaxpoisson.messages import brief, warn
from jaxpoisson.survey.data.columns import alike_levels
from jaxpoisson.survey.data.dates import in_days
from jaxpoisson.survey.data.formula.blocks import INTERCEPT, Block
from jaxpoisson.survey.data.formula.code import Code
from jaxpoisson.survey.data.formula.spellings import SmoothOptions
from jaxpoisson.survey.data.formula.variable import Variable
from jaxpoisson.survey.data.schema import ModelArrays
from jaxpoisson.survey.fitting.origins import origin_remarks
from jaxpoisson.survey.fitting.setup import FitSetup

_FAR_COVARIATE = 3  # a new value is far if it is this many widths outside the survey's range
_HUGE_SD = 5  # a larger standard deviation of group effects on the log rate is implausible
_UNLIKE = 20  # two covariates whose spreads differ by this factor seem to have different units
_MOST_STEPS = 1000  # a covariate that takes more even steps than this counts as continuous
_LARGE_CELL = 5  # a new exposure is large if it is this many times the survey's median
# Numbers that files commonly use to mark a missing value.
_NO_DATA = (-999, -9999, -99999, -32768, -32767, 9999, 32767, 65535)
_NOWHERE_NEAR = 5  # new sites are far if the nearest is this many extents of the survey away
_MOSTLY_FAR = 10  # or if the median one is this many away


def check_survey(setup: FitSetup) -> None:
    """Warn of likely mistakes in the formula, coordinates, factor levels or fixed group sds."""
    checks = (
        _self_crossed_terms,
        _unprojected_degrees,
        _suspect_levels,
        _cycles_without_period,
        _surfaces_in_unlike_units,
        partial(origin_remarks, only_far=True),
        _huge_sds,
    )
    for message in (x for check in checks for x in check(setup)):
        warn(message)


def redundant_groups(setup: FitSetup) -> dict[str, str]:
    """Return the names of the unidentified group standard deviations, each with the reason.

    A group's standard deviation is not identified if the formula's unpenalised terms already give
    every level a value of its own. Nor is it if an earlier group splits the rows in the same way,
    and both standard deviations are free. A term with correlated effects cannot have one held at 0,
    so it raises a `ValueError` instead.
    """
    parameters, found = setup.parameters, {}
    earlier: list[tuple[Block, np.ndarray]] = []
    for block in (block for block in parameters.blocks if block.group is not None):
        is_own = np.isin(parameters.coefficients[block.prefix], block.penalised)
        columns = setup.arrays.matrices[block.prefix][:, is_own]
        basis = np.linalg.qr(parameters.unpenalised_columns(block.prefix, setup.arrays)[1])[0]
        # The covariates have a mean square of 1, so an effect's columns have the norm √rows.
        spanned = ((basis.T @ columns) ** 2).sum(axis=0).reshape(len(block.effects), -1).sum(axis=1)
        levels, name = pd.factorize(setup.arrays.levels[block.label])[0], block.sd_names[0]
        twins = [
            other.label
            for other, theirs in earlier
            if (other.prefix, other.effects) == (block.prefix, block.effects)
            and np.array_equal(levels, theirs)
        ]
        cause = None
        if np.isclose(spanned, len(columns), rtol=1e-10, atol=0).any():
            cause = f"the formula's other terms already give each level of {block.group} its own"
            cause += f" coefficient, so {block.label} adds nothing" + " there" * (len(spanned) > 1)
        elif twins and name not in parameters.fixed_sd:
            cause = f"{block.label} groups the rows just as {twins[0]} does"
        if cause and len(block.effects) > 1:
            raise ValueError(f"{cause}. Keep one of the two, or write (0 + x | group) for a slope.")
        if cause:
            found[name] = cause
        if name not in parameters.fixed_sd:
            earlier.append((block, levels))
    return found


def check_new_covariates(setup: FitSetup, rows: pd.DataFrame) -> None:
    """Warn of each covariate that has a value in `rows` far outside its range in the survey.

    A value is far if it lies more than three widths of the range beyond it, or lies beyond it and
    is a common code for missing data.
    """
    for message in far_covariates(setup, rows, "the survey's"):
        warn(message)


def check_new_sites(setup: FitSetup, new: ModelArrays) -> None:
    """Warn if the sites to predict at are far from the survey, or have far larger exposures.

    Far means over 5 diagonals from the survey's bounding box for the nearest site, or over 10 for
    the median one. The exposures are too large if their median exceeds both the survey's largest
    and five times its median.
    """
    for message in (*_far_sites(setup, new.sites), *_large_cells(setup, new)):
        warn(message)


def _self_crossed_terms(setup: FitSetup) -> list[str]:
    """Return a warning for each term such as `x^2` or `x*x`, which a formula reads as just `x`."""
    return [
        f"in a formula, ^ and * cross terms, so {label}^2 and {label}*{label} are just {label}. "
        f"For its square, write I({label}^2)."
        for formula in setup.schema.formulas.values()
        for label in formula.self_crossed
    ]


def _cycles_without_period(setup: FitSetup) -> list[str]:
    """Return a warning for each cyclic curve that is given no period, in a discrete covariate.

    Such a curve treats the smallest and largest values as the same point of the cycle, which is
    wrong for months 1 and 12. A covariate is discrete if its values are whole or evenly spaced.
    """
    cycles = [
        (code, options.covariates[0], "its length, as in period=12")
        for code, options in _smooths(setup)
        if options.is_cyclic and not options.period
    ]
    for code in (x for design in setup.schema.designs.values() for x in design.side.codes.values()):
        match code.tree:
            case ast.Call(ast.Name("cc"), [node, *rest], keywords) if len(rest) < 3:
                if not {"lower_bound", "upper_bound"} & {x.arg for x in keywords}:
                    cycles.append((code, node, "its period, as in lower_bound=0, upper_bound=12"))
    messages = []
    for code, node, remedy in cycles:
        values = np.unique(Variable(code.part(node), setup.frame.table).in_survey)
        steps = (values - values[0]) / np.diff(values).min()
        is_even = steps[-1] < _MOST_STEPS and np.allclose(steps, steps.round(), rtol=0, atol=1e-3)
        if is_even or (values == values.round()).all():
            messages.append(
                f"{code.label} takes {values[0]:g} and {values[-1]:g} for the same point of its "
                f"cycle, as mgcv does. If they are not, give {remedy}."
            )
    return messages


def _surfaces_in_unlike_units(setup: FitSetup) -> list[str]:
    """Return a warning for each s(a, b) whose covariates' spreads differ more than 20-fold.

    Such a smooth is equally smooth in all directions, so it can hardly bend in the narrow one.
    """
    messages = []
    for code, options in _smooths(setup):
        if len(options.covariates) == 2 and not options.is_tensor:
            a, b = (Variable(code.part(x), setup.frame.table) for x in options.covariates)
            low, high = sorted(np.std(x.in_survey) for x in (a, b))
            if high > _UNLIKE * low:
                messages.append(
                    f"{code.label} takes its covariates to have the same units, but one varies "
                    f"{high / low:,.0f} times as much as the other. If their units differ, write "
                    f"te({a.label}, {b.label})."
                )
    return messages


def _smooths(setup: FitSetup) -> list[tuple[Code, SmoothOptions]]:
    """Return each smooth of the model's formulas, with its options."""
    codes = (code for design in setup.schema.designs.values() for code in design.side.penalised)
    return [(code, SmoothOptions.of(code)) for code in codes if not code.is_group]


def _huge_sds(setup: FitSetup) -> list[str]:
    """Return a warning for each group standard deviation that is fixed above 5 on the log scale."""
    messages, blocks = [], setup.parameters.blocks
    of_intercepts = {x.sd_names[0] for x in blocks if x.effects == (INTERCEPT,)}
    for name, sd in setup.parameters.fixed_sd.items():
        limit = f" The fit takes any value above {MOST_SD:,.0f} as that." if sd > MOST_SD else ""
        if sd > _HUGE_SD and name in of_intercepts:
            messages.append(
                f"{name} is fixed at {sd:g}, but it is on the log scale, where {_HUGE_SD} is "
                f"already a factor of {np.exp(_HUGE_SD):.0f}. The intercept and any new level are "
                "then all but unknown. For effects that are not shrunk, write the group as a "
                f"factor.{limit}"
            )
    return messages


def _unprojected_degrees(setup: FitSetup) -> list[str]:
    """Return a warning if coordinates that look like degrees are used with the Euclidean metric."""
    frame = setup.frame
    if setup.options.metric != "euclidean":
        return []
    if frame.in_degrees or (not frame.crs and setup.schema.looks_like_degrees(setup.arrays.sites)):
        return [
            f"the coordinates {' and '.join(map(repr, frame.coords))} look like degrees, which "
            "are not equally long in both directions. If they are, pass metric='great_circle' "
            "with coords as (longitude, latitude)."
        ]
    return []


def _suspect_levels(setup: FitSetup) -> list[str]:
    """Return warnings about columns whose factor levels are probably not what the user meant.

    These are levels that differ only in case, spacing, Unicode form or final punctuation, and
    integers or dates that are stored as Python objects, each of which becomes a level.
    """
    messages, sides = [], [design.side for design in setup.schema.designs.values()]
    bare = {code.column for side in sides for code in side.codes.values()}
    for name in sorted({name for side in sides for name in side.columns} - {*setup.frame.coords}):
        values = setup.frame.table.get(name)
        if values is None or values.dtype.kind != "O":
            continue
        if levels := alike_levels(values):
            messages.append(
                f"column {name!r} has {' and '.join(map(brief, levels))}, which count as "
                "different levels. If they are one, spell them alike."
            )
        held = pd.api.types.infer_dtype(values)
        if name in bare and held in ("integer", "date", "datetime"):
            convert = "pandas.to_numeric" if held == "integer" else "pandas.to_datetime"
            messages.append(
                f"column {name!r} holds Python objects, so each {held} is a factor level. For a "
                f"trend, convert it with {convert}; for a factor, write C({name})."
            )
    return messages


def far_covariates(setup: FitSetup, rows: pd.DataFrame, whose: str) -> list[str]:
    """Return a sentence for each covariate with a value in `rows` far outside its fitted range.

    A value is far if it lies more than three widths of the range beyond it, or lies beyond it and
    is a common code for missing data. `whose` names the fitted rows in the sentence, as "the
    survey's" does.
    """
    sides = [replace(design.side, offsets=()) for design in setup.schema.designs.values()]
    names = {name for side in sides for name in side.covariates}
    messages = []
    for name in sorted(names.intersection(rows.columns)):
        fitted = setup.frame.table[name]
        if fitted.dtype.kind not in "iufM" or rows[name].dtype.kind not in "iufM":
            continue
        old, new = (
            np.asarray(in_days(x) if x.dtype.kind == "M" else x, float)
            for x in (fitted, rows[name])
        )
        beyond = np.maximum(old.min() - new, new - old.max())
        far = (beyond > _FAR_COVARIATE * np.ptp(old)) | ((beyond > 0) & np.isin(new, _NO_DATA))
        if far.any():
            row = int(np.argmax(np.where(far, beyond, 0)))
            many = f" ({far.sum():,} such rows)" if far.sum() > 1 else ""
            messages.append(
                f"column {name!r} has {_shown(rows[name].iloc[row])} in row {rows.index[row]}"
                f"{many}, far outside {whose} range of {_shown(fitted.min())} to "
                f"{_shown(fitted.max())}. Check its units, and make any no-data code missing."
            )
    return messages


def _shown(value: object) -> str:
    """Return a date, or a number to six significant digits, as text for a message."""
    return str(value) if isinstance(value, pd.Timestamp) else f"{value:.6g}"


def _far_sites(setup: FitSetup, sites: Sites) -> list[str]:
    """Return a warning if the new `sites` lie far outside the survey's bounding box.

    That is so if the nearest is over 5 of the box's diagonals away, or the median one over 10.
    """
    if isinstance(sites.metric, Graph):
        return []
    low, high = np.array([(axis.min(), axis.max()) for axis in setup.arrays.sites.axes]).T
    points, extent = sites.points(), np.linalg.norm(high - low)
    gaps = np.linalg.norm(points - np.clip(points, low, high), axis=1)
    if not extent or (
        gaps.min() <= _NOWHERE_NEAR * extent and np.median(gaps) <= _MOSTLY_FAR * extent
    ):
        return []
    return [
        f"the new sites are nowhere near the survey: half are over {np.median(gaps) / extent:,.0f} "
        "times its extent away, where its counts tell nothing. Check that "
        f"{' and '.join(map(repr, setup.frame.coords))} have the survey's units, order and "
        "projection."
    ]


def _large_cells(setup: FitSetup, new: ModelArrays) -> list[str]:
    """Return a warning if the new rows' exposures are far larger than those of the survey.

    Their median must exceed both the survey's largest exposure and five times its median. The
    warning is only for fields whose counts are a function of the Gaussian fields alone, since the
    relative variation of such counts shrinks as their rate grows.
    """
    if "" not in new.offsets:
        return []
    old, typical = setup.arrays.offsets[""], np.median(new.offsets[""])
    if (
        typical <= max(old.max(), np.median(old) + np.log(_LARGE_CELL))
        or not setup.has_exact_counts
    ):
        return []
    return [
        f"these rows have about {np.exp(typical - np.median(old)):,.0f} times the exposure of the "
        "survey's samples, and each is predicted as one such huge sample, which flattens a map of "
        "density. For cells, predict a sample of the usual size, and give predict_total the number "
        "of those in a cell as units=."
    ]
