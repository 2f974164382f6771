"""Vecchia's likelihood as a function of a fit's estimates.

The costly programs take a field and a log rate for each site, so they serve every formula. The
chain rule from those to the estimates is linear.
"""

from copy import copy
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpoisson.arrays import pad_rows
from jaxpoisson.fields.base import CountField
from jaxpoisson.geometry.neighbors import Neighbors, padded
from jaxpoisson.inference.likelihoods.vecchia import vecchia_loglik
from jaxpoisson.inference.likelihoods.vecchia_information import InformationRoot, information_root
from jaxpoisson.inference.objective.differences import Terms
from jaxpoisson.inference.objective.problem import Model
from jaxpoisson.inference.optimize.evaluation import remembering_last
from jaxpoisson.runtime.programs import program


class Design(NamedTuple):
    """The arguments of `InformationRoot.information`, which describe some coefficients."""

    columns: Array
    predictor: Array
    near: Array


class VecchiaLikelihood:
    """Vecchia's log-likelihood of one vector of counts, as a function of a fit's estimates.

    Args:
        model: The map from the estimates to a field and its log rates, at `size` sites.
        neighbors: The order of the sites, and their earlier neighbours.
        counts: One count a site.
        size: The number of sites, once they are padded.
        leeway: Let z be the log of the fitted means' sum over the counts' sum. Each evaluation has
            log(1 + (z / leeway)⁴) subtracted from it, though not from its terms.
    """

    def __init__(
        self, model: Model, neighbors: Neighbors, counts: np.ndarray, size: int, leeway: float
    ) -> None:
        self._leeway = leeway
        self.model, self.n_sites, self._neighbors = model, len(counts), padded(neighbors, size)
        present = np.arange(size) < len(counts)
        self._data = jax.device_put((pad_rows(counts, size), self._neighbors, present))
        # A search often starts where the one before has ended.
        self._terms = remembering_last(partial(_terms, model, self._data, self.n_sites))

    def __call__(self, estimates: np.ndarray) -> Terms:
        """Return the log-likelihood at `estimates`, with its gradient and its terms."""
        return self._terms(np.append(estimates, self._leeway))

    def without_penalty(self) -> "VecchiaLikelihood":
        """Return the same likelihood with no penalty on the sum of the fitted means."""
        other = copy(self)
        other._leeway = np.inf  # noqa: SLF001
        return other

    def design(self, to_estimates: np.ndarray | None = None) -> Design:
        """Return the design of the model's coefficients, or of some others.

        The others are those that the matrix `to_estimates` turns into the model's. It must not mix
        the coefficients of different predictors.
        """
        layout, predictors = self._neighbors.layout, self.model.predictors
        columns = np.vstack([x.by_site(len(layout))[0] for x in predictors]).T[layout]
        predictor = np.repeat(np.arange(len(predictors)), [len(x.basis) for x in predictors])
        if to_estimates is not None:
            columns, predictor = columns @ to_estimates, predictor[abs(to_estimates).argmax(axis=0)]
        return Design(*jax.device_put((columns, predictor, self._data[1].near)))

    def information(self, estimates: np.ndarray, design: Design) -> np.ndarray:
        """Return the information at `estimates` on the coefficients of this `design`."""
        return jax.device_get(_information(self.root(estimates), design)[0])

    def field_information(self, estimates: np.ndarray, design: Design) -> np.ndarray:
        """Return `information` as `InformationRoot.of_field_alone` describes it."""
        return jax.device_get(_information(self.root(estimates), design)[1])

    def root(self, estimates: np.ndarray) -> InformationRoot:
        """Return the factors of the information on the linear predictors, at `estimates`."""
        return _root(*_at(self.model, estimates, len(self._neighbors)), *self._data)

    def through_root(self, estimates: np.ndarray, by_root: InformationRoot) -> np.ndarray:
        """Return a function's gradient in the estimates, given its gradient in their `root`."""
        at = _at(self.model, estimates, len(self._neighbors))
        return self.model.gradient(*jax.device_get(_through_root(by_root, *at, *self._data)))


def _at(model: Model, estimates: np.ndarray, size: int) -> tuple[CountField, np.ndarray]:
    """Return the field at these estimates, and the log rate at each of `size` sites."""
    field, log_rate = model(estimates)
    return field, np.broadcast_to(log_rate, size)


def _terms(model: Model, data: tuple[Array, Neighbors, Array], n: int, point: np.ndarray) -> Terms:
    """Evaluate the likelihood of `n` counts at a `point`, which is the estimates and the leeway."""
    found = _with_gradient(*_at(model, point[:-1], len(data[0])), *data, point[-1])
    (value, terms), gradients = jax.device_get(found)
    return Terms(value, model.gradient(*gradients), terms[:n])


@program
def _with_gradient(
    field: CountField,
    log_rate: Array,
    counts: Array,
    neighbors: Neighbors,
    present: Array,
    leeway: Array,
) -> tuple[tuple[Array, Array], tuple[CountField, Array]]:
    """Return the objective and the likelihood's terms, and its gradients in the first two."""

    def objective(field: CountField, log_rate: Array) -> tuple[Array, Array]:
        rate = jnp.exp(log_rate)
        terms = jnp.where(
            present, vecchia_loglik(field, rate, counts, neighbors, pointwise=True), 0
        )
        excess = jnp.log(field.margin(rate).mean().sum(where=present) / counts.sum(where=present))
        return terms.sum() - jnp.log1p((excess / leeway) ** 4), terms

    return jax.value_and_grad(objective, (0, 1), has_aux=True)(field, log_rate)


@program
def _through_root(
    by_root: InformationRoot, field: CountField, log_rate: Array, *data: Array
) -> tuple[CountField, Array]:
    """Return a function's gradients in `field` and `log_rate`, from that in the root they give."""
    return jax.vjp(lambda *x: information_root(*x, *data), field, log_rate)[1](by_root)


@program
def _information(root: InformationRoot, design: Design) -> tuple[Array, Array]:
    """Return the information on the coefficients of a design, and that of the field alone."""
    return root.information(*design), root.of_field_alone().information(*design)


_root = program(information_root)
