"""Compiling for a short wait instead of for speed, where the code runs on little data."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax

from jaxpoisson.arrays import on_cpu

# The first compiles twice as fast into slightly slower code. The second gains half as much again,
# but its code is several times slower.
_QUICK: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
_QUICKEST = _QUICK | {"xla_backend_optimization_level": 0}


@cache
def compiled(
    function: Callable[..., Any], *, quickly: bool, once: bool = False
) -> Callable[..., Any]:
    """`jax.jit(function)`. A quick one cannot be called from inside another `jit`."""
    options = _QUICKEST if once else _QUICK
    return jax.jit(function, compiler_options=options if quickly and _can_hurry() else None)


@cache
def _can_hurry() -> bool:
    """Whether this is a CPU, with a release of XLA that knows the options."""
    try:
        jax.jit(lambda: 0, compiler_options=_QUICKEST).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return on_cpu()
