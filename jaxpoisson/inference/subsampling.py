"""The variance of the gradient from windows of the data, with no simulation."""

import jax
import numpy as np
from jax import Array

from jaxpoisson.compilation import compiled
from jaxpoisson.inference.pair_sum import PairList
from jaxpoisson.inference.problem import Problem

_SHIFTS = 16  # placements of the grid of windows
_LEAST_WINDOWS = 9
_SAMPLE = 4000  # sites on which the window width is tried
_IRRATIONALS = np.sqrt([2, 3, 5, 7]) % 1


def window_variance(
    problem: Problem, estimates: np.ndarray, counts: np.ndarray, pairs: PairList, where: np.ndarray
) -> tuple[np.ndarray, float]:
    """J and its degrees of freedom.

    `where` has a row for each site, in units in which dependence fades alike along every axis.
    Sums of the gradient over large windows are nearly independent, so their squares add up to J.
    Averaging over shifted grids has the effect of overlapping windows.
    """
    score = compiled(_scores, quickly=problem.is_small(pairs), once=True)
    scores = np.asarray(score(problem, estimates, counts, pairs))[: len(where)]
    where = where - where.min(axis=0)
    width = _window_width(where)
    total, overlap = np.zeros((len(estimates),) * 2), 0.0
    for window in _grids(where, width):
        share = np.bincount(window) / len(where)
        sums = np.column_stack([np.bincount(window, score) for score in scores.T])
        sums = sums - np.outer(share, scores.sum(axis=0))
        total += sums.T @ sums / _SHIFTS
        overlap += float(share @ share) / _SHIFTS
    # The sums are tied to add up to zero, which takes the share `overlap` of their variance.
    return total / (1 - overlap), 1 / overlap - 1


def _window_width(where: np.ndarray) -> float:
    """The width that gives about ∛n windows: wide windows keep the dependence inside them."""
    wanted = max(_LEAST_WINDOWS, len(where) ** (1 / 3))
    sample = where[np.random.default_rng(0).permutation(len(where))[:_SAMPLE]]
    narrow, wide = where.max() * 1e-4, where.max()
    for _ in range(8):
        width = np.sqrt(narrow * wide)
        overlap = np.mean([np.sum(np.bincount(w) ** 2) for w in _grids(sample, width, 4)])
        narrow, wide = (width, wide) if len(sample) ** 2 / overlap > wanted else (narrow, width)
    return float(narrow)


def _grids(where: np.ndarray, width: float, shifts: int = _SHIFTS) -> list[np.ndarray]:
    """Each site's window, for several placements of a grid."""
    labels = []
    for k in range(shifts):
        shift = (k + 0.5) * _IRRATIONALS[None, : where.shape[1]] % 1
        cells = (where / width + shift).astype(np.int64)
        label = np.ravel_multi_index(tuple(cells.T), tuple(cells.max(axis=0) + 1))
        if label.max() > 4 * len(where):
            label = np.unique(label, return_inverse=True)[1]
        labels.append(label.astype(np.int32))
    return labels


def _scores(problem: Problem, estimates: Array, counts: Array, pairs: PairList) -> Array:
    return jax.jacfwd(problem.by_site)(estimates, counts, pairs)
