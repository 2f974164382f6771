"""Type II Wald tests of the terms of a formula.

A term is tested given all the others except the interactions that contain it, as `Anova` in R's
package car does. Its coefficients b_T are replaced by what they would be in the model without the
coefficients b_R of those interactions, which is b_T − V_TR V_RR⁻¹ b_R for the covariance V. So the
test depends neither on the origin of a covariate that the term interacts with, nor on the reference
level of a factor.
"""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.linalg import null_space
from scipy.special import fdtrc

from jaxpoisson.messages import brief, warn
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.results import effects
from jaxpoisson.survey.results.delta_method import degrees_of_freedom_of
from jaxpoisson.survey.results.intervals import degrees_of_freedom

# A Wald χ² statistic, its degrees of freedom, and the denominator degrees of freedom of each
# contrast in it.
Test = tuple[float, int, np.ndarray]

_ROUNDING = 1e-7  # the tolerance of null spaces, and of whether a term can make a constant


def wald_tests(state: FitState) -> pd.DataFrame:
    """Return a table of type II Wald F tests, with a row for each term of the formulas.

    The columns are `F`, `df`, `denominator_df` and `p_value`. Intercepts and fixed coefficients are
    not tested. A warning names any term with coefficients that cannot be tested because the data do
    not identify them.
    """
    parameters, tests = state.setup.parameters, {}
    is_undetermined = np.isinf(state.require_errors().covariance.diagonal())
    for prefix, design in state.setup.schema.designs.items():
        positions = defaultdict(list)
        for name, term in zip(parameters.coefficients[prefix], design.terms, strict=True):
            if term and name in parameters.free and name in parameters.public:
                positions[term].append(parameters.free.index(name))
        for term, own in list(positions.items()):
            containing = [k for other in design.containing(term) for k in positions[other]]
            test = _test(state, prefix, own, containing)
            if is_undetermined[own].any() and (test is None or test[1] < len(own)):
                fate = "it gets no test" if test is None else "its test leaves them out"
                name = brief(prefix + term)
                message = f"{name} has coefficients that the data do not determine, so {fate}."
                warn(message)
            if test is not None:
                tests[prefix + term] = test
    return _f_tests(tests | _penalised_tests(state))


def penalised_p_values(state: FitState) -> pd.Series:
    """Return the p-value of the test that each smooth curve or group term is zero, by its label."""
    return _f_tests(_penalised_tests(state)).p_value


def _test(state: FitState, prefix: str, own: list[int], containing: list[int]) -> Test | None:
    """Return the type II Wald test of one term, or None if the data determine no contrast of it.

    With L the contrasts of the term, adjusted as if the interactions that contain it were dropped,
    the statistic is (L b)ᵀ (L V Lᵀ)⁻¹ L b for the estimates b and their covariance V.

    Args:
        state: The fit.
        prefix: The term's predictor: "" for the log rate, or "zero_" for the excess zeros.
        own: The positions of the term's coefficients among the free parameters.
        containing: The positions of the coefficients of the interactions that contain the term.

    Returns:
        The statistic, the number of contrasts, and the denominator degrees of freedom of each.
    """
    parameters, covariance = state.setup.parameters, state.determined_covariance
    identity, undetermined = np.eye(len(covariance)), _undetermined_directions(state)
    is_plain = not containing and not undetermined[own].any()
    if containing:  # a factor that stands in for the intercept is tested for equal levels
        undetermined = np.hstack([undetermined, _constant_direction(state, prefix, own)])

    def determined(positions: list[int]) -> np.ndarray:
        """Return a basis of the estimable combinations of these parameters, as rows."""
        if not undetermined[positions].any():
            return identity[positions]
        return null_space(undetermined[positions].T, _ROUNDING).T @ identity[positions]

    dropped, rows = determined(containing), identity[own]
    if undetermined[own + containing].any():
        rows = determined(own + containing)
        rows = null_space(dropped @ rows.T).T @ rows if len(dropped) else rows
    if not len(rows):
        return None
    slopes = _solve(dropped @ covariance @ dropped.T, dropped @ covariance @ rows.T)
    rows = rows - slopes.T @ dropped
    values = rows @ [state.values[name] for name in parameters.free]
    statistic = values @ _solve(rows @ covariance @ rows.T, values[:, None])[:, 0]
    if is_plain:
        dof = degrees_of_freedom(state)[[parameters.free[k] for k in own]].to_numpy()
    else:
        dof = degrees_of_freedom_of(state, rows @ parameters.to_named)
    return float(statistic), len(rows), dof


def _solve(covariance: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return covariance⁻¹ right, for a matrix `right`.

    The system is scaled to correlations first, since the coefficients' units may be far apart.
    """
    sd = np.sqrt(covariance.diagonal())[:, None]
    return np.linalg.solve(covariance / sd / sd.T, right / sd) / sd


def _undetermined_directions(state: FitState) -> np.ndarray:
    """Return the directions in which the data do not determine the free parameters, as columns.

    Each changes either only the predictors of factor levels whose counts are all zero, or only one
    parameter whose variance is infinite.
    """
    directions = state.zero_levels.directions
    is_flat = np.isinf(state.require_errors().covariance.diagonal()) & ~directions.any(axis=1)
    return np.hstack([directions, np.eye(len(is_flat))[:, is_flat]])


def _constant_direction(state: FitState, prefix: str, own: list[int]) -> np.ndarray:
    """Return the change in a term's coefficients that adds 1 to its predictor in every row.

    `own` has the coefficients' positions among the free parameters. The result has shape (free
    parameters, 1), or no column if the term cannot make a constant.
    """
    parameters = state.setup.parameters
    columns = [parameters.coefficients[prefix].index(parameters.free[k]) for k in own]
    matrix = state.setup.arrays.matrices[prefix][:, columns]
    direction = np.zeros((len(parameters.free), 1))
    direction[own] = np.linalg.lstsq(matrix, np.ones((len(matrix), 1)))[0]
    return direction if np.abs(matrix @ direction[own] - 1).max() < _ROUNDING else direction[:, :0]


def _penalised_tests(state: FitState) -> dict[str, Test]:
    """Return the Wald tests of the smooth curves and the group terms, keyed by their labels.

    A group term's test does not use its estimated standard deviation, so it has infinite
    denominator degrees of freedom. For a curve, they are those of the t intervals of its
    coefficients. Each test is the χ² statistic, its degrees of freedom, and an array of denominator
    degrees of freedom.
    """
    groups = {block.label for block in state.setup.parameters.blocks if block.group is not None}
    dof = degrees_of_freedom(state)
    return {
        term: (statistic, rank, np.array([np.inf]) if term in groups else dof[names].to_numpy())
        for term, (statistic, rank, names) in effects.penalised_tests(state).items()
    }


def _f_tests(tests: Mapping[str, Test]) -> pd.DataFrame:
    """Turn Wald χ² tests into a table of F tests, with a row for each term.

    F is the statistic over its degrees of freedom. The denominator degrees of freedom are the
    harmonic mean of those of the test's contrasts.
    """
    rows = {}
    for term, (statistic, rank, dof) in tests.items():
        denominator = 1 / max((1 / dof).mean(), 1e-12)
        rows[term] = statistic / rank, rank, denominator, fdtrc(rank, denominator, statistic / rank)
    table = pd.DataFrame(rows.values(), list(rows), ["F", "df", "denominator_df", "p_value"])
    return table.rename_axis("term")
