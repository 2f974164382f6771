"""The error of a Poisson pair's log-probability and its derivatives, in each regime."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxpoisson as jp
from benchmarks.timing import DATA, report

COLUMNS = ["n", "m", "rate_i", "rate_j", "rho"]


@jax.jit
def with_gradient(n: jax.Array, m: jax.Array, *args: jax.Array) -> tuple[jax.Array, ...]:
    value, pull_back = jax.vjp(partial(jp.bivariate_logpmf, n, m), *args)
    return value, *pull_back(jnp.ones_like(value))


def pair_errors() -> None:
    table = pd.read_csv(DATA / "poisson_logpmf.csv")
    exact, errors = table[["logpmf", "d_rate_i", "d_rate_j", "d_rho"]].to_numpy().T, []
    for dtype in np.float64, np.float32:
        found = np.array(with_gradient(*table[COLUMNS].to_numpy(dtype).T))
        error = np.abs(found - exact) / np.maximum(1, np.abs(exact))
        errors += [error[0], error[1:].max(axis=0)]
    rows = [
        [name, *(f"{error[table.regime == name].max():.0e}" for error in errors)]
        for name in table.regime.unique()
    ]
    header = ["regime", "float64 value", "derivatives", "float32 value", "derivatives"]
    report("Largest errors", header, rows)
