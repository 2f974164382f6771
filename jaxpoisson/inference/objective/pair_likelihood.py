"""A fit's sum over pairs, as a function of the estimates, with its derivatives.

The survey and its blocks of pairs are copied to the device once. An evaluation sends the estimates
there, passes each block through three programs, and reads back only the sums:

1. `inputs.block_inputs` gathers the linear predictors and evaluates the kernel.
2. `terms.pair_terms`, the costly one, differentiates each pair's term in its own few inputs.
3. A program of `scores` carries those derivatives over to the estimates, and adds them up.

The first and the last are small, so a new kernel or a large survey compiles little, and a new
formula nothing.
"""

from collections.abc import Callable
from copy import copy
from functools import partial, reduce
from itertools import count
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpoisson.arrays import PyTree, pad_rows
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.inference.objective.problem import Problem
from jaxpoisson.inference.optimize.evaluation import Evaluation
from jaxpoisson.inference.pairs import cases, scores
from jaxpoisson.inference.pairs.blocks import Block, blocks_of, empty_like
from jaxpoisson.inference.pairs.inputs import Design, Survey, block_inputs
from jaxpoisson.inference.pairs.sums import PairList
from jaxpoisson.inference.pairs.terms import PAIRS, FieldStructure, TermInputs, pair_terms
from jaxpoisson.runtime.chunks import chunk_length
from jaxpoisson.runtime.devices import collect, deal, replicate, rounds, side_by_side


class _Round(NamedTuple):
    """One block for each device, and the parts of the list of pairs that they hold."""

    block: Block
    spans: list[slice]


