"""The posterior of the Gaussian fields behind the counts, by the dense or the local method."""

import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property

import jax
import numpy as np

from jaxpoisson import dense_limits
from jaxpoisson.arrays import choose, require_whole
from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.kernels import Kernel
from jaxpoisson.memory import require_dense
from jaxpoisson.prediction.predictive.dense import DensePosterior
from jaxpoisson.prediction.predictive.local import LocalPosterior
from jaxpoisson.prediction.predictive.moments import LatentMoments
from jaxpoisson.prediction.predictive.observations import Observations
from jaxpoisson.prediction.predictive.places import LatentSites
from jaxpoisson.runtime.devices import Devices, devices_for

_WORTH_SHARING = 50_000  # the number of new sites from which all local devices are the default
# These two are in standard deviations of a Gaussian field.
# The most that a further full sweep may change at any site. Excess zeros can leave up to 0.05 at a
# few sites, even if the model is right.
_MOST_MISMATCH = 0.25
_MOST_OVERSHOOT = 4.0  # the most by which a prediction may be more extreme than every count is


class Posterior:
    """The approximate normal posterior of the Gaussian fields, given the counts of a survey.

    It comes from expectation propagation (Minka 2001), with the parameters treated as known. Its
    methods give a `RuntimeWarning` if that finds no solution, or one that is not credible.

    Args:
        kernel: The correlation function of the Gaussian fields.
        places, counts: The observed sites with the map from the fields to a count at each, and
            their counts.
        method: "dense" conditions on all observations, and "local" on the nearest to each new site.
            "auto" is dense on a graph and up to `dense_limits.PREDICTION` observations.
        neighbors: The number of observations that "local" uses for each site.
        devices: The devices that share the new sites. By default, 50,000 sites or more use all
            local devices.
    """

    def __init__(
        self,
        kernel: Kernel,
        places: LatentSites,
        counts: np.ndarray,
        method: str,
        neighbors: int,
        devices: Sequence[jax.Device] | None = None,
    ) -> None:
        choose("method", method, dict.fromkeys(("auto", "dense", "local")))
        require_whole("neighbors", neighbors, 1)
        self.kernel, self.places, self.counts, self._devices = kernel, places, counts, devices
        n, on_graph = len(counts), isinstance(places.sites.metric, Graph)
        if method == "local" and on_graph:
            raise ValueError("method='local' needs coordinates; on a graph use method='dense'.")
        self._solver: DensePosterior | LocalPosterior
        if method == "dense" or (method == "auto" and (on_graph or n <= dense_limits.PREDICTION)):
            require_dense(n, "prediction", "Use method='local'.", 16)
            self._solver = DensePosterior(kernel, places, counts)
        else:
            neighbors = min(int(neighbors), n - 1)
            require_dense(32 * neighbors, "local prediction", "Use fewer neighbors.", 16)
            self._solver = LocalPosterior(kernel, places, counts, neighbors)

    def at(self, new: LatentSites, weights: bool = False) -> Iterator[LatentMoments]:
        """Return the Gaussian fields' posterior means and variances at the sites `new`, in chunks.

        The chunks come in any order, and their moments have shape (fields, sites). With `weights`,
        each also has the kriging weights that give its means from the pseudo-observations, the
        noisy Gaussian data that stand for the counts in expectation propagation.
        """
        return self._checked(self._solver.at(new, self._devices_for(new), weights))

    def left_out(self) -> Iterator[LatentMoments]:
        """Return the Gaussian fields' posterior at each observed site, without its own count.

        The means and variances come in chunks of any order.
        """
        return self._checked(self._solver.left_out(self._devices_for(self.places)))

    def moved(
        self, observed: FieldAtSites, new: LatentSites, chunks: list[LatentMoments]
    ) -> Iterator[LatentMoments]:
        """Return the Gaussian fields' posterior at `new` under slightly different parameters.

        This serves finite differences. `observed` is the survey's model under the new parameters,
        and `chunks` is what `at` gave under the old ones. The neighbours are kept, and expectation
        propagation restarts from the old solution.
        """
        places = LatentSites.of(observed.field, observed.rate, observed.sites)
        return self._solver.moved(
            observed.field.kernel, places, new, chunks, self._devices_for(new)
        )

    def _checked(self, chunks: Iterator[LatentMoments]) -> Iterator[LatentMoments]:
        """Yield the `chunks`, and warn at the first whose posterior cannot be trusted.

        Two close sites with very different counts imply a steep slope of a smooth field, which then
        swings far beyond any value that was observed. So a solution is suspect too if it does that.
        """
        fault = None
        for chunk in chunks:
            if fault is None and (fault := self._fault(chunk)):
                warnings.warn(
                    f"{fault}, so these predictions may be far off. That comes of close sites "
                    "whose counts differ more than the model allows. Estimate a nugget or hold a "
                    "larger one, or use a rougher kernel or a wider family.",
                    RuntimeWarning,
                    stacklevel=2,
                )
            yield chunk

    def _fault(self, chunk: LatentMoments) -> str | None:
        """Return the reason why a chunk's posterior cannot be trusted, or None if there is none."""
        if chunk.mismatch > _MOST_MISMATCH:
            return "expectation propagation did not converge"
        beyond = np.abs(chunk.mean).max(axis=1) - _MOST_OVERSHOOT
        if (beyond > 0).any() and (beyond > self._most_extreme).any():
            return "the predicted field swings far beyond all the counts"
        return None

    @cached_property
    def _most_extreme(self) -> np.ndarray:
        """Each Gaussian field's largest absolute mean at a site, given that site's count alone."""
        alone = Observations.of(self.places.latent, self.counts).pseudo_observations()
        return np.abs(alone.weighted_value / (1 + alone.precision)).max(axis=1)

    def _devices_for(self, new: LatentSites) -> Devices:
        """Return the devices that share the prediction of the sites `new`."""
        return devices_for_rows(self._devices, len(new.sites))


def devices_for_rows(chosen: Sequence[jax.Device] | None, n_rows: int) -> Devices:
    """Return the devices that share a prediction of `n_rows` sites.

    They are the `chosen` ones if any were given, and else all local devices from 50,000 sites up.
    An empty tuple stands for the default device alone.
    """
    return devices_for(chosen, n_rows >= _WORTH_SHARING)
