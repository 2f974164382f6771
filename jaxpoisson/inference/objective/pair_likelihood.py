"""A fit's sum over pairs, as a function of the estimates, with its derivatives.

The survey and its blocks of pairs are copied to the device once. An evaluation sends the estimates
there, passes each block through three programs, and reads back only the sums:

1. `inputs.block_inputs` gathers the linear predictors and evaluates the kernel.
2. `terms.pair_terms`, the costly one, differentiates each pair's term in its own few inputs.
3. A program of `scores` carries those derivatives over to the estimates, and adds them up.

The first and the last are small, so a new kernel, a large survey or a long formula compiles little.
"""

from collections.abc import Callable
from copy import copy
from functools import partial, reduce
from itertools import chain, count
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpoisson.arrays import PyTree, pad_rows
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.inference.objective.problem import Problem, with_penalty
from jaxpoisson.inference.optimize.evaluation import Evaluation
from jaxpoisson.inference.pairs import scores, simulated
from jaxpoisson.inference.pairs.blocks import Block, block_length, blocks_of, empty_like
from jaxpoisson.inference.pairs.inputs import Design, Survey, block_inputs
from jaxpoisson.inference.pairs.sums import PairList
from jaxpoisson.inference.pairs.terms import FieldStructure, TermInputs, pair_terms
from jaxpoisson.runtime.devices import collect, deal, replicate, rounds, side_by_side


class _Round(NamedTuple):
    """A round is the blocks of pairs that are evaluated together, one on each device.

    `spans` has the slice of the list of pairs that each block holds.
    """

    block: Block
    spans: list[slice]


