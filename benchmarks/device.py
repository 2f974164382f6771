"""How much of a call runs on the device, and how the work scales with cores and devices.

    python -m benchmarks.device [share | hessian | scaling]

`share` and `hessian` use JAX's default device, so they measure a GPU where there is one. `share`
takes the time during which the device was busy from JAX's profiler. The rest is the host's, and no
accelerator can shorten it. `scaling` is for the cores of a CPU, and needs Linux.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import weakref
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pandas as pd

import jaxpoisson as jp
from benchmarks.large import covered
from benchmarks.timing import ROOT, race, report, seconds
from jaxpoisson.survey.fitting.task import FitTask
from jaxpoisson.survey.interface.fitted_model import state_of

ROUNDS = 3
CPU_RUN = "ExecuteHelper"  # in the name of the profiler's record of one program's run on a CPU


def survey(n: int, shape: float | None = None) -> pd.DataFrame:
    """Counts from a Gaussian copula at about `n` sites, one to a unit of area.

    The field is simulated on a grid, which is quick, and each site is then moved within its cell.
    """
    rng, side = np.random.default_rng(0), round(n**0.5)
    cells = np.indices((side, side)).reshape(2, -1).T
    table = pd.DataFrame(cells + rng.random(cells.shape), columns=["x", "y"])
    table["depth"] = rng.normal(size=len(table))
    field = jp.CopulaField(jp.kernels.Exponential(2.5), 0.2, shape=shape)
    rate = np.exp(1 + 0.3 * table.depth.to_numpy())
    return table.assign(count=np.asarray(jp.simulate(jax.random.key(0), field, rate, cells)))


def fitting(n: int, shape: float | None, **options: object) -> Callable[[], jp.Fit]:
    family = "poisson" if shape is None else "negbin"
    return partial(jp.fit, "count ~ depth", survey(n, shape), family=family, **options)


def predicting(shape: float | None) -> Callable[[], pd.DataFrame]:
    rng = np.random.default_rng(1)
    new = pd.DataFrame(rng.uniform(0, 45, (20_000, 2)), columns=["x", "y"])
    new["depth"] = rng.normal(size=len(new))
    return partial(fitting(2000, shape, se=None)().predict, new)


CALLS = {
    "Poisson fit, 100,000 sites, no errors": partial(fitting, 100_000, None, se=None),
    "negbin GEE, 2,000 sites, no errors": partial(fitting, 2000, 2, method="gee", se=None),
    "the same with errors": partial(fitting, 2000, 2, method="gee"),
    "Poisson fit and sandwich, 1,000 sites": partial(fitting, 1000, None),
    "Poisson prediction, 20,000 rows from 2,000": partial(predicting, None),
    "the same for negbin": partial(predicting, 2),
}


def host_share(call: Callable[[], object]) -> float:
    """The share of the call's time during which the device was idle."""
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level, options.host_tracer_level = 0, 1
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            whole = seconds(call)
        (path,) = Path(folder).rglob("*.xplane.pb")
        planes = jax.profiler.ProfileData.from_file(str(path)).planes
    on_cpu = jax.default_backend() == "cpu"
    busy = [
        (event.start_ns / 1e9, event.end_ns / 1e9)
        for plane in planes
        for line in plane.lines
        for event in line.events
        if (CPU_RUN in event.name if on_cpu else plane.name.startswith("/device:"))
    ]
    if not busy:
        raise RuntimeError("the profiler recorded no work on the device.")
    return 1 - covered(busy) / whole


def bytes_read(call: Callable[[], object]) -> int:
    """The size of all the device's arrays that the call converts to NumPy's, each counted once."""
    kind, sizes, seen = type(jax.numpy.zeros(1)), [], weakref.WeakValueDictionary()

    def noting(method: Callable[..., object]) -> Callable[..., object]:
        def noted(array: jax.Array, *args: object, **options: object) -> object:
            if id(array) not in seen:
                seen[id(array)] = array
                sizes.append(array.nbytes)
            return method(array, *args, **options)

        return noted

    # On a CPU, NumPy takes an array's buffer directly, which Python 3.12 and later let us see.
    names = [name for name in ("__array__", "__buffer__") if hasattr(kind, name)]
    with mock.patch.multiple(kind, **{name: noting(getattr(kind, name)) for name in names}):
        call()
    return sum(sizes)


def share() -> None:
    rows = []
    for name, prepare in CALLS.items():
        call = prepare()
        plain = race(call, rounds=ROUNDS).min()
        idle = np.median([host_share(call) for _ in range(ROUNDS)])
        rows.append([name, f"{plain:.2f} s", f"{idle:.0%}", f"{bytes_read(call) / 1e6:.1f} MB"])
        print(*rows[-1], flush=True)
    report("Warm calls", ["call", "time", "on the host", "read from the device"], rows)


def hessian() -> None:
    rows, rng = [], np.random.default_rng(0)
    for family, shape in (("poisson", None), ("negbin", 2)):
        table, calls = survey(4000, shape), []
        extra = {f"u{k}": rng.normal(size=len(table)) for k in range(58)}
        for size in (6, 60):
            formula = " + ".join(["count ~ depth", *list(extra)[: size - 2]])
            state = state_of(jp.fit(formula, table.assign(**extra), family=family, se=None))
            task = FitTask.of(state.setup, state.setup.in_table_order(state.counts))
            calls.append(partial(task.likelihood.hessian, state.estimates))
        few, many = race(*calls, rounds=15).T
        times = (f"{1e3 * np.median(x):.0f} ms" for x in (few, many))
        rows.append([family, *times, f"{np.median(many / few):.2f}"])
    report("H at 4,000 sites", ["family", "6 coefficients", "60", "ratio"], rows)


def scaling() -> None:
    cores = sorted(os.sched_getaffinity(0))[:2]
    cases = {"one core": (cores[:1], 1), "two cores": (cores, 1), "and two devices": (cores, 2)}
    times = {name: [] for name in cases}
    with tempfile.TemporaryDirectory() as folder:
        survey(10**6).to_parquet(path := Path(folder) / "survey.parquet")
        for _ in range(2):
            for name, (allowed, devices) in cases.items():
                os.sched_setaffinity(0, allowed)  # the new process inherits it
                output = subprocess.check_output(
                    [sys.executable, "-m", "benchmarks.device", "--fit", str(path)],
                    cwd=ROOT,
                    env=os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"},
                )
                times[name].append(json.loads(output))
    base = min(times["two cores"])
    rows = [[name, f"{min(x):.1f} s", f"{min(x) / base:.2f}"] for name, x in times.items()]
    report("A warm Poisson fit of a million sites", ["on", "time", "ratio"], rows)


if __name__ == "__main__":
    PARTS = {"share": share, "hessian": hessian, "scaling": scaling}
    parser = argparse.ArgumentParser("python -m benchmarks.device", description=__doc__)
    parser.add_argument("part", nargs="?", choices=PARTS, default="share")
    parser.add_argument("--fit", type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.fit:
        fit = partial(jp.fit, "count ~ depth", pd.read_parquet(args.fit))
        print(race(fit, rounds=1).min())
        sys.exit()
    if args.part == "share" and hasattr(os, "sched_setaffinity"):
        # On one core, and with no work queued ahead, the host's work cannot hide behind the CPU's.
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
        jax.config.update("jax_cpu_enable_async_dispatch", False)
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}")
    PARTS[args.part]()
