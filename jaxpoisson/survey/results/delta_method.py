"""The delta method by finite differences, for the variance of any function of the estimates."""

import warnings

import numpy as np

from jaxpoisson.arrays import block_diagonal
from jaxpoisson.inference.uncertainty.dependence import EstimatedDependence
from jaxpoisson.survey.fitting.small_sample import SmallSample
from jaxpoisson.survey.fitting.standard_errors import degrees_of_freedom
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.fitting.vecchia.errors import estimated_dependence
from jaxpoisson.survey.fitting.vecchia.search import Search

_KNOWN = 1e-14  # a direction of the coefficients with no more variance than this is taken as known


class DeltaMethod:
    """The delta method gives a function of the estimates the variance gᵀ C g.

    Here C is the covariance of the estimates, and g is the function's gradient, which is found by
    forward differences. The caller evaluates the function at each set of parameters in `perturbed`,
    subtracts its value at the estimates, and passes those changes to `variance`.

    The coefficients are stepped along the eigenvectors of their covariance, in the orthonormal
    basis of the design, so the steps do not depend on how the formula is coded. The other
    parameters are stepped one at a time. A direction with no variance gets no step. Nor does a
    parameter of the field, such as a scale, that has an infinite standard error because the data do
    not identify it.

    Args:
        state: The fit.
        step: For the coefficients, the largest change that a step makes in a linear predictor or a
            penalised coefficient. For another parameter, the step as a share of its value if it
            must be positive, else of the width of its range if that is finite, and else of 1.

    Attributes:
        perturbed: For each step, the values of all the parameters after it, by name.
    """

    def __init__(self, state: FitState, step: float) -> None:
        self._state, parameters = state, state.setup.parameters
        values, covariance = state.zero_levels.for_prediction(state.values)
        flat = np.zeros(len(covariance), bool)
        if state.errors is not None:
            covariance = covariance + state.determined_covariance
            flat = np.isinf(state.errors.covariance.diagonal())
        model, k = parameters.model, parameters.model.n_coefficients
        self._covariance = covariance = parameters.covariance_of_estimates(covariance)
        axes = block_diagonal(np.linalg.eigh(covariance[:k, :k])[1], np.eye(len(flat) - k))
        variances = (axes.T @ covariance @ axes).diagonal()

        bases = [predictor.by_site(state.setup.n_sites)[0] for predictor in model.predictors]
        ends, steps = np.cumsum([len(basis) for basis in bases]), np.zeros(len(flat))
        to_effects = parameters.to_named[parameters.is_penalised]
        for n, (name, axis) in enumerate(zip(parameters.free, axes.T, strict=True)):
            domain = parameters.domains[name]
            if n < k and variances[n] > _KNOWN:
                moves = (axis[end - len(x) : end] @ x for x, end in zip(bases, ends, strict=True))
                # Group effects and the intercept can cancel in the survey, yet not in a new group.
                effects = np.abs(to_effects @ axis).max(initial=0)
                steps[n] = step / max(effects, *(np.abs(move).max() for move in moves))
            elif n >= k and variances[n] > 0 and not flat[n]:
                size = step * domain.unit(values[name])
                steps[n] = size if values[name] + size < domain.upper else -size
        used = np.flatnonzero(steps)
        self._to_gradient = axes[:, used] / steps[used]
        self.perturbed = [
            values | {n: values[n] + x for n, x in zip(parameters.free, change, strict=True)}
            for change in (parameters.to_named @ axes[:, used] * steps[used]).T
        ]

    def variance(self, changes: np.ndarray) -> np.ndarray:
        """Return the delta-method variance of each of several functions of the estimates.

        `changes` has shape (steps, quantities): row k is their value at `perturbed[k]`, minus their
        value at the estimates.
        """
        gradients = self._to_gradient @ changes
        return np.maximum((gradients * (self._covariance @ gradients)).sum(axis=0), 0)

    def degrees_of_freedom(self, changes: np.ndarray) -> np.ndarray:
        """Return Satterthwaite's degrees of freedom for the variance of each of several quantities.

        `changes` has shape (steps, quantities), as for `variance`.
        """
        return degrees_of_freedom_of(self._state, (self._to_gradient @ changes).T)


def degrees_of_freedom_of(state: FitState, rows: np.ndarray) -> np.ndarray:
    """Return Satterthwaite's degrees of freedom for linear combinations of the estimates.

    `rows` has shape (combinations, free parameters), and multiplies the optimiser's vector of
    estimates. Only its columns for the coefficients are used. The result has a value for each
    combination.

    With subsampling, all combinations get about the number of windows less one. With the Hessian's
    errors of method="ml", they get infinity.
    """
    errors, parameters = state.require_errors(), state.setup.parameters
    if errors.coefficient_dof is None:
        return np.full(len(rows), errors.degrees_of_freedom)
    rows, small_sample = rows[:, : parameters.model.n_coefficients], _small_sample(state)
    return degrees_of_freedom(rows, small_sample, parameters, _covariance(state), state.shrinkage)


def bias_of(state: FitState, name: str) -> float:
    """Return the bias that fitting the mean gives the free parameter `name` of the field.

    It is given as 0 with subsampling, and with the Hessian's errors of method="ml".
    """
    if state.require_errors().coefficient_dof is None or not (found := _small_sample(state)):
        return 0.0
    return found.bias(state.setup.holding(state.values).parameters.free.index(name))


def _covariance(state: FitState) -> np.ndarray:
    """Return the finite covariance of the vector of estimates, as predictions use it."""
    covariance = state.zero_levels.for_prediction(state.values)[1] + state.determined_covariance
    return state.setup.parameters.covariance_of_estimates(covariance)


def _small_sample(state: FitState) -> EstimatedDependence | None:
    """Return the corrections for an estimated dependence, or None with no plain coefficient."""
    setup, covariance = state.setup, _covariance(state)
    if setup.estimator.uses_neighbors:
        return estimated_dependence(Search(setup, state.counts), state.estimates, covariance)
    held, plain = setup.holding(state.values).parameters, ~setup.parameters.is_penalised
    if not held.model.n_coefficients:
        return None
    given = held.estimates(state.values), covariance[np.ix_(plain, plain)]
    return SmallSample(held.model, setup.ordering.pairs, *given)


def warn_without_errors(state: FitState, consequence: str) -> None:
    """Warn the caller of a `Fit` method if the fit has free parameters but no standard errors.

    `consequence` ends the sentence, as in "std_error is missing".
    """
    if state.errors is None and state.setup.parameters.free:
        cause = "se=None" if state.setup.options.se is None else "it did not converge"
        warnings.warn(f"this fit has no standard errors ({cause}), so {consequence}.", stacklevel=4)
