"""Local means as tabulated functions of normal scores.

A local mean is a product of one monotone function for each Gaussian field. Those functions are
costly, so each is tabulated at every site, and draws are read from the tables.
"""

from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from jaxpoisson.arrays import HostOrDevice, PyTree, namespace
from jaxpoisson.fields.count_map import LatentRepresentation
from jaxpoisson.fields.expectations import factors
from jaxpoisson.fields.latent_sites import CHUNK
from jaxpoisson.prediction.predictive.moments import LatentMoments
from jaxpoisson.runtime.chunks import by_rows, chunk_length, in_chunks, size_class
from jaxpoisson.runtime.programs import program

_SPACING = 0.25  # between the scores at which a function is tabulated
_SCORES = np.arange(-4.5, 5.1, _SPACING)
_NEWTON_STEPS = 6  # in the search for a centre
_POINTS = 512  # the evenly spread scores from which a site's quantiles and chances are read
MOST_LEVEL = 0.998  # the widest interval that lies within those scores


class Tables(NamedTuple):
    """The local means at some sites, each a product of functions of independent normal scores."""

    values: np.ndarray  # with shape (functions, scores, sites)
    centre: np.ndarray  # the mean of each score, of variance 1, with shape (functions, sites)
    mean: np.ndarray  # the expectation of each local mean

    @staticmethod
    def of(
        fields: LatentMoments, sd: np.ndarray, nugget: np.ndarray, expected: np.ndarray, part: str
    ) -> "Tables":
        """Tabulate each factor at the shared parts `fields.mean` + `sd` · score.

        `nugget` is the variance that a sample adds, and `part` names the expected value. The scores
        are centred so that the factors have the expectations `expected`. All these arrays have the
        shape (fields, sites).
        """
        rows = [list(x) for x in (fields.mean, sd, nugget, expected)]
        values, centre = in_chunks(
            partial(_tabulated, part=part), fields.latent, *rows, length=CHUNK
        )
        if part == "positive":  # `expected` is a ratio of expectations, and not that of a ratio
            return Tables(values, 0 * centre, _expectation(values, 0 * centre))
        return Tables(values, centre, expected.prod(axis=0))

    def shifted(self, change: np.ndarray) -> "Tables":
        """Return the local means whose scores have `change` added to their centres."""
        before, after = (_expectation(self.values, x) for x in (self.centre, self.centre + change))
        ratio = np.divide(after, before, out=np.ones_like(after), where=before > 0)
        return Tables(self.values, self.centre + change, self.mean * ratio)

    def known(self, values: np.ndarray) -> "Tables":
        """Return the local means, with `values` for certain wherever those are not negative."""
        tables = np.where(values < 0, self.values, 1)
        tables[0] = np.where(values < 0, tables[0], values)
        return Tables(tables, self.centre, np.where(values < 0, self.mean, values))

    def times_lognormal(self, sd: np.ndarray) -> "Tables":
        """Return the local means times a factor of mean 1, whose log has this `sd` at each site."""
        table = np.exp(np.outer(_SCORES, sd) - sd**2 / 2)
        return Tables(
            np.vstack([self.values, [table]]), np.vstack([self.centre, 0 * sd]), self.mean
        )

    def at(self, scores: np.ndarray) -> np.ndarray:
        """Return the local means (sites, draws) at standard `scores` (functions, sites, draws)."""
        size, sites = scores.shape[-1], np.arange(len(self.mean))
        scores = np.pad(scores, ((0, 0), (0, 0), (0, size_class(size) - size)))
        data = self.values.transpose(2, 0, 1), self.centre.T, scores.swapaxes(0, 1)
        chunks = by_rows(_read, None, data, sites, chunk_length(CHUNK))
        return np.vstack([found[0, :, :size] for _, found in chunks])

    def summary(self, levels: Sequence[float], thresholds: np.ndarray) -> np.ndarray:
        """Return rows of the mean, the sd, the quantiles at `levels`, and chances of exceeding.

        `thresholds` has the shape (thresholds, sites).
        """
        mean, square = (_expectation(self.values**k, self.centre) for k in (1, 2))
        sd = np.sqrt(np.maximum(square - mean**2, 0))
        points = _even_points(len(self.values))
        values = self.at(
            np.broadcast_to(points[:, None].astype(np.float32), (*self.centre.shape, _POINTS))
        )
        quantiles = np.quantile(values, levels, axis=1, method="hazen")
        chances = (values > thresholds[..., None]).mean(axis=-1)
        return np.vstack([self.mean, sd, quantiles, chances])


def _weights(centre: HostOrDevice) -> PyTree:
    """Return the weights of a table's entries in its expectation, for scores N(`centre`, 1).

    Interpolation adds a sixth of the squared spacing to the variance. The shape is
    (functions, scores, sites).
    """
    squares = (_SCORES[None, :, None] - centre[:, None]) ** 2
    weights = namespace(centre).exp(-squares / (2 + _SPACING**2 / 3))
    return weights / weights.sum(axis=1, keepdims=True)


def _expectation(tables: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Return the expectation of each site's product of tabulated functions."""
    return (_weights(centre) * tables).sum(axis=1).prod(axis=0)


@cache
def _even_points(dimensions: int) -> np.ndarray:
    """Return standard normal points of shape (dimensions, points), spread evenly on a lattice."""
    generator = np.array([1, 149, 115, 87])[:dimensions, None]  # a rank-1 lattice for 512 points
    return ndtri((generator * np.arange(_POINTS) % _POINTS + 0.5) / _POINTS)


@program
def _tabulated(
    latent: LatentRepresentation,
    mean: list[Array],
    sd: list[Array],
    nugget: list[Array],
    expectation: list[Array],
    *,
    part: str,
) -> tuple[Array, Array]:
    """Return each factor at the shared parts `mean` + `sd` · score, and the centres of the scores.

    A centre is the mean of a normal score of variance 1 at which the factor has the given
    `expectation`. Newton's method finds it, on the log scale.
    """
    scores = jnp.asarray(_SCORES, mean[0].dtype)[None, :, None]
    values = jnp.stack(mean)[:, None] + jnp.stack(sd)[:, None] * scores
    tables = factors(latent, values, jnp.stack(nugget), part)

    def improve(_: Array, centre: Array) -> Array:
        def excess(centre: Array) -> Array:
            return jnp.log((_weights(centre) * tables).sum(axis=1) / jnp.stack(expectation))

        value, slope = jax.jvp(excess, (centre,), (jnp.ones_like(centre),))
        return centre - jnp.where(abs(slope) > 1e-6, jnp.clip(value / slope, -1, 1), 0)

    return tables, jax.lax.fori_loop(0, _NEWTON_STEPS, improve, jnp.zeros_like(tables[:, 0]))


@program
def _read(_: None, chunk: tuple[Array, Array, Array]) -> Array:
    """Return the product of the interpolated tables at some scores, with shape (1, sites, draws).

    `chunk` has the tables, the centres and the standard scores, with the sites first and then the
    functions. A score beyond a table's end, which has a chance of under 10⁻⁵, takes its last value.
    """
    tables, centre, scores = chunk
    place = jnp.clip((scores + centre[..., None] - _SCORES[0]) / _SPACING, 0, len(_SCORES) - 1)
    below = jnp.minimum(place.astype(jnp.int32), len(_SCORES) - 2)
    low, high = (
        jnp.take_along_axis(tables, below + k, -1, mode="promise_in_bounds") for k in (0, 1)
    )
    return (low + (place - below) * (high - low)).prod(axis=1)[None]
