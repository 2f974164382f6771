"""The cost of one pair: beside a C loop, in each regime, and with a few hard pairs mixed in."""

import ctypes
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxpoisson as jp
from benchmarks.arena_surveys import SURVEYS, read
from benchmarks.designs import table_2
from benchmarks.timing import DATA, race, report

REPEATS = 20  # evaluations in one compiled call, as in a fit
BATCH = 16_384
COLUMNS = ["n", "m", "rate_i", "rate_j", "rho"]


def compile_floor(source: Path) -> Callable[..., None]:
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder) / "floor.so"
        flags = ["-O3", "-march=native", "-ffast-math", "-fPIC"]
        subprocess.run(["cc", *flags, "-c", source, "-o", f"{library}.o"], check=True)
        subprocess.run(["cc", "-shared", f"{library}.o", "-o", library], check=True)
        series = ctypes.CDLL(str(library)).series
    series.argtypes = [ctypes.c_long, *[np.ctypeslib.ndpointer(float, flags="C")] * 5]
    return series


@jax.jit
def objective(field: Any, rates: jax.Array, counts: jax.Array, pairs: Any) -> Any:
    """The public objective and its gradient in the field and the rates, for each row of rates."""
    both = jax.value_and_grad(jp.pairwise_loglik, (0, 1))
    return jax.lax.map(lambda rate: both(field, rate, counts, pairs), rates)


def prepared(field: Any, level: float) -> tuple[Callable[[], Any], np.ndarray, np.ndarray, Any]:
    """A call of the objective on the paper's grid, and its rates, counts and pairs."""
    design = table_2()
    coords, rate = (
        design.table[["x", "y"]],
        level * np.exp(0.3 * (design.table.u1.to_numpy() - 0.5)),
    )
    counts = np.asarray(jp.simulate(jax.random.key(int(level)), field, rate, coords), float)
    pairs = jp.find_pairs(coords, design.options["max_distance"])
    args = jax.device_put((field, np.tile(rate, (REPEATS, 1)), counts, pairs))
    return partial(objective, *args), rate, counts, pairs


def floor(source: Path) -> None:
    if shutil.which("cc") is None:
        print("\nThere is no C compiler, so the floor is left out.")
        return
    series, field, rows = compile_floor(source), table_2().field, []
    for level in (2, 5, 20):
        ours, rate, counts, pairs = prepared(field, level)
        # The C loop gets the same pairs, sorted by the length of the series.
        r = np.asarray(field.kernel(pairs.distance)) ** 2
        swap = counts[pairs.i] < counts[pairs.j]
        i, j = np.where(swap, pairs.j, pairs.i), np.where(swap, pairs.i, pairs.j)
        u = r * rate[i] / (1 - r)
        inputs = np.array([counts[i] - counts[j] + 1, counts[i] + 1, u, u * rate[j] / (1 - r)])
        inputs = np.ascontiguousarray(np.tile(inputs[:, np.argsort(u)], REPEATS))
        size = inputs.shape[1]
        in_c = partial(series, size, *inputs, np.empty(size))

        times = race(ours, in_c, rounds=100)
        costs = (f"{t:.0f} ns" for t in np.median(times, axis=0) / size * 1e9)
        rows.append([str(level), *costs, f"{np.median(times[:, 0] / times[:, 1]):.1f}"])
    report("A pair's value and gradient", ["rate", "objective", "C floor", "ratio"], rows)


def negbin() -> None:
    poisson, rows = table_2().field, []
    fields = poisson, jp.NegativeBinomialField(poisson.kernel, shape=2.0)
    for level in (0.5, 2, 5, 20):
        calls, _, _, pairs = zip(*(prepared(field, level) for field in fields), strict=True)
        times = race(*calls, rounds=15)
        costs = (f"{t:,.0f} ns" for t in np.median(times, axis=0) / REPEATS / len(pairs[0]) * 1e9)
        rows.append([str(level), *costs, f"{np.median(times[:, 1] / times[:, 0]):.1f}"])
    report("A negative binomial pair", ["rate", "Poisson", "negative binomial", "ratio"], rows)


def on_a_survey(path: Path) -> None:
    """Both fields' pairs on yelloweye's counts, at the negative binomial fit's rates and kernel."""
    survey = SURVEYS["yelloweye"]
    table = read(path, survey)
    fit = jp.fit(survey.formula, table, time="t", exposure="exposure", family="negbin", se=None)
    pairs = jp.find_pairs(jp.Sites(table[["x", "y"]], table.t), neighbors=8, max_lag=4)
    with warnings.catch_warnings(action="ignore"):
        rates = np.tile(fit.expected()["mean"].to_numpy(), (REPEATS, 1))
    given = jax.device_put((rates, table["count"].to_numpy(float), pairs))
    fields = jp.PoissonField(fit.field.kernel, fit.field.nugget), fit.field
    times = race(*(partial(objective, field, *given) for field in fields), rounds=15)
    costs = (f"{t:,.0f} ns" for t in np.median(times, axis=0) / REPEATS / len(pairs) * 1e9)
    row = [*costs, f"{np.median(times[:, 1] / times[:, 0]):.1f}"]
    report("A pair of yelloweye's counts", ["Poisson", "negative binomial", "ratio"], [row])


@jax.jit
def with_gradient(n: jax.Array, m: jax.Array, *args: jax.Array) -> tuple[jax.Array, ...]:
    value, pull_back = jax.vjp(partial(jp.bivariate_logpmf, n, m), *args)
    return value, *pull_back(jnp.ones_like(value))


def evaluator(cases: np.ndarray) -> Callable[[], tuple[jax.Array, ...]]:
    return partial(with_gradient, *map(jnp.asarray, cases.T))


def regimes() -> None:
    table, rng = pd.read_csv(DATA / "poisson_logpmf.csv"), np.random.default_rng(0)
    batches = {
        name: rng.choice(rows[COLUMNS].to_numpy(), BATCH)
        for name, rows in table.groupby("regime", sort=False)
    }
    hard = rng.choice(BATCH, BATCH // 100, replace=False)
    for easy in ("ordinary", "weak"):
        batches[f"{easy} with 1% near_one"] = mixed = batches[easy].copy()
        mixed[hard] = batches["near_one"][hard]
    times = race(*map(evaluator, batches.values()), rounds=9)
    ratios = np.median(times / times[:, :1], axis=0)

    single = with_gradient(*table[COLUMNS].to_numpy(np.float32).T)
    exact = table[["logpmf", "d_rate_i", "d_rate_j", "d_rho"]].to_numpy().T
    double = with_gradient(*table[COLUMNS].to_numpy().T)
    errors = [np.abs(np.array(a) - exact) / np.maximum(1, np.abs(exact)) for a in (double, single)]

    rows = [
        [name, f"{cost:,.0f} ns", f"{ratio:.2f}"]
        for name, cost, ratio in zip(
            batches, np.median(times, axis=0) / BATCH * 1e9, ratios, strict=True
        )
    ]
    report("Regimes", ["regime", "a pair", "over ordinary"], rows)
    rows = [
        [
            name,
            *(
                f"{e[part][:, table.regime == name].max():.0e}"
                for e in errors
                for part in (np.s_[:1], np.s_[1:])
            ),
        ]
        for name in table.regime.unique()
    ]
    header = ["regime", "float64 value", "derivatives", "float32 value", "derivatives"]
    report("Largest errors", header, rows)
