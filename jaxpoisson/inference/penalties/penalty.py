"""Penalised coefficients, and the estimation of their variances by REML.

The coefficients of a smooth or of a group term are taken as normal with mean 0. Near its estimates,
a fit is then a linear mixed model in a working response z (Breslow and Clayton 1993), and
restricted maximum likelihood (REML) estimates its variances. With the design X and the covariance
W⁻¹ of z, the functions here take the `information` Xᵀ W X and the `score` Xᵀ W z.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxpoisson.inference.penalties.priors import Prior, PriorForm
from jaxpoisson.inference.uncertainty.information import identified_axes, inverse_factor

LEAST_SD = 1e-5  # the lower bound on a penalised term's standard deviation, which stands for 0
MOST_SD = 1e3  # the upper bound, which stands for no penalty
_MOST_LOADING = 100.0  # the bound on the size of a loading
_ROUNDING = 1e-13  # this share of an information matrix's largest entry is added to its diagonal
_START = 0.3  # the standard deviation from which the first search starts
_LEAST_START = 0.03  # the least sd at which a search starts, as the likelihood is too flat below it


class Shrinkage(NamedTuple):
    """The results of REML for one smooth or one group term."""

    prior: Prior  # the term's own standard deviations and loadings
    edf: float  # the effective degrees of freedom of its penalised coefficients
    # The covariance matrix of the estimates of its `PriorForm.moments`. It is 0 if they are fixed.
    covariance: np.ndarray
    chi_square: float  # the Wald statistic of those coefficients, fitted without their penalty
    rank: int  # the degrees of freedom of that statistic
    # The covariance of the estimates of its moments with those of each other term, by their labels.
    # Two terms that can explain the same variation have large errors, which cancel in their sum.
    with_others: Mapping[str, np.ndarray]


Shrinkages = Mapping[str, Shrinkage]  # the results of REML for several terms, by their labels


def covariance_between(shrinkage: Shrinkages, first: str, second: str) -> np.ndarray:
    """Return the covariance of the estimated `PriorForm.moments` of two terms, given their labels.

    It is 0 for terms of different predictors, and for a fit whose saved format did not keep it.
    """
    term = shrinkage[first]
    if first == second:
        return term.covariance
    none = np.zeros((len(term.covariance), len(shrinkage[second].covariance)))
    return term.with_others.get(second, none)


@dataclass(frozen=True)
class Penalty:
    """The normal prior of the penalised coefficients of one linear predictor, or of several."""

    positions: np.ndarray  # the positions of their estimates among all the estimates
    # The square matrix that turns those estimates, which belong to orthonormal columns, into the
    # penalised coefficients.
    to_effects: np.ndarray
    terms: Mapping[str, PriorForm]  # the form of each term's prior, by its label
    fixed: np.ndarray  # each of the terms' standard deviations, or NaN if it is estimated
    least_sd: float = LEAST_SD

    @cached_property
    def form(self) -> PriorForm:
        """The form of the prior of all the terms together."""
        return PriorForm.joined(list(self.terms.values()))

    @cached_property
    def members(self) -> np.ndarray:
        """A mask of each term's coefficients, with shape (terms, penalised coefficients)."""
        return _masks([len(form.weights) for form in self.terms.values()])

    @cached_property
    def moments_of(self) -> dict[str, np.ndarray]:
        """For each term's label, a mask of its own among the `PriorForm.moments` of all terms."""
        forms = self.terms.values()
        masks = _masks([x.n_sds for x in forms]), _masks([x.n_loadings for x in forms])
        return dict(zip(self.terms, np.hstack(masks), strict=True))

    @property
    def start(self) -> Prior:
        """The parameters from which REML starts: any fixed values, and no correlations."""
        sd = np.where(np.isnan(self.fixed), _START, np.clip(self.fixed, self.least_sd, MOST_SD))
        return Prior(sd, np.zeros(self.form.n_loadings))

    def start_near(self, shrinkage: Shrinkages) -> Prior:
        """Return the parameters from which REML starts, given its results for similar counts."""
        sd, loadings = self.prior_of(shrinkage)
        sd = np.where(np.isnan(self.fixed), np.maximum(sd, _LEAST_START), self.start.sd)
        return Prior(sd, loadings.clip(-_MOST_LOADING, _MOST_LOADING))

    def prior_of(self, shrinkage: Shrinkages) -> Prior:
        """Return the parameters of all the terms, from the results of REML for each."""
        priors = (shrinkage[label].prior for label in self.terms)
        return Prior(*map(np.concatenate, zip(*priors, strict=True)))

    def root(self, prior: Prior, size: int) -> np.ndarray:
        """Return R with Rᵀ R = S, the prior precision of the first `size` estimates.

        R has shape (penalised coefficients, size). Under the prior, its product with the estimates
        has independent standard normal entries.
        """
        root = np.zeros((len(self.positions), size))
        root[:, self.positions] = self.form.whitened(prior, self.to_effects)
        return root

    def restricted_maximum(
        self,
        information: np.ndarray,
        score: np.ndarray,
        start: Prior | None,
        added: np.ndarray | float = 0.0,
    ) -> Prior:
        """Return the prior's parameters at the maximum of the restricted likelihood.

        Let F and s be the information and the score of the penalised coefficients, once the others
        are profiled out, and let L Lᵀ be their prior covariance. With A = I + Lᵀ F L, the function
        that is minimised is ½ log det A − ½ sᵀ L A⁻¹ Lᵀ s. Its derivative in L is
        F L A⁻¹ − (s − F L u) uᵀ, where u = A⁻¹ Lᵀ s. At its minimum, each variance is the mean of
        its coefficients' second moments given the counts.

        Args:
            information: Xᵀ W X, for all the coefficients.
            score: Xᵀ W z, likewise.
            start: The parameters at which the search starts, or None for the default.
            added: For each standard deviation, what the linear model misses of the sum of those
                second moments, divided by the variance at `start`. The function has
                added · tanh(log(sd / start)) subtracted, which is bounded and has that slope there.
        """
        from scipy.optimize import minimize

        (information, score), form = self._without_plain(information, score), self.form
        rows, columns, which = form.couplings

        def prior_at(point: np.ndarray) -> Prior:
            return Prior(np.exp(point[: form.n_sds]), point[form.n_sds :])

        def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
            prior = prior_at(point)
            transposed = form.factor(prior).T
            half = transposed @ information  # Lᵀ F
            root = inverse_factor(np.eye(len(score)) + transposed @ half.T)
            whitened = root @ (transposed @ score)
            value, mode = -np.log(root.diagonal()).sum() - whitened @ whitened / 2, whitened @ root
            by_sd = (1 - (root**2).sum(axis=0) - mode**2) @ form.shares(prior.sd)
            by_entry = (root @ half[:, rows] * root[:, columns]).sum(axis=0)
            by_entry -= (score - mode @ half)[rows] * mode[columns]
            by_loading = np.bincount(which, by_entry * form.spread(prior.sd)[columns])
            bounded_change = np.tanh(point[: form.n_sds] - first)
            slopes = np.append(by_sd - added * (1 - bounded_change**2), by_loading)
            return value - np.sum(added * bounded_change), slopes

        start, is_free = start or self.start, np.isnan(self.fixed)
        ends = np.log([np.where(is_free, end, self.start.sd) for end in (self.least_sd, MOST_SD)])
        first = np.log(np.maximum(start.sd, _LEAST_START))
        point = np.append(first.clip(*ends), start.loadings)
        bounds = [*ends.T, *[(-_MOST_LOADING, _MOST_LOADING)] * form.n_loadings]
        options = {"ftol": 1e-13, "gtol": 1e-6}
        return prior_at(minimize(objective, point, jac=True, bounds=bounds, options=options).x)

    def shrinkage(self, information: np.ndarray, score: np.ndarray, prior: Prior) -> Shrinkages:
        """Return the effective degrees of freedom, errors and Wald test of each term, at `prior`.

        Let F be the information of the penalised coefficients once the others are profiled out, and
        Σ = L Lᵀ their prior covariance. A term's effective degrees of freedom are the trace of its
        block of (I + Lᵀ F L)⁻¹ Lᵀ F L. The errors come from REML's expected information on the
        variances and covariances a and b, which is ½ tr(P ∂Σ/∂a P ∂Σ/∂b) with P = (F⁻¹ + Σ)⁻¹.
        """
        (information, score), form = self._without_plain(information, score), self.form
        factor = form.factor(prior)
        scaled = factor.T @ (factor.T @ information).T
        hat = np.linalg.solve(np.eye(len(scaled)) + scaled, scaled)
        inverse = form.whitened(prior, np.eye(len(scaled)))
        rows, columns, slopes = form.directions(prior)
        crossed = (inverse.T @ hat @ inverse)[np.ix_(columns, rows)]  # entries of P
        curvature = slopes @ (crossed * crossed.T) @ slopes.T / 2
        size, covariance = np.sqrt(np.maximum(curvature.diagonal(), 0)), np.zeros_like(curvature)
        is_free = np.append(np.isnan(self.fixed), np.ones(form.n_loadings, bool)) & (size > 0)
        free, sizes = np.ix_(is_free, is_free), np.outer(size[is_free], size[is_free])
        covariance[free] = np.linalg.pinv(curvature[free] / sizes) / sizes

        found, precision = {}, inverse.T @ inverse
        for (label, own), inside in zip(self.moments_of.items(), self.members, strict=True):
            found[label] = Shrinkage(
                Prior(prior.sd[own[: form.n_sds]], prior.loadings[own[form.n_sds :]]),
                float(hat.diagonal() @ inside),
                covariance[np.ix_(own, own)],
                *_wald_test(information, score, precision, inside),
                {x: covariance[np.ix_(own, of)] for x, of in self.moments_of.items() if x != label},
            )
        return found

    def with_shared_errors(self, shrinkage: Shrinkages, shared: np.ndarray) -> Shrinkages:
        """Return REML's results with `shared @ shared.T` added to the covariance of the moments.

        `shared` has a row for each of the `PriorForm.moments` of all the terms.
        """
        moves, corrected = {label: shared[own] for label, own in self.moments_of.items()}, {}
        for label, own in moves.items():
            term = shrinkage[label]
            corrected[label] = term._replace(
                covariance=term.covariance + own @ own.T,
                with_others={x: known + own @ moves[x].T for x, known in term.with_others.items()},
            )
        return corrected

    def _without_plain(
        self, information: np.ndarray, score: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the penalised coefficients' information and score, profiling out the rest.

        With 1 for the unpenalised coefficients and 2 for the penalised, they are F₂₂ − F₂₁ F₁₁⁻¹
        F₁₂ and s₂ − F₂₁ F₁₁⁻¹ s₁. Both are then changed from the estimates' coordinates to those of
        the penalised coefficients themselves.
        """
        own, plain = self.positions, np.delete(np.arange(len(score)), self.positions)
        axes = identified_axes(information[np.ix_(plain, plain)])
        cross = information[np.ix_(own, plain)] @ axes
        rest = information[np.ix_(own, own)] - cross @ cross.T
        rest = self._from_effects.T @ rest @ self._from_effects
        # Rounding must not make a direction that the plain coefficients also span negative.
        rest += _ROUNDING * np.abs(rest).max() * np.eye(len(rest))
        return rest, (score[own] - cross @ (score[plain] @ axes)) @ self._from_effects

    @cached_property
    def _from_effects(self) -> np.ndarray:
        """The matrix that turns the penalised coefficients into their estimates."""
        return np.linalg.inv(self.to_effects)


def _masks(sizes: list[int]) -> np.ndarray:
    """Return a mask for each of some consecutive runs of these `sizes`, as rows of a matrix."""
    return np.repeat(np.eye(len(sizes), dtype=bool), sizes, axis=1)


def _wald_test(
    information: np.ndarray, score: np.ndarray, precision: np.ndarray, inside: np.ndarray
) -> tuple[float, int]:
    """Return the Wald statistic and degrees of freedom of one term, treated as unpenalised.

    The hypothesis is that all its coefficients are 0. The other terms keep their penalties, and
    directions that the counts do not identify are left out of the test.

    Args:
        information: The information matrix of all the penalised coefficients.
        score: Their score where all of them are 0.
        precision: Their prior precision matrix.
        inside: A mask that is true for the coefficients of the term to test.
    """
    cross = information[np.ix_(inside, ~inside)]
    others = (information + precision)[np.ix_(~inside, ~inside)]
    slopes = np.linalg.solve(others, cross.T).T
    values, vectors = np.linalg.eigh(information[np.ix_(inside, inside)] - slopes @ cross.T)
    identified = values > max(1e-9 * values[-1], 1e-6)
    projected = (score[inside] - slopes @ score[~inside]) @ vectors[:, identified]
    return float((projected**2 / values[identified]).sum()), int(identified.sum())
