"""Warnings about input that is allowed, but is almost surely a mistake."""

import warnings

import numpy as np
import pandas as pd

from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.inference.gee.penalty import MOST_SD
from jaxpoisson.messages import brief
from jaxpoisson.survey.data.columns import alike_levels
from jaxpoisson.survey.data.dates import in_days
from jaxpoisson.survey.data.formula.spellings import SmoothOptions
from jaxpoisson.survey.data.schema import ModelArrays
from jaxpoisson.survey.fitting.setup import FitSetup

_FAR_COVARIATE = 3  # a new value is far if it is this many widths outside the survey's range
_HUGE_SD = 5  # a larger standard deviation of group effects on the log rate is implausible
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
        _huge_sds,
    )
    for message in (x for check in checks for x in check(setup)):
        warnings.warn(message, stacklevel=4)


def redundant_groups(setup: FitSetup) -> dict[str, str]:
    """Return the names of the unidentified group standard deviations, each with the reason.

    A group's standard deviation is not identified if the formula's unpenalised terms already give
    every level a value of its own. Nor is it if an earlier group splits the rows in the same way,
    and both standard deviations are free.
    """
    parameters, matrix = setup.parameters, setup.arrays.matrices[""]
    found, earlier = {}, dict[str, np.ndarray]()
    for block in (block for block in parameters.blocks if block.group is not None):
        indicators = matrix[:, np.isin(parameters.coefficients[""], block.penalised)]
        basis = np.linalg.qr(parameters.unpenalised_columns("", setup.arrays)[1])[0]
        levels = pd.factorize(setup.arrays.levels[block.label])[0]
        twins = [label for label, other in earlier.items() if np.array_equal(levels, other)]
        if np.isclose(((basis.T @ indicators) ** 2).sum(), len(matrix), rtol=1e-10, atol=0):
            cause = f"the formula's other terms already give each level of {block.group} its own"
            found[block.sd_name] = f"{cause} coefficient, so {block.label} adds nothing"
        elif twins and block.sd_name not in parameters.fixed_sd:
            found[block.sd_name] = f"{block.label} groups the rows just as {twins[0]} does"
        if block.sd_name not in parameters.fixed_sd:
            earlier[block.label] = levels
    return found


def check_new_covariates(setup: FitSetup, rows: pd.DataFrame) -> None:
    """Warn of each covariate that has a value in `rows` far outside its range in the survey.

    A value is far if it lies more than three widths of the range beyond it, or lies beyond it and
    is a common code for missing data.
    """
    for message in far_covariates(setup, rows, "the survey's"):
        warnings.warn(message, stacklevel=5)


def check_new_sites(setup: FitSetup, new: ModelArrays) -> None:
    """Warn if the sites to predict at are far from the survey, or have far larger exposures.

    Far means over 5 diagonals from the survey's bounding box for the nearest site, or over 10 for
    the median one. The exposures are too large if their median exceeds both the survey's largest
    and five times its median.
    """
    for message in (*_far_sites(setup, new.sites), *_large_cells(setup, new)):
        warnings.warn(message, stacklevel=5)


def _self_crossed_terms(setup: FitSetup) -> list[str]:
    """Return a warning for each term such as `x^2` or `x*x`, which a formula reads as just `x`."""
    return [
        f"in a formula, ^ and * cross terms, so {label}^2 and {label}*{label} are just {label}. "
        f"For its square, write I({label}^2)."
        for formula in setup.schema.formulas.values()
        for label in formula.self_crossed
    ]


def _cycles_without_period(setup: FitSetup) -> list[str]:
    """Return a warning for each cyclic smooth of an integer column that is given no period.

    Such a smooth treats the smallest and largest values as the same point of the cycle, which is
    wrong for months 1 and 12.
    """
    messages = []
    for code in setup.schema.designs[""].side.penalised:
        if code.is_group or not (options := SmoothOptions.of(code)).is_cyclic or options.period:
            continue
        values = setup.frame.table.get(code.part(options.covariates[0]).column)
        if values is not None and values.dtype.kind == "i":
            messages.append(
                f"{code.label} takes {values.min()} and {values.max()} for the same point of its "
                "cycle, as mgcv does. If they are not, give its length, as in period=12."
            )
    return messages


def _huge_sds(setup: FitSetup) -> list[str]:
    """Return a warning for each group standard deviation that is fixed above 5 on the log scale."""
    messages = []
    for name, sd in setup.parameters.fixed_sd.items():
        limit = f" The fit takes any value above {MOST_SD:,.0f} as that." if sd > MOST_SD else ""
        if sd > _HUGE_SD:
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
    sides = [design.side for design in setup.schema.designs.values()]
    codes = [x for side in sides for x in (*side.codes.values(), *side.penalised) if not x.is_group]
    names = {name for code in codes for name in code.columns.values()}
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
