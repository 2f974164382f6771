"""Group effects on top of a field, in simulations and beside glmmTMB.

python -m benchmarks.groups recovery --data-sets 100 --rows finished.csv
python -m benchmarks.groups agreement --data FOLDER
"""

import argparse
import tempfile
import time
import warnings
from itertools import product
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

import jaxpoisson as jp
from benchmarks.coverage import options_of, start_worker
from benchmarks.timing import one_process_a_core, report
from benchmarks.versus_geomodels import process

SLOPE, SHAPE, SDS = 0.3, 2.0, (0.0, 0.3, 0.8)
DEPENDENCE = {"weak": (30.0, 0.5), "strong": (100.0, 0.1)}  # scale and nugget, in a square of 1,000
# The number of levels of each group, and of rows.
DESIGNS = {
    "30 stations": ((30,), 240),
    "200 levels of 3": ((200,), 600),
    "8 levels of 60": ((8,), 480),
    "20 by 15 crossed": ((20, 15), 300),
}


class Case(NamedTuple):
    design: str
    family: str
    dependence: str
    sd: float
    seed: int
    method: str


def survey(case: Case) -> tuple[str, pd.DataFrame]:
    """A formula, and counts from the renewal field with a covariate and normal group effects."""
    sizes, n = DESIGNS[case.design]
    setting = [n, int(10 * case.sd), case.dependence == "weak", case.family == "negbin"]
    rng = np.random.default_rng([case.seed, *setting])
    table = pd.DataFrame(rng.uniform(0, 1000, (n, 2)), columns=["x", "y"])
    table["w"] = rng.standard_normal(n)
    groups = {"g": np.arange(n) // (n // sizes[0]), "h": np.arange(n) % sizes[-1]}
    log_rate, terms = 1 + SLOPE * table.w.to_numpy(), ["w"]
    for (name, levels), size in zip(groups.items(), sizes, strict=False):
        table[name] = levels
        log_rate += case.sd * rng.standard_normal(size)[levels]
        terms.append(f"(1 | {name})")
    if "stations" in case.design:
        table[["x", "y"]] = table.groupby("g")[["x", "y"]].transform("first")
    scale, nugget = DEPENDENCE[case.dependence]
    field = jp.PoissonField(jp.kernels.Exponential(scale), nugget)
    if case.family == "negbin":
        field = jp.NegativeBinomialField(field.kernel, nugget, shape=SHAPE)
    key = jax.random.key(rng.integers(2**31))
    counts = jp.simulate(key, field, np.exp(log_rate), table[["x", "y"]], progress=False)
    return f"count ~ {' + '.join(terms)}", table.assign(count=np.asarray(counts))


def outcome(case: Case) -> dict:
    """The estimates of one fit, and whether its intervals cover. A failed fit covers nothing."""
    formula, table = survey(case)
    found = {"failed": 1, "sd_estimate": np.nan, "shape": np.nan, "sd_covers": 0, "slope_covers": 0}
    found["seconds"] = np.nan
    options, start = options_of(case.method), time.process_time()
    try:
        with warnings.catch_warnings(action="ignore"):
            fit = jp.fit(
                formula, table, family=case.family, replicates=50, progress=False, **options
            )
        lower, upper = fit.conf_int().T.loc[["lower", "upper"]].to_dict("records")
    except ValueError:
        return case._asdict() | found
    found = {
        "failed": int(not fit.converged),
        "sd_estimate": fit.params["sd_g"],
        "shape": fit.params.get("shape", np.nan),
        "sd_covers": int(lower["sd_g"] <= case.sd <= upper["sd_g"]),
        "slope_covers": int(lower["w"] <= SLOPE <= upper["w"]),
        "seconds": time.process_time() - start,
    }
    return case._asdict() | found


def recovery(args: argparse.Namespace) -> None:
    """Fit every design. With --rows, finished fits are kept in that file and not made again."""
    rows = pd.read_csv(args.rows).to_dict("records") if args.rows and args.rows.exists() else []
    finished = {Case(*(row[name] for name in Case._fields)) for row in rows}
    settings = product(range(args.data_sets), args.designs, args.families, DEPENDENCE, SDS)
    cases = [Case(*setting, seed, args.method) for seed, *setting in settings]
    with one_process_a_core(start_worker) as pool:
        for row in pool.map(outcome, [case for case in cases if case not in finished]):
            rows.append(row)
            if args.rows:
                pd.DataFrame([row]).to_csv(args.rows, mode="a", index=False, header=len(rows) == 1)

    lines = []
    settings = ["family", "design", "dependence"]
    each = pd.DataFrame(rows).query("seed < @args.data_sets and method == @args.method")
    together = each.assign(design="all", dependence="both")
    for setting, fits in pd.concat([each, together]).groupby(settings):
        by_sd = fits.groupby("sd")
        lines.append(
            [
                *setting,
                f"{by_sd.size().min()}",
                f"{fits.failed.sum()}",
                ", ".join(f"{x:.2f}" for x in by_sd.sd_estimate.median()),
                ", ".join(f"{x:.0%}" for x in by_sd.sd_covers.mean()[list(SDS[1:])]),
                ", ".join(f"{x:.1f}" for x in by_sd["shape"].median().dropna()),
                ", ".join(f"{x:.0%}" for x in by_sd.slope_covers.mean()),
                f"{fits.seconds.median():.2f}",
            ]
        )
    header = [*settings, "surveys", "failed", "median sd", "sd covered", "median shape"]
    report(f"True sds of {SDS}", [*header, "slope covered", "median seconds"], lines)


def glmmtmb(table: pd.DataFrame, formula: str, family: str, *others: str) -> pd.DataFrame:
    """See glmmtmb.R."""
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder) / "survey.csv", index=False)
        process("Rscript", Path(__file__).with_name("glmmtmb.R"), path, formula, family, *others)
        return pd.read_csv(path, index_col=0)


