"""Reading a saved fit. Nothing in the file is unpickled, imported, or run as Python."""

import dataclasses
import re
from collections.abc import Mapping
from typing import IO, Any

import numpy as np
import pandas as pd

from jaxpoisson.arrays import double_precision
from jaxpoisson.inference.optimize.stopping import Status
from jaxpoisson.inference.penalties.penalty import Shrinkage
from jaxpoisson.inference.penalties.priors import Prior
from jaxpoisson.kernels import Kernel
from jaxpoisson.messages import brief, warn
from jaxpoisson.survey.data.column_types import widened
from jaxpoisson.survey.data.formula.blocks import SURFACE
from jaxpoisson.survey.data.formula.syntax import parse
from jaxpoisson.survey.data.model_frame import ModelFrame
from jaxpoisson.survey.fitting.options import Options
from jaxpoisson.survey.fitting.setup import FitSetup
from jaxpoisson.survey.fitting.standard_errors import StandardErrors, require_method
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.saving import codec, contents
from jaxpoisson.survey.saving.archive import Archive, Damaged
from jaxpoisson.survey.saving.header import CUTOFF_OPTIONS, PLAIN_OPTIONS, checked

_MESSAGE_END = 200  # characters kept at each end of a long message
# How far a rebuilt design matrix may be from the saved one, relative to a column's largest value.
_ROUNDING = 1e-9
# The tolerance for format 1, which may have worked in single precision, and for the basis of a
# surface, which comes from eigenvectors.
_SINGLE_ROUNDING = 1e-5


def read(file: IO[bytes], kernel: Kernel | None) -> FitState:
    """Return the fit that is saved in an open binary file, or raise a ValueError that says why not.

    `kernel` is needed only if the fit had a kernel class of the user's own. An OSError, or a
    warning that was turned into an error, passes through unchanged.
    """
    try:
        archive = Archive(file)
        header, stored = checked(archive)
        with double_precision(), np.errstate(all="ignore"):
            return _restore(header, archive.arrays(stored), kernel)
    except (OSError, Warning):
        raise
    except Exception as error:  # zipfile, json and pandas have many ways to refuse bad input
        if type(error) is ValueError:
            raise
        cause = error if isinstance(error, Damaged) else f"{type(error).__name__}: {error}"
        raise ValueError(f"it is cut short or damaged, or is not a saved fit ({cause}).") from None


def printable(message: str) -> str:
    """Return `message` as one short line that is safe in a terminal, whatever text it quotes.

    A message keeps only its first and last 200 characters, colour codes are removed, and other
    unprintable characters become spaces.
    """
    if len(message) > 2 * _MESSAGE_END:
        message = f"{message[:_MESSAGE_END]} ... {message[-_MESSAGE_END:]}"
    message = re.sub(r"\x1b\[[\d;]*m", "", message)
    return "".join(c if c.isprintable() else " " for c in message)


def _restore(header: Mapping[str, Any], arrays: codec.Arrays, kernel: Kernel | None) -> FitState:
    """Rebuild a fit from its checked header and its arrays, without estimating anything again.

    `kernel` stands in for a saved kernel of the user's own class, and is refused otherwise.
    """
    contents.require_arrays(header, arrays)
    frame = _frame(header, arrays)
    if kernel is not None and not codec.is_custom(header["kernel"]):
        raise ValueError("it holds its own kernel; leave out kernel=.")
    options = Options(
        **{name: header["options"][name] for name in (*PLAIN_OPTIONS, *CUTOFF_OPTIONS)},
        coords=frame.coords,
        metric=codec.read_metric(header["metric"], arrays),
        kernel=kernel or codec.read_kernel(header["kernel"]),
        fixed=header["fixed"] | header["fixed_sd"],
        start=header["start"],
        calibrate=header["calibrate"],
        spatiotemporal=header["spatiotemporal"],
        dispersion_formula=header["dispersion_formula"],
        trials=header["trials"],
        share_scale=header["share_scale"],
        optimizer=None,
        progress=True,
        devices=None,
        pair_weights=arrays.get(header["pair_weights"]),
        default_pairs=header["default_pairs"],
    )
    if header["legacy"] is None:
        setup = _migrated(header, arrays, frame, options)
    else:
        setup = _setup(header, arrays, dataclasses.replace(frame, legacy=header["legacy"]), options)
    return _state(header, arrays, setup)


