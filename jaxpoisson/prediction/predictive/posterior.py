"""The Gaussian fields behind the counts, given the observations."""

from collections.abc import Iterator, Sequence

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
from jaxpoisson.prediction.predictive.places import LatentSites
from jaxpoisson.runtime.devices import Devices, devices_for

_WORTH_SHARING = 50_000  # places, from which all local devices are used by default


class Posterior:
    """Conditions on all observations if they are few, and else on the nearest to each site.

    Args:
        kernel: The kernel of the Gaussian fields.
        places, counts: The survey.
        method, neighbors: As for `Fit.predict`.
        devices: The devices that share the new places. By default a large map uses all local ones.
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
        """The fields at new places, a chunk at a time and in any order.

        With `weights`, each chunk also has the weights of the readings in its means.
        """
        return self._solver.at(new, self._devices_for(new), weights)

    def left_out(self) -> Iterator[LatentMoments]:
        """The fields at each observed place, given the other observations."""
        return self._solver.left_out(self._devices_for(self.places))

    def moved(
        self, observed: FieldAtSites, new: LatentSites, chunks: list[LatentMoments]
    ) -> Iterator[LatentMoments]:
        """The `chunks` that `at` gave, under the slightly different parameters of `observed`."""
        places = LatentSites.of(observed.field, observed.rate, observed.sites)
        return self._solver.moved(
            observed.field.kernel, places, new, chunks, self._devices_for(new)
        )

    def _devices_for(self, new: LatentSites) -> Devices:
        return devices_for_rows(self._devices, len(new.sites))


def devices_for_rows(chosen: Sequence[jax.Device] | None, n_rows: int) -> Devices:
    """The devices that share the rows to predict: the chosen ones, or all for a large map."""
    return devices_for(chosen, n_rows >= _WORTH_SHARING)
