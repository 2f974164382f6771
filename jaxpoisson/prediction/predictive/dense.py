"""The Gaussian fields at new places, given all of the observations."""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpoisson.arrays import HostOrDevice, PyTree, take
from jaxpoisson.fields.latent import LatentRepresentation
from jaxpoisson.gaussian.matrices.tiles import Cholesky, TiledMatrix, tile_indices, tile_size
from jaxpoisson.gaussian.propagation import COLD_START, WARM_START, Cavity, SiteApproximations
from jaxpoisson.gaussian.samplers.dense import not_positive_definite
from jaxpoisson.kernels import Kernel
from jaxpoisson.prediction.predictive.moments import LatentMoments, Readings
from jaxpoisson.prediction.predictive.observations import LEAST_VARIANCE, Observations
from jaxpoisson.prediction.predictive.places import LatentSites, as_floats
from jaxpoisson.prediction.predictive.tiled import (
    Tiles,
    TileSide,
    by_field,
    correlation_matrices,
    correlation_tile,
    host_tiles,
    sides_of,
)
from jaxpoisson.runtime.devices import Devices, replicate, share_out
from jaxpoisson.runtime.programs import program

# The links of some new places, with their side of a tile or with the tiles that the host computed.
_Item = tuple[LatentRepresentation, TileSide | Tiles]


class _Sums(NamedTuple):
    """What the observations so far say of a tile's new places."""

    mean: HostOrDevice  # with shape (fields, places)
    explained: HostOrDevice  # the variance that the readings account for, with the same shape
    copied: HostOrDevice  # the count that each place must repeat, or −1


class DensePosterior:
    """Runs expectation propagation on all observations. A `start` must be near the answer."""

    def __init__(
        self,
        kernel: Kernel,
        places: LatentSites,
        counts: np.ndarray,
        start: SiteApproximations | None = None,
    ) -> None:
        self._kernel, self._places, self._counts = as_floats(kernel), places, counts
        self._observations = observations = Observations.of(places.latent, counts)
        priors = correlation_matrices(kernel, places)
        schedule = COLD_START if start is None else WARM_START
        self._condition(priors, observations.readings() if start is None else start)
        for sweep in count():
            before, matched = self._cavity, observations.readings(self._cavity)
            self._condition(priors, self._sites.towards(matched, schedule.share(sweep)))
            if not self._cavity.change_from(before) > schedule.tolerance:
                break

    def at(self, new: LatentSites, devices: Devices, weights: bool) -> Iterator[LatentMoments]:
        """The fields at new places, a tile at a time, and if asked the readings' `weights`."""
        n, on_host = len(self._counts), new.need_host()
        sides, chunks = sides_of(self._places), tile_indices(len(new.sites))
        zeros = np.zeros((new.latent.n_fields, tile_size()))
        by_tile = [(take(self._observations, i), self._weights[:, i]) for i in tile_indices(n)]
        kernel, rows, whiteners, by_tile, nothing = replicate(
            (
                self._kernel,
                [] if on_host else sides,
                self._whiteners,
                by_tile,
                _Sums(zeros, zeros, zeros[0] - 1),
            ),
            devices,
        )

        def prepare(index: np.ndarray) -> _Item:
            side = TileSide.of(new, index, first=n)
            return side.places.latent, host_tiles(self._kernel, sides, [side]) if on_host else side

        def extend(item: _Item) -> PyTree:
            latent, cross = item
            if isinstance(cross, TileSide):
                cross = {(i, 0): correlation_tile(kernel, row, cross) for i, row in enumerate(rows)}
            matrices = by_field(cross, (n, tile_size()))
            whitened, sums = [a @ b for a, b in zip(whiteners, matrices, strict=True)], nothing
            for i, known in enumerate(by_tile):
                tiles = [matrix.tiles[i, 0] for matrix in whitened]
                sums = _add_tile(sums, latent, cross[i, 0], tiles, *known)
            pairs = zip(whiteners, whitened, strict=True)
            return sums, [a.T @ b for a, b in pairs] if weights else []

        results = share_out(extend, map(prepare, chunks), devices)
        near, sites = np.arange(n)[None], take(self._sites, np.s_[:, None])
        for (sums, solved), padded in zip(results, chunks, strict=True):
            index = padded[padded >= 0]
            mean, explained, copied = take(sums, np.s_[..., : len(index)])
            yield LatentMoments(
                index,
                take(new.latent, index),
                mean,
                np.maximum(1 - explained, LEAST_VARIANCE),
                copied,
                Readings(near, sites, np.zeros(len(index), int)),
                np.stack([x.to_host().T[: len(index)] for x in solved]) if weights else None,
            )

    def left_out(self, devices: Devices) -> Iterator[LatentMoments]:
        """The fields at each observed place given all the others, which are its cavity."""
        n, (mean, variance) = len(self._counts), map(np.asarray, self._cavity)
        yield LatentMoments(np.arange(n), self._places.latent, mean, variance, np.full(n, -1.0))

    def moved(
        self,
        kernel: Kernel,
        places: LatentSites,
        new: LatentSites,
        chunks: list[LatentMoments],
        devices: Devices,
    ) -> Iterator[LatentMoments]:
        """The `chunks` of `at` under slightly different parameters."""
        return DensePosterior(kernel, places, self._counts, self._sites).at(new, devices, False)

    def _condition(self, priors: list[TiledMatrix], sites: SiteApproximations) -> None:
        """Take these readings, and work out their whiteners, weights and cavities."""
        self._sites, self._whiteners, diagonals, weights = sites, [], [], []
        for prior, noise, value in zip(priors, sites.noise, sites.value, strict=True):
            whitener = Cholesky.of(prior, noise).inverse()
            solved = whitener.T @ (whitener @ TiledMatrix.from_host(value[:, None], narrow=True))
            self._whiteners.append(whitener)
            diagonals.append(whitener.column_squares())
            weights.append(solved.to_host()[:, 0])
        if np.isfinite(sites.precision).all() and not np.isfinite(diagonals).all():
            raise not_positive_definite(self._kernel)
        self._weights = np.array(weights)
        self._cavity: Cavity = sites.cavity_from(np.array(diagonals), self._weights)


@program
def _add_tile(
    sums: _Sums,
    new: LatentRepresentation,
    cross: list[Array],
    whitened: list[Array],
    observations: Observations,
    weights: Array,
) -> _Sums:
    """Add one tile of observations. `cross` and `whitened` have a row for each of those."""
    correlations = jnp.stack(cross)
    copied = take(observations, None).repeated_at(new, correlations.mT)
    return _Sums(
        sums.mean + (weights[:, None] @ correlations)[:, 0],
        sums.explained + jnp.stack([(tile * tile).sum(axis=0) for tile in whitened]),
        jnp.maximum(sums.copied, copied),
    )
