"""The metric for areal data, in which distance is the number of steps on a neighbour graph."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxpoisson.arrays import ArrayInput, is_traced
from jaxpoisson.geometry.metrics import Axes, Metric
from jaxpoisson.memory import require_dense
from jaxpoisson.messages import listing, warn
from jaxpoisson.records import record, static

_ROUNDING = 1e-6  # polygons touch if their gap is below this share of the map's extent


@record
class Graph(Metric):
    """A neighbour graph of areas, for use as a metric. Distance is the number of steps.

    Args:
        adjacency: A mapping from each area's label to the labels of its neighbours, or a symmetric
            matrix of non-negative weights: dense, SciPy sparse, or a data frame. The areas of a
            matrix are labelled 0, 1, 2, ... and those of a data frame by its index. Or it is a
            GeoDataFrame of polygons, labelled by its index, which are neighbours if they touch.

    Each link of positive weight is one step. An area with no neighbours is independent of all
    others.

    Example:
        >>> jp.Graph({"north": ["middle"], "middle": ["north", "south"], "south": ["middle"]})
        <Graph of 3 areas>
    """

    name: ClassVar[str] = "graph"
    unit: ClassVar[str] = "steps"

    steps: np.ndarray  # (areas, areas): the length of the shortest path, or inf if there is none
    # The eigendecomposition of D^(-1/2) W D^(-1/2), for weights W with row sums D.
    eigenvalues: np.ndarray
    eigenvectors: np.ndarray
    labels: tuple[Hashable, ...] = static()  # the areas' labels, in the order of the matrices

    def __init__(
        self, adjacency: Mapping[Any, Iterable[Hashable]] | ArrayInput | sparse.sparray
    ) -> None:
        from scipy.sparse.csgraph import shortest_path

        if (polygons := polygons_of(adjacency)) is not None:
            adjacency = _touching(polygons)
        self.labels, weights = _weights(adjacency)
        self.steps = shortest_path(sparse.csr_array(weights), unweighted=True).astype(np.float32)
        degree = weights.sum(axis=1)
        sqrt_degree = np.sqrt(np.where(degree > 0, degree, 1))
        self.eigenvalues, self.eigenvectors = np.linalg.eigh(
            weights / np.outer(sqrt_degree, sqrt_degree)
        )

    def __repr__(self) -> str:
        return f"<Graph of {len(self.labels):,} areas>"

    def embed(self, coords: ArrayInput) -> Axes:
        """Return `(index,)`, with the position in `labels` of each area label in `coords`."""
        if is_traced(coords):
            raise ValueError("build Sites on a graph outside jit, and pass them in.")
        labels = np.asarray(coords, object)
        if labels.shape[1:] not in ((), (1,)):
            raise ValueError(f"on a graph, coords holds one area label a site; got {labels.shape}.")
        number = {label: k for k, label in enumerate(self.labels)}
        try:
            return (np.array([number[label] for label in labels.ravel()], np.int32),)
        except KeyError as error:
            raise ValueError(
                f"area {error.args[0]!r} is not in the graph, whose labels begin "
                f"{self.labels[:3]}. Add it, with no neighbours if it is an island."
            ) from None

    def distance(self, a: Axes, b: Axes) -> Array:
        """Return the number of links on the shortest path between areas, or inf if there is none.

        `a` and `b` hold the areas' numbers, as `embed` returns them.
        """
        return jnp.asarray(self.steps)[a[0], b[0]]

    def host_distance(self, a: Axes, b: Axes) -> np.ndarray:
        """Return the number of links on the shortest path between areas `a` and `b`, in NumPy."""
        return np.asarray(self.steps)[a[0], b[0]]


def polygons_of(table: Any) -> Any:
    """Return the geometry of a GeoDataFrame or a GeoSeries if it has polygons, and else None."""
    if not hasattr(type(table), "to_crs") or getattr(table, "active_geometry_name", "") is None:
        return None
    return table.geometry if table.geom_type.isin(["Polygon", "MultiPolygon"]).any() else None


def _touching(polygons: Any) -> dict[Hashable, list[Hashable]]:
    """Return the labels of the polygons of a GeoSeries that touch each one, even at a corner.

    A gap of up to a millionth of the map's extent is put down to rounding. A polygon that touches
    none brings a warning.
    """
    labels = polygons.index
    if labels.has_duplicates:
        raise ValueError(
            f"area {labels[labels.duplicated()][0]!r} has several rows; give the graph one polygon "
            "for each area, as dissolve() does."
        )
    is_area = polygons.geom_type.isin(["Polygon", "MultiPolygon"]) & ~polygons.is_empty
    if not is_area.all():
        raise ValueError(f"area {labels[np.argmin(is_area)]!r} has no polygon; drop that row.")
    gap = _ROUNDING * np.ptp(polygons.total_bounds.reshape(2, 2), axis=0).max()
    neighbours: dict[Hashable, list[Hashable]] = {label: [] for label in labels}
    for i, j in polygons.sindex.query(polygons, "dwithin", distance=gap).T:
        if i != j:
            neighbours[labels[i]].append(labels[j])
    if islands := [label for label, others in neighbours.items() if not others]:
        warn(
            f"{len(islands):,} of the {len(labels):,} areas touch no other, and so are independent "
            f"of all: {listing(islands)}. To link them, pass a dict of each area's neighbours."
        )
    return neighbours


def _weights(adjacency: Any) -> tuple[tuple[Hashable, ...], np.ndarray]:
    """Return the areas' labels and the dense weight matrix of any adjacency that `Graph` takes.

    Raise unless the matrix is square, symmetric, finite and non-negative, with a zero diagonal.
    """
    size = len(adjacency) if hasattr(adjacency, "keys") else np.shape(adjacency)[0]
    require_dense(
        size, "a graph", "Use the areas' centres as coordinates instead.", on_device=False
    )
    if isinstance(adjacency, Mapping):
        labels = tuple(adjacency)
        number = {label: k for k, label in enumerate(labels)}
        weights = np.zeros((size, size))
        for label, neighbours in adjacency.items():
            for other in neighbours:
                if other not in number:
                    raise ValueError(f"{other!r}, a neighbour of {label!r}, has no entry itself.")
                weights[number[label], number[other]] = 1
    else:
        labels = tuple(adjacency.index if hasattr(adjacency, "columns") else range(size))
        dense = adjacency.toarray() if sparse.issparse(adjacency) else adjacency
        weights = np.array(dense, float)
    if weights.shape != (size, size):
        raise ValueError(f"the adjacency matrix must be square; got shape {weights.shape}.")
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError("the weights of a graph must be finite and at least 0.")
    if weights.diagonal().any():
        area = labels[np.flatnonzero(weights.diagonal())[0]]
        raise ValueError(f"area {area!r} is its own neighbour; remove that link.")
    if not np.allclose(weights, weights.T, rtol=1e-10, atol=0):
        i, j = np.argwhere(~np.isclose(weights, weights.T, rtol=1e-10, atol=0))[0]
        raise ValueError(
            f"the graph must be symmetric, but the link from {labels[i]!r} to {labels[j]!r} "
            "differs from the one back. List links both ways, and do not standardise the rows."
        )
    return labels, weights
