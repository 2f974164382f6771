"""How often a call would make an accelerator wait for the host, counted on any machine.

    python -m benchmarks.waits

XLA runs a loop of fixed length on a GPU without a pause. But it copies the outcome of each test of
any other loop to the host, and so too the choice of each branch. This counts those tests and
choices while the calls run on the default device, with the shapes that an accelerator gets.
"""

import importlib
import os
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import jax
import numpy as np
from jax import lax

import jaxpoisson as jp
from benchmarks.timing import report
from jaxpoisson.arrays import is_traced


@contextmanager
def accelerator_shapes() -> Iterator[None]:
    """Make the package choose the shapes and the branches of a GPU, wherever the code then runs."""
    importlib.import_module("jaxpoisson.survey.interface.fit")  # which must see the real device
    card = SimpleNamespace(platform="gpu")
    with (
        mock.patch("jaxpoisson.arrays.default_device", return_value=card),
        mock.patch.dict(os.environ, JAXPOISSON_CACHE="off"),
    ):
        jax.clear_caches()
        try:
            yield
        finally:
            jax.clear_caches()


@contextmanager
def counting_waits() -> Iterator[Counter]:
    """Yield the waits of the code that is traced in the block, by the line that causes them."""
    waits = Counter()

    def counter() -> Callable[[], None]:
        caller = sys._getframe(2)  # noqa: SLF001
        while caller.f_code.co_filename.endswith(("elementwise.py", "loops.py")):
            caller = caller.f_back
        place = f"{Path(caller.f_code.co_filename).name}:{caller.f_lineno}"
        return partial(jax.debug.callback, lambda: waits.update([place]))

    def while_loop(test, body, start, real=lax.while_loop):
        count = counter()
        count()
        return real(test, lambda state: (count(), body(state))[1], start)

    def fori_loop(lower, upper, body, start, real=lax.fori_loop, **options):
        count = counter() if is_traced(lower, upper) else lambda: None
        count()
        return real(lower, upper, lambda k, state: (count(), body(k, state))[1], start, **options)

    def branch(*args, real):
        counter()()
        return real(*args)

    branches = {name: partial(branch, real=getattr(lax, name)) for name in ("cond", "switch")}
    with mock.patch.multiple(lax, while_loop=while_loop, fori_loop=fori_loop, **branches):
        jax.clear_caches()
        yield waits


def calls() -> dict[str, Callable[[], object]]:
    """The calls whose waits are counted, on Lansing Woods and on simulated Poisson counts."""
    rng, trees = np.random.default_rng(0), jp.datasets.lansing()
    coords, new = rng.uniform(0, 25, (600, 2)), rng.uniform(0, 25, (2000, 2))

    def model(x):
        return jp.PoissonField(jp.kernels.Exponential(jax.numpy.exp(x[1])), 0.1), jax.numpy.exp(
            x[0]
        )

    point, key, pairs = np.array([1.0, 0.7]), jax.random.key(0), jp.find_pairs(coords)
    field, rate = model(point)
    counts = jp.simulate(key, field, rate, coords)
    rates = rate * rng.uniform(0.7, 1.4, len(new))
    fitting = partial(jp.fit, "blackoak ~ maple", trees, family="negbin")
    fit, rows = fitting(se=None), trees.sample(300, replace=True, random_state=0)
    return {
        "`jp.sandwich`, 600 sites": partial(jp.sandwich, key, model, point, counts, pairs),
        "local kriging, 2,000 rows": partial(
            jp.krige, field, rates[:600], counts, coords, rates, new, method="local"
        ),
        "`fit.simulate(500)`": partial(fit.simulate, 500),
        "`predict`, 300 rows": partial(fit.predict, rows.assign(x=rows.x + 10)),
        "a negative binomial fit with errors, 256 sites": fitting,
    }


def waits_of_calls() -> Iterator[tuple[str, Counter]]:
    """Yield the name of each call, and its waits by the line of code that causes them."""
    with jax.enable_x64(True), accelerator_shapes(), counting_waits() as waits:
        for name, call in calls().items():
            jax.effects_barrier()
            waits.clear()
            jax.block_until_ready(call())
            jax.effects_barrier()
            yield name, waits.copy()


if __name__ == "__main__":
    rows = [
        [name, str(waits.total()), ", ".join(f"{a} ({n})" for a, n in waits.most_common(3))]
        for name, waits in waits_of_calls()
    ]
    report("Waits for the host", ["call", "waits", "mostly at"], rows)
