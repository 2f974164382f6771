"""The Gaussian fields averaged over the plots in a cell.

A cell is taken as a square that reaches halfway to the nearest other cell, with its plots spread
evenly over it. If there is no other, or on a graph, all of its plots are at one place.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.kernels import Kernel
from jaxpoisson.kernels.evaluation import correlations
from jaxpoisson.prediction.predictive.places import LatentSites

# The odd deciles of the distance in a unit square: between two points, and from the centre.
_BETWEEN = (0.195, 0.376, 0.512, 0.652, 0.859)
_FROM_CENTRE = (0.178, 0.309, 0.399, 0.472, 0.550)


class Cells(NamedTuple):
    """Each array has a row for each field. Both are 1 for a cell of one plot."""

    variance: np.ndarray  # of the average
    with_centre: np.ndarray  # its covariance with the centre, the most that it has with any site

    @staticmethod
    def of(kernel: Kernel, places: LatentSites, units: np.ndarray) -> "Cells":
        """For cells with these centres and numbers of plots."""
        sites, latent = places.sites, places.latent
        if units.max() <= 1:
            return Cells(*np.ones((2, latent.n_fields, len(units))))
        side = _to_nearest(sites)

        def average(shares: tuple[float, ...]) -> np.ndarray:
            values = [correlations(kernel, Lag(sites, _moved(sites, side, x))) for x in shares]
            apart = np.mean([latent.correlations(latent, x) for x in values], axis=0)
            return apart + (1 - apart) / np.maximum(units, 1)

        return Cells(average(_BETWEEN), average(_FROM_CENTRE))


def _to_nearest(sites: Sites) -> np.ndarray | None:
    if isinstance(sites.metric, Graph):
        return None
    points = sites.points()
    distinct = np.unique(points, axis=0)
    if len(distinct) == 1:
        return None
    return distinct[cKDTree(distinct).query(points, [2])[1][:, 0]] - points


def _moved(sites: Sites, offset: np.ndarray | None, share: float) -> Sites:
    if offset is None:
        return sites
    return Sites.join((tuple((sites.points() + share * offset).T), sites.time, None), sites.metric)
