"""A sum over pairs as a function of the estimates. The host drives it, a block at a time.

The compiled code gives each pair's derivatives in its own inputs. The chain rule from those to the
estimates is a few products, done here, so that a new formula needs no new code.
"""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpoisson.arrays import pad_rows
from jaxpoisson.inference.optimize.lbfgs import Evaluation
from jaxpoisson.inference.pairs.blocks import (
    Block,
    assign_to_devices,
    blocks_of,
    on_device,
    over_processes,
    spans,
)
from jaxpoisson.inference.pairs.cases import Observations
from jaxpoisson.inference.pairs.sums import PairList
from jaxpoisson.inference.pairs.terms import PAIRS, FieldStructure, pair_terms
from jaxpoisson.inference.problem import Problem
from jaxpoisson.kernels.evaluation import with_slopes
from jaxpoisson.runtime.chunks import chunk_length
from jaxpoisson.runtime.threads import in_parallel

# Many blocks are worked on in groups: short NumPy calls leave threads waiting for Python's lock.
_LEAST_GROUPS, _MOST_IN_GROUP = 32, 16


@dataclass(frozen=True)
class _Point:
    """The estimates, as the programs take them."""

    scalars: np.ndarray
    predictors: np.ndarray
    kernel: list[Any]


@dataclass(frozen=True)
class _Observed:
    """A block with its counts, and the positions of its pairs' two sites."""

    block: Block
    inputs: tuple[Any, ...]  # counts, ends and sizes
    positions: tuple[Any, Any]
    metric: Any


