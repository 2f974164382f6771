"""Sampling at many scattered sites, in close to linear time.

Order the sites from coarse to fine, and let L be the Cholesky factor of their correlation matrix.
A row of L is concentrated on a few sites at each level of coarseness. So for each patch of nearby
sites it is enough to factorise the matrix of the patch and those surroundings, and apply its rows
to one white noise that all patches share.

Every row has length 1, so the margins are exact. Correlations within a patch are exact too, and
those between patches are approximate.
"""

from math import ceil

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.spatial import cKDTree

from jaxpoisson.arrays import PyTree, Scalar, double_precision
from jaxpoisson.gaussian.samplers.base import Sampler, fields_at_once
from jaxpoisson.geometry.matrices import with_diagonal
from jaxpoisson.geometry.metrics import Chordal
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.kernels import Kernel
from jaxpoisson.kernels.ranges import range_scaled_points
from jaxpoisson.memory import require_memory
from jaxpoisson.runtime.programs import program
from jaxpoisson.runtime.threads import in_parallel

_PATCH = 128  # the most sites in a patch
_HALO = 96  # the sites that a patch takes from right around it, in the plane
_PER_LEVEL = 40  # the sites around it that a patch takes from each coarser level, in the plane
_BEYOND_THE_PLANE = 3  # multiplies both of those numbers in three or more dimensions
_THINNING = 4  # how many times fewer sites each level has than the last
_FAR = 2.0  # no coarser level is added once nearly all patches reach this many practical ranges
_GROUP_PATCHES = 256  # the number of patches that one compiled call factorises, as a rule
_MOST_GROUPS = 16  # the most such calls; a larger survey has more patches in each
_JITTER = 1e-9  # a least nugget, which keeps repeated sites and smooth kernels factorisable


