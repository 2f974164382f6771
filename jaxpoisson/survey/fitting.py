"""Fitting a field to a table."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import optax

from jaxpoisson.arrays import double_precision
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.inference.problem import solve
from jaxpoisson.kernels import Kernel
from jaxpoisson.survey.columns import as_table, read_counts
from jaxpoisson.survey.formula import response
from jaxpoisson.survey.result import Fit
from jaxpoisson.survey.study import Options, Study


def fit(
    formula: str,
    table: Any,
    *,
    coords: str | Sequence[str] = ("x", "y"),
    time: str | None = None,
    exposure: str | None = None,
    metric: str | Graph = "euclidean",
    family: str = "poisson",
    dependence: str = "renewal",
    zero_formula: str | None = None,
    kernel: str | Kernel | None = None,
    max_distance: float | None = None,
    max_lag: Any = None,
    neighbors: int | None = None,
    method: str = "pairwise",
    draws: int = 128,
    fixed: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    tolerance: float = 1e-7,
    max_steps: int | None = None,
    se: str | None = "auto",
    replicates: int | None = None,
    seed: int = 0,
    progress: bool = True,
    devices: Sequence[Any] | None = None,
) -> Fit:
    """Fit a random field to a table of counts, in double precision.

    Args:
        formula: The counts and the model for their log rate, such as "count ~ depth + C(gear)".
        table: A pandas DataFrame or a dict of columns.
        coords: Names of one to three coordinate columns, or of the area labels on a graph.
        time: Name of a column of numbers or dates, for a space-time model. Dates count in days.
        exposure: Name of a column of area or effort, which multiplies the rate.
        metric: "euclidean"; "great_circle" or "chordal", for (longitude, latitude) in degrees and
            distances in km; or a `Graph` of areas.
        family: "poisson"; "negbin" for counts that vary more; "zip" or "zinb" for excess zeros.
        dependence: "renewal", the paper's field; "copula", a Gaussian copula; or "lognormal",
            Poisson counts with a Gaussian log rate.
        zero_formula: The model for the probit of an excess zero, such as "~ depth".
        kernel: A name, or a kernel whose values are start values. The default is "exponential",
            or "car" on a graph.
        max_distance, max_lag, neighbors: Which pairs to use, as in `find_pairs`. With dates,
            `max_lag` can also be a duration such as "14D".
        method: "pairwise", "gaussian_pairwise" or "gaussian_ml"; or "ml", the full likelihood of
            a copula or log-Gaussian field.
        draws: The number of draws that simulate a copula's full likelihood.
        fixed: Values to hold, by name, such as {"nugget": 0}.
        start: Values to start from, by name. The rest come from the data.
        optimizer: Any optax optimiser. The default is L-BFGS.
        tolerance: The fit has converged when its scaled gradient is below this.
        max_steps: The most optimiser steps: 500 by default, or 10,000 with your own optimiser.
        se: "sandwich", "subsampling", "bootstrap" or None. "auto" is the sandwich unless its
            simulations would be too costly, and then subsampling.
        replicates: Simulated fields for the sandwich (500) or the bootstrap (200).
        seed: Seed of those simulations, and of the draws.
        progress: Whether the bootstrap shows a progress bar.
        devices: JAX devices to split the pairs over. By default a large fit uses all of this
            process's. Pass `jax.devices()` in every process to use all under `jax.distributed`.

    Raises:
        ValueError: For bad input, naming the cause. A fit that does not converge is returned with
            a `RuntimeWarning`.
    """
    arguments = dict(locals())
    options = Options(**{name: arguments[name] for name in Options.__annotations__})
    if not isinstance(formula, str):
        raise ValueError("the first argument is a formula, as in fit('count ~ 1', table).")
    table = as_table(table)
    values = response(formula, table)
    counts = read_counts(values)
    with double_precision():
        study = Study(formula, table, options)
        task = study.task(str(values.name), counts)
        solution = solve(study.problem, task.counts, task.pairs, task.search, study.optimizer)
        result = Fit(study, task, jax.tree.map(np.asarray, solution))
    if not result.converged:
        warnings.warn(f"the fit did not converge: {result.message}.", RuntimeWarning, stacklevel=2)
    return result
