"""Surfaces, varying coefficients, random slopes, and the error of the estimates in a map.

python -m benchmarks.terms surfaces --data FOLDER    beside mgcv
python -m benchmarks.terms slopes --data FOLDER      beside glmmTMB
python -m benchmarks.terms bands
python -m benchmarks.terms maps
"""

import argparse
import tempfile
import time
import warnings
from itertools import product
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy.special import ndtr

import jaxpoisson as jp
from benchmarks.coverage import options_of
from benchmarks.groups import glmmtmb
from benchmarks.timing import one_process_a_core, report
from benchmarks.versus_geomodels import process

INDEPENDENT = {"fixed": {"nugget": 1}, "progress": False}


def real_surveys(folder: Path) -> dict[str, pd.DataFrame]:
    names = "yelloweye", "mackerel_eggs", "carolina_wren", "beall_webworms", "hubbard_birds"
    tables = {name: pd.read_csv(folder / f"{name}.csv") for name in names}
    for name in "mackerel_eggs", "carolina_wren":
        tables[name] = tables[name].assign(x=tables[name].lon * 80, y=tables[name].lat * 111)
    tables["carolina_wren"]["trend"] = (tables["carolina_wren"].t - 2004) / 10
    return tables | {"lansing": jp.datasets.lansing().assign(count=lambda rows: rows.hickory)}


def mgcv(table: pd.DataFrame, formula: str) -> pd.DataFrame:
    """See mgcv.R."""
    with tempfile.TemporaryDirectory() as folder:
        given, result = Path(folder) / "survey.csv", Path(folder) / "result.csv"
        table.to_csv(given, index=False)
        process("Rscript", Path(__file__).with_name("mgcv.R"), given, formula, result)
        return pd.read_csv(result)


def surfaces(args: argparse.Namespace) -> None:
    """Poisson fits with no dependence, which are mgcv's model. The gaps are in the log mean."""
    tables, rows = real_surveys(args.data), []
    for name, terms in [
        ("lansing", "s(x, y)"),
        ("lansing", "s(x, y, k=31)"),  # on this square grid, k=30 splits two equal eigenvalues
        ("hubbard_birds", "s(x, y) + offset(log(exposure))"),
        ("carolina_wren", "s(x, y)"),
        ("lansing", "te(x, maple)"),
        ("mackerel_eggs", "te(temp_20m, c_dist) + offset(log(exposure))"),
        ("carolina_wren", "s(t, bs='cr') + s(y, by=trend, bs='cr') + s(y, bs='cr')"),
        ("carolina_wren", "s(x, y) + s(x, y, by=trend)"),
    ]:
        table, formula = tables[name], f"count ~ {terms}"
        ours = jp.fit(formula, table, se=None, **INDEPENDENT, **options_of(args.method))
        theirs = mgcv(table, formula)
        with warnings.catch_warnings(action="ignore"):
            gaps = np.abs(np.log(ours.expected()["mean"]) - theirs.log_mean) / theirs.error
        rows.append([name, f"`{terms}`", f"{gaps.mean():.3f}", f"{gaps.max():.3f}"])
    report("With the nugget at 1", ["survey", "terms", "mean gap, in errors", "largest"], rows)


def slopes(args: argparse.Namespace) -> None:
    """Fits with no dependence, which are glmmTMB's model."""
    tables, rows = real_surveys(args.data), []
    for name, terms, family in [
        ("carolina_wren", "trend + (1 + trend | site)", "poisson"),
        ("carolina_wren", "trend + (trend || site)", "poisson"),
        ("beall_webworms", "spray + lead + x + (1 + x | block)", "poisson"),
        ("yelloweye", "log(depth) + offset(log(exposure)) + (0 + log(depth) | t)", "negbin"),
        ("mackerel_eggs", "c_dist + offset(log(exposure)) + (1 + c_dist | vessel)", "negbin"),
    ]:
        options = INDEPENDENT | options_of(args.method)
        ours = jp.fit(f"count ~ {terms}", tables[name], family=family, **options).params
        theirs = glmmtmb(tables[name], f"count ~ {terms}", family).estimate
        cells = [
            ", ".join(f"{x:.3g}" for x in found[found.index.str.startswith(kind)])
            for kind, found in product(("sd", "cor"), (ours, theirs))
        ]
        rows.append([name, f"`{terms[terms.rindex(' + (') + 3 :]}`", *cells])
    header = ["survey", "term", "sds", "glmmTMB's", "correlation", "glmmTMB's"]
    report("With the nugget at 1", header, rows)


def with_counts(table: pd.DataFrame, log_rate: pd.Series, family: str, seed: int) -> pd.DataFrame:
    kernel = jp.kernels.Exponential(0.15)
    field = jp.PoissonField(kernel, 0.1)
    if family == "negbin":
        field = jp.NegativeBinomialField(kernel, 0.1, shape=2.0)
    rate, sites = np.exp(np.asarray(log_rate)), table[["x", "y"]].to_numpy()
    return table.assign(count=np.asarray(jp.simulate(jax.random.key(seed), field, rate, sites)))