class PatchworkSampler(Sampler):
    """An approximate sampler for many sites, which multiplies white noise by a sparse matrix.

    The matrix approximates a Cholesky factor of the correlation matrix, and is stored patch by
    patch. A patch's sources are the sites whose noise it uses: its own and some around it.
    """

    # For each group of patches, the rows of the square root, with shape (patches, sites in a patch,
    # sources). They are in single precision to halve the memory.
    weights: tuple[Array, ...]
    # For each group, the entry of the noise that each column multiplies: (patches, sources).
    sources: tuple[Array, ...]
    position: Array  # each site's row among all patches' rows
    row_scale: Array  # the factor that brings each site's row back to length 1 after rounding

    def __init__(self, kernel: Kernel, nugget: Scalar, sites: Sites) -> None:
        points = range_scaled_points(kernel, sites)
        dimension = points.shape[1] - isinstance(sites.metric, Chordal)
        members, sources, used = _layout(points, _BEYOND_THE_PLANE if dimension > 2 else 1)
        request = f"Simulating {len(sites):,} sites"
        require_memory(
            5 * members.size * sources.shape[1], request, "Simulate fewer sites.", on_device=True
        )
        n_groups = int(np.clip(len(members) // _GROUP_PATCHES, 1, _MOST_GROUPS))
        arrays = jax.tree.map(np.asarray, (kernel, nugget))

        def factorise(group: np.ndarray) -> tuple[Array, np.ndarray]:
            own = sources[group]
            rows = [
                (s == m[:, None]).argmax(axis=1) for m, s in zip(members[group], own, strict=True)
            ]
            with double_precision():
                weights, lengths = _factorise(
                    *arrays, sites.select(own), used[group], np.array(rows)
                )
            return weights, np.asarray(lengths)

        groups = np.split(np.arange(len(members)), n_groups)  # both numbers are powers of two
        # LAPACK has threads of its own, which ours would only get in the way of.
        self.weights, lengths = zip(*map(factorise, groups), strict=True)
        position = np.empty(len(sites), np.int32)
        position[members.ravel()] = np.arange(members.size)
        # Noise is numbered in the patches' order, so that each reads a few stretches of memory.
        noise = np.argsort(np.argsort(position)).astype(np.int32)
        self.sources = tuple(jax.device_put(noise[sources[group]]) for group in groups)
        self.position = jax.device_put(position)
        self.row_scale = jax.device_put(1 / np.ravel(lengths)[position])

    def draw(self, key: Array, size: int) -> Array:
        """Return `size` independent draws of the Gaussian field, with shape (size, sites).

        Each is the sparse approximate Cholesky factor times standard normal noise. The variances
        are exactly 1, and the correlations between patches of sites are approximate.
        """
        noise = jax.random.normal(key, (self.n_sites, size), self.row_scale.dtype)

        def one_patch(patch: tuple[Array, Array]) -> Array:
            weights, sources = patch
            return jnp.matmul(weights.astype(noise.dtype), noise[sources], precision="highest")

        groups = zip(self.weights, self.sources, strict=True)
        values = jnp.concatenate([lax.map(one_patch, group) for group in groups]).reshape(-1, size)
        return (values[self.position] * self.row_scale[:, None]).T

    @property
    def n_sites(self) -> int:
        return len(self.position)

    @property
    def batch(self) -> int:
        return max(fields_at_once(self.n_sites), 16)  # each batch reads all the weights

    def correlation(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Return the correlation that this sampler's draws have between sites `i[k]` and `j[k]`."""
        weights, sources, position, row_scale = jax.tree.map(
            np.asarray, (self.weights, self.sources, self.position, self.row_scale)
        )

        def row(at: int) -> tuple[np.ndarray, np.ndarray]:
            group, patch, site = np.unravel_index(at, (len(weights), *weights[0].shape[:2]))
            return weights[group][patch, site].astype(float), sources[group][patch]

        products = []
        for (a, from_a), (b, from_b) in zip(
            map(row, position[i]), map(row, position[j]), strict=True
        ):
            _, in_a, in_b = np.intersect1d(from_a, from_b, return_indices=True)
            products.append(a[in_a] @ b[in_b])
        return np.array(products) * row_scale[i] * row_scale[j]


def _layout(points: np.ndarray, breadth: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Divide the points into compact patches, and choose the sites whose noise each patch uses.

    Those sources are the patch's own sites, and the nearest ones in each of a series of ever
    thinner subsets of all sites. `breadth` multiplies the number taken from around the patch.

    Returns:
        The site numbers of each patch, with shape (patches, sites in a patch), where a short patch
        repeats its last site; those of its sources from coarse to fine, with shape
        (patches, sources); and a mask of that shape, which is false for padding.
    """
    n = len(points)
    in_tree = cKDTree(points, leafsize=2).indices
    edges = np.array([0, n])
    while np.diff(edges).max() > _PATCH:  # halve the sites as the tree does
        edges = np.sort(np.concatenate([edges, edges[:-1] + np.diff(edges) // 2]))
    positions = np.minimum(edges[:-1, None] + np.arange(np.diff(edges).max()), edges[1:, None] - 1)
    members = in_tree[positions]

    # Reversing the bits of the place in the tree spreads every leading stretch of sites evenly.
    bits = (n - 1).bit_length()
    reverse = sum(((np.arange(n) >> k) & 1) << (bits - 1 - k) for k in range(bits))
    by_rank = in_tree[np.argsort(reverse)]
    rank = np.argsort(by_rank).astype(np.int32)

    low, high = points[members].min(axis=1), points[members].max(axis=1)
    chosen, level, wanted = [rank[members]], n, members.shape[1] + breadth * _HALO
    while True:
        found, reach = _around(points[by_rank[:level]], low, high, min(wanted, level))
        chosen.append(found)
        if wanted >= level or np.quantile(reach, 0.02) > _FAR:
            break
        inside = members.shape[1] * (level // _THINNING) // n
        level, wanted = level // _THINNING, inside + breadth * _PER_LEVEL

    ranks = np.sort(np.hstack(chosen), axis=1)
    ranks[:, 1:][ranks[:, 1:] == ranks[:, :-1]] = n
    ranks.sort(axis=1)
    ranks = ranks[:, : (ranks < n).sum(axis=1).max()]
    return members, by_rank[np.minimum(ranks, n - 1)].astype(np.int32), ranks < n


def _around(
    points: np.ndarray, low: np.ndarray, high: np.ndarray, wanted: int
) -> tuple[np.ndarray, np.ndarray]:
    """Find the `wanted` points closest to each of some boxes, among those near its centre.

    `low` and `high` are the boxes' corners, with shape (boxes, dimensions). The results are the
    numbers of those points, with shape (boxes, wanted), and the distance from each box to the
    farthest of them, with shape (boxes, 1).
    """
    tree = cKDTree(points, balanced_tree=False)

    def search(boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        a, b = low[boxes, None], high[boxes, None]
        near = tree.query((a + b)[:, 0] / 2, np.arange(1, min(2 * wanted, len(points)) + 1))[1]
        gap = np.linalg.norm(points[near] - np.clip(points[near], a, b), axis=2)
        best = np.argsort(gap, axis=1, kind="stable")[:, :wanted]
        found = np.take_along_axis(near, best, axis=1).astype(np.int32)
        return found, np.take_along_axis(gap, best[:, -1:], axis=1)

    parts = np.array_split(np.arange(len(low)), ceil(len(low) / 512))
    found, reach = zip(*in_parallel(search, parts), strict=True)
    return np.concatenate(found), np.concatenate(reach)


@program
def _factorise(
    kernel: Kernel, nugget: Scalar, sources: Sites, used: Array, rows: Array
) -> tuple[Array, Array]:
    """Return each patch's rows of the Cholesky factor of its sources' correlation matrix.

    Args:
        kernel, nugget: The correlation between different sites is (1 − nugget) × kernel.
        sources: The sites whose noise each patch uses, with shape (patches, sources).
        used: False for the sources that are only padding, with the same shape.
        rows: The positions of the patch's own sites among its sources.

    Returns:
        The rows in single precision, with shape (patches, sites in a patch, sources), and the
        length of each row after that rounding.
    """
    arrays, metric = sources.split()

    def one_patch(patch: tuple[PyTree, Array, Array]) -> tuple[Array, Array]:
        arrays, used, rows = patch
        local = Sites.join(arrays, metric)
        matrix = (1 - jnp.maximum(nugget, _JITTER)) * kernel.correlation(Lag.between(local, local))
        matrix = with_diagonal(matrix, 1, used)
        weights = lax.linalg.cholesky(matrix.T, symmetrize_input=False)[rows].astype(jnp.float32)
        rounded = lax.reduce_precision(weights.astype(matrix.dtype), 8, 23)
        return weights, jnp.linalg.norm(rounded, axis=1)

    return lax.map(one_patch, (arrays, used, rows))