def agreement(args: argparse.Namespace) -> None:
    """Fits with no dependence, which are glmmTMB's model, and robins with the field as well."""
    if args.data is None:
        raise SystemExit("this part needs --data, with the surveys' files.")
    surveys = [
        ("beall_webworms", "spray + lead", "block", "poisson"),
        ("yelloweye", "log(depth) + offset(log(exposure))", "t", "negbin"),
        ("mackerel_eggs", "temp_20m + c_dist + offset(log(exposure))", "vessel", "negbin"),
        ("carolina_wren", "I(t - 2000)", "site", "poisson"),
        ("robins_cbc", "I(t - 2000) + offset(log(exposure))", "circle", "negbin"),
        ("robins_cbc", "I(t - 2000) + offset(log(exposure))", "circle", "poisson"),
    ]
    lines = []
    for name, terms, group, family in surveys:
        table, formula = pd.read_csv(args.data / f"{name}.csv"), f"count ~ {terms} + (1 | {group})"
        place = {} if "x" in table else {"coords": ("lon", "lat"), "metric": "great_circle"}
        theirs, models = glmmtmb(table, formula, family), {"": {"fixed": {"nugget": 1}}}
        if name == "robins_cbc":
            models[", with the field"] = {"time": "t"}
        for label, options in models.items():
            options |= place | options_of(args.method)
            ours = jp.fit(formula, table, family=family, se=None, **options).params
            slopes = theirs.drop(["(Intercept)", "sd", "shape"])
            gaps = (ours[slopes.index] - slopes.estimate).abs() / slopes.error
            shapes = f"{ours.get('shape', np.nan):.3f}, {theirs.estimate['shape']:.3f}"
            sds = f"{ours[f'sd_{group}']:.3f}, {theirs.estimate['sd']:.3f}"
            shapes = shapes * (family == "negbin")
            lines.append([name + label, group, family, sds, shapes, f"{gaps.max():.2f}"])
    header = ["survey", "group", "family", "sd: ours, glmmTMB's", "shape", "largest gap in a slope"]
    report("Beside glmmTMB, by REML", header, lines)


if __name__ == "__main__":
    PARTS = {"recovery": recovery, "agreement": agreement}
    parser = argparse.ArgumentParser("python -m benchmarks.groups", description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--data-sets", type=int, default=100, help="for each setting")
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--families", nargs="+", default=["poisson", "negbin"])
    parser.add_argument("--method", default="vecchia")
    parser.add_argument("--rows", type=Path, help="a CSV file that keeps each finished fit")
    parser.add_argument("--data", type=Path, help="the folder of the real surveys")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    PARTS[arguments.part](arguments)
