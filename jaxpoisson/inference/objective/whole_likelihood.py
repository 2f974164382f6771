"""An objective that takes all sites at once, as a function of the estimates."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpoisson.arrays import HostOrDevice
from jaxpoisson.fields.base import CountField
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.inference.likelihoods.base import Objective
from jaxpoisson.inference.objective.problem import Problem, with_penalty
from jaxpoisson.inference.optimize.evaluation import Evaluation
from jaxpoisson.inference.uncertainty.curvature import stencil
from jaxpoisson.runtime.programs import program

_BATCH = 50  # surveys that share one factorisation


class WholeLikelihood:
    """A log-likelihood that takes all sites at once, as a function of a fit's estimates.

    It is for one vector of counts, and is evaluated by the same methods as a `PairLikelihood`.
    """

    def __init__(
        self, problem: Problem, counts: np.ndarray, precision: np.ndarray | None = None
    ) -> None:
        """Keep the problem, its counts padded to the number of its sites, and any penalty."""
        self._problem, self._counts, self._precision = problem, counts, precision

    def __call__(self, estimates: np.ndarray) -> Evaluation:
        """Return the log-likelihood and its gradient at `estimates`. `curvature` is left None."""
        problem = self._problem
        field, log_rate = problem.model(estimates)
        data = self._counts, problem.sites, problem.draws
        found = _with_gradient(field, log_rate, *data, loglik=problem.estimator.loglik)
        value, gradients = jax.device_get(found)
        plain = Evaluation(np.float64(value), problem.model.gradient(*gradients))
        return with_penalty(plain, estimates, self._precision)

    def hessian(self, estimates: np.ndarray) -> np.ndarray:
        """Return the Hessian of the log-likelihood, by central differences of the exact gradient.

        Automatic differentiation would not do. Laplace's approximation carries only the first
        derivatives of its mode, and the second derivatives of a dense factorisation would hold a
        matrix for every parameter at once.
        """
        centre, steps = stencil(self._problem.model.domains, estimates)
        rows = [self(centre + x).gradient - self(centre - x).gradient for x in np.diag(steps)]
        slopes = np.reshape(rows, (len(steps), len(steps))) / (2 * steps[:, None])
        return (slopes + slopes.T) / 2

    def scores_by_site(self, estimates: np.ndarray) -> np.ndarray:
        """Return the gradient of each count's log-density given those before it.

        The shape is (padded sites, estimates). Only the Gaussian likelihood has such terms.
        """
        return jax.device_get(_by_site(self._problem, estimates, self._counts))

    def scores_of(self, estimates: np.ndarray, surveys: np.ndarray) -> np.ndarray:
        """Return the gradient of the log-likelihood for each of several other vectors of counts.

        `surveys` has shape (surveys, sites), and the result (surveys, estimates).
        """
        missing = -len(surveys) % _BATCH, len(self._counts) - surveys.shape[1]
        padded = np.pad(surveys.astype(float), [(0, size) for size in missing])
        batches = np.split(padded, len(padded) // _BATCH)
        found = jax.device_get([_scores(self._problem, estimates, x) for x in batches])
        return np.vstack(found)[: len(surveys)]


@program
def _with_gradient(
    field: CountField,
    log_rate: Array,
    counts: Array,
    sites: Sites,
    draws: HostOrDevice | None,
    *,
    loglik: Objective,
) -> tuple[Array, tuple[CountField, Array]]:
    """Return the log-likelihood `loglik`, and its gradients in `field` and in `log_rate`."""

    def objective(field: CountField, log_rate: Array) -> Array:
        return loglik(field, jnp.exp(log_rate), counts, sites, draws)

    return jax.value_and_grad(objective, (0, 1))(field, log_rate)


@program
def _by_site(problem: Problem, estimates: Array, counts: Array) -> Array:
    """Return the gradient of each count's conditional log-density, as (sites, estimates)."""
    return jax.jacfwd(problem.by_site)(estimates, counts)


@program
def _scores(problem: Problem, estimates: Array, surveys: Array) -> Array:
    """Return the log-likelihood's gradient for each row of `surveys`, as (surveys, estimates)."""
    # In forward mode, work that does not depend on the counts is done once for the whole batch.
    return jax.jacfwd(jax.vmap(problem.loglik, (None, 0, None)))(estimates, surveys, None)
