"""The random effects of group levels that the fit has not seen.

Such an effect is a draw from the group term's normal distribution. Rows that name the same new
level share one draw. If a table leaves a group's column out, each of its samples has a draw of its
own, so that a sum over many of them averages over the population of levels.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, combinations_with_replacement, product
from math import ceil, factorial, prod, sqrt
from typing import NamedTuple

import numpy as np

from jaxpoisson.fields.expectations import Expectation, marginal_expectation
from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.memory import require_memory
from jaxpoisson.survey.data.formula.blocks import INTERCEPT, Block
from jaxpoisson.survey.data.formula.groups import ANY_LEVEL
from jaxpoisson.survey.data.schema import ModelArrays
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.results.group_terms import GroupTerm, variance_of_summed_variances

_NODES = 24  # of the quadrature over the effects of unseen levels
_NEWTON_STEPS = 8


class _Term(NamedTuple):
    """A `_Term` describes one group term's effects at levels that the fit has not seen."""

    block: Block
    # A level adds `loadings @ u` to each of its rows' predictor, for standard normal u. The shape
    # is (rows, effects), and a row whose level is in the survey is 0.
    loadings: np.ndarray
    draw: np.ndarray  # the index of each row's random effect, or −1 if its level is in the survey
    is_population: bool  # whether the table has no column for it

    @property
    def variance(self) -> np.ndarray:
        """The variance that the term adds to each row's linear predictor."""
        return (self.loadings**2).sum(axis=1)

    def features(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Yield vectors f over some `rows`, with Σ fᵢ fⱼ = exp(vᵢⱼ) − 1 for two rows of one level.

        Here vᵢⱼ is the covariance of their effects. A random intercept needs one vector. With
        slopes they are the monomials of the exponential's power series, which is summed until the
        rest is below about 1e-4 of it.
        """
        loadings, largest = self.loadings[rows], self.variance[rows].max(initial=0)
        if self.block.effects == (INTERCEPT,):
            yield np.full(len(rows), np.sqrt(np.expm1(largest)))
            return
        for degree in range(1, ceil(largest + 4 * sqrt(largest) + 3)):
            for chosen in combinations_with_replacement(range(loadings.shape[1]), degree):
                repeats = prod(factorial(n) for n in np.bincount(chosen))
                yield loadings[:, list(chosen)].prod(axis=1) / sqrt(repeats)


class UnseenLevels:
    """The random effects, in the rows `new`, of group levels that the fit `state` has not seen.

    They are normal with each term's estimated covariance. Rows that name the same new level share
    its effects. If the table lacks a group's column, each row has its own. An instance is false if
    there are no such effects. A term whose standard deviations are 0 has none. `prefix` names the
    linear predictor, and is "" for the log rate.

    Attributes:
        variance: The variance that the effects add to each row's predictor.
        of_new_levels: The part of `variance` that comes from new levels which the table names.
        error_of_population: For each row, se(v)² / 4, where v is the variance that is added by the
            terms whose column the table leaves out. They multiply the mean by exp(v / 2), so this
            is the variance that estimating them adds to the log of the row's mean.
    """

    def __init__(self, state: FitState, new: ModelArrays, prefix: str = "") -> None:
        self._terms, of_populations = list[_Term](), {}
        for block in state.setup.parameters.blocks:
            if block.group is None or block.prefix != prefix:
                continue
            codes, covariates = new.levels[block.label], new.group_covariates[block.label]
            is_population = bool((codes == ANY_LEVEL).all())
            if is_population:  # even a term estimated at 0 offsets the errors of those like it
                of_populations[block.label] = covariates
            unseen = ~np.isin(codes, state.setup.arrays.levels[block.label])
            if unseen.any() and (fitted := GroupTerm(state, block)).factor.any():
                draw = np.arange(len(codes))
                if not is_population:
                    draw[unseen] = np.unique(codes[unseen], return_inverse=True)[1]
                    draw[~unseen] = -1
                loadings = unseen[:, None] * covariates @ fitted.factor
                self._terms.append(_Term(block, loadings, draw, is_population))
        self.variance, self.of_new_levels, self.error_of_population = np.zeros((3, len(new.sites)))
        for term in self._terms:
            self.variance += term.variance
            if not term.is_population:
                self.of_new_levels += term.variance
        if any(term.is_population for term in self._terms):
            self.error_of_population = variance_of_summed_variances(state, of_populations) / 4

    def __bool__(self) -> bool:
        return bool(self._terms)

    def describe(self, row: int) -> str:
        """Return text such as "sd_vessel = 2.1", for the terms whose level in `row` is unseen."""
        return " and ".join(
            f"{x.block.sd_names[0]} = {x.variance[row] ** 0.5:.3g}"
            if x.block.effects == (INTERCEPT,)
            else f"an sd of {x.variance[row] ** 0.5:.3g} from {x.block.label}"
            for x in self._terms
            if x.draw[row] >= 0
        )

    def factors(self, seed: int, size: int) -> np.ndarray | None:
        """Draw the effects of unseen levels `size` times, and return their factors on the rates.

        Each level's effects are an independent draw from their term's distribution, shared by the
        rows of the level. A row's factor is exp of the sum of its effects, or 1 if it has none. The
        result has shape (size, rows), or is None if no row has an unseen level.
        """
        if not self:
            return None
        require_memory(32 * size * len(self.variance), f"{size:,} draws", "Ask for fewer.")
        return np.exp(self._effects(np.random.default_rng([0, 1, seed % 2**64]), size, self._terms))

    def of_named(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Draw the effects of the new levels that the table names, with shape (size, rows)."""
        return self._effects(rng, size, [term for term in self._terms if not term.is_population])

    def _effects(self, rng: np.random.Generator, size: int, terms: list[_Term]) -> np.ndarray:
        """Draw the sum of the effects of some `terms` at each row, with shape (size, rows)."""
        total = np.zeros((size, len(self.variance)))
        for term in terms:
            for loading in term.loadings.T:
                total += loading * rng.standard_normal((size, term.draw.max() + 1))[:, term.draw]
        return total

    def variance_of_sums(
        self, slopes: np.ndarray, totals: np.ndarray, plots: np.ndarray
    ) -> np.ndarray:
        """Return the variance that the effects of unseen levels add to each of several sums.

        The sums are of predicted counts. Two samples with means a and b have the covariance

            a b (exp(v) − 1),

        where v is the covariance of the effects that they share. And exp(v) − 1 is the sum, over
        each non-empty set of the shared terms, of the product of their own exp(v) − 1. Each of
        those is a sum of products of `_Term.features`. So each choice of one feature for each term
        of a set adds the square of a weighted sum of the means, for each cell of samples that share
        all of the set's effects.

        Args:
            slopes: The derivative of each row's contribution to its sum with respect to its log
                rate. It is used as that row's mean.
            totals: The index of the sum that each row belongs to.
            plots: The number of samples that each row stands for.
        """
        variance = np.zeros(totals.max() + 1)
        for size in range(1, len(self._terms) + 1):
            for terms in combinations(self._terms, size):
                keys = np.array([totals, *(term.draw for term in terms)])
                rows = np.flatnonzero((keys >= 0).all(axis=0))
                shares = slopes[rows]
                if any(term.is_population for term in terms):
                    shares = shares / np.sqrt(np.maximum(plots[rows], 1))
                cells, cell = np.unique(keys[:, rows], axis=1, return_inverse=True)
                for features in product(*(term.features(rows) for term in terms)):
                    sums = np.bincount(cell, shares * np.prod(features, axis=0))
                    np.add.at(variance, cells[0], sums**2)
        return variance


def averaged(model: FieldAtSites, variance: np.ndarray, part: str) -> FieldAtSites:
    """Return the model at the rates that give it the average of an expected value over groups.

    The groups add a normal effect u of the given `variance` v to each log rate, and `part` names
    the expected value μ(λ) at the rate λ. Its average is found by Gauss–Hermite quadrature, as
    exp(v / 2) E[μ(λ exp(u + v)) / exp(u + v)], and the rate that matches it by Newton's method. If
    μ is in proportion to the rate, the result is exactly λ exp(v / 2).
    """
    if not variance.any():
        return model

    def at(log_factor: np.ndarray) -> Expectation:
        return marginal_expectation(replace(model, rate=model.rate * np.exp(log_factor)), part)

    change, (nodes, weights) = variance / 2, np.polynomial.hermite_e.hermegauss(_NODES)
    found = at(change)
    tilt = np.where(np.isinf(found.largest), variance, 0)  # a bounded value needs none
    effects = np.outer(nodes, np.sqrt(variance)) + tilt
    values = [at(u).value * np.exp(np.where(tilt > 0, tilt / 2 - u, 0)) for u in effects]
    target = found._replace(value=np.average(values, axis=0, weights=weights)).link
    for _ in range(_NEWTON_STEPS):
        slope = found.of_link[0]
        with np.errstate(all="ignore"):
            step = np.where(slope > 1e-9, (target - found.link) / slope, 0)
        found = at(change := change + np.clip(np.nan_to_num(step), -2, 2))
    return replace(model, rate=model.rate * np.exp(change))
