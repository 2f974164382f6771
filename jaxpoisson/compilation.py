"""Compiling for a short wait instead of for speed, where the code runs once on little data."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax

from jaxpoisson.arrays import on_cpu

# Together these compile about three times as fast, into code that is about three times as slow.
_QUICK = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


@cache
def compiled(function: Callable[..., Any], *, quickly: bool) -> Callable[..., Any]:
    """`jax.jit(function)`. A quick one cannot be called from inside another `jit`."""
    return jax.jit(function, compiler_options=_QUICK if quickly and _can_hurry() else None)


@cache
def _can_hurry() -> bool:
    """Whether this is a CPU, with a release of XLA that knows the options."""
    try:
        jax.jit(lambda: 0, compiler_options=_QUICK).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return on_cpu()
