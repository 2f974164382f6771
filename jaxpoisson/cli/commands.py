"""The subcommands fit, predict and demo, each a function of the parsed arguments."""

import json
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import jaxpoisson as jp
from jaxpoisson.arrays import require_whole
from jaxpoisson.prediction.conditional.sampler import NoExactSampler
from jaxpoisson.survey.data.reading.read_survey import read_lines, read_survey
from jaxpoisson.survey.interface.fitted_model import state_of
from jaxpoisson.survey.results.totals import groups_of
from jaxpoisson.survey.saving.writer import replacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_IMAGES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")  # the suffixes that --plot accepts


def fit(args: Namespace) -> None:
    """Fit a model to a survey file, print its summary or JSON, and save or plot it if asked.

    A fit that does not converge is still printed and written, and then raises a `ValueError`.
    """
    _require_outputs([args.file], args.save, args.plot)
    _require_image(args.plot)
    options = {
        name: value for name, value in vars(args).items() if name in (jp.fit.__kwdefaults__ or {})
    }
    options |= {name: dict(options[name]) for name in ("fixed", "start") if name in options}
    if options.get("se", "").lower() == "none":
        options["se"] = None
    table = _read(args)[0]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the fit did not converge")
        fitted = jp.fit(args.formula, table, **options)
    print(json.dumps(_as_json(fitted), indent=2) if args.json else fitted.summary(), flush=True)
    if args.save:
        fitted.save(args.save)
    if args.plot:
        figure = _figure(11, 8.5)
        jp.plots.diagnostics(fitted, ax=figure.subplots(2, 2))
        figure.savefig(args.plot, dpi=110)
    if not fitted.converged:
        raise ValueError(f"the fit did not converge: {fitted.message}.")


def predict(args: Namespace) -> None:
    """Predict from a saved fit at the rows of a file, and write CSV to a file or standard output.

    Each row has its input columns, its prediction, and any --draws of its count given the observed
    counts. With --total, --by or --units, the output instead has the predicted sum of the counts
    over all rows, or over each --by group. --center-of-gravity and --trend give those in its place.
    """
    _require_outputs([args.file, args.fit], args.output)
    is_derived = args.center_of_gravity is not None or args.trend is not None
    is_total = is_derived or args.total or args.by is not None or args.units is not None
    is_mean = not is_total and (args.mean or args.kind is not None)
    if is_derived and (args.total or args.relative_to is not None):
        raise ValueError("ask for totals in one run, and for a trend or a centre in another.")
    if is_mean and (args.draws is not None or args.parameter_error):
        raise ValueError(
            "--draws and --parameter-error apply to counts; leave out --mean and --kind."
        )
    if is_total and (args.exceed or args.draws is not None):
        flag = "--exceed" if args.exceed else "--draws"
        raise ValueError(
            f"{flag} applies to single rows; leave it out with --total, --by or --units."
        )
    if args.relative_to is not None and args.by is None:
        raise ValueError("--relative-to names one of the groups of --by; add that.")
    if args.parameter_error and args.draws is not None:
        raise ValueError("--draws take the parameters as known; leave out --parameter-error.")
    options = {name: x for name in ("sweeps", "seed") if (x := getattr(args, name)) is not None}
    if args.draws is None and (
        args.approximate or options.keys() - ({"seed"} if is_derived else set())
    ):
        raise ValueError("--approximate, --sweeps and --seed apply to --draws; add that.")
    fitted, (table, written) = jp.load(args.fit), _read(args)
    for k, (_, cells) in enumerate(written.items()):
        # Identifiers such as 007, or with 16 or more digits, stay text: a number would alter them.
        is_code = cells.astype(str).str.fullmatch(r"0\d+|\d{16,}").any()
        written.isetitem(k, cells if is_code else table.iloc[:, k])
    if is_total:
        found = (_derived if is_derived else _totals)(fitted, table, args)
        result = _with_labels(found, table, written, args.by)
    else:
        predictor = partial(fitted.predict, parameter_error=args.parameter_error)
        if is_mean:
            predictor = partial(fitted.predict_mean, kind=args.kind or "mean")
        predicted = predictor(table, args.level, exceed=args.exceed)
        if args.draws is not None:
            predicted = predicted.join(
                _draws(fitted, table[predicted["mean"].notna()], args, options)
            )
        clashing_names = {name: f"{name}_input" for name in predicted}
        result = pd.concat([written.rename(columns=clashing_names), predicted], axis=1)
    text = (
        result.map(_escape_formula)
        .rename(columns=_escape_formula)
        .to_csv(index=False, lineterminator="\n")
    )
    if args.output is None:
        sys.stdout.buffer.write(text.encode())
        return
    with replacing(Path(args.output)) as file:
        file.write(text.encode("utf-8" if text.isascii() else "utf-8-sig"))  # Excel needs a BOM


def _totals(fitted: "jp.Fit", table: pd.DataFrame, args: Namespace) -> pd.DataFrame:
    """Predict the sum of the counts over a table's rows, or over those of each --by group.

    The result has a row for each sum, with its mean, mean squared prediction error and prediction
    interval.
    """
    options = {name: getattr(args, name) for name in ("by", "units", "relative_to")}
    totals = fitted.predict_total(table, args.level, kind=args.kind or "mean", **options)
    return totals.to_frame().T if args.by is None else totals


