"""What a fit has found of its smooth terms and its groups."""

import numpy as np
import pandas as pd
from scipy.special import chdtri

from jaxpoisson.inference.gee.penalty import LEAST_SD
from jaxpoisson.survey.data.formula.penalised import Block
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.results.variations import warn_without_errors

_NO_VARIATION = 0.01  # effective degrees of freedom


def group_sds(state: FitState) -> pd.DataFrame:
    """A row for each `sd_group`: its `estimate`, `variance_error` and number of `levels`."""
    rows, fixed = {}, state.setup.parameters.fixed_sd
    for k, block in enumerate(state.setup.parameters.blocks):
        if block.group is not None:
            found, name = state.require_shrinkage(), block.sd_name
            sd = found.sd[k] if found.edf[k] > _NO_VARIATION and found.sd[k] > LEAST_SD else 0.0
            rows[name] = fixed.get(name, sd), found.variance_error[k], len(block.penalised)
    return pd.DataFrame(rows.values(), list(rows), ["estimate", "variance_error", "levels"], float)


def sd_errors(state: FitState) -> pd.Series:
    """How far one standard error of its variance raises each standard deviation."""
    found = group_sds(state)
    return np.sqrt(found.estimate**2 + found.variance_error) - found.estimate


def sd_intervals(state: FitState, level: float) -> pd.DataFrame:
    """Those of a balanced analysis of variance that has the same error."""
    found = group_sds(state)
    variance, dof = found.estimate**2, found.levels - 1
    with_noise = found.variance_error * np.sqrt(dof / 2)  # the variance of a level's mean
    tails = {"lower": (1 - level) / 2, "upper": (1 + level) / 2}
    ends = {name: variance + with_noise * (dof / chdtri(dof, x) - 1) for name, x in tails.items()}
    return pd.DataFrame(ends).clip(lower=0) ** 0.5


def smooths(state: FitState) -> list[tuple[Block, float]]:
    """Each curve, with its effective degrees of freedom."""
    return [
        (block, len(block.plain) + float(state.require_shrinkage().edf[k]))
        for k, block in enumerate(state.setup.parameters.blocks)
        if block.group is None
    ]


def group_effects(state: FitState) -> pd.DataFrame:
    """See `Fit.group_effects`."""
    parameters, parts = state.setup.parameters, []
    errors = pd.Series(np.nan, parameters.free)
    warn_without_errors(state, "std_error is missing")
    if state.errors is not None:
        errors[:] = np.sqrt(state.determined_covariance.diagonal())
    for block in parameters.blocks:
        if block.levels is not None:
            columns = {"group": block.group, "level": block.levels.to_numpy(object)}
            columns["effect"] = [state.values[name] for name in block.penalised]
            parts.append(pd.DataFrame(columns).assign(std_error=errors[block.penalised].to_numpy()))
    if not parts:
        raise ValueError("this fit has no group effects, which are written as (1 | group).")
    return pd.concat(parts).set_index(["group", "level"])


def penalised_tests(state: FitState) -> dict[str, tuple[float, int, list[str]]]:
    """For each block: a χ² statistic, its degrees of freedom, and the coefficients in it."""
    parameters, tests = state.setup.parameters, {}
    curves = {block.label: edf for block, edf in smooths(state)}
    for k, block in enumerate(parameters.blocks):
        names, found = block.plain + block.penalised, state.require_shrinkage()
        statistic, rank = float(found.chi_square[k]), int(found.rank[k])
        if block.label in curves:
            rank = min(max(int(np.ceil(curves[block.label] - 0.05)), 1), len(names))
            statistic = _curve_statistic(state, names, rank)
        if rank:
            tests[block.label] = statistic, rank, names
    return tests


def _curve_statistic(state: FitState, names: list[str], rank: int) -> float:
    """The curve's values in the survey, in their `rank` most variable directions (Wood 2013)."""
    parameters = state.setup.parameters
    columns = [parameters.coefficients[""].index(name) for name in names]
    root = np.asarray(np.linalg.qr(state.setup.arrays.matrices[""][:, columns], mode="r"))
    places = [parameters.free.index(name) for name in names]
    values, vectors = np.linalg.eigh(
        root @ state.determined_covariance[np.ix_(places, places)] @ root.T
    )
    curve = root @ [state.values[name] for name in names]
    return float(((curve @ vectors[:, -rank:]) ** 2 / values[-rank:]).sum())
