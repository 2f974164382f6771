"""Check a GPU: compare the public calls' answers there with the CPU's, and time both.

    python -m benchmarks.gpu [--only WORD ...] [--minutes 10]

Each call runs in two processes, which work at the same time. Each has half of the machine's cores,
and one has the GPU too. The first run includes compiling whatever the rows before it have not. The
warm time is the median of the later runs, of which there are up to five. A row is printed as soon
as both processes have finished. The exit status is 1 unless every row agrees.

`--imitate` puts the CPU in the place of the GPU, with a GPU's shapes. That checks this script and
those shapes, and its times mean nothing.
"""

import argparse
import multiprocessing
import os
import sys
import time
import warnings
from contextlib import ExitStack

import jax
import numpy as np

from benchmarks.gpu_calls import JOBS
from benchmarks.waits import accelerator_shapes
from jaxpoisson.runtime.threads import n_cores

_for_the_process = ExitStack()


def _start(side: str) -> None:
    """Set up a process as the "cpu", the "gpu", or an "imitation" of that."""
    os.environ["JAXPOISSON_CACHE"] = "off"
    jax.config.update("jax_enable_compilation_cache", False)
    if hasattr(os, "sched_setaffinity") and len(cores := sorted(os.sched_getaffinity(0))) > 1:
        half = len(cores) // 2
        os.sched_setaffinity(0, cores[:half] if side == "cpu" else cores[half:])
    if side != "gpu":
        jax.config.update("jax_platforms", "cpu")
    if side == "imitation":
        _for_the_process.enter_context(accelerator_shapes())
    warnings.simplefilter("ignore")


def _device() -> tuple[str, str, int]:
    return jax.devices()[0].platform, jax.devices()[0].device_kind, n_cores()


def _run(name: str) -> tuple[np.ndarray, np.ndarray, list[float]]:
    """The answers of a job and their units, and the times of its first run and a warm one."""
    with jax.enable_x64(JOBS[name].is_double):
        call, times = JOBS[name].prepare(), []
        while len(times) < 6 and sum(times[1:]) < 1:
            start = time.perf_counter()
            answers, units = map(np.asarray, call())
            times.append(time.perf_counter() - start)
    return answers, units, [times[0], float(np.median(times[1:]))]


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
    parser.add_argument("--minutes", type=float, default=10, help="the time after which it stops")
    parser.add_argument("--imitate", action="store_true", help="use the CPU with a GPU's shapes")
    args = parser.parse_args()
    if not (names := [name for name in JOBS if any(word in name for word in args.only)]):
        parser.error(f"no row has those words; the rows are {'; '.join(JOBS)}")
    deadline, context = time.monotonic() + 60 * args.minutes, multiprocessing.get_context("spawn")
    other = "imitation" if args.imitate else "gpu"
    with context.Pool(1, _start, ["cpu"]) as cpu, context.Pool(1, _start, [other]) as gpu:
        platform, kind, cores = gpu.apply(_device)
        if platform == "cpu" and not args.imitate:
            sys.exit("JAX finds no GPU. Install it with support for one, as in 'jax[cuda13]'.")
        kind += ", imitating a GPU" * args.imitate
        print(f"JAX {jax.__version__}: {kind}, with {cores} cores for each process\n")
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
