"""The marginal likelihood of a fit with smooths or group effects, by Laplace's approximation.

Write the penalised coefficients as b = L u, for standard normal u, and the plain ones as γ. With I
for the information on (γ, u), and D for a diagonal matrix that is 1 for each u,

    log-likelihood(γ, L u, θ) − ½ uᵀ u − ½ log det(I + D)

approximates the log of the likelihood's integral over all the coefficients, as in REML. It is
maximised in the coefficients, the field's parameters θ and the entries of L all at once.

The best u changes with L and γ, which would make a narrow, curved valley. So the search moves the
difference between u and its best value in a fixed quadratic expansion of the likelihood.
docs/methods.md has more, under "A fit by Vecchia's likelihood".
"""

from copy import copy
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxpoisson.arrays import HostOrDevice, block_diagonal
from jaxpoisson.inference.likelihoods.vecchia_information import InformationRoot
from jaxpoisson.inference.objective.differences import Terms
from jaxpoisson.inference.objective.vecchia_likelihood import Design, VecchiaLikelihood
from jaxpoisson.inference.penalties.penalty import MOST_SD, Penalty
from jaxpoisson.inference.penalties.priors import Prior
from jaxpoisson.inference.uncertainty.information import LEAST_INFORMATION
from jaxpoisson.runtime.programs import program


class _Factor(NamedTuple):
    """The form of the matrix L, whose entries follow from a vector t of real numbers.

    Each standard deviation that is estimated, and each entry below the diagonal, is `noise` times
    sinh(t). So a search reaches 0 as it would any other value, and moves a large value on the log
    scale.
    """

    weights: HostOrDevice  # as in `PriorForm`
    couplings: HostOrDevice  # likewise
    noise: HostOrDevice  # for each entry of t, about the least value that the counts could detect
    fixed: HostOrDevice  # each standard deviation, or NaN if it is estimated

    def entries(self, t: Array) -> tuple[Array, Array]:
        """Return the diagonal of L, which may be negative, and its entries below that."""
        values, n = self.noise * jnp.sinh(t), len(self.fixed)
        sd = jnp.where(jnp.isnan(self.fixed), values[:n], jnp.nan_to_num(self.fixed))
        sign = jnp.where(self.weights > 0, jnp.sign(sd)[None], 1).prod(axis=1)
        return sign * (self.weights @ sd**-2) ** -0.5, values[n:][self.couplings[2]]

    def times(self, t: Array, u: Array) -> Array:
        """Return L u, for a vector u."""
        (diagonal, below), (rows, columns, _) = self.entries(t), self.couplings
        return (diagonal * u).at[rows].add(below * u[columns])

    def transposed_times(self, t: Array, matrix: Array) -> Array:
        """Return the `matrix` with Lᵀ applied to its last rows, of which L has as many."""
        (diagonal, below), (rows, columns, _) = self.entries(t), self.couplings
        plain, own = jnp.split(matrix, [len(matrix) - len(diagonal)])
        own = (diagonal[:, None] * own).at[columns].add(below[:, None] * own[rows])
        return jnp.concatenate([plain, own])

    def precision(self, t: Array, information: Array) -> Array:
        """Return I + D, given the `information` on the plain and then the penalised coefficients.

        A plain coefficient gets a slight precision, as that of a level with only zeros has none.
        """
        is_plain = jnp.arange(len(information)) < len(information) - len(self.weights)
        scaled = self.transposed_times(t, self.transposed_times(t, information).T)
        return scaled + jnp.diag(jnp.where(is_plain, LEAST_INFORMATION, 1))


class _Expansion(NamedTuple):
    """A quadratic expansion of the log-likelihood in the penalised coefficients."""

    information: HostOrDevice  # its rows for those, with the plain coefficients' columns first
    score: HostOrDevice  # its gradient in those, where all the coefficients are 0


