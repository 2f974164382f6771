"""The variance J of the objective's gradient, estimated from windows of the survey.

Each site gets half the gradient of each of its pairs. Window w has the sum T_w of those shares, and
the fraction p_w of the sites. If the windows are wide, the T_w are nearly independent, with the
variances p_w J. Their total T is 0 at the estimates, whatever J is, so they must be treated as
centred. Then Var(T_w − p_w T) = p_w (1 − p_w) J, and these factors add up to 1 − Σ p_w².

For m equal windows that divisor is the usual (m − 1) / m, so 1 / Σ p_w² is the effective number of
windows. The dependence between windows is ignored, so the survey must be several ranges across.
"""

import numpy as np

from jaxpoisson.runtime.threads import in_parallel

_SHIFTS = 16  # the number of placements of the grid of windows
_LEAST_WINDOWS = 9  # the effective number of windows that even a small survey gets
_SAMPLE = 4000  # the most sites on which a width of the windows is tried
_IRRATIONALS = np.sqrt([2, 3, 5, 7]) % 1  # their multiples spread the placements along each axis


def window_variance(scores: np.ndarray, where: np.ndarray) -> tuple[np.ndarray, float]:
    """Estimate the covariance J of the sum of the sites' scores, with no model of their dependence.

    Sums over large windows are nearly independent. If window w has the sum T_w and the share p_w of
    the sites, and T is the total, then J = Σ (T_w − p_w T) (T_w − p_w T)ᵀ / (1 − Σ p_w²). Both sums
    are averaged over shifted grids, which has the effect of overlapping windows.

    Args:
        scores: Each site's share of the gradient, with shape (sites, parameters).
        where: The sites' coordinates, and any times, with shape (sites, axes). Their units should
            be such that the dependence fades alike along every axis.

    Returns:
        J, with shape (parameters, parameters), and its degrees of freedom, 1 / Σ p_w² − 1.
    """
    where = where - where.min(axis=0)
    width = _window_width(where)
    total_score, columns = scores.sum(axis=0), np.ascontiguousarray(scores.T)

    def squares(shift: int) -> tuple[np.ndarray, float]:
        window = _grid(where, width, shift)
        share = np.bincount(window) / len(where)
        sums = np.column_stack([np.bincount(window, column) for column in columns])
        centred = sums - np.outer(share, total_score)
        return centred.T @ centred, float(share @ share)

    totals, concentrations = zip(*in_parallel(squares, range(_SHIFTS)), strict=True)
    total, concentration = np.mean(totals, axis=0), float(np.mean(concentrations))
    # Centring the sums takes the share Σ p_w² of their variance.
    return total / (1 - concentration), 1 / concentration - 1


def _window_width(where: np.ndarray) -> float:
    """Return the side of a square window that gives n sites about ∛n windows, and at least 9.

    The number of windows is the effective one, 1 / Σ p_w², for their shares p_w of the sites. The
    side is found by bisection of its logarithm. `where` has shape (sites, axes), and starts at 0.
    """
    wanted = max(_LEAST_WINDOWS, len(where) ** (1 / 3))
    sample = where[np.random.default_rng(0).permutation(len(where))[:_SAMPLE]]
    narrow, wide = where.max() * 1e-4, where.max()
    for _ in range(8):
        width = np.sqrt(narrow * wide)
        squares = np.mean([np.sum(np.bincount(_grid(sample, width, k)) ** 2) for k in range(4)])
        narrow, wide = (width, wide) if len(sample) ** 2 / squares > wanted else (narrow, width)
    return float(narrow)


def _grid(where: np.ndarray, width: float, shift: int) -> np.ndarray:
    """Return the number of the window that holds each site, in a grid of squares of side `width`.

    `where` has shape (sites, axes), and no negative entry. Each whole number `shift` gives the grid
    another offset. Some of the windows' numbers may be unused.
    """
    offset = (shift + 0.5) * _IRRATIONALS[: where.shape[1]] % 1
    cells = [(axis / width + x).astype(np.int64) for axis, x in zip(where.T, offset, strict=True)]
    label = np.ravel_multi_index(cells, [axis.max() + 1 for axis in cells])
    return np.unique(label, return_inverse=True)[1] if label.max() > 4 * len(where) else label
