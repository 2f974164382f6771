"""Large surveys: the time and memory of each step, and the error of the approximate sampler.

Each step runs in a process of its own, so that its peak memory is its own.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxpoisson as jp
from benchmarks.timing import ROOT, report
from jaxpoisson import kernels
from jaxpoisson.gaussian.samplers.choice import correlation_errors
from jaxpoisson.gaussian.samplers.patchwork import PatchworkSampler

TRUTH = {"Intercept": 1.0, "u": 0.3, "scale": 3.0, "nugget": 0.1}
STEPS = ("simulate", "fit", "predict")
METHODS = {
    "fit": {"neighbors": 8},
    "vecchia": {"method": "vecchia"},
}
SIZES = 500_000, 5_000_000


def run_step(step: str, n: int, folder: Path) -> dict[str, object]:
    """One site to a unit of area. A fiftieth as many again are held out for prediction."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(0, np.sqrt(n), (n + n // 50, 2)), columns=["x", "y"])
    table["u"] = rng.normal(size=len(table))
    if step != "simulate":
        table["count"] = np.load(folder / "counts.npy")
    if step == "predict":
        fit = jp.fit(
            "count ~ u", table[:n], fixed=json.loads((folder / "fit").read_text()), se=None
        )

    spans: list[tuple[float, float]] = []  # of tracing, lowering and compiling
    jax.monitoring.register_event_time_span_listener(lambda _, *span, **__: spans.append(span))
    start = time.perf_counter()
    found: dict[str, object] = {}
    if step == "simulate":
        field = jp.PoissonField(kernels.Exponential(TRUTH["scale"]), TRUTH["nugget"])
        rate = np.exp(TRUTH["Intercept"] + TRUTH["u"] * table.u.to_numpy())
        np.save(
            folder / "counts.npy", jp.simulate(jax.random.key(0), field, rate, table[["x", "y"]])
        )
    elif step in METHODS:
        fit = jp.fit("count ~ u", table[:n], **METHODS[step])
        (folder / "fit").write_text(fit.params.to_json(double_precision=15))
        found = {name: f"{fit.params[name]:.4f} ± {fit.bse[name]:.4f}" for name in TRUTH}
    else:
        predicted = fit.predict(table[n:])
        miss = (predicted["mean"] - table["count"][n:]) ** 2
        found = {"squared error over mse": f"{miss.mean() / predicted.mse.mean():.3f}"}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    computing = time.perf_counter() - start - covered(spans)
    return {"seconds": computing, "GiB": peak / 2**30, "found": found}


def covered(spans: list[tuple[float, float]]) -> float:
    """The length of a union of intervals."""
    total = reached = 0.0
    for start, end in sorted(spans):
        total += max(end - max(start, reached), 0)
        reached = max(reached, end)
    return total


def gamma_errors() -> None:
    """The correlation of simulated negative binomial counts, less that of the model."""
    rows, coords = [], -np.log([1, 0.9, 0.6])
    for shape in (0.05, 0.2, 0.5, 0.74, 1.24, 2.74, 500.0):
        field = jp.NegativeBinomialField(jp.kernels.Exponential(1.0), shape=shape)
        exact = np.asarray(jp.covariance(field, 2.0, coords))
        draws = jp.simulate(jax.random.key(0), field, 2.0, coords, 200_000)
        found, wanted = np.corrcoef(draws, rowvar=False)[0, 1:], exact[0, 1:] / exact[0, 0]
        rows.append(
            [f"{shape:g}", *(f"{a:.3f} for {b:.3f}" for a, b in zip(found, wanted, strict=True))]
        )
    report("Simulated count correlation at rate 2", ["shape", "ρ = 0.9", "ρ = 0.6"], rows)


def steps(n: int, one_core: bool = False, names: tuple[str, ...] = STEPS) -> dict[str, dict]:
    results, cores = {}, os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(cores)] if one_core else cores)  # the steps inherit it
    with tempfile.TemporaryDirectory() as folder:
        for step in names:
            command = [sys.executable, "-m", "benchmarks.large", step, str(n), folder]
            results[step] = json.loads(subprocess.check_output(command, cwd=ROOT))
    os.sched_setaffinity(0, cores)
    return results


def scaling() -> None:
    few, many = SIZES
    steps(few)  # so that the code is kept
    results, alone, rows = {few: steps(few)}, steps(few, one_core=True), []
    results[many] = steps(many)
    for step in STEPS:
        small, large, slow = (r[step]["seconds"] for r in (results[few], results[many], alone))
        figures = f"{small:.1f} s", f"{slow / small:.2f}", f"{large:.0f} s", f"{large / small:.1f}"
        rows.append([step, *figures, f"{results[many][step]['GiB']:.1f} GiB"])
    header = ["step", f"{few:,} sites", "one core takes", f"{many:,}", "ratio", "peak memory"]
    report("Large surveys", header, rows)
    found = {n: results[n]["fit"]["found"] | results[n]["predict"]["found"] for n in SIZES}
    rows = [[k, f"{TRUTH.get(k, 1):g}", *(found[n][k] for n in SIZES)] for k in found[few]]
    report("What they recover", ["", "truth", f"{few:,} sites", f"{many:,}"], rows)


def million() -> None:
    found = steps(1_000_000, names=("simulate", "vecchia"))["vecchia"]
    row = [f"{found['seconds']:.0f} s", f"{found['GiB']:.1f} GiB", *found["found"].values()]
    report("A million sites by Vecchia's likelihood", ["time", "peak memory", *TRUTH], [row])


def sampler_errors() -> None:
    n, rng = 20_000, np.random.default_rng(0)
    plane, cube = rng.uniform(0, n ** (1 / 2), (n, 2)), rng.uniform(0, n ** (1 / 3), (n, 3))
    short = kernels.Exponential(3.0)
    cases = {
        "exponential, scale 3": (short, jp.Sites(plane)),
        "exponential, scale 30": (kernels.Exponential(30.0), jp.Sites(plane)),
        "Askey, scale 10": (kernels.Askey(10.0), jp.Sites(plane)),
        "Matérn 3/2, scale 3": (kernels.Matern32(3.0), jp.Sites(plane)),
        "Matérn 5/2, scale 3": (kernels.Matern52(3.0), jp.Sites(plane)),
        "exponential, scale 3, 3-d": (short, jp.Sites(cube)),
        "the same in space × time": (
            kernels.Separable(short, short),
            jp.Sites(cube[:, :2], cube[:, 2]),
        ),
    }
    rows = []
    for name, (kernel, sites) in cases.items():
        sampler, row = PatchworkSampler(kernel, 0.0, sites), [name]
        for pairs in (
            jp.find_pairs(sites),
            jp.find_pairs(sites, 6.0, max_lag=None if sites.time is None else 3.0),
        ):
            some = rng.choice(len(pairs), 3000)
            errors = correlation_errors(sampler, kernel, 0.0, sites, pairs.i[some], pairs.j[some])
            row += [f"{np.sqrt(np.mean(errors**2)):.0e}", f"{np.abs(errors).max():.0e}"]
        rows.append(row)
    header = ["kernel", "8 neighbours: rms", "largest", "within 6: rms", "largest"]
    report("Error in the simulated Gaussian correlation", header, rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(run_step(sys.argv[1], int(sys.argv[2]), Path(sys.argv[3]))))
