"""A matrix U that makes the standardised counts uncorrelated, so UᵀU inverts their correlation.

For many sites it is approximate. Each patch of sites is then conditioned on the nearest sites of
earlier patches alone (Vecchia 1988), which makes U sparse.
"""

from contextlib import suppress
from math import ceil
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from jaxpoisson.arrays import pad_rows
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.covariance_tiles import TILE, correlation_tiles
from jaxpoisson.gaussian.triangular import inverse_cholesky
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.search import label_rows
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.kernels.ranges import in_ranges
from jaxpoisson.memory import require_dense

MOST_DENSE = 3000  # sites
_CANDIDATES = 8 * TILE  # near a patch, among which the earlier sites are sought
_PATCHES = 1024  # worked on at once
_LEAST_VARIANCE = 1e-10  # of a standardised count, given others
_REPEAT_VARIANCE = 1e-6  # added at a repeated site, so that with no nugget its rows count as one


def is_exact(sites: Sites) -> bool:
    """Whether U comes from the whole matrix."""
    return len(sites) <= MOST_DENSE or isinstance(sites.metric, Graph)


def decorrelation(field: CountField, rate: np.ndarray, sites: Sites) -> Any:
    """U, dense or sparse."""
    return (_dense if is_exact(sites) else _sparse)(field, rate, sites)


def _dense(field: CountField, rate: np.ndarray, sites: Sites) -> np.ndarray:
    n = len(sites)
    require_dense(n, "the estimating equation", "Use method='pairwise'.")
    strips = _in_tiles(np.arange(n))
    a, b = np.tril_indices(len(strips))
    matrix = np.zeros((len(strips), TILE, len(strips), TILE))
    matrix[a, :, b] = correlation_tiles(field, rate, sites, strips[a], strips[b])
    matrix = matrix.reshape(strips.size, -1)[:n, :n]
    np.fill_diagonal(matrix, _diagonal(sites))
    return _inverse_root(matrix)


def _sparse(field: CountField, rate: np.ndarray, sites: Sites) -> Any:
    points, n = in_ranges(field.kernel, sites), len(sites)
    order = _compact_order(points, np.arange(n))
    patches, rank = _in_tiles(order), np.argsort(order)
    inside = points[np.where(patches < 0, patches[:, :1], patches)]
    low, high = inside.min(axis=1, keepdims=True), inside.max(axis=1, keepdims=True)
    near = cKDTree(points).query((low + high)[:, 0] / 2, _CANDIDATES)[1]
    gaps = np.linalg.norm(points[near] - np.clip(points[near], low, high), axis=2)
    near[rank[near] >= rank[patches[:, :1]]] = -1
    earlier = np.take_along_axis(near, np.argsort(np.where(near < 0, np.inf, gaps))[:, :TILE], 1)

    strips, diagonal = [], _diagonal(sites)
    for first in range(0, len(patches), _PATCHES):
        own, given = patches[first : first + _PATCHES], earlier[first : first + _PATCHES]
        rows, columns = np.vstack([given, own, own]), np.vstack([given, given, own])
        a, b, c = np.split(correlation_tiles(field, rate, sites, rows, columns), 3)
        matrices = np.block([[a, b.mT], [b, c]])
        np.einsum("kii->ki", matrices)[...] = diagonal[np.hstack([given, own])]
        values = _inverse_root(matrices)[:, TILE:].ravel()
        # A padding site has only zeros in the rows that are kept.
        places = np.repeat(np.maximum(np.hstack([given, own]), 0), TILE, axis=0).ravel()
        starts = np.arange(0, len(values) + 1, 2 * TILE)
        strips.append(sparse.csr_array((values, places, starts), (own.size, n)))
    return sparse.vstack(strips, "csr")[:n]


def _diagonal(sites: Sites) -> np.ndarray:
    times = [] if sites.time is None else [sites.time]
    labels = label_rows(np.column_stack([sites.points(), *times]))
    return 1 + _REPEAT_VARIANCE * (np.bincount(labels)[labels] > 1)


def _compact_order(points: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Halve the sites along their longest axis until each part fills one tile."""
    if len(members) <= TILE:
        return members
    along = points[members, np.ptp(points[members], axis=0).argmax()]
    halves = np.split(
        members[along.argsort(kind="stable")], [TILE * (ceil(len(members) / TILE) // 2)]
    )
    return np.concatenate([_compact_order(points, half) for half in halves])


def _in_tiles(order: np.ndarray) -> np.ndarray:
    return pad_rows(order, TILE * ceil(len(order) / TILE), -1).reshape(-1, TILE)


def _inverse_root(matrices: np.ndarray) -> np.ndarray:
    with suppress(np.linalg.LinAlgError):
        root = inverse_cholesky(matrices)
        if np.abs(root).max() < _LEAST_VARIANCE**-0.5:
            return root
    raise ValueError(
        "the fitted covariance of the counts is singular, so the estimating equation has no "
        "solution. That comes of very close sites with a nugget of 0, or of a scale at infinity. "
        "Fix the nugget above 0, use a rougher kernel, or look at method='pairwise'."
    )