class MarginalLikelihood:
    """The marginal log-likelihood, as a function of one vector that is called a point.

    A point has the plain coefficients, the differences for the penalised ones, the field's
    parameters θ, and lastly the vector t of `_Factor`.

    Args:
        likelihood: The likelihood of the estimates.
        penalty: The prior of the penalised coefficients of all the linear predictors.
        to_estimates: The matrix that turns the plain coefficients, followed by the penalised ones,
            into the coefficients of the vector of estimates.
        estimates: Estimates near the penalised maximum, at which the likelihood is expanded.
    """

    def __init__(
        self,
        likelihood: VecchiaLikelihood,
        penalty: Penalty,
        to_estimates: np.ndarray,
        estimates: np.ndarray,
    ) -> None:
        self.likelihood, self.penalty, self._to_estimates = likelihood, penalty, to_estimates
        k, form = len(to_estimates), penalty.form
        self._k, self._p = k, k - len(penalty.positions)
        self._design, self._start = likelihood.design(to_estimates), estimates
        self._information = likelihood.information(estimates, self._design)
        self._coefficients = np.linalg.solve(to_estimates, estimates[:k])
        score = likelihood(estimates).gradient[:k] @ to_estimates
        score += self._information @ self._coefficients
        self._expansion = jax.device_put(_Expansion(self._information[self._p :], score[self._p :]))

        own = self._information.diagonal()[self._p :] * form.spread(np.ones(form.n_sds)) ** 2
        noise = (1 + (own[:, None] * (form.weights > 0)).max(axis=0)) ** -0.5
        first = np.unique(form.couplings[2], return_index=True)[1]  # an entry of each loading
        # For each loading, the number of the sd in its row of L, and of that in its column.
        of_row, self._of_column = form.weights.argmax(axis=1)[form.couplings[:2, first]]
        fixed = np.where(np.isnan(penalty.fixed), np.nan, penalty.start.sd)
        self._factor = _Factor(form.weights, form.couplings, np.append(noise, noise[of_row]), fixed)

    def __call__(self, point: np.ndarray) -> Terms:
        """Return the marginal log-likelihood, its gradient, and the likelihood's own terms."""
        coefficients, _, t = self._split(point)
        estimates, squares = self._estimates_and_squares(point)
        root = self.likelihood.root(estimates)
        volume, (by_root, by_t) = _log_volume(root, t, self._factor, self._design)
        value, gradient, terms = self.likelihood(estimates)
        gradient = gradient + self.likelihood.through_root(estimates, by_root)
        slopes = gradient[: self._k] @ self._to_estimates
        found = _chain_rule(coefficients, t, slopes, self._factor, self._expansion)
        volume, by_t, (by_coefficient, through_effects) = jax.device_get((volume, by_t, found))
        gradient = np.concatenate([by_coefficient, gradient[self._k :], by_t + through_effects])
        return Terms(value - squares / 2 + volume, gradient, terms)

    def without_penalty(self) -> "MarginalLikelihood":
        """Return the same function with no penalty on the sum of the fitted means."""
        other = copy(self)
        other.likelihood = self.likelihood.without_penalty()
        return other

    def start(self, prior: Prior) -> np.ndarray:
        """Return the point with this `prior`, and the best coefficients of the expansion."""
        values = np.append(prior.sd, prior.loadings * prior.sd[self._of_column])
        coefficients = np.pad(self._coefficients[: self._p], (0, self._k - self._p))
        t = np.arcsinh(values / self._factor.noise)
        return np.concatenate([coefficients, self._start[self._k :], t])

    def estimates(self, point: np.ndarray) -> np.ndarray:
        """Return the fit's vector of estimates at a point."""
        return self._estimates_and_squares(point)[0]

    def prior(self, point: np.ndarray) -> Prior:
        """Return the parameters of the penalised coefficients' distribution at a point."""
        values, fixed = self._factor.noise * np.sinh(self._split(point)[2]), self._factor.fixed
        signed, below = np.where(np.isnan(fixed), values[: len(fixed)], fixed), values[len(fixed) :]
        sd = np.clip(abs(signed), self.penalty.least_sd, MOST_SD)
        return Prior(sd, below / np.copysign(sd, signed)[self._of_column])

    def by_differences(self, point: np.ndarray) -> np.ndarray:
        """Return the derivatives of the estimates in the differences, as columns."""
        transposed = self._matrices(point, self._information)[0]
        slopes = self._to_estimates[:, self._p :] @ transposed.T
        return np.pad(slopes, [(0, len(self._start) - self._k), (0, 0)])

    def curvature(self, point: np.ndarray) -> np.ndarray:
        """Return the information on the coefficients of a point, with that of their prior.

        A change in a plain coefficient also moves u, which nearly parts it from the differences.
        """
        p, information = self._p, self.likelihood.information(self.estimates(point), self._design)
        precision = self._matrices(point, information)[1]
        cross, own = precision[p:, :p], precision[p:, p:]
        return block_diagonal(precision[:p, :p] - cross.T @ np.linalg.solve(own, cross), own)

    def _matrices(self, point: np.ndarray, information: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return Lᵀ at a point, and I + D for this `information` on the coefficients (γ, b)."""
        return jax.device_get(_matrices(self._split(point)[2], self._factor, information))

    def _split(self, point: np.ndarray) -> list[np.ndarray]:
        """Return the three parts of a point: its coefficients and differences, θ, and t."""
        return np.split(point, [self._k, len(self._start)])

    def _estimates_and_squares(self, point: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the fit's vector of estimates at a point, and uᵀ u."""
        own, of_field, t = self._split(point)
        coefficients, squares = jax.device_get(_forwards(own, t, self._factor, self._expansion))
        return np.append(self._to_estimates @ coefficients, of_field), squares


def _coefficients(
    own: Array, t: Array, factor: _Factor, expansion: _Expansion
) -> tuple[Array, Array]:
    """Return the coefficients (γ, b), and uᵀ u, given γ and the differences in `own`."""
    p = len(own) - len(expansion.score)
    score = jnp.asarray(expansion.score - expansion.information[:, :p] @ own[:p])
    root = jnp.linalg.cholesky(factor.precision(t, jnp.asarray(expansion.information[:, p:])))
    u = own[p:] + cho_solve((root, True), factor.transposed_times(t, score[:, None]))[:, 0]
    return jnp.append(own[:p], factor.times(t, u)), u @ u


_forwards = program(_coefficients)


@program
def _chain_rule(
    own: Array, t: Array, slopes: Array, factor: _Factor, expansion: _Expansion
) -> tuple[Array, Array]:
    """Return the gradients in `own` and `t` of f − ½ uᵀ u, given f's `slopes` in (γ, b)."""
    backwards = jax.vjp(lambda own, t: _coefficients(own, t, factor, expansion), own, t)[1]
    return backwards((slopes, jnp.asarray(-0.5, t.dtype)))


@program
def _log_volume(
    root: InformationRoot, t: Array, factor: _Factor, design: Design
) -> tuple[Array, tuple[InformationRoot, Array]]:
    """Return −½ log det(I + D), and its gradients in the information's `root` and in `t`."""

    def volume(root: InformationRoot, t: Array) -> Array:
        precision = factor.precision(t, root.information(*design))
        return -jnp.log(jnp.linalg.cholesky(precision).diagonal()).sum()

    return jax.value_and_grad(volume, (0, 1))(root, t)


@program
def _matrices(t: Array, factor: _Factor, information: Array) -> tuple[Array, Array]:
    """Return Lᵀ, and I + D for this `information` on the plain and the penalised coefficients."""
    identity = jnp.eye(len(factor.weights), dtype=t.dtype)
    return factor.transposed_times(t, identity), factor.precision(t, information)
