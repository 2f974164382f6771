"""The log score of a survey's counts when each is predicted from those before it.

The sites are put in a random order, and each count is predicted from its nearest earlier sites. So
the first predictions reach far and the last ones are close, as those of a map are. The sum of their
log-probabilities is Vecchia's likelihood, and each prediction is a step of `vecchia_loglik`.

An earlier count enters as a pseudo-observation of the Gaussian fields, as in expectation
propagation. That depends on its cavity distribution, which here is the prediction of the fields at
its own site. The cavities are held while the parameters change, and `settle` updates them. That
keeps the derivatives of each site's term cheap enough to find in forward mode.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpoisson.arrays import HostOrDevice, PyTree, pad_rows
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.fields.latent_sites import LatentSites, as_floats, latent_of
from jaxpoisson.fields.observations import Observations
from jaxpoisson.fields.parts import at_sites
from jaxpoisson.gaussian.matrices.vecchia.conditioning import single_sites
from jaxpoisson.gaussian.propagation import Cavity, SiteApproximations
from jaxpoisson.inference.likelihoods.vecchia import given_earlier
from jaxpoisson.inference.optimize.evaluation import Evaluation
from jaxpoisson.parameters import replace_leaves
from jaxpoisson.runtime.chunks import chunk_length
from jaxpoisson.runtime.programs import program
from jaxpoisson.special.differentiable import forward_jacobian
from jaxpoisson.special.elementwise import in_steps

MOST_SITES = 2048  # every survey is padded to this size, so that one program serves them all
_NEIGHBORS = 12  # the earlier sites from which each count is predicted
_STEP = 128  # the sites that a CPU evaluates together


class _Survey(NamedTuple):
    """The data that a sequential score reads, padded to `MOST_SITES` sites."""

    model: FieldAtSites
    counts: HostOrDevice
    neighbors: HostOrDevice  # the earlier sites, or −1, with shape (`_NEIGHBORS`, sites)
    size: HostOrDevice  # the number of sites that are not padding


class SequentialScore:
    """The sum of the log-probabilities of counts that are each predicted from earlier ones.

    It is a function of some scalar parameters of the field, with the rates held fixed.

    Args:
        model: The field, its rates and at most `MOST_SITES` sites.
        counts: The count at each site.
        points: Coordinates of the sites, in which the nearest neighbours are sought.
        leaves: The index in `jax.tree.leaves(model.field)` of each parameter that varies.
    """

    def __init__(
        self, model: FieldAtSites, counts: np.ndarray, points: np.ndarray, leaves: list[int]
    ) -> None:
        sets, n = single_sites(points, _NEIGHBORS), len(counts)
        neighbors = sets.neighbors[np.argsort(sets.members[:, 0])].astype(np.int32)
        rows = pad_rows(np.arange(n), MOST_SITES)
        field, rate = as_floats(model.field), np.broadcast_to(model.rate, n)[rows]
        padded = FieldAtSites(at_sites(field, rows), rate, model.sites.select(rows))
        survey = _Survey(padded, counts[rows].astype(float), neighbors[rows].T, np.array(n))
        self._survey = jax.device_put(survey)
        scalars = _scalars_of(field)
        self._scalars = np.array([jax.tree.leaves(field)[k] for k in scalars])
        self._positions = [scalars.index(leaf) for leaf in leaves]
        zeros = np.zeros((latent_of(padded.field, rate).n_fields, MOST_SITES))
        self._cavity = Cavity(zeros, zeros + 1)

    def __call__(self, values: np.ndarray) -> Evaluation:
        """Return the score at these parameter values, its gradient, and a measure of its curvature.

        The curvature is the sum of the outer products of each site's gradient.
        """
        return self._evaluate(values)[0]

    def settle(self, values: np.ndarray, sweeps: int) -> Evaluation:
        """Update the cavity distributions `sweeps` times, and return the last evaluation."""
        for _ in range(sweeps):
            found, self._cavity = self._evaluate(values)
        return found

    def _evaluate(self, values: np.ndarray) -> tuple[Evaluation, Cavity]:
        """Return the score with its derivatives, and the prediction of the fields at each site."""
        scalars, positions = self._scalars.copy(), self._positions
        scalars[positions] = values
        sums, predicted = _sequential_sums(scalars, self._survey, self._cavity)
        value, gradient, products = jax.device_get(sums)
        return Evaluation(
            value, gradient[positions], products[np.ix_(positions, positions)]
        ), predicted


def _scalars_of(field: CountField) -> list[int]:
    """Return the indices of the scalar parameters among the pytree leaves of `field`."""
    return [k for k, leaf in enumerate(jax.tree.leaves(field)) if not np.ndim(leaf)]


@program
def _sequential_sums(scalars: Array, survey: _Survey, cavity: Cavity) -> PyTree:
    """Return the sums that make up a `SequentialScore`, and the predictions of the fields.

    `scalars` replaces all the scalar parameters of the survey's field. The sums are those of the
    counts' log-probabilities, of their gradients in `scalars`, and of the gradients' outer
    products. The predictions have the form of `cavity`.
    """

    def by_site(scalars: Array) -> tuple[Array, Cavity]:
        field = survey.model.field
        field = replace_leaves(field, dict(zip(_scalars_of(field), scalars, strict=True)))
        return _predictions(field, survey, cavity)

    (values, predicted), (slopes, _) = forward_jacobian(by_site, scalars)
    used = jnp.arange(MOST_SITES) < survey.size
    values, slopes = jnp.where(used, values, 0), jnp.where(used[None], slopes, 0)
    return (values.sum(), slopes.sum(axis=1), slopes @ slopes.T), predicted


def _predictions(field: CountField, survey: _Survey, cavity: Cavity) -> tuple[Array, Cavity]:
    """Return each count's log-probability given its earlier neighbours, and the fields' moments.

    The results have the shapes (sites,) and (fields, sites). `cavity` holds the distributions from
    which the neighbours' pseudo-observations are worked out.
    """
    step, rows = min(chunk_length(_STEP), MOST_SITES), jnp.arange(MOST_SITES)

    def observe(rows: Array, cavity: Cavity) -> tuple[PyTree, SiteApproximations]:
        model = survey.model.select(rows)
        latent_sites = LatentSites.of(at_sites(field, rows), model.rate, model.sites)
        found = Observations.of(latent_sites, survey.counts[rows])
        return (latent_sites.latent, found.observed), found.matching(*cavity)

    (latent, observed), pseudo = in_steps(observe, (rows, cavity), survey.size, step)
    observations = Observations(LatentSites(survey.model.sites, latent), survey.counts, observed)

    def predict(rows: Array, neighbors: Array) -> tuple[Array, Cavity]:
        own = observations.select(rows)
        predicted = given_earlier(
            field.kernel, own.latent_sites, observations.latent_sites, pseudo, neighbors
        )
        return own.evidence(*predicted), predicted

    return in_steps(predict, (rows, survey.neighbors), survey.size, step)
