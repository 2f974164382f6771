"""The searches of a fit by Vecchia's likelihood, for its penalised and its marginal maximum."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from jaxpoisson.arrays import block_diagonal
from jaxpoisson.inference.objective.differences import Differences, Objective, Terms
from jaxpoisson.inference.objective.marginal import MarginalLikelihood
from jaxpoisson.inference.objective.maximum import SearchSettings, climb
from jaxpoisson.inference.objective.problem import Model
from jaxpoisson.inference.objective.vecchia_likelihood import Design, VecchiaLikelihood
from jaxpoisson.inference.optimize.evaluation import Evaluation, remembering_last
from jaxpoisson.inference.optimize.stopping import Solution, Status, step_limit
from jaxpoisson.inference.penalties.penalty import Penalty
from jaxpoisson.inference.penalties.priors import Prior
from jaxpoisson.inference.uncertainty.curvature import onto_bounds
from jaxpoisson.parameters import REAL_LINE
from jaxpoisson.survey.fitting.setup import FitSetup
from jaxpoisson.survey.fitting.vecchia.priors import LEEWAY, RangePrior

_FIRST_ROUND = 10  # the most steps before the axes are renewed; each later round has five more
# A refit stops at a relative gradient of this over √sites, which is about 0.01 standard errors.
_REFIT_ERROR = 4e-3
# A tolerance is relative to the objective, but to at most this much for each count. A model that
# fits very badly has a huge objective, and would otherwise stop many standard errors short.
MOST_SURPRISE = 10.0
_INSIDE = 1e-6  # the share of its range by which a round starts inside a parameter's bound


class Search:
    """Vecchia's likelihood of one vector of counts, with the weak prior, and its maxima.

    Args:
        setup: The sites, model and options of the fit.
        counts: The counts, in the set-up's order.
    """

    def __init__(self, setup: FitSetup, counts: np.ndarray) -> None:
        self.setup, self.counts, self.model = setup, counts, setup.parameters.model
        self.likelihood = VecchiaLikelihood(self.model, setup.neighbors, counts, setup.size, LEEWAY)
        self.weak_prior = RangePrior.of(setup)
        # The coefficients of the rate's smooths and groups start at 0.
        self._plain = setup.holding(dict.fromkeys(setup.parameters.penalised, 0.0))

    @cached_property
    def design(self) -> Design:
        """The design of the coefficients in the vector of estimates."""
        return self.likelihood.design()

    def with_prior(self, objective: Objective) -> Objective:
        """Return `objective` plus the weak prior, for a vector with the estimates' θ in place."""

        def evaluate(point: np.ndarray) -> Terms:
            found, (value, gradient) = objective(point), self.weak_prior(point)
            return Terms(found.value + value, found.gradient + gradient, found.terms)

        return evaluate

    def penalised_maximum(
        self, root: np.ndarray, near: Mapping[str, float] | None, tolerance: float
    ) -> Solution:
        """Maximise the likelihood and the weak prior, less ½ |`root` @ coefficients|².

        The search starts from any parameters in `near`, and tries other starts if it fails.
        """
        objective = self.with_prior(self._penalised(root))
        usual, axes, _ = self._plain.start_finder(self.counts)
        k = self._plain.parameters.model.n_coefficients
        first = self._settings(self._in_whole(usual), tolerance)
        if near is not None:
            first = first.starting_near(self.model, self.setup.parameters.estimates(near))
            first = replace(first, tolerance=max(tolerance, _REFIT_ERROR / len(self.counts) ** 0.5))

        def curvature(estimates: np.ndarray) -> np.ndarray:
            return self._information(estimates) + root.T @ root

        found = _climb(self.model, objective, curvature, first, None if near else axes[k:, k:])
        others = map(self._in_whole, self._plain.start_finder.others(self.counts))
        while found.status in (Status.STALLED, Status.NOT_FINITE) and first.optimizer is None:
            if (origin := next(others, None)) is None:
                break
            search = replace(first, origin=origin)
            found = _climb(self.model, objective, curvature, search, axes[k:, k:])
        return found

    def marginal_maximum(self, marginal: MarginalLikelihood, prior: Prior) -> Solution:
        """Maximise the marginal likelihood and the weak prior, from this `prior` of the terms."""
        start, model = marginal.start(prior), self.with_variances(marginal.penalty)
        search = self._settings(start, self.setup.options.tolerance).starting_at(model, start)
        return _climb(model, self.with_prior(marginal), marginal.curvature, search.rough())

    def mode(self, root: np.ndarray, estimates: np.ndarray) -> Solution:
        """Return `penalised_maximum` in the coefficients alone, starting from `estimates`."""
        objective, k = self._penalised(root), self.model.n_coefficients

        def evaluate(coefficients: np.ndarray) -> Terms:
            found = objective(np.append(coefficients, estimates[k:]))
            return found._replace(gradient=found.gradient[:k])

        def curvature(coefficients: np.ndarray) -> np.ndarray:
            return self._information(np.append(coefficients, estimates[k:])) + root.T @ root

        search = self._settings(estimates[:k], self.setup.options.tolerance)
        found = _climb(replace(self.model, free=()), evaluate, curvature, search)
        return found._replace(params=np.append(found.params, estimates[k:]))

    def with_variances(self, penalty: Penalty) -> Model:
        """Return a model whose `domains` are those of a point of the marginal likelihood."""
        n = penalty.form.n_sds + penalty.form.n_loadings
        return replace(self.model, free=self.model.free + ((-1, REAL_LINE),) * n)

    def _penalised(self, root: np.ndarray) -> Objective:
        """Return the log-likelihood less ½ |`root` @ coefficients|², as a function."""

        def evaluate(estimates: np.ndarray) -> Terms:
            found, u = self.likelihood(estimates), root @ estimates[: root.shape[1]]
            slope = np.pad(u @ root, (0, len(estimates) - root.shape[1]))
            return Terms(found.value - u @ u / 2, found.gradient - slope, found.terms)

        return evaluate

    def _in_whole(self, origin: np.ndarray) -> np.ndarray:
        """Return an unconstrained start with the rate's penalised coefficients put in, at 0."""
        plain, whole = self._plain.parameters, self.setup.parameters
        return origin if plain is whole else whole.estimates(plain.named(origin))

    def _information(self, estimates: np.ndarray) -> np.ndarray:
        """Return the information on the coefficients at these estimates."""
        if not self.model.n_coefficients:
            return np.zeros((0, 0))
        return self.likelihood.information(estimates, self.design)

    def _settings(self, origin: np.ndarray, tolerance: float) -> SearchSettings:
        """Return the settings of a search that follows the fit's options, with no axes as yet."""
        options, terms = self.setup.options, len(self.counts) / 2
        limit = step_limit(options.optimizer, options.max_steps)
        return SearchSettings(origin, np.eye(0), terms, float(tolerance), limit, options.optimizer)


