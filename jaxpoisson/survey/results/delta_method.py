"""The delta method, for the variance of a function of the estimates from its gradient."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.fields.parts import without_kernel
from jaxpoisson.inference.uncertainty.dependence import EstimatedDependence
from jaxpoisson.parameters import replace_leaves
from jaxpoisson.prediction.predictive.posterior import Posterior
from jaxpoisson.prediction.predictive.sensitivity import Loadings, Sensitivity, Step
from jaxpoisson.survey.data.schema import ModelArrays
from jaxpoisson.survey.fitting.small_sample import SmallSample
from jaxpoisson.survey.fitting.standard_errors import degrees_of_freedom
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.fitting.vecchia.errors import estimated_dependence
from jaxpoisson.survey.fitting.vecchia.search import Search
from jaxpoisson.survey.results.unseen_levels import UnseenLevels

_Move = Callable[[FieldAtSites], FieldAtSites]
_STEP = 1e-3  # as a share of a positive parameter, or of the range of a bounded one


class DeltaMethod:
    """The delta method gives a function of the estimates the variance gᵀ C g.

    Here C is the covariance of the free parameters, and g is the function's gradient in them. A
    parameter of the field that the data do not identify is taken as known, and so are those named
    in `held`.

    Attributes:
        root: A matrix whose product with its transpose is C.
    """

    def __init__(self, state: FitState, held: Collection[str] = ()) -> None:
        self._state, parameters = state, state.setup.parameters
        self._held = set(held)
        if state.errors is not None:
            flat = np.array(parameters.free)[np.isinf(state.errors.covariance.diagonal())]
            self._held |= set(flat) & set(parameters.of_field)
        # In the design's orthonormal basis, rounding does not depend on how the formula is coded.
        covariance = _covariance(state)
        units = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))
        values, vectors = np.linalg.eigh(covariance / np.outer(units, units))
        self.root = parameters.to_named * units @ vectors * np.sqrt(np.maximum(values, 0))

    def loadings(self, arrays: ModelArrays) -> Loadings:
        """Return the way in which the free parameters move the margins at the rows `arrays`."""
        parameters, field = (
            self._state.setup.parameters,
            self._state.setup.parameters.model.template,
        )
        numbered = replace_leaves(field, {k: k for k in range(len(jax.tree.leaves(field)))})
        outside = jax.tree.leaves(without_kernel(numbered))
        position = {leaf: k for k, leaf in enumerate([None, *outside])}
        target, columns = [], []
        for prefix, names in parameters.coefficients.items():
            matrix = arrays.matrices[prefix][:, np.isin(names, parameters.free)]
            if prefix == "zero_":  # as in `field_at`
                matrix = (
                    matrix
                    / np.sqrt(1 + UnseenLevels(self._state, arrays, prefix).variance)[:, None]
                )
            target += [position[parameters.leaves[prefix]]] * matrix.shape[1]
            columns.append(matrix)
        for name in parameters.free[len(target) :]:
            leaf = parameters.of_field[name].leaf
            target.append(position.get(leaf, 0))
            columns.append(
                np.full((len(arrays.sites), 1), leaf in position and name not in self._held)
            )
        return Loadings(np.array(target, int), np.hstack(columns))

    def _steps(self, observed: FieldAtSites, new: FieldAtSites) -> Iterator[Step]:
        """Yield a small step of two models in each uncertain thing that moves their correlations.

        Those are the kernel's parameters and the nuggets, and in a renewal field also the shape and
        the rate.
        """
        parameters, one = self._state.setup.parameters, observed.select(np.s_[:1])

        def step(parameter: int | None, size: float, move: _Move) -> Iterator[Step]:
            if not np.array_equal(_correlations(move(one)), _correlations(one)):
                a, b = move(observed), move(new)
                yield Step(parameter, size, a.field.kernel, a.latent_sites(), b.latent_sites())

        yield from step(None, _STEP, lambda x: replace(x, rate=x.rate * np.exp(_STEP)))
        for name, x in parameters.of_field.items():
            if name in set(parameters.free) - self._held:
                value = float(jax.tree.leaves(observed.field)[x.leaf])
                size = _STEP * x.domain.unit(value)
                size = size if value + size < x.domain.upper else -size
                move = partial(_with_leaf, leaf=x.leaf, value=value + size)
                yield from step(parameters.free.index(name), size, move)

    def sensitivity(
        self, posterior: Posterior, observed: FieldAtSites, new: FieldAtSites, rows: ModelArrays
    ) -> Sensitivity:
        """Return the gradients of predictions for the model `new`, which is that of the `rows`."""
        loadings = self.loadings(self._state.setup.arrays), self.loadings(rows)
        steps = list(self._steps(observed, new)) if self.root.any() else []
        return Sensitivity(posterior, observed, loadings, steps)

    def within_ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the `root` of the parameters' errors, given that all are in range.

        An estimate near an end of a bounded range, such as a nugget of 0, can be wrong in only one
        direction. The normal distribution is cut off at each such range in turn, and replaced by
        the one with the same moments.
        """
        from scipy.stats import truncnorm

        state, mean, root = self._state, np.zeros(len(self.root)), self.root
        for k, name in enumerate(state.setup.parameters.free):
            domain, sd = state.setup.parameters.domains[name], np.linalg.norm(root[k])
            if np.isfinite(domain.upper - domain.lower) and name not in self._held and sd > 0:
                ends = (np.array([domain.lower, domain.upper]) - state.values[name] - mean[k]) / sd
                shift, variance = truncnorm.stats(*ends)
                along = root @ (direction := root[k] / sd)
                mean, root = (
                    mean + shift * along,
                    root + (variance**0.5 - 1) * np.outer(along, direction),
                )
        return mean, root

    def variance(self, gradients: np.ndarray) -> np.ndarray:
        """Return the variance of each function whose gradient is a row of `gradients`."""
        return ((gradients @ self.root) ** 2).sum(axis=-1)

    def degrees_of_freedom(self, gradients: np.ndarray) -> np.ndarray:
        """Return Satterthwaite's degrees of freedom for each of those variances."""
        return degrees_of_freedom_of(self._state, gradients @ self._state.setup.parameters.to_named)


def _with_leaf(model: FieldAtSites, leaf: int, value: float) -> FieldAtSites:
    """Return the model with another `value` of its field's pytree leaf number `leaf`."""
    return replace(model, field=replace_leaves(model.field, {leaf: np.asarray(value)}))


def _correlations(model: FieldAtSites) -> np.ndarray:
    """Return numbers that change if the correlations of a model's Gaussian fields do."""
    latent = model.latent_sites().latent
    at_half = latent.correlations(latent, np.full(len(model.sites), 0.5))
    return np.concatenate([np.ravel(x) for x in (*at_half, *jax.tree.leaves(model.field.kernel))])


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
    covariance = state.zero_levels.for_prediction(state.values)[1]
    if state.errors is not None:
        covariance = covariance + state.determined_covariance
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