def _setup(
    header: Mapping[str, Any],
    arrays: codec.Arrays,
    frame: ModelFrame,
    options: Options,
    rounding: float = _ROUNDING,
) -> FitSetup:
    """Rebuild a saved fit's sites, design matrices and model, and check them against the file.

    Factor codings and transforms are learnt again from the columns. A ValueError is raised if a
    formula would need `eval`, if the parameters' names differ, or if a design matrix differs from
    the saved one by more than `rounding` times the largest value in the column.
    """
    for text in options.formulas(header["formula"]).values():
        parse(text, frame.table.columns, frame.legacy).require_safe()
    if not frame.legacy:
        columns = {name: widened(values).array for name, values in frame.table.items()}
        frame = dataclasses.replace(frame, table=pd.DataFrame(columns, frame.table.index))
    most_columns = len(header["params"]) + len(header["dropped"])
    setup = FitSetup.learn(header["formula"], frame, options, most_columns)
    require_method(setup)
    contents.require_names(header["params"], setup.parameters)
    has_surface = any(block.precedence == SURFACE for block in setup.parameters.blocks)
    rounding = max(rounding, _SINGLE_ROUNDING * (frame.legacy or has_surface))
    for prefix, matrix in setup.arrays.matrices.items():
        saved = arrays[header["designs"][prefix]][setup.order]
        size = np.abs(saved).max(axis=0, initial=0)
        if matrix.shape != saved.shape or not (np.abs(matrix - saved) <= rounding * size).all():
            raise ValueError(
                "its formula no longer gives the saved design matrix. The file was changed, or "
                "this release of formulaic defines a transform differently."
            )
    return setup


def _migrated(
    header: Mapping[str, Any], arrays: codec.Arrays, frame: ModelFrame, options: Options
) -> FitSetup:
    """Rebuild the sites, design matrices and model of a fit saved in the oldest format, 1.

    The release that wrote format 1 read ^ as an exclusive or and exp10(x) as x**10, and did
    arithmetic in a column's own type. The present reading of the formula is used if it gives the
    saved design matrices. Otherwise the old one is, with a warning unless the two agree to single
    precision.
    """
    try:
        return _setup(header, arrays, frame, options)
    except ValueError as error:
        try:
            setup = _setup(header, arrays, dataclasses.replace(frame, legacy=True), options)
        except ValueError:
            raise error from None
    try:  # it may differ only by the rounding of narrow floats
        _setup(header, arrays, frame, options, _SINGLE_ROUNDING)
    except ValueError:
        warn(
            f"this fit was made by a release that misread its formula, {brief(setup.formula)}: "
            "^ as an exclusive or, exp10(x) as x**10, or arithmetic in a column's own narrow type. "
            "It opens as it was fitted. Fit it again."
        )
    return setup


def _frame(header: Mapping[str, Any], arrays: codec.Arrays) -> ModelFrame:
    """Rebuild the table of the rows and columns that a saved fit used, with its index."""
    columns = {}
    for name, entry in header["columns"]:
        values = codec.read_column(entry, arrays, flat=True).to_flat_index()
        columns[name] = pd.Series(values.array, dtype=values.dtype)
    index = codec.read_index(header["index"], header["index_names"], arrays)
    table = pd.DataFrame(columns).set_axis(index)
    complete, coords = arrays[header["complete"]], tuple(header["coords"])
    return ModelFrame(table, complete, coords, header["crs"], seasons=header["seasons"])


def _state(header: Mapping[str, Any], arrays: codec.Arrays, setup: FitSetup) -> FitState:
    """Return the whole fit, from its rebuilt model `setup` and its saved results.

    Those are the estimates, standard errors and REML results, with the counts. Impossible estimates
    or REML results raise `Damaged`.
    """
    parameters, status, errors = setup.parameters, Status(header["status"]), header["errors"]
    values = {name: float(value) for name, value in header["params"].items()}
    contents.require_params(values, parameters, status.is_maximum)
    if errors is not None:
        errors = {
            field.name: errors.get(field.name) for field in dataclasses.fields(StandardErrors)
        }
        for name in ("covariance", "determined", "coefficient_dof"):
            errors[name] = errors[name] and arrays[errors[name]].astype(float)
        errors = StandardErrors(**errors)
    estimates, terms = parameters.estimates(values), _terms(header, arrays)
    contents.require_shrinkage(terms, parameters)
    shrinkage = {block.label: x for block, x in zip(parameters.blocks, terms, strict=True)}
    counts, loglik = arrays[header["counts"]].astype(float)[setup.order], float(header["loglik"])
    return FitState(
        setup,
        header["response"],
        counts,
        values,
        estimates,
        loglik,
        status,
        int(header["steps"]),
        errors,
        shrinkage,
    )


def _terms(header: Mapping[str, Any], arrays: codec.Arrays) -> list[Shrinkage]:
    """Return the saved results of REML for each smooth and group term, in the model's order.

    Up to format 6 each term had one standard deviation, and each kind of figure was one array.
    """
    terms = header["terms"]
    if terms is None:
        names = header["shrinkage"] or {}
        kinds = ("sd", "edf", "variance_error", "chi_square", "rank") if names else ()
        old = zip(*(arrays[names[kind]].astype(float) for kind in kinds), strict=True)
        return [
            Shrinkage(
                Prior(np.array([sd]), np.zeros(0)), edf, np.array([[error**2]]), chi, int(rank), {}
            )
            for sd, edf, error, chi, rank in old
        ]
    return [
        Shrinkage(
            Prior(np.array(x["sd"], float), np.array(x["loadings"], float)),
            float(x["edf"]),
            np.array(x["covariance"], float),
            float(x["chi_square"]),
            int(x["rank"]),
            {label: np.array(rows, float) for label, rows in x.get("with_others", {}).items()},
        )
        for x in terms
    ]
