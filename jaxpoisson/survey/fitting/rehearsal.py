"""Compiling the programs of a fit's standard errors while its estimates are still being found.

Those programs take longer to compile than the fit's own. They do not depend on the data, so running
them on a single pair makes them ready, on cores that would otherwise be idle.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import jax
import numpy as np

from jaxpoisson.fields.covariance_tiles import covariance_curve
from jaxpoisson.fields.parts import at_sites
from jaxpoisson.inference.pair_likelihood import PairLikelihood
from jaxpoisson.inference.pairs.sums import PairList
from jaxpoisson.inference.replicates import simulated_counts
from jaxpoisson.runtime.threads import meanwhile
from jaxpoisson.survey.fitting.setup import FitSetup

_MOST_SITES = 4096  # a larger survey takes longer to fit than to compile for

_rehearsed: set[object] = set()  # the kinds of model that this process has fitted with errors


def rehearsing_errors(setup: FitSetup) -> AbstractContextManager[None]:
    """A context in which other threads prepare the programs of this set-up's errors, once."""
    is_wanted = setup.options.se in ("auto", "sandwich") and setup.estimator.term is not None
    if not is_wanted or setup.n_sites > _MOST_SITES or setup.ordering.pairs.devices:
        return nullcontext()
    kind = jax.tree.structure(setup.parameters.model.template), setup.estimator.term
    if kind in _rehearsed or not setup.parameters.free:
        return nullcontext()
    _rehearsed.add(kind)
    return meanwhile(_rehearsals(setup.holding(dict.fromkeys(setup.parameters.penalised, 0.0))))


def _rehearsals(setup: FitSetup) -> list[Callable[[], object]]:
    problem, pairs, counts = setup.problem, setup.ordering.pairs, np.zeros(setup.n_sites)
    likelihood = PairLikelihood(problem, counts, PairList(pairs.i[:1], pairs.j[:1]))
    leaves = jax.tree.leaves(problem.model.template)
    others = [leaves[leaf] for leaf, _ in problem.model.free]
    estimates = np.append(np.zeros(problem.model.n_coefficients), others)
    one_site = problem.at(estimates).select(slice(1))
    one_site.rate = np.ones(1)

    def simulate() -> None:
        simulated_counts(0, one_site, 1)
        covariance_curve(at_sites(one_site.field, 0), 1.0, np.zeros(1))
        likelihood.scores_of(estimates, counts[None])

    return [lambda: likelihood.hessian(estimates), simulate]
