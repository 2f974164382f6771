"""The pairwise objective averaged over draws of an error in each log rate, for group effects.

The average is an ordinary objective for a larger survey, which has a copy of the sites for each
draw. Each pair joins its sites in only two of the copies, whose errors are an antithetic pair. So
the average costs twice as much as the objective, however many draws there are.
"""

from dataclasses import replace

import numpy as np

from jaxpoisson.arrays import pad_rows
from jaxpoisson.inference.objective.problem import Predictor, Problem
from jaxpoisson.inference.pairs.sums import PairList


def copied_problem(problem: Problem, errors: np.ndarray) -> Problem:
    """Return the problem with one copy of its sites for each draw of the log rates' errors.

    `errors` has shape (draws, sites), and row d is added to the log rates of copy d. The copies
    follow one another, and share their parameters. Sites that are only padding get no error.
    """
    size, copies = len(problem.sites), len(errors)

    def copied(predictor: Predictor) -> Predictor:
        basis, offset = (np.tile(x, copies) for x in predictor.by_site(size))
        if predictor.leaf is None:
            offset = offset + pad_rows(errors.T, size, 0).T.ravel()
        return Predictor(basis, offset, predictor.leaf)

    model = replace(problem.model, predictors=tuple(map(copied, problem.model.predictors)))
    sites = problem.sites.select(np.tile(np.arange(size), copies))
    return replace(problem, model=model, sites=sites)


def copied_pairs(pairs: PairList, size: int, copies: int) -> PairList:
    """Return the pairs of a survey that consists of `copies` copies of `size` sites each.

    The pair (i, j) is placed in copy c = (i + j) mod (copies / 2) and in copy c + copies / 2, each
    time with half its weight. Those two copies must hold antithetic draws of the errors.
    """
    half = copies // 2
    copy = (pairs.i + pairs.j) % half
    order = np.argsort(copy, kind="stable")
    first = size * np.append(copy[order], copy[order] + half)
    i, j = (first + np.tile(end[order], 2) for end in (pairs.i, pairs.j))
    weight = np.ones(len(order)) if pairs.weight is None else pairs.weight[order]
    return PairList(i, j, np.tile(weight, 2) / 2, pairs.devices)
