"""Check a GPU: compare the public calls' answers there with one CPU core's, and time both.

    python -m benchmarks.gpu [--only WORD ...] [--minutes 7.5]

Each call runs twice in each of two processes, which work at the same time. One has the GPU, and the
other one core of the CPU. The first run includes compiling, and the second is the warm time. A row
is printed as soon as both have finished. The exit status is 1 unless every row agrees.

`--imitate` puts the CPU in the place of the GPU, with a GPU's shapes. That checks this script and
those shapes, and its times mean nothing.
"""

import argparse
import multiprocessing
import os
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats

import jaxpoisson as jp
from benchmarks.waits import accelerator_shapes

# A call returns its answers, and for each the unit in which a difference is measured.
Call = Callable[[], tuple[np.ndarray, np.ndarray]]


class Job(NamedTuple):
    prepare: Callable[[], Call]  # which makes the data, and is not timed
    is_double: bool
    tolerance: float


@cache
def survey(n: int, family: str = "poisson") -> pd.DataFrame:
    """Counts with a covariate at `n` scattered sites. NumPy makes them, so both sides agree."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(0, n**0.5, (n, 2)), columns=["x", "y"])
    gaussian = np.zeros(n)
    for wave in rng.normal(size=(40, 2)) / abs(rng.normal(size=(40, 1))) / 3:
        gaussian += np.cos(table.to_numpy() @ wave + rng.uniform(0, 2 * np.pi)) / 20**0.5
    level = stats.norm.cdf(0.8 * gaussian + 0.6 * rng.normal(size=n))
    table["u"] = rng.normal(size=n)
    rate = np.exp(1 + 0.3 * table.u)
    margin = stats.poisson(rate) if family == "poisson" else stats.nbinom(2, 2 / (2 + rate))
    table["count"] = margin.ppf(level)
    return table


def pair_probabilities(shape: float | None) -> Call:
    rng, n = np.random.default_rng(0), 200_000
    rates = rng.uniform(0.2, 20, (2, n))
    args = jax.device_put((*rng.poisson(rates), *rates, rng.uniform(0, 0.95, n)))
    logpmf = jax.jit(partial(jp.bivariate_logpmf, shape=shape))

    def call():
        found = np.asarray(logpmf(*args))
        return found, np.maximum(1, abs(found))

    return call


def fitting(n: int, family: str = "poisson") -> Call:
    table = survey(n, family)

    def call():
        fit = jp.fit("count ~ u", table, family=family, progress=False)
        return np.concatenate([fit.params, fit.bse]), np.tile(fit.bse, 2)

    return call


def prediction() -> Call:
    table = survey(2000)
    fit = jp.fit("count ~ u", table, se=None, progress=False)
    rows = pd.DataFrame(np.random.default_rng(1).random((20_000, 3)), columns=["x", "y", "u"])
    rows[["x", "y"]] *= 2000**0.5

    def call():
        found = fit.predict(rows)[["mean", "mse"]].to_numpy()
        return found, found

    return call


def model(x, u):
    field = jp.PoissonField(jp.kernels.Exponential(jnp.exp(x[2])), 0.1)
    return field, jnp.exp(jnp.column_stack([jnp.ones_like(u), u]) @ x[:2])


def array_survey(n: int):
    """The parameters of `model`, the counts, the pairs and the covariate, for the array layer."""
    table = survey(n)
    pairs = jp.find_pairs(table[["x", "y"]], neighbors=8)
    return jnp.array([1, 0.3, 1]), jnp.asarray(table["count"]), pairs, jnp.asarray(table.u)


def sandwich() -> Call:
    point, counts, pairs, u = array_survey(600)

    def call():
        found = jp.sandwich(jax.random.key(0), model, point, counts, pairs, u, progress=False)
        return found.std_errors, found.std_errors

    return call


def kriging() -> Call:
    point, counts, pairs, u = array_survey(1000)
    new = np.random.default_rng(1).uniform(0, 1000**0.5, (2000, 2))

    def call():
        found = np.stack(jp.krige(*model(point, u), counts, pairs.sites, 3.0, new, progress=False))
        return found, np.maximum(1, abs(found))

    return call


def simulation_study() -> Call:
    point, _, pairs, u = array_survey(441)

    @jax.jit
    def study(key):
        surveys = jp.simulate(key, *model(point, u), pairs.sites, 100)
        return jax.vmap(lambda counts: jp.estimate(model, point, counts, pairs, u).params)(surveys)

    def call():
        estimates = np.asarray(study(jax.random.key(0)))
        spread = estimates.std(axis=0)
        return np.concatenate([estimates.mean(axis=0), spread]), np.tile(spread, 2)

    return call


def in_both_precisions(name: str, prepare: Callable[[], Call], double: float, single: float):
    return {
        f"{name}, double": Job(prepare, True, double),
        f"{name}, single": Job(prepare, False, single),
    }


# The estimates of a fit or a study may differ by a share of their errors. `fit` is always double.
JOBS = {
    **in_both_precisions("200,000 Poisson pairs", partial(pair_probabilities, None), 1e-9, 1e-3),
    **in_both_precisions("200,000 negbin pairs", partial(pair_probabilities, 2.0), 1e-9, 1e-3),
    **{
        f"fit with errors, {n:,} sites": Job(partial(fitting, n), True, 0.01)
        for n in (1000, 10_000, 100_000, 1_000_000)
    },
    "prediction, 20,000 rows": Job(prediction, True, 1e-3),
    **in_both_precisions("sandwich, 600 sites", sandwich, 0.01, 0.02),
    **in_both_precisions("study of 100 surveys under vmap", simulation_study, 0.01, 0.1),
    **in_both_precisions("kriging, 2,000 rows", kriging, 1e-9, 1e-3),
    "negbin fit with errors, 1,000 sites": Job(partial(fitting, 1000, "negbin"), True, 0.01),
}

_for_the_process = ExitStack()


def _start(side: str) -> None:
    """Set up a process as the "cpu" of one core, the "gpu", or an "imitation" of that."""
    if hasattr(os, "sched_setaffinity") and len(cores := sorted(os.sched_getaffinity(0))) > 1:
        os.sched_setaffinity(0, cores[:1] if side == "cpu" else cores[1:])
    if side != "gpu":
        jax.config.update("jax_platforms", "cpu")
    if side == "imitation":
        _for_the_process.enter_context(accelerator_shapes())
    warnings.simplefilter("ignore")


def _device() -> tuple[str, str]:
    return jax.devices()[0].platform, jax.devices()[0].device_kind


def _run(name: str) -> tuple[np.ndarray, np.ndarray, list[float]]:
    """The answers of a job and their units, and the times of its first and second runs."""
    with jax.enable_x64(JOBS[name].is_double):
        call, times = JOBS[name].prepare(), []
        for _ in range(2):
            start = time.perf_counter()
            answers, units = map(np.asarray, call())
            times.append(time.perf_counter() - start)
    return answers, units, times


def _compare(name: str, pools: list, deadline: float) -> tuple[list[str], bool]:
    """Run a job on the CPU and the GPU. Return the cells of its row, and whether the two agree."""
    pending = [pool.apply_async(_run, [name]) for pool in pools]
    try:
        results = [each.get(max(deadline - time.monotonic(), 0)) for each in pending]
    except multiprocessing.TimeoutError:
        return ["not run: out of time"], False
    except Exception as error:
        return [f"FAILED: {type(error).__name__}: {str(error).splitlines()[:1]}"], False
    (expected, units, on_cpu), (found, _, on_gpu) = results
    with np.errstate(invalid="ignore", divide="ignore"):
        difference = np.where(found == expected, 0, abs(found - expected) / units).max()
    agrees = bool(difference <= JOBS[name].tolerance)
    times = [f"{x:.3g} s" for x in (on_cpu[0], on_gpu[0], on_cpu[1], on_gpu[1])]
    verdict = f"{difference:.1e}" + ("" if agrees else f", OVER {JOBS[name].tolerance:g}")
    return [verdict, *times, f"{on_cpu[1] / on_gpu[1]:.3g}"], agrees


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--only", nargs="+", default=[""], help="words in the rows to run")
    parser.add_argument("--minutes", type=float, default=7.5, help="the time after which it stops")
    parser.add_argument("--imitate", action="store_true", help="use the CPU with a GPU's shapes")
    args = parser.parse_args()
    if not (names := [name for name in JOBS if any(word in name for word in args.only)]):
        parser.error(f"no row has those words; the rows are {'; '.join(JOBS)}")
    deadline, context = time.monotonic() + 60 * args.minutes, multiprocessing.get_context("spawn")
    other = "imitation" if args.imitate else "gpu"
    with context.Pool(1, _start, ["cpu"]) as cpu, context.Pool(1, _start, [other]) as gpu:
        platform, kind = gpu.apply(_device)
        if platform == "cpu" and not args.imitate:
            sys.exit("JAX finds no GPU. Install it with support for one, as in 'jax[cuda13]'.")
        print(
            f"JAX {jax.__version__}: {kind}{', imitating a GPU' * args.imitate}, beside one core\n"
        )
        print("| call | difference | first, CPU | first, GPU | warm, CPU | warm, GPU | ratio |")
        print("| --- " * 7 + "|", flush=True)
        verdicts = []
        for name in names:
            cells, agrees = _compare(name, [cpu, gpu], deadline)
            print(f"| {' | '.join([name, *cells])} |", flush=True)
            verdicts.append(agrees)
    return int(not all(verdicts))


if __name__ == "__main__":
    sys.exit(main())