class PairLikelihood:
    """The objective for one column of counts."""

    def __init__(self, problem: Problem, counts: np.ndarray, pairs: PairList) -> None:
        model, self._n_sites, self._devices = problem.model, len(problem.sites), pairs.devices
        assert problem.estimator.term is not None
        by_site = [predictor.leaf for predictor in model.predictors if predictor.leaf is not None]
        self._family, own = FieldStructure.of(model.template, by_site, problem.estimator.term)
        self._structure = jax.tree.structure(model.template.kernel)

        # The leaves of the field are numbered. The kernel's arrays among them never change.
        leaves = jax.tree.leaves(model.template)
        of_kernel = [k for k in range(len(leaves)) if k not in {*by_site, *own}]
        scalars = [k for k in of_kernel if not np.ndim(leaves[k])] + own
        self._n_kernel, self._n_own = len(scalars) - len(own), len(own)
        # The place of each estimate among the parameters, as `scores` lays those out.
        self._places = [len(scalars) + k for k in range(model.n_coefficients)]
        self._places += [scalars.index(leaf) for leaf in dict(model.free)]

        design = Design.of([predictor.by_site(self._n_sites) for predictor in model.predictors])
        size, arrays = len(design.matrix), (problem.sites.axes, problem.sites.time, None)
        sites = Sites.join(jax.tree.map(lambda x: pad_rows(x, size), arrays), problem.sites.metric)
        kernel = [None if k in scalars else leaves[k] for k in of_kernel]
        self._fixed = np.append([leaves[k] for k in scalars], np.zeros(design.matrix.shape[1]))
        survey = Survey(design, pad_rows(counts.astype(float), size, 0), sites, kernel)
        self._survey: Survey = replicate(survey, self._devices)
        self._design = self._survey.design
        self.use_pairs(pairs)

    def __call__(self, estimates: np.ndarray) -> Evaluation:
        """The value, the gradient, and the sum of the outer products of the pairs' scores.

        Each pair's probability is a true likelihood, so that sum estimates H.
        """
        value, gradient, products = self._sum(self._scores(estimates, scores.sum_scores))
        return Evaluation(value, gradient[self._places], products[np.ix_(*[self._places] * 2)])

    def hessian(self, estimates: np.ndarray) -> np.ndarray:
        """The matrix of second derivatives, by automatic differentiation of each pair's term."""
        m = 2 * len(self._design.membership) + 1 + self._n_own
        chain = partial(scores.sum_hessians, m=m, q=self._n_kernel)
        matrix = self._sum(self._scores(estimates, chain, order=2))
        return (matrix + matrix.T)[np.ix_(self._places, self._places)] / 2

    def thinned(self, size: int) -> "PairLikelihood":
        """The objective of a fixed random sample of the pairs, which stands for them all."""
        pairs, n, other = self._pairs, self.n_pairs, copy(self)
        some = np.sort(np.random.default_rng(0).choice(n, size, replace=False))
        weight = np.ones(n) if pairs.weight is None else pairs.weight
        kept = weight[some] * weight.sum() / weight[some].sum()
        other.use_pairs(PairList(pairs.i[some], pairs.j[some], kept, pairs.devices))
        return other

    def scores_by_site(self, estimates: np.ndarray) -> np.ndarray:
        """A row for each site, with half the gradient of each of its pairs. None may be merged."""
        of_round = self._scores(estimates, scores.scores_by_site)
        total = np.zeros((self._n_sites, len(estimates)))

        def read(turn: _Round) -> list[tuple[Array, Array, Array]]:
            return collect((turn.block.sites, turn.block.sizes, of_round(turn)), self._devices)

        for found in side_by_side(read, self._rounds, self._devices):
            for sites, (used, _), sums in found:
                total[sites[:used]] += sums[:used, self._places]
        return total

    def scores_of(self, estimates: np.ndarray, surveys: np.ndarray) -> np.ndarray:
        """The gradient for each row of other counts. No pairs may be merged."""
        parameters, found = self._parameters(estimates), []
        for first in range(0, len(surveys), cases.SURVEYS):
            batch = surveys[first : first + cases.SURVEYS]
            counts = np.zeros((len(self._survey.counts), cases.SURVEYS), np.int32)
            counts[: batch.shape[1]] = pad_rows(batch, cases.SURVEYS).T
            of_round = partial(self._simulated_scores, parameters, replicate(counts, self._devices))
            found.append(self._sum(of_round)[: len(batch), self._places])
        return np.vstack(found)

    def use_pairs(self, pairs: PairList) -> None:
        """Make these the pairs of the sum: cut them into blocks, and deal those to the devices."""
        self._pairs, self.n_pairs, self._rounds = pairs, len(pairs.i), []
        for pieces in rounds(blocks_of(pairs, self._family.costly), self._devices):
            spans, blocks = map(list, zip(*pieces, strict=True))
            blocks += [empty_like(blocks[0]) for _ in self._devices[len(blocks) :]]
            self._rounds.append(_Round(deal(blocks, self._devices), spans))

    def _parameters(self, estimates: np.ndarray) -> np.ndarray:
        """The vector that the programs take, which has the fixed parameters and padding too."""
        parameters = self._fixed.copy()
        parameters[self._places] = estimates
        return parameters

    def _inputs(self, parameters: np.ndarray, block: Block, order: int) -> tuple[TermInputs, Array]:
        return block_inputs(parameters, self._survey, block, structure=self._structure, order=order)

    def _scores(
        self, estimates: np.ndarray, chain: Callable[..., PyTree], order: int = 1
    ) -> Callable[[_Round], PyTree]:
        """The function that passes a round of blocks through the three programs, `chain` last."""
        parameters = self._parameters(estimates)

        def of_round(turn: _Round) -> PyTree:
            inputs, kernel = self._inputs(parameters, turn.block, order)
            terms = pair_terms(inputs, family=self._family, order=order)
            return chain(self._design, turn.block, terms, kernel)

        return of_round

    def _simulated_scores(self, parameters: np.ndarray, surveys: Array, turn: _Round) -> Array:
        """The gradient of a round of blocks in each of a batch of surveys."""
        devices, block, labels = self._devices, turn.block, self._pairs.kinds
        own = [np.arange(x.start, x.stop) if labels is None else labels[x] for x in turn.spans]
        padded = [pad_rows(x.astype(np.int32), chunk_length(PAIRS), -1) for x in own]
        (inputs, kernel), kinds = self._inputs(parameters, block, 1), deal(padded, devices)
        total = deal([np.zeros((cases.SURVEYS, len(parameters)))], devices)
        for start in range(0, max(x.stop - x.start for x in turn.spans), chunk_length(cases.RUN)):
            for skipped in count():
                position = np.array([start, skipped], np.int32)
                found = cases.distinct_cases(surveys, block, kinds, inputs, position)
                terms = pair_terms(found.inputs, family=self._family, order=1)
                total = cases.add_cases(
                    total, self._design, block, kernel, found.place, terms, position
                )
                if max(collect(found.n_left, devices)) <= 0:
                    break
        return total

    def _sum(self, of_round: Callable[[_Round], PyTree]) -> PyTree:
        """Add up the results of all rounds on the devices, in a fixed order, and read the sum."""

        def finished(turn: _Round) -> PyTree:  # waiting keeps few blocks in memory at once
            return jax.block_until_ready(of_round(turn))

        total = reduce(scores.add, side_by_side(finished, self._rounds, self._devices))
        return jax.tree.map(lambda *parts: sum(parts), *collect(total, self._devices))
