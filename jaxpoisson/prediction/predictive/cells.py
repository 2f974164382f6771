"""The Gaussian fields averaged over the plots in a grid cell.

A cell is taken as a square that reaches halfway to the nearest other cell, with its plots spread
evenly over it. If there is no other cell, or on a graph, all of its plots are at one place.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from jaxpoisson.fields.latent_sites import LatentSites
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.kernels import Kernel
from jaxpoisson.kernels.evaluation import correlations

# The 10%, 30%, ..., 90% quantiles of the distance between two random points of a unit square.
_BETWEEN = (0.195, 0.376, 0.512, 0.652, 0.859)
# The same quantiles of the distance from the square's centre to a random point.
_FROM_CENTRE = (0.178, 0.309, 0.399, 0.472, 0.550)


class Cells(NamedTuple):
    """The prior second moments of each Gaussian field's average over the plots of each cell.

    A cell is a square of a prediction grid, and a plot is a sampling unit in it, with one count.
    Both arrays have shape (fields, cells), and are 1 for a cell of one plot.

    Attributes:
        variance: The variance of the average.
        with_centre: The covariance of the average with a plot at the cell's centre, which is taken
            as the largest that it has with any site.
    """

    variance: np.ndarray
    with_centre: np.ndarray

    @staticmethod
    def of(kernel: Kernel, latent_sites: LatentSites, units: np.ndarray) -> "Cells":
        """Return the moments of the Gaussian fields' averages over the cells of a grid.

        The cells are squares centred on the sites of `latent_sites`, and hold `units` plots
        (sampling units) each. For u ≥ 1 plots, the average's variance and its covariance with the
        centre each have the form ρ + (1 − ρ) / u. Here ρ is the mean correlation between two
        different plots of the cell, or between a plot and the centre.
        """
        sites, latent = latent_sites.sites, latent_sites.latent
        if units.max() <= 1:
            return Cells(*np.ones((2, latent.n_fields, len(units))))
        to_nearest = _offset_to_nearest(sites)

        def average(shares: tuple[float, ...]) -> np.ndarray:
            values = [
                correlations(kernel, Lag(sites, _shifted(sites, to_nearest, x))) for x in shares
            ]
            mean_correlation = np.mean([latent.correlations(latent, x) for x in values], axis=0)
            return mean_correlation + (1 - mean_correlation) / np.maximum(units, 1)

        return Cells(average(_BETWEEN), average(_FROM_CENTRE))


def _offset_to_nearest(sites: Sites) -> np.ndarray | None:
    """Return the vector from each site to the nearest other location, with shape (sites, axes).

    The result is None on a graph, or if all sites are at one location.
    """
    if isinstance(sites.metric, Graph):
        return None
    points = sites.points()
    distinct = np.unique(points, axis=0)
    if len(distinct) == 1:
        return None
    return distinct[cKDTree(distinct).query(points, [2])[1][:, 0]] - points


def _shifted(sites: Sites, offset: np.ndarray | None, share: float) -> Sites:
    """Return the sites moved in space by `share` times `offset`, or unmoved if that is None."""
    if offset is None:
        return sites
    return Sites.join((tuple((sites.points() + share * offset).T), sites.time, None), sites.metric)
