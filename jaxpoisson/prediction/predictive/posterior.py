"""The posterior of the Gaussian fields behind the counts, given all of them or near ones."""

from collections.abc import Iterator, Sequence
from functools import partial

import jax
import numpy as np

from jaxpoisson import dense_limits
from jaxpoisson.arrays import (
    HostOrDevice,
    PyTree,
    choose,
    is_traced,
    namespace,
    on_cpu,
    pad_rows,
    require_whole,
    take,
)
from jaxpoisson.fields.latent_sites import CHUNK, LatentSites, as_floats
from jaxpoisson.fields.observations import Observations
from jaxpoisson.gaussian.propagation import Cavity, Solution
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.kernels import Kernel
from jaxpoisson.kernels.evaluation import require_definite
from jaxpoisson.memory import require_dense
from jaxpoisson.messages import warn
from jaxpoisson.prediction.neighbors import nearest_in_ranges
from jaxpoisson.prediction.predictive.conditioning import (
    Neighborhoods,
    condition,
    condition_locally,
    extend,
)
from jaxpoisson.prediction.predictive.moments import Kriging, LatentMoments
from jaxpoisson.records import record, static
from jaxpoisson.runtime.chunks import by_rows, chunk_length, in_chunks, size_class
from jaxpoisson.runtime.devices import Devices, devices_for
from jaxpoisson.runtime.programs import program

_WORTH_SHARING = 50_000  # the number of new sites from which all local devices are the default
_ENTRIES = 2**15  # the entries of neighbours' matrices that a CPU works on at once
# These two are in standard deviations of a Gaussian field.
# The most that a further full sweep may change at any site. Excess zeros can leave up to 0.05 at a
# few sites, even if the model is right.
MOST_MISMATCH = 0.25
_MOST_OVERSHOOT = 4.0  # the most by which a prediction may be more extreme than every count is