class PairLikelihood:
    """A pairwise log-likelihood of one vector of counts, as a function of a fit's estimates.

    Its methods take and return NumPy arrays, and run compiled code on blocks of `pairs`. The
    estimates are the regression coefficients and then the free parameters, on their natural scale.
    """

    def __init__(
        self,
        problem: Problem,
        counts: np.ndarray,
        pairs: PairList,
        precision: np.ndarray | None = None,
    ) -> None:
        """Copy the padded design, sites and counts, and the blocks of pairs, to the devices.

        A `precision` matrix P subtracts the penalty ½ θᵀ P θ, for the estimates θ. That enters the
        value, the gradient and the Hessian, but not the scores of sites or of other surveys.
        """
        self._precision = precision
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
        self._positions = [len(scalars) + k for k in range(model.n_coefficients)]
        self._positions += [scalars.index(leaf) for leaf in dict(model.free)]

        design = Design.of([predictor.by_site(self._n_sites) for predictor in model.predictors])
        size, arrays = len(design.matrix), (problem.sites.axes, problem.sites.time, None)
        sites = Sites.join(jax.tree.map(lambda x: pad_rows(x, size), arrays), problem.sites.metric)
        kernel = [None if k in scalars else leaves[k] for k in of_kernel]
        self._fixed = np.append([leaves[k] for k in scalars], np.zeros(design.matrix.shape[1]))
        survey = Survey(design, pad_rows(counts.astype(float), size, 0), sites, kernel)
        self._survey: Survey = replicate(survey, self._devices)
        self._design = self._survey.design
        self._width = scores.columns_for(model.n_coefficients, design)
        self.use_pairs(pairs)

    def __call__(self, estimates: np.ndarray) -> Evaluation:
        """Return the log-likelihood, its gradient, and the sum of outer products of pairs' scores.

        The sum is weighted as the pairs are. Where each pair's term is its true log-likelihood, the
        sum estimates the negative Hessian.
        """
        chain_rule = partial(scores.sum_scores, width=self._width)
        value, gradient, products = self._sum(self._round_function(estimates, chain_rule))
        found = Evaluation(
            value, gradient[self._positions], products[np.ix_(*[self._positions] * 2)]
        )
        return with_penalty(found, estimates, self._precision)

    def hessian(self, estimates: np.ndarray) -> np.ndarray:
        """Return the Hessian of the log-likelihood at `estimates`, by automatic differentiation."""
        m = 2 * len(self._design.membership) + 1 + self._n_own
        chain_rule = partial(scores.sum_hessians, m=m, q=self._n_kernel, width=self._width)
        matrix = self._sum(self._round_function(estimates, chain_rule, order=2))
        matrix = (matrix + matrix.T)[np.ix_(self._positions, self._positions)] / 2
        return matrix if self._precision is None else matrix - self._precision

    def subsampled(self, size: int) -> "PairLikelihood":
        """Return this log-likelihood for a random sample of `size` of the pairs.

        The sample has a fixed seed. Its weights are scaled up to the total weight of all the pairs.
        """
        pairs, n, other = self._pairs, self.n_pairs, copy(self)
        some = np.sort(np.random.default_rng(0).choice(n, size, replace=False))
        weight = np.ones(n) if pairs.weight is None else pairs.weight
        kept = weight[some] * weight.sum() / weight[some].sum()
        other.use_pairs(PairList(pairs.i[some], pairs.j[some], kept, pairs.devices))
        return other

    def scores_by_site(self, estimates: np.ndarray) -> np.ndarray:
        """Return each site's share of the gradient, with shape (sites, estimates).

        A site's share is half of the weighted score of each of its pairs. Each pair must be listed
        itself, and not merged with identical ones into a single weighted pair.
        """
        of_round = self._round_function(estimates, scores.scores_by_site)
        total = np.zeros((self._n_sites, len(estimates)))

        def read(one_round: _Round) -> list[tuple[Array, Array, Array]]:
            return collect(
                (one_round.block.sites, one_round.block.sizes, of_round(one_round)), self._devices
            )

        for found in side_by_side(read, self._rounds, self._devices):
            for sites, (used, _), sums in found:
                total[sites[:used]] += sums[:used, self._positions]
        return total

    def scores_of(self, estimates: np.ndarray, surveys: np.ndarray) -> np.ndarray:
        """Return the gradient of the log-likelihood for each of several other vectors of counts.

        `surveys` has shape (surveys, sites), and the result (surveys, estimates). Each pair must be
        listed itself, and not merged with identical ones into a single weighted pair.
        """
        parameters, found = self._parameters(estimates), []
        for first in range(0, len(surveys), simulated.SURVEYS):
            batch = surveys[first : first + simulated.SURVEYS]
            counts = np.zeros((len(self._survey.counts), simulated.SURVEYS), np.int32)
            counts[: batch.shape[1]] = pad_rows(batch, simulated.SURVEYS).T
            of_round = partial(self._simulated_scores, parameters, replicate(counts, self._devices))
            found.append(self._sum(of_round)[: len(batch), self._positions])
        return np.vstack(found)

    def use_pairs(self, pairs: PairList) -> None:
        """Sum over `pairs` from now on: cut them into blocks, and copy those to the devices."""
        self._pairs, self.n_pairs, self._rounds = pairs, len(pairs.i), []
        all_blocks = blocks_of(pairs, self._family.costly, block_length(self._n_sites))
        for pieces in rounds(all_blocks, self._devices):
            spans, blocks = map(list, zip(*pieces, strict=True))
            blocks += [empty_like(blocks[0]) for _ in self._devices[len(blocks) :]]
            self._rounds.append(_Round(deal(blocks, self._devices), spans))

    def _parameters(self, estimates: np.ndarray) -> np.ndarray:
        """Return the estimates and the fixed parameters as the vector that `block_inputs` takes.

        It holds the kernel's parameters, the field's others, and the coefficients padded with
        zeros.
        """
        parameters = self._fixed.copy()
        parameters[self._positions] = estimates
        return parameters

    def _inputs(self, parameters: np.ndarray, block: Block, order: int) -> tuple[TermInputs, Array]:
        """Return the linear predictors, counts and kernel correlations of a block of pairs.

        The second result has the correlations' derivatives in the kernel's parameters, up to
        `order`.
        """
        return block_inputs(parameters, self._survey, block, structure=self._structure, order=order)

    def _round_function(
        self, estimates: np.ndarray, chain_rule: Callable[..., PyTree], order: int = 1
    ) -> Callable[[_Round], PyTree]:
        """Return a function that evaluates one block of pairs on each device, at these estimates.

        The function computes each pair's log-likelihood with derivatives up to `order`. It returns
        what `chain_rule`, such as `scores.sum_scores`, makes of them.
        """
        parameters = self._parameters(estimates)

        def of_round(one_round: _Round) -> PyTree:
            inputs, kernel = self._inputs(parameters, one_round.block, order)
            terms = pair_terms(inputs, family=self._family, order=order)
            return chain_rule(self._design, one_round.block, terms, kernel)

        return of_round

    def _simulated_scores(self, parameters: np.ndarray, surveys: Array, one_round: _Round) -> Array:
        """Return the gradient for each of some simulated surveys, over one block on each device.

        `surveys` holds the counts, with shape (padded sites, SURVEYS). The result on each device
        has shape (SURVEYS, parameters).
        """
        devices, block, labels = self._devices, one_round.block, self._pairs.labels
        own = [np.arange(x.start, x.stop) if labels is None else labels[x] for x in one_round.spans]
        length = block_length(self._n_sites)
        padded = [pad_rows(x.astype(np.int32), length, -1) for x in own]
        (inputs, kernel), dealt = self._inputs(parameters, block, 1), deal(padded, devices)
        total = deal([np.zeros((simulated.SURVEYS, len(parameters)))], devices)
        for start in range(0, max(map(len, own)), length // simulated.RUNS):
            for skipped in count():
                cursor = np.array([start, skipped], np.int32)
                found = simulated.distinct_terms(surveys, block, dealt, inputs, cursor)
                terms = pair_terms(found.inputs, family=self._family, order=1)
                total = simulated.add_scores(
                    total, self._design, block, kernel, found.position, terms, cursor
                )
                if max(collect(found.n_left, devices)) <= 0:
                    break
        return total

    def _sum(self, of_round: Callable[[_Round], PyTree]) -> PyTree:
        """Return the sum of `of_round` over all blocks of pairs, as NumPy arrays.

        Each call takes one block on each device, and its small sums are read back as it ends, which
        keeps few blocks in memory at once. The order of the additions is fixed, so the result does
        not depend on which thread ends first.
        """

        def read(one_round: _Round) -> list[PyTree]:
            return collect(of_round(one_round), self._devices)

        sums = chain.from_iterable(side_by_side(read, self._rounds, self._devices))
        return reduce(partial(jax.tree.map, np.add), sums)