def _derived(fitted: "jp.Fit", table: pd.DataFrame, args: Namespace) -> pd.DataFrame:
    """Estimate the centre of gravity, the trend or both, with a row for each in each group."""

    def asked(means: np.ndarray, rows: pd.DataFrame) -> dict[Hashable, Any]:
        found: Any = {}
        if args.center_of_gravity is not None:
            found = jp.quantities.center_of_gravity(args.center_of_gravity, args.units)(means, rows)
        if args.trend is not None:
            found["trend"] = jp.quantities.trend(args.trend, args.units)(means, rows)
        return found

    found = fitted.derive(asked, table, args.level, by=args.by, kind=args.kind, seed=args.seed or 0)
    return found.table.reset_index(-1)


def _with_labels(
    found: pd.DataFrame, table: pd.DataFrame, written: pd.DataFrame, by: Sequence[str] | None
) -> pd.DataFrame:
    """Put the labels of the groups `by` before their results, of which each has equally many rows.

    The labels are taken from `written`, which has the table's cells as they are to be printed.
    """
    if by is None:
        return found
    first_rows = np.unique(groups_of(table, by)[0], return_index=True)[1]
    labels = written[found.index.names].iloc[first_rows.repeat(len(found) // len(first_rows))]
    labels = labels.rename(columns={name: f"{name}_input" for name in found})
    return pd.concat([x.reset_index(drop=True) for x in (labels, found)], axis=1)


def _draws(
    fitted: "jp.Fit", rows: pd.DataFrame, args: Namespace, options: dict[str, int]
) -> pd.DataFrame:
    """Return joint draws of the counts at `rows`, given the observed counts.

    The columns are draw_1, draw_2 and so on. The draws come from Markov chains, or with
    --approximate from an approximation that needs none. `options` has `sweeps`, the length of each
    chain, and `seed`, if the user gave them.
    """
    require_whole("--draws", args.draws, 1)
    exact = not args.approximate
    try:
        draws = fitted.simulate(args.draws, table=rows, conditional=True, exact=exact, **options)
    except NoExactSampler as error:
        raise ValueError(f"{error.cause} Add --approximate.") from None
    return pd.DataFrame(draws.T, rows.index, [f"draw_{k + 1}" for k in range(len(draws))], "Int64")


def demo(args: Namespace) -> None:
    """Fit black oak in Lansing Woods, print the summary, and save three maps as one image.

    The maps show the counts, the predicted mean and its root mean squared prediction error.
    """
    _require_outputs([], args.plot)
    _require_image(args.plot)
    print("Fitting black oak in Lansing Woods. The first run also compiles.\n", flush=True)
    trees = jp.datasets.lansing()
    fitted = jp.fit("blackoak ~ 1", trees, family="negbin", dependence="copula", method="vecchia")
    print(fitted.summary(), flush=True)
    figure = _figure(14, 4)
    maps: list[Callable[..., Axes]] = [jp.plots.data, jp.plots.prediction, jp.plots.uncertainty]
    for plot, ax in zip(maps, figure.subplots(1, 3), strict=True):
        plot(fitted, ax=ax).set(xlabel="x (ft)", ylabel="y (ft)")
    figure.savefig(args.plot, dpi=110)
    print(f"\nWrote {args.plot}")


def _read(args: Namespace) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Read the command's input file, and return its converted table and its cells as written.

    Rows keep the file's own numbers, so that errors can name them.
    """
    return read_lines(
        args.file, **{name: getattr(args, name) for name in read_survey.__kwdefaults__ or {}}
    )


def _require_outputs(inputs: list[str], *outputs: str | None) -> None:
    """Raise if an output is a folder, is in no existing folder, or is an input or another output.

    The check comes before a long fit. Outputs that are None are skipped.
    """
    used = [Path(name).resolve() for name in inputs]
    for name in filter(None, outputs):
        path = Path(name).resolve()
        if path in used:
            raise ValueError(f"writing {name} would replace a file that this command uses.")
        if path.is_dir() or not path.parent.is_dir():
            raise ValueError(f"cannot write {name}: name a file in a folder that exists.")
        used.append(path)


def _require_image(name: str | None) -> None:
    """Raise if a file name is given that does not end in .png, .pdf, .svg, .jpg or .jpeg."""
    if name and Path(name).suffix.lower() not in _IMAGES:
        raise ValueError(f"--plot needs a name that ends in one of {', '.join(_IMAGES)}.")


def _figure(width: float, height: float) -> "Figure":
    """Return an empty figure with this size in inches. It needs no display."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def _escape_formula(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula, such as "=A1".

    Other cells are returned unchanged.
    """
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell


def _as_json(fitted: "jp.Fit") -> dict[str, object]:
    """Return a fit's estimates, convergence and the summary's notes as a dict that JSON can hold.

    It also has `loglik`, and the numbers of sites and of pairs. Standard errors, p-values, 95%
    confidence limits, AIC and BIC are included if the fit has standard errors. A number that is
    infinite or NaN becomes None.
    """

    def finite(values: pd.Series | Mapping[str, float]) -> dict[str, float | None]:
        return {name: float(x) if np.isfinite(x) else None for name, x in values.items()}

    result: dict[str, object] = {
        "converged": fitted.converged,
        "message": fitted.message,
        "params": finite(fitted.params),
    }
    if state_of(fitted).errors is not None:
        bounds = fitted.conf_int()
        result |= {
            "bse": finite(fitted.bse),
            "pvalues": finite(fitted.pvalues),
            "lower": finite(bounds.lower),
            "upper": finite(bounds.upper),
        }
        result |= finite({"aic": fitted.aic, "bic": fitted.bic})
    sizes = {"n_sites": len(fitted.index), "n_pairs": fitted.n_pairs}
    return result | finite({"loglik": fitted.loglik}) | sizes | {"notes": fitted.summary().notes}
