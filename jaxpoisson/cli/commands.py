"""What each command does."""

import json
import sys
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxpoisson as jp
from jaxpoisson.arrays import require_whole
from jaxpoisson.prediction.conditional.sampler import NoExactSampler
from jaxpoisson.survey.data.reading.read_survey import read_lines, read_survey
from jaxpoisson.survey.interface.fitted_model import state_of
from jaxpoisson.survey.results.totals import groups_of
from jaxpoisson.survey.saving.writer import replacing

_IMAGES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def fit(args: Namespace) -> None:
    """Fit a file."""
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
        found = jp.fit(args.formula, table, **options)
    print(json.dumps(_as_json(found), indent=2) if args.json else found.summary(), flush=True)
    if args.save:
        found.save(args.save)
    if args.plot:
        figure = _figure(11, 8.5)
        jp.plots.diagnostics(found, ax=figure.subplots(2, 2))
        figure.savefig(args.plot, dpi=110)
    if not found.converged:
        raise ValueError(f"the fit did not converge: {found.message}.")


def predict(args: Namespace) -> None:
    """Write the rows of a file with their predictions."""
    _require_outputs([args.file, args.fit], args.output)
    is_total = args.total or args.by is not None or args.units is not None
    if is_total and (args.exceed or args.draws is not None):
        flag = "--exceed" if args.exceed else "--draws"
        raise ValueError(
            f"{flag} applies to single rows; leave it out with --total, --by or --units."
        )
    options = {name: x for name in ("sweeps", "seed") if (x := getattr(args, name)) is not None}
    if args.draws is None and (options or args.approximate):
        raise ValueError("--approximate, --sweeps and --seed apply to --draws; add that.")
    found, (table, written) = jp.load(args.fit), _read(args)
    for k, (_, cells) in enumerate(written.items()):
        is_code = cells.astype(str).str.fullmatch(r"0\d+|\d{16,}").any()  # and not a number
        written.isetitem(k, cells if is_code else table.iloc[:, k])
    if is_total:
        result = _totals(found, table, written, args)
    else:
        predicted = found.predict(table, args.level, exceed=args.exceed)
        if args.draws is not None:
            predicted = predicted.join(
                _draws(found, table[predicted["mean"].notna()], args, options)
            )
        taken = {name: f"{name}_input" for name in predicted}
        result = pd.concat([written.rename(columns=taken), predicted], axis=1)
    text = result.map(_inert).rename(columns=_inert).to_csv(index=False, lineterminator="\n")
    if args.output is None:
        sys.stdout.buffer.write(text.encode())
        return
    with replacing(Path(args.output)) as file:
        file.write(text.encode("utf-8" if text.isascii() else "utf-8-sig"))  # as Excel needs it


def _totals(
    found: "jp.Fit", table: pd.DataFrame, written: pd.DataFrame, args: Namespace
) -> pd.DataFrame:
    if args.by is None:
        return found.predict_total(table, args.level, units=args.units).to_frame().T
    totals = found.predict_total(table, args.level, by=args.by, units=args.units)
    firsts = np.unique(groups_of(table, args.by)[0], return_index=True)[1]
    labels = written[totals.index.names].iloc[firsts]
    labels = labels.rename(columns={name: f"{name}_input" for name in totals})
    return pd.concat([x.reset_index(drop=True) for x in (labels, totals)], axis=1)


def _draws(
    found: "jp.Fit", rows: pd.DataFrame, args: Namespace, options: dict[str, int]
) -> pd.DataFrame:
    require_whole("--draws", args.draws, 1)
    exact = not args.approximate
    try:
        draws = found.simulate(args.draws, table=rows, conditional=True, exact=exact, **options)
    except NoExactSampler as error:
        raise ValueError(f"{error.cause} Add --approximate.") from None
    return pd.DataFrame(draws.T, rows.index, [f"draw_{k + 1}" for k in range(len(draws))], "Int64")


def demo(args: Namespace) -> None:
    """Fit a bundled survey and map it."""
    _require_outputs([], args.plot)
    _require_image(args.plot)
    print("Fitting black oak in Lansing Woods. The first run also compiles.\n", flush=True)
    found = jp.fit("blackoak ~ 1", jp.datasets.lansing(), family="negbin")
    print(found.summary(), flush=True)
    figure = _figure(14, 4)
    maps: list[Any] = [jp.plots.data, jp.plots.prediction, jp.plots.uncertainty]
    for plot, ax in zip(maps, figure.subplots(1, 3), strict=True):
        plot(found, ax=ax).set(xlabel="x (ft)", ylabel="y (ft)")
    figure.savefig(args.plot, dpi=110)
    print(f"\nWrote {args.plot}")


def _read(args: Namespace) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Rows keep the file's own numbers, which errors then name."""
    return read_lines(
        args.file, **{name: getattr(args, name) for name in read_survey.__kwdefaults__ or {}}
    )


def _require_outputs(inputs: list[str], *outputs: str | None) -> None:
    """Refuse, before a long fit, a result that cannot be written or would replace an input."""
    used = [Path(name).resolve() for name in inputs]
    for name in filter(None, outputs):
        path = Path(name).resolve()
        if path in used:
            raise ValueError(f"writing {name} would replace a file that this command uses.")
        if path.is_dir() or not path.parent.is_dir():
            raise ValueError(f"cannot write {name}: name a file in a folder that exists.")
        used.append(path)


def _require_image(name: str | None) -> None:
    if name and Path(name).suffix.lower() not in _IMAGES:
        raise ValueError(f"--plot needs a name that ends in one of {', '.join(_IMAGES)}.")


def _figure(width: float, height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def _inert(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula; an apostrophe keeps it text."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell


def _as_json(found: "jp.Fit") -> dict[str, Any]:
    """An error or a bound that is infinite is null, as JSON has no infinity."""

    def finite(values: Any) -> dict[str, float | None]:
        return {name: float(x) if np.isfinite(x) else None for name, x in values.items()}

    result = {
        "converged": found.converged,
        "message": found.message,
        "params": finite(found.params),
    }
    if state_of(found).errors is not None:
        bounds = found.conf_int()
        result |= {
            "bse": finite(found.bse),
            "pvalues": finite(found.pvalues),
            "lower": finite(bounds.lower),
            "upper": finite(bounds.upper),
        }
        result |= finite({"aic": found.aic, "bic": found.bic})
    sizes = {"n_sites": len(found.index), "n_pairs": found.n_pairs}
    return result | finite({"loglik": found.loglik}) | sizes | {"notes": found.summary().notes}