TERMS = {
    "s(a, b)": lambda t, _: 0.8 * np.sin(3 * t.a) * np.cos(3 * t.b),
    "te(a, b)": lambda t, _: 0.6 * np.sin(5 * t.a) * (2 * t.b - 0.5),
    "s(a, by=w)": lambda t, _: 0.4 * t.w * np.sin(5 * t.a),
    "s(x, y, by=w)": lambda t, _: 0.4 * t.w * np.sin(3 * t.x) * np.cos(3 * t.y),
    "w + (1 + w | g)": lambda t, u: 0.4 * u[t.g, 0] + t.w * 0.2 * u[t.g].sum(axis=1),
    "zero_formula: s(a) + (1 | g)": lambda t, _: 0.3 * t.w,
}


def band_covers(job: tuple[str, str, int, str]) -> tuple[float, float]:
    """The share of the true means that lie in the 95% band of `expected`, and the CPU seconds."""
    term, family, seed, method = job
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.random((400, 4)), columns=["x", "y", "a", "b"])
    table = table.assign(w=rng.normal(size=400), g=rng.integers(20, size=400))
    effects, options = rng.normal(size=(20, 2)), {"family": family}
    mean = np.exp(1.2 + TERMS[term](table, effects))
    table = with_counts(table, np.log(mean), family, seed)
    if term.startswith("zero"):
        kept = ndtr(0.5 - np.sin(5 * table.a) - 0.5 * effects[table.g, 0])
        table["count"] *= rng.random(400) < kept
        inflated = {"poisson": "zip", "negbin": "zinb"}[family]
        options, term, mean = {"family": inflated, "zero_formula": term[13:]}, "w", mean * kept
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        fit = jp.fit(f"count ~ {term}", table, progress=False, **options, **options_of(method))
        band = fit.expected()
    return mean.between(band.lower, band.upper).mean() * fit.converged, time.process_time() - start


def bands(args: argparse.Namespace) -> None:
    rows = []
    with one_process_a_core() as pool:
        for term in args.terms:
            rows.append([f"`{term}`"])
            for family in ["poisson"] if term.startswith("zero") else ["poisson", "negbin"]:
                jobs = [(term, family, seed, args.method) for seed in range(args.size)]
                found, seconds = map(pd.Series, zip(*pool.map(band_covers, jobs), strict=True))
                rows[-1].append(f"{found.mean():.1%} ± {found.sem():.1%}, {seconds.median():.1f} s")
            print(*rows[-1], flush=True)
    report("Coverage of 95% bands, with dependence", ["term", "poisson", "negbin"], rows)


def small_survey(family: str, seed: int, n_new: int = 200) -> tuple[jp.Fit, pd.DataFrame]:
    """A fit of 6 coefficients to 60 sites, and new sites with every covariate two sds out."""
    rng, names = np.random.default_rng(seed), list("abcde")
    values = np.vstack([rng.normal(size=(60, 5)), rng.choice([-2.0, 2.0], (n_new, 5))])
    table = pd.DataFrame(
        np.hstack([rng.random((60 + n_new, 2)), values]), columns=["x", "y", *names]
    )
    table = with_counts(table, 1.5 + values @ [0.3, -0.2, 0.1, 0, 0], family, seed)
    formula = f"count ~ {' + '.join(names)}"
    with warnings.catch_warnings(action="ignore"):
        return jp.fit(formula, table[:60], family=family, progress=False), table[60:]


def map_covers(job: tuple[str, int]) -> list[float]:
    fit, new = small_survey(*job)
    if not fit.converged:
        return [np.nan] * 2
    found = (fit.predict(new, parameter_error=x) for x in (False, True))
    return [new["count"].between(x.lower, x.upper).mean() for x in found]


def maps(args: argparse.Namespace) -> None:
    rows = []
    for family in "poisson", "negbin":
        with one_process_a_core() as pool:
            jobs = [(family, seed) for seed in range(5 * args.size)]
            found = pd.DataFrame(pool.map(map_covers, jobs)).dropna()
        rows.append([family, str(len(found)), *(f"{x:.1%}" for x in found.mean())])
    header = ["family", "surveys", "plain", "parameter_error"]
    report("Coverage of 90% intervals", header, rows)


if __name__ == "__main__":
    PARTS = {"surfaces": surfaces, "slopes": slopes, "bands": bands, "maps": maps}
    parser = argparse.ArgumentParser("python -m benchmarks.terms", description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--data", type=Path, help="holds the surveys' files")
    parser.add_argument("--method", default="vecchia", help="for all parts but maps")
    parser.add_argument("--size", type=int, default=20, help="simulated surveys for each setting")
    parser.add_argument("--terms", nargs="+", choices=TERMS, default=list(TERMS), help="for bands")
    args = parser.parse_args()
    PARTS[args.part](args)