class PairLikelihood:
    """The objective for one column of counts."""

    def __init__(self, problem: Problem, counts: np.ndarray, pairs: PairList) -> None:
        model, self._sites, self._pairs = problem.model, problem.sites, pairs
        self._problem, self._counts, self.n_pairs = problem, counts, len(pairs.i)
        assert problem.estimator.term is not None
        by_site = [predictor.leaf for predictor in model.predictors if predictor.leaf is not None]
        self._family, self._scalars = FieldStructure.of(
            model.template, by_site, problem.estimator.term
        )
        self._leaves = jax.tree.leaves(model.template)
        self._kernel_structure = jax.tree.structure(model.template.kernel)
        self._kernel = [k for k in range(len(self._leaves)) if k not in {*by_site, *self._scalars}]
        self._designs = [predictor.by_site(len(self._sites)) for predictor in model.predictors]
        self._free = [leaf for leaf, _ in model.free]
        # The free parameters' rows among the derivatives in the kernel's and the field's scalars.
        scalars = [k for k in self._kernel if not np.ndim(self._leaves[k])] + self._scalars
        self._rows = [scalars.index(leaf) for leaf in self._free]
        metrics = {
            d: on_device(self._sites.metric, d) for _, d in self._assigned([*pairs.devices, None])
        }

        def observe(turn: tuple[slice, Any]) -> list[_Observed]:
            span, device = turn
            return [
                _Observed(
                    block,
                    on_device((counts[block.sites], block.ends, block.sizes), device),
                    on_device(self._positions(*block.sites.take(block.ends)), device),
                    metrics[device],
                )
                for block in blocks_of(pairs.i, pairs.j, span)
            ]

        found = in_parallel(observe, self._assigned(spans(len(pairs.i), self._family.costly)))
        blocks = [block for blocks in found for block in blocks]
        size = int(np.clip(len(blocks) // _LEAST_GROUPS, 1, _MOST_IN_GROUP))
        self._groups = [blocks[first : first + size] for first in range(0, len(blocks), size)]

    def __call__(self, estimates: np.ndarray, curvature: bool = False) -> Evaluation:
        """The value and gradient, and if asked the sum of the outer products of the pairs' scores.

        Each pair's probability is a true likelihood, so that sum estimates H.
        """
        point, p = self._point(estimates), len(estimates)

        def sums(group: list[_Observed]) -> np.ndarray:
            values, scores = self._evaluate(point, group)
            weighted = scores
            if self._pairs.weight is not None:
                weight = _of_group(self._pairs.weight, group)
                values, weighted = values * weight, scores * weight
            products = (weighted @ scores.T).ravel() if curvature else ()
            return np.concatenate([[values.sum()], weighted.sum(axis=1), products])

        with np.errstate(all="ignore"):  # the optimiser steps back from what is not finite
            total = sum(in_parallel(sums, self._groups), np.zeros(1 + p + curvature * p * p))
        total = over_processes(total, self._pairs.devices)
        products = total[1 + p :].reshape(p, p) if curvature else None
        return Evaluation(total[0], total[1 : 1 + p], products)

    def thinned(self, size: int) -> "PairLikelihood":
        """The objective of a fixed random sample of the pairs, which stands for them all."""
        pairs, n = self._pairs, self.n_pairs
        some = np.sort(np.random.default_rng(0).choice(n, size, replace=False))
        weight = np.ones(n) if pairs.weight is None else pairs.weight
        kept = weight[some] * weight.sum() / weight[some].sum()
        few = PairList(pairs.i[some], pairs.j[some], weight=kept, devices=pairs.devices)
        return PairLikelihood(self._problem, self._counts, few)

    def scores_by_site(self, estimates: np.ndarray) -> np.ndarray:
        """A row for each site, with half the gradient of each of its pairs. None may be merged."""
        point = self._point(estimates)

        def halves(group: list[_Observed]) -> tuple[np.ndarray, np.ndarray]:
            ends = np.concatenate([_of_group(x, group) for x in (self._pairs.i, self._pairs.j)])
            sites, places = np.unique(ends, return_inverse=True)
            scores = self._evaluate(point, group)[1]
            if self._pairs.weight is not None:
                scores = scores * _of_group(self._pairs.weight, group)
            return sites, np.transpose([np.bincount(places, np.tile(row, 2)) / 2 for row in scores])

        total = np.zeros((len(self._sites), len(estimates)))
        for sites, sums in in_parallel(halves, self._groups):
            total[sites] += sums
        return over_processes(total, self._pairs.devices)

    def scores_of(self, estimates: np.ndarray, surveys: np.ndarray) -> np.ndarray:
        """The gradient for each row of other counts. No pairs may be merged."""
        point, seen = self._point(estimates), Observations(surveys, self._pairs)
        size = chunk_length(PAIRS)

        def sums(turn: tuple[slice, Any]) -> np.ndarray:
            run, device = turn
            i, j, cases, scores = self._pairs.i[run], self._pairs.j[run], seen.cases(run), []
            at = self._positions(pad_rows(i, size), pad_rows(j, size))
            values, slopes = map(np.asarray, self._correlations(point, self._sites.metric, at))
            for span in spans(len(cases.pair)):
                for block in blocks_of(*cases.ends, span):
                    own, sites = cases.pair[block.span], seen.site[block.sites]
                    inputs = on_device((seen.count[block.sites], block.ends, block.sizes), device)
                    terms = np.asarray(
                        self._terms(point, sites, inputs, values[pad_rows(own, size)])
                    )
                    scores.append(self._chain(terms[:, : len(own)], slopes[:, own], i[own], j[own]))
            return cases.tally @ np.hstack(scores).T

        zeros = np.zeros((len(surveys), len(estimates)))
        with np.errstate(all="ignore"):
            total = sum(in_parallel(sums, self._assigned(list(seen.runs()))), zeros)
        return over_processes(total, self._pairs.devices)

    def _assigned(self, items: list[Any]) -> list[tuple[Any, Any]]:
        return assign_to_devices(items, self._pairs.devices)

    def _positions(self, i: np.ndarray, j: np.ndarray) -> tuple[Any, Any]:
        axes, time = self._sites.axes, self._sites.time
        start, end = (
            (tuple(axis.take(index) for axis in axes), time if time is None else time.take(index))
            for index in (i, j)
        )
        return start, end

    def _point(self, estimates: np.ndarray) -> _Point:
        predictors, used = np.empty((len(self._designs), len(self._sites))), 0
        for row, (basis, offset) in zip(predictors, self._designs, strict=True):
            row[:] = estimates[used : used + len(basis)] @ basis + offset
            used += len(basis)
        leaves = dict(enumerate(self._leaves)) | dict(
            zip(self._free, estimates[used:], strict=True)
        )
        scalars = np.array([leaves[k] for k in self._scalars], float)
        return _Point(scalars, predictors, [leaves[k] for k in self._kernel])

    def _evaluate(self, point: _Point, group: list[_Observed]) -> tuple[np.ndarray, np.ndarray]:
        """Each pair's term, and a column for each pair's gradient."""
        started = []
        for observed in group:
            values, slopes = self._correlations(point, observed.metric, observed.positions)
            started.append(
                (self._terms(point, observed.block.sites, observed.inputs, values), slopes)
            )
        terms, slopes = (
            np.hstack([np.asarray(x)[:, : o.block.size] for x, o in zip(part, group, strict=True)])
            for part in zip(*started, strict=True)
        )
        i, j = _of_group(self._pairs.i, group), _of_group(self._pairs.j, group)
        return terms[0], self._chain(terms, slopes, i, j)

    def _correlations(self, point: _Point, metric: Any, positions: tuple[Any, Any]) -> Any:
        return with_slopes(point.kernel, metric, *positions, structure=self._kernel_structure)

    def _terms(self, point: _Point, sites: np.ndarray, inputs: Any, correlation: Any) -> Array:
        counts, ends, sizes = inputs
        predictors = point.predictors.take(sites, axis=1)
        return pair_terms(
            point.scalars, predictors, counts, ends, correlation, sizes, family=self._family
        )

    def _chain(
        self, terms: np.ndarray, slopes: np.ndarray, i: np.ndarray, j: np.ndarray
    ) -> np.ndarray:
        """From the rows of `pair_terms` to derivatives in the estimates."""
        k = len(self._designs)
        coefficients = [
            basis.take(i, axis=1) * terms[1 + n] + basis.take(j, axis=1) * terms[1 + k + n]
            for n, (basis, _) in enumerate(self._designs)
        ]
        scalars = np.concatenate([slopes * terms[1 + 2 * k], terms[2 + 2 * k :]])
        return np.concatenate([*coefficients, scalars[self._rows]])


def _of_group(by_pair: np.ndarray, group: list[_Observed]) -> np.ndarray:
    return np.concatenate([by_pair[observed.block.span] for observed in group])