@record
class Posterior:
    """The approximate normal posterior of the Gaussian fields, given the counts of a survey.

    It comes from expectation propagation (Minka 2001), with the parameters treated as known. Its
    arrays may be traced. If they are not, its methods give a `RuntimeWarning` when that finds no
    solution, or one that is not credible.

    Args:
        kernel: The correlation function of the Gaussian fields.
        latent_sites, counts: The observed sites with the map from the fields to a count at each,
            and their counts.
        method: "dense" conditions on all observations, and "local" on the nearest to each new site.
            "auto" is dense on a graph and up to `dense_limits.PREDICTION` observations.
        neighbors: The number of observations that "local" uses for each site.
        devices: The devices that share the new sites. By default, 50,000 sites or more use all
            local devices.
    """

    kernel: Kernel
    observations: Observations
    solution: Solution | None  # for all the observations together, or None for the local method
    neighbors: int = static()
    devices: Devices | None = static()

    def __init__(
        self,
        kernel: Kernel,
        latent_sites: LatentSites,
        counts: HostOrDevice,
        method: str,
        neighbors: int,
        devices: Sequence[jax.Device] | None = None,
    ) -> None:
        choose("method", method, dict.fromkeys(("auto", "dense", "local")))
        require_whole("neighbors", neighbors, 1)
        n, on_graph = len(counts), isinstance(latent_sites.sites.metric, Graph)
        self.kernel, self.observations = as_floats(kernel), Observations.of(latent_sites, counts)
        self.solution, self.neighbors = None, min(int(neighbors), max(n - 1, 1))
        self.devices = None if devices is None else tuple(devices)
        if method == "local" or (method == "auto" and not on_graph and n > dense_limits.PREDICTION):
            require_dense(32 * self.neighbors, "local prediction", "Use fewer neighbors.", 16)
            return
        require_dense(n, "prediction", "Use method='local', or give neighbors=.", 16)
        traced = is_traced(self)
        observations = self.observations.padded(n if traced else size_class(n))
        self.solution = condition(self.kernel, observations, differentiable=traced)

    @property
    def latent_sites(self) -> LatentSites:
        """The observed sites, with the map from the Gaussian fields to a count at each."""
        return self.observations.latent_sites

    def at(
        self,
        new: LatentSites,
        weights: bool = False,
        near: HostOrDevice | None = None,
    ) -> Iterator[LatentMoments]:
        """Return the Gaussian fields' posterior at the sites `new`, in chunks of any order.

        Args:
            new: The sites.
            weights: Whether each chunk has the kriging weights that give its means.
            near: For the local method, the numbers of the observations that each site uses, with
                shape (sites, neighbours). By default they are the nearest.
        """
        if self.solution is not None:
            return self._checked(self._given_all(self.solution, new, weights))
        if near is None:
            near = nearest_in_ranges(
                self.kernel, self.latent_sites.sites, new.sites, self.neighbors
            )
        return self._checked(self._given_near(new, near, weights))

    def left_out(self, every: int = 1) -> Iterator[LatentMoments]:
        """Return the Gaussian fields' posterior at observed sites, each without its own count.

        The sites are the first of `every` so many. Their means and variances come in chunks of any
        order.
        """
        rows = np.arange(0, len(self.latent_sites.sites), every)
        own = self.latent_sites.select(rows)
        if self.solution is None:
            near = nearest_in_ranges(
                self.kernel, self.latent_sites.sites, own.sites, self.neighbors + 1
            )
            others = np.argsort(near == rows[:, None], axis=1, kind="stable")[:, :-1]
            return self.at(own, near=np.take_along_axis(near, others, axis=1))
        cavity, mismatch = jax.device_get((self.solution.cavity, self.solution.mismatch))
        mean, variance = take(cavity, np.s_[:, rows])
        moments = mean, variance, np.full(len(rows), -1.0), mismatch
        return self._checked(iter([LatentMoments(np.arange(len(rows)), own.latent, *moments)]))

    def _given_all(
        self, solution: Solution, new: LatentSites, weights: bool
    ) -> Iterator[LatentMoments]:
        """Yield the posterior at chunks of `new`, given the `solution` for all the observations."""
        n, size = len(self.latent_sites.sites), solution.whitener.shape[-1]
        given = self.kernel, self.observations.padded(size), solution
        small = solution.sites, solution.cavity, solution.mismatch
        sites, cavity, mismatch = small if is_traced(small) else jax.device_get(small)
        used = take((sites.noise**0.5, sites.value, cavity), np.s_[:, None, :n])
        for rows, found in by_rows(
            partial(extend, weights=weights),
            given,
            new,
            np.arange(len(new.sites)),
            dense_chunk(),
            devices_for_rows(self.devices, len(new.sites)),
            LatentSites.select,
        ):
            latent, kriging = take(new.latent, rows), None
            if weights:
                kriging = Kriging(np.arange(n)[None], found.weights[..., :n], *used)
            yield LatentMoments(
                rows, latent, found.mean, found.variance, found.copied[0], mismatch, kriging
            )

    def _given_near(
        self, new: LatentSites, near: HostOrDevice, weights: bool
    ) -> Iterator[LatentMoments]:
        """Yield the posterior at chunks of `new`, each site given its row of `near`."""
        step = chunk_length(max(min(_ENTRIES // near.shape[1] ** 2, 32), 1), widening=128)
        rows, length = np.arange(len(near)), step
        if not is_traced(near):
            # Sorting by a hash brings together the sites that have the same neighbours.
            near, length = np.sort(near, axis=1), step * (16 if on_cpu() else 2)
            rows = np.argsort(near @ np.random.default_rng(0).integers(2**62, size=near.shape[1]))
        for index, (found, solution) in by_rows(
            partial(condition_locally, step=step),
            self.kernel,
            (self.observations, new, near),
            rows,
            length,
            devices_for_rows(self.devices, len(near)),
            _neighborhoods,
        ):
            noise_sd, latent = solution.sites.noise**0.5, take(new.latent, index)
            kriging = Kriging(
                near[index], found.weights, noise_sd, solution.sites.value, solution.cavity
            )
            moments = found.mean, found.variance, found.copied[0], solution.mismatch[0]
            yield LatentMoments(index, latent, *moments, kriging if weights else None)

    def _checked(self, chunks: Iterator[LatentMoments]) -> Iterator[LatentMoments]:
        """Yield the `chunks`, and warn at the first whose posterior cannot be trusted.

        Two close sites with very different counts imply a steep slope of a smooth field, which then
        swings far beyond any value that was observed. So a solution is suspect too if it does that.
        """
        fault = None
        for chunk in chunks:
            if fault is None and not is_traced(chunk.mean) and (fault := self._fault(chunk)):
                warn(
                    f"{fault}, so these predictions may be far off. That comes of close sites "
                    "whose counts differ more than the model allows. Estimate a nugget or hold a "
                    "larger one, or use a rougher kernel or a wider family.",
                    RuntimeWarning,
                )
            yield chunk

    def _fault(self, chunk: LatentMoments) -> str | None:
        """Return the reason why a chunk's posterior cannot be trusted, or None if there is none.

        Raise `ValueError` if the kernel is the reason why it does not exist.
        """
        if np.isnan(chunk.variance).any():  # the kernel is at fault, unless a count is
            require_definite(self.kernel, not np.isfinite(self._given_own_count()).all())
        if np.max(chunk.mismatch) > MOST_MISMATCH:
            return "expectation propagation did not converge"
        beyond = np.abs(chunk.mean).max(axis=1) - _MOST_OVERSHOOT
        if (beyond > 0).any() and (beyond > np.abs(self._given_own_count()).max(axis=1)).any():
            return "the predicted field swings far beyond all the counts"
        return None

    def _given_own_count(self) -> np.ndarray:
        """Return each Gaussian field's mean at each observed site, given that count alone."""
        return in_chunks(
            _mean_alone, self.latent_sites.latent, self.observations.observed, length=CHUNK
        )


@program
def _mean_alone(latent: PyTree, observed: PyTree) -> jax.Array:
    """Return the posterior means of standard normal fields, each given one count.

    By Stein's lemma, they are the derivatives of the counts' log-probabilities in the prior means.
    """
    mean, variance = Cavity.prior((latent.n_fields, len(jax.tree.leaves(observed)[0])))
    return jax.grad(lambda mean: latent.evidence(observed, mean, variance).sum())(mean)


def _neighborhoods(data: PyTree, rows: HostOrDevice) -> Neighborhoods:
    """Return the new sites numbered `rows`, with their sets of neighbouring observations.

    `data` holds the observations, the new sites and their neighbours. On the host,
    successive sites that have the same neighbours share one set.
    """
    observations, new, near = data
    own, n_sets, leaders = namespace(rows).arange(len(rows)), None, rows
    if not is_traced(rows):
        is_first = np.append(True, np.diff(near[rows], axis=0).any(axis=1))
        own, n_sets = is_first.cumsum() - 1, np.asarray(is_first.sum())
        leaders = pad_rows(np.asarray(rows)[is_first], len(rows))
    sets = observations.select(near[leaders])
    return Neighborhoods(new.select(rows[:, None]), sets, own, n_sets)


def dense_chunk() -> int:
    """Return the number of new sites that are kriged at once from all the observations."""
    return chunk_length(CHUNK, widening=16)


def devices_for_rows(chosen: Sequence[jax.Device] | None, n_rows: int) -> Devices:
    """Return the devices that share a prediction of `n_rows` sites.

    They are the `chosen` ones if any were given, and else all local devices from 50,000 sites up.
    An empty tuple stands for the default device alone.
    """
    return devices_for(chosen, n_rows >= _WORTH_SHARING)
