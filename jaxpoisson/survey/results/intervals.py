"""The uncertainty of a fit's parameters, as tables."""

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from jaxpoisson.inference.uncertainty.curvature import interval
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.results import effects


def estimates(state: FitState) -> pd.Series:
    """See `Fit.params`."""
    values = dict(state.values)
    if state.shrinkage is not None:
        values |= effects.group_sds(state).estimate.to_dict()
    return pd.Series(
        {n: values[n] for n in state.setup.parameters.public}, dtype=float, name="estimate"
    )


def covariance_table(state: FitState) -> pd.DataFrame:
    """See `Fit.cov_params`."""
    names, free = state.setup.parameters.public, state.setup.parameters.free
    table = pd.DataFrame(state.require_errors().covariance, free, free)
    table = table.reindex(index=names, columns=names, fill_value=0.0)
    if state.shrinkage is not None:
        for name, error in effects.sd_errors(state).items():
            table.loc[name, name] = error**2
    return table


def std_errors(state: FitState) -> pd.Series:
    """See `Fit.bse`."""
    covariance = covariance_table(state)
    return pd.Series(np.sqrt(np.diag(covariance)), covariance.index, name="std_error")


def confidence_intervals(state: FitState, level: float) -> pd.DataFrame:
    """See `Fit.conf_int`."""
    errors, domains = std_errors(state), state.setup.parameters.domains
    reach = stdtrit(degrees_of_freedom(state), (1 + level) / 2)
    ends = {
        n: interval(domains[n], state.values[n], x * reach[n])
        for n, x in errors.items()
        if n in domains
    }
    if state.shrinkage is not None:
        ends |= {name: tuple(row) for name, row in effects.sd_intervals(state, level).iterrows()}
    return pd.DataFrame([ends[name] for name in errors.index], errors.index, ["lower", "upper"])


def degrees_of_freedom(state: FitState) -> pd.Series:
    """Those of each parameter's interval."""
    errors, parameters = state.require_errors(), state.setup.parameters
    found = pd.Series(errors.degrees_of_freedom, parameters.names, float)
    if errors.coefficient_dof is not None:
        found[parameters.free[: len(errors.coefficient_dof)]] = errors.coefficient_dof
    return found


def p_values(state: FitState) -> pd.Series:
    """See `Fit.pvalues`."""
    parameters = state.setup.parameters
    names = [
        n for n in parameters.free[: parameters.model.n_coefficients] if n in parameters.public
    ]
    t = pd.Series(state.values)[names] / std_errors(state)[names]
    return pd.Series(2 * stdtr(degrees_of_freedom(state)[names], -t.abs()), names, name="p_value")


def information_criteria(state: FitState) -> tuple[float, float]:
    """AIC and BIC."""
    deviance, size = -2 * state.loglik, state.require_errors().effective_parameters
    return deviance + 2 * size, deviance + float(np.log(state.setup.n_sites)) * size
