"""Estimates, intervals and tests for the smooth terms and the group effects of a fit.

Each smooth curve, and each `(1 | group)` term, is a `Block` of coefficients with a normal
distribution whose standard deviation is estimated by REML.
"""

import numpy as np
import pandas as pd
from scipy.special import chdtri

from jaxpoisson.inference.gee.penalty import LEAST_SD
from jaxpoisson.survey.data.formula.penalised import Block
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.results.delta_method import warn_without_errors

_NO_VARIATION = 0.01  # a group term with no more effective degrees of freedom than this has sd 0


def group_sds(state: FitState) -> pd.DataFrame:
    """Return a table of the standard deviations of the group terms, indexed by `sd_<group>`.

    The columns are the `estimate`, which is reported as 0 if it is on its lower bound or the
    effects have at most 0.01 effective degrees of freedom; the `variance_error`, which is the
    standard error of its square; and the number of `levels`. A fit with no group terms gives an
    empty table.
    """
    rows, fixed = {}, state.setup.parameters.fixed_sd
    for k, block in enumerate(state.setup.parameters.blocks):
        if block.group is not None:
            reml, name = state.require_shrinkage(), block.sd_name
            sd = reml.sd[k] if reml.edf[k] > _NO_VARIATION and reml.sd[k] > LEAST_SD else 0.0
            rows[name] = fixed.get(name, sd), reml.variance_error[k], len(block.penalised)
    return pd.DataFrame(rows.values(), list(rows), ["estimate", "variance_error", "levels"], float)


def sd_errors(state: FitState) -> pd.Series:
    """Return a standard error for each group term's standard deviation: √(sd² + se(sd²)) − sd.

    This is close to the delta method's se(sd²) / (2 sd) for a large sd, but stays finite at 0.
    """
    sds = group_sds(state)
    return np.sqrt(sds.estimate**2 + sds.variance_error) - sds.estimate


def sd_intervals(state: FitState, level: float) -> pd.DataFrame:
    """Return the `lower` and `upper` confidence limits of each group term's standard deviation.

    They are the limits of a balanced one-way analysis of variance whose estimate of sd² has the
    same standard error. With ν = levels − 1, the variance of a level's observed mean there is
    τ = se(sd²) √(ν / 2), and its estimate is distributed as τ χ²(ν) / ν. So the limits for sd are

        √max(0, sd² + τ (ν / q − 1)),

    where q is the quantile of χ²(ν) at (1 ± level) / 2.
    """
    sds = group_sds(state)
    variance, dof = sds.estimate**2, sds.levels - 1
    of_level_mean = sds.variance_error * np.sqrt(dof / 2)
    tails = {"lower": (1 - level) / 2, "upper": (1 + level) / 2}
    ends = {
        name: variance + of_level_mean * (dof / chdtri(dof, x) - 1) for name, x in tails.items()
    }
    return pd.DataFrame(ends).clip(lower=0) ** 0.5


def smooths(state: FitState) -> list[tuple[Block, float]]:
    """Return the block of coefficients and the effective degrees of freedom of each smooth curve.

    The degrees of freedom count 1 for each of the curve's unpenalised coefficients.
    """
    return [
        (block, len(block.unpenalised) + float(state.require_shrinkage().edf[k]))
        for k, block in enumerate(state.setup.parameters.blocks)
        if block.group is None
    ]


def group_effects(state: FitState) -> pd.DataFrame:
    """Return the predicted `effect` on the log rate, and its `std_error`, of each group's levels.

    The table is indexed by group and level. A fit with no group terms raises a ValueError.
    """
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
    """Return the Wald test that each smooth curve or group term is zero, keyed by its label.

    Each test is a χ² statistic, its degrees of freedom, and the names of the coefficients tested. A
    group term is tested as if it were unpenalised, and is left out if that leaves nothing to test.
    A curve has Wood's (2013) test, whose rank is ⌈edf − 0.05⌉ for its effective degrees of freedom
    edf.
    """
    parameters, tests = state.setup.parameters, {}
    curves = {block.label: edf for block, edf in smooths(state)}
    for k, block in enumerate(parameters.blocks):
        names, reml = block.unpenalised + block.penalised, state.require_shrinkage()
        statistic, rank = float(reml.chi_square[k]), int(reml.rank[k])
        if block.label in curves:
            rank = min(max(int(np.ceil(curves[block.label] - 0.05)), 1), len(names))
            statistic = _curve_statistic(state, names, rank)
        if rank:
            tests[block.label] = statistic, rank, names
    return tests


def _curve_statistic(state: FitState, names: list[str], rank: int) -> float:
    """Return the Wald statistic of a smooth curve's values at the survey's rows (Wood 2013).

    With f = X b the values from the coefficients `names`, and V their covariance, it is fᵀ V⁻ f.
    The pseudo-inverse V⁻ keeps the `rank` largest eigenvalues. The triangular factor of X stands in
    for X, and gives the same statistic from smaller matrices.
    """
    parameters = state.setup.parameters
    columns = [parameters.coefficients[""].index(name) for name in names]
    triangle = np.asarray(np.linalg.qr(state.setup.arrays.matrices[""][:, columns], mode="r"))
    places = [parameters.free.index(name) for name in names]
    values, vectors = np.linalg.eigh(
        triangle @ state.determined_covariance[np.ix_(places, places)] @ triangle.T
    )
    curve = triangle @ [state.values[name] for name in names]
    return float(((curve @ vectors[:, -rank:]) ** 2 / values[-rank:]).sum())
