"""The normal distributions of penalised coefficients, and the parameters that describe them.

The coefficients b of all the penalised terms have mean 0, and are written as b = M Λ u for
independent standard normal u. The diagonal matrix Λ has Λⱼ⁻² = Σ_c wⱼ_c / sd_c², with fixed weights
w and the terms' standard deviations sd. The unit lower triangular matrix M holds the loadings,
which add a multiple of one effect of a level to another, and so correlate them.

A curve, or one effect for each level, has one standard deviation. A tensor product has two, and its
weights are the eigenvalues of the two splines' roughness matrices, in whose eigenvectors both
penalties are diagonal. The covariates of correlated slopes are centred and scaled, which changes no
model.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse


class Prior(NamedTuple):
    """The values of the parameters of the penalised coefficients' distribution."""

    sd: np.ndarray  # the standard deviations of all the terms, one term after another
    loadings: np.ndarray  # their loadings, likewise

    def towards(self, other: "Prior", share: float) -> "Prior":
        """Return the values that lie the given `share` of the way from these to `other`.

        The standard deviations move on the log scale.
        """
        loadings = self.loadings + share * (other.loadings - self.loadings)
        return Prior(self.sd * (other.sd / self.sd) ** share, loadings)


class PriorForm(NamedTuple):
    """The form of the distribution of some penalised coefficients, without its parameters' values.

    A curve, or a term of random intercepts, has one standard deviation. A tensor product has one
    for each direction, and both bear on most of its coefficients. A group term with several effects
    a level has one for each effect, and a loading for each pair of effects.
    """

    weights: np.ndarray  # w, with shape (coefficients, standard deviations)
    # The entries of M below its diagonal, with shape (3, entries). The rows hold each one's row in
    # M, its column, and the number of its loading.
    couplings: np.ndarray = np.zeros((3, 0), int)

    @staticmethod
    def of_levels(levels: int, effects: int = 1) -> "PriorForm":
        """Return the form of `effects` correlated effects for each of some independent `levels`.

        The coefficients are the first effect of every level, then the second, and so on. The
        loadings follow the entries below the diagonal of the effects' covariance, row by row.
        """
        rows, columns = np.tril_indices(effects, -1)
        positions = [(levels * x[:, None] + np.arange(levels)).ravel() for x in (rows, columns)]
        couplings = np.array([*positions, np.repeat(np.arange(len(rows)), levels)])
        return PriorForm(np.repeat(np.eye(effects), levels, axis=0), couplings)

    @staticmethod
    def joined(forms: Sequence["PriorForm"]) -> "PriorForm":
        """Return the form of several independent terms, which follow one another."""
        couplings, first, n_loadings = [], 0, 0
        for form in forms:
            couplings.append(form.couplings + np.array([[first], [first], [n_loadings]]))
            first, n_loadings = first + len(form.weights), n_loadings + form.n_loadings
        return PriorForm(linalg.block_diag(*(x.weights for x in forms)), np.hstack(couplings))

    @property
    def n_sds(self) -> int:
        """The number of standard deviations."""
        return self.weights.shape[1]

    @property
    def n_loadings(self) -> int:
        """The number of loadings, which is that of the correlations that they produce."""
        return int(self.couplings[2].max(initial=-1)) + 1

    def spread(self, sd: np.ndarray) -> np.ndarray:
        """Return the diagonal of Λ, which without loadings holds the coefficients' own sds."""
        return (self.weights @ sd**-2.0) ** -0.5

    def shares(self, sd: np.ndarray) -> np.ndarray:
        """Return ∂ log Λⱼ / ∂ log sd_c, with the shape of `weights`. Each row sums to 1."""
        return self.weights * (self.spread(sd)[:, None] / sd) ** 2

    def factor(self, prior: Prior) -> sparse.csr_array:
        """Return M Λ, a lower triangular square root of the coefficients' covariance."""
        spread, (rows, columns, which) = self.spread(prior.sd), self.couplings
        own = np.arange(len(spread))
        values = np.append(spread, prior.loadings[which] * spread[columns])
        return sparse.csr_array((values, (np.append(own, rows), np.append(own, columns))))

    def whitened(self, prior: Prior, matrix: np.ndarray) -> np.ndarray:
        """Return (M Λ)⁻¹ `matrix`, which turns columns of coefficients into standard normals."""
        if not self.n_loadings:
            return matrix / self.spread(prior.sd)[:, None]
        return linalg.solve_triangular(self.factor(prior).toarray(), matrix, lower=True)

    def moments(self, prior: Prior) -> np.ndarray:
        """Return a variance for each standard deviation, followed by a covariance for each loading.

        For a group term they are the entries of the covariance matrix of one level's effects. For
        any other term they are the squares of its standard deviations.
        """
        factor, (rows, columns, which) = self.factor(prior), self.couplings
        covariance = factor @ factor.T
        moments = np.append(prior.sd**2, prior.loadings)
        if self.n_loadings:
            moments[self.weights[rows].argmax(axis=1)] = covariance.diagonal()[rows]
            moments[self.n_sds + which] = covariance[rows, columns]
        return moments

    def directions(self, prior: Prior) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the derivatives of the coefficients' covariance in each of the `moments`.

        The first two results are the rows and the columns of the entries that can change. The third
        has their derivatives, with shape (moments, entries).
        """
        own, (rows, columns, which) = np.arange(len(self.weights)), self.couplings
        by_variance = self.shares(prior.sd) * (self.spread(prior.sd)[:, None] / prior.sd) ** 2
        by_covariance = np.arange(self.n_loadings)[:, None] == np.tile(which, 2)
        slopes = np.zeros((self.n_sds + self.n_loadings, len(own) + 2 * len(rows)))
        slopes[: self.n_sds, : len(own)] = by_variance.T
        slopes[self.n_sds :, len(own) :] = by_covariance
        return np.concatenate([own, rows, columns]), np.concatenate([own, columns, rows]), slopes
