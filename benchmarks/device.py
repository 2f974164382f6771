"""How much of a call runs on the device: `python -m benchmarks.device`.

It uses JAX's default device, so it measures a GPU where there is one. The time during which the
device was busy comes from JAX's profiler. The rest is the host's, which no accelerator shortens.
"""

import os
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
from benchmarks.timing import race, report, seconds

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


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):
        # On one core, and with no work queued ahead, the host's work cannot hide behind the CPU's.
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
        jax.config.update("jax_cpu_enable_async_dispatch", False)
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}")
    share()
