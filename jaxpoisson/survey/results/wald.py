"""Type II Wald tests of the terms of a formula.

A term is tested given all the others except the interactions that contain it, as `Anova` in R's
package car does. Its coefficients b_T are replaced by what they would be in
the model without the coefficients b_R of those interactions, which is b_T − V_TR V_RR⁻¹ b_R for the
covariance V. So the test depends neither on the origin of a covariate that the term interacts with,
nor on the reference level of a factor.
"""

import warnings
from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.linalg import null_space
from scipy.special import fdtrc

from jaxpoisson.messages import brief
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.results import effects
from jaxpoisson.survey.results.intervals import degrees_of_freedom
from jaxpoisson.survey.results.variations import degrees_of_freedom_of

# A χ² statistic, its degrees of freedom, and those of the variance of each contrast in it.
Test = tuple[float, int, np.ndarray]

_ROUNDING = 1e-7


def wald_tests(state: FitState) -> pd.DataFrame:
    """See `Fit.wald_tests`."""
    parameters, tests = state.setup.parameters, {}
    is_lost = np.isinf(state.require_errors().covariance.diagonal())
    for prefix, design in state.setup.schema.designs.items():
        places = defaultdict(list)
        for name, term in zip(parameters.coefficients[prefix], design.terms, strict=True):
            if term and name in parameters.free and name in parameters.public:
                places[term].append(parameters.free.index(name))
        for term, own in list(places.items()):
            containing = [k for other in design.containing(term) for k in places[other]]
            test = _test(state, prefix, own, containing)
            if is_lost[own].any() and (test is None or test[1] < len(own)):
                fate = "it gets no test" if test is None else "its test leaves them out"
                name = brief(prefix + term)
                message = f"{name} has coefficients that the data do not determine, so {fate}."
                warnings.warn(message, stacklevel=3)
            if test is not None:
                tests[prefix + term] = test
    return _f_tests(tests | _penalised_tests(state))


def penalised_p_values(state: FitState) -> pd.Series:
    """The p-values of the smooths and the group terms, by their labels."""
    return _f_tests(_penalised_tests(state)).p_value


def _test(state: FitState, prefix: str, own: list[int], containing: list[int]) -> Test | None:
    """Test the free parameters at the places `own`, in the model without those `containing`."""
    parameters, covariance = state.setup.parameters, state.determined_covariance
    identity, unknown = np.eye(len(covariance)), _undetermined_directions(state)
    is_plain = not containing and not unknown[own].any()
    if containing:  # a factor that stands in for the intercept is tested for equal levels
        unknown = np.hstack([unknown, _constant_direction(state, prefix, own)])

    def determined(places: list[int]) -> np.ndarray:
        """The combinations of those parameters that no unknown direction moves, a row each."""
        if not unknown[places].any():
            return identity[places]
        return null_space(unknown[places].T, _ROUNDING).T @ identity[places]

    dropped, rows = determined(containing), identity[own]
    if unknown[own + containing].any():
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
    """covariance⁻¹ right, through the correlations, as the coefficients' units may be far apart."""
    sd = np.sqrt(covariance.diagonal())[:, None]
    return np.linalg.solve(covariance / sd / sd.T, right / sd) / sd


def _undetermined_directions(state: FitState) -> np.ndarray:
    """The changes of the free parameters that the data cannot see, a column each."""
    directions = state.zero_levels.directions
    is_flat = np.isinf(state.require_errors().covariance.diagonal()) & ~directions.any(axis=1)
    return np.hstack([directions, np.eye(len(is_flat))[:, is_flat]])


def _constant_direction(state: FitState, prefix: str, own: list[int]) -> np.ndarray:
    """A column with the change of a term's coefficients that adds a constant, if there is one."""
    parameters = state.setup.parameters
    columns = [parameters.coefficients[prefix].index(parameters.free[k]) for k in own]
    matrix = state.setup.arrays.matrices[prefix][:, columns]
    direction = np.zeros((len(parameters.free), 1))
    direction[own] = np.linalg.lstsq(matrix, np.ones((len(matrix), 1)))[0]
    return direction if np.abs(matrix @ direction[own] - 1).max() < _ROUNDING else direction[:, :0]


def _penalised_tests(state: FitState) -> dict[str, Test]:
    """Those of the smooths and groups. A group's own standard deviation has no part in its test."""
    groups = {block.label for block in state.setup.parameters.blocks if block.group is not None}
    dof = degrees_of_freedom(state)
    return {
        term: (statistic, rank, np.array([np.inf]) if term in groups else dof[names].to_numpy())
        for term, (statistic, rank, names) in effects.penalised_tests(state).items()
    }


def _f_tests(tests: Mapping[str, Test]) -> pd.DataFrame:
    """The table of F tests. A denominator is the harmonic mean of its test's degrees of freedom."""
    rows = {}
    for term, (statistic, rank, dof) in tests.items():
        denominator = 1 / max((1 / dof).mean(), 1e-12)
        rows[term] = statistic / rank, rank, denominator, fdtrc(rank, denominator, statistic / rank)
    table = pd.DataFrame(rows.values(), list(rows), ["F", "df", "denominator_df", "p_value"])
    return table.rename_axis("term")