def _climb(
    model: Model,
    objective: Objective,
    curvature: Callable[[np.ndarray], np.ndarray],
    search: SearchSettings,
    field_axes: np.ndarray | None = None,
) -> Solution:
    """Maximise an objective by rounds of L-BFGS, each in axes that whiten its Hessian at the start.

    Args:
        model: It gives the range of each entry of a point. The coefficients come first.
        objective: The objective.
        curvature: Gives the block of minus the Hessian for the coefficients, roughly, at a point.
        search: The start, the tolerance and the limit on the steps.
        field_axes: For a start that may be far from the maximum, where the Hessian is no guide, the
            axes of the first round in the other parameters. A user's optimiser has only one round.
    """
    steps, length = 0, _FIRST_ROUND if search.optimizer is None else search.max_steps
    objective = remembering_last(objective)
    while True:
        point, slopes, bends = model.constrain(search.origin)
        with np.errstate(all="ignore"):  # the search reports what is not finite
            misfit = abs(objective(point).value) / (2 * search.terms * MOST_SURPRISE)
            hessian = curvature(point)
            if field_axes is None and len(point) > len(hessian):
                around = Differences.at(point, model.domains, range(len(hessian), len(point)))
                gradient, hessian, _ = around.expansion(objective, hessian)
                hessian = slopes[:, None] * hessian * slopes + np.diag(abs(gradient * bends))
        axes = _whitening(hessian / search.terms, 1 / search.terms)
        axes = axes if field_axes is None else block_diagonal(axes, field_axes)
        this_round = replace(search, axes=axes, max_steps=min(length, search.max_steps - steps))
        this_round = replace(this_round, tolerance=search.tolerance / np.fmax(misfit, 1))
        found = climb(model, lambda x: Evaluation(*objective(x)[:2]), this_round)[0]
        steps, status = steps + int(found.steps), Status(int(found.status))
        if status is not Status.STEP_LIMIT or steps >= search.max_steps:
            return Solution(onto_bounds(model.domains, found.params), found.value, steps, status)
        free = zip(model.domains, found.params, strict=True)
        search = replace(search, origin=np.array([d.unconstrain(x, _INSIDE) for d, x in free]))
        field_axes, length = None, length + _FIRST_ROUND // 2


def _whitening(hessian: np.ndarray, least: float) -> np.ndarray:
    """Return axes in which a Hessian is about the identity, or the identity if it is not finite.

    Each eigenvalue is replaced by its size plus `least`, so that neither a saddle nor a direction
    with no information gets a huge step.
    """
    if not np.isfinite(hessian).all():
        return np.eye(len(hessian))
    values, vectors = np.linalg.eigh(hessian)
    return vectors / np.sqrt(abs(values) + least)
