"""Tables of a fit's estimates, standard errors, confidence intervals and p-values."""

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from jaxpoisson.inference.uncertainty.curvature import interval
from jaxpoisson.runtime.devices import working_on
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.results.delta_method import bias_of
from jaxpoisson.survey.results.group_terms import group_parameters


def estimates(state: FitState) -> pd.Series:
    """Return the parameters that a summary lists, by name and on their natural scales.

    They include fixed parameters and the standard deviations of group terms, but not the
    coefficients of smooths or the effects of single levels.
    """
    values = dict(state.values)
    values |= {name: found.estimate for name, found in group_parameters(state).items()}
    return pd.Series(
        {n: values[n] for n in state.setup.parameters.public}, dtype=float, name="estimate"
    )


def covariance_table(state: FitState) -> pd.DataFrame:
    """Return the covariance matrix of the estimates that a summary lists, labelled by name.

    A fixed parameter has variance 0, and one that the data do not identify has variance inf. The
    standard deviation of a group term is given a variance, but no covariance with the others.
    """
    names, free = state.setup.parameters.public, state.setup.parameters.free
    table = pd.DataFrame(state.require_errors().covariance, free, free)
    table = table.reindex(index=names, columns=names, fill_value=0.0)
    for name, found in group_parameters(state).items():
        table.loc[name, name] = found.std_error**2
    return table


def std_errors(state: FitState) -> pd.Series:
    """Return the standard error of each parameter that a summary lists, or 0 if it is fixed."""
    covariance = covariance_table(state)
    return pd.Series(np.sqrt(np.diag(covariance)), covariance.index, name="std_error")


def confidence_intervals(state: FitState, level: float) -> pd.DataFrame:
    """Return the `lower` and `upper` confidence limits of each parameter that a summary lists.

    They are Wald intervals with Student's t quantiles, formed on the log scale for a positive
    parameter and cut to the parameter's range. The parameters of group terms have the intervals
    that `group_terms.py` describes. An Erlang order comes out too high, since the fitted mean
    absorbs some of the variation, so its lower limit is moved down by that bias.
    """
    errors, domains = std_errors(state), state.setup.parameters.domains
    quantiles = stdtrit(degrees_of_freedom(state), (1 + level) / 2)
    ends = {
        n: interval(domains[n], state.values[n], x * quantiles[n])
        for n, x in errors.items()
        if n in domains
    }
    for name, (lower, upper) in ends.items():
        if domains[name].kinked and errors[name] > 0:
            with working_on(state.setup.options.devices):
                bias = bias_of(state, name)
            ends[name] = max(lower - max(bias, 0), domains[name].lower), upper
    ends |= {name: found.interval for name, found in group_parameters(state, level).items()}
    return pd.DataFrame([ends[name] for name in errors.index], errors.index, ["lower", "upper"])


def degrees_of_freedom(state: FitState) -> pd.Series:
    """Return the degrees of freedom of the t distribution for each parameter's interval, by name.

    With sandwich or bootstrap errors, the free regression coefficients have Satterthwaite's degrees
    of freedom. With subsampling, every parameter has about the number of windows less one. All
    others are infinite.
    """
    errors, parameters = state.require_errors(), state.setup.parameters
    found = pd.Series(errors.degrees_of_freedom, parameters.names, float)
    if errors.coefficient_dof is not None:
        found[parameters.free[: len(errors.coefficient_dof)]] = errors.coefficient_dof
    return found


def p_values(state: FitState) -> pd.Series:
    """Return the two-sided p-value of the t test that each free regression coefficient is 0.

    The coefficients of smooths and the effects of groups' levels are left out.
    """
    parameters = state.setup.parameters
    names = [
        n for n in parameters.free[: parameters.model.n_coefficients] if n in parameters.public
    ]
    t = pd.Series(state.values)[names] / std_errors(state)[names]
    return pd.Series(2 * stdtr(degrees_of_freedom(state)[names], -t.abs()), names, name="p_value")


def information_criteria(state: FitState) -> tuple[float, float]:
    """Return the AIC and BIC: −2 loglik + 2 p, and −2 loglik + p log(sites).

    For a full likelihood, p counts the free parameters. For a composite one it is tr(J H⁻¹), where
    H is minus the Hessian and J is the variance of the gradient, so it needs the standard errors.
    The effective degrees of freedom of any smooths and group effects add to either.
    """
    if state.errors is None and state.setup.estimator.full and state.converged:
        size = state.setup.parameters.effective_size(state.shrinkage)
    else:
        size = state.require_errors().effective_parameters
    deviance = -2 * state.loglik
    return deviance + 2 * size, deviance + float(np.log(state.setup.n_sites)) * size
