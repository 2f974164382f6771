"""Compiling the programs of a fit's standard errors while its estimates are still being found.

Those programs take longer to compile than the fit's own. They do not depend on the data, so running
them on a single pair makes them ready, on cores that would otherwise be idle.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from jaxpoisson.fields.correlation_table import correlations_at_rate
from jaxpoisson.fields.parts import at_sites
from jaxpoisson.inference.objective.pair_likelihood import PairLikelihood
from jaxpoisson.inference.pairs.sums import PairList
from jaxpoisson.inference.uncertainty.replicates import simulated_counts
from jaxpoisson.runtime.threads import precompiling
from jaxpoisson.survey.fitting.setup import FitSetup

_MOST_SITES = 4096  # a larger survey takes longer to fit than to compile for


def precompiling_errors(setup: FitSetup) -> AbstractContextManager[None]:
    """Return a context in which other threads compile the programs of the sandwich errors.

    The context does nothing unless the fit is pairwise, may use sandwich errors, has free
    parameters and at most 4,096 sites, and runs on the default device. A process does this only
    once for each kind of model.
    """
    is_wanted = setup.options.se in ("auto", "sandwich") and setup.estimator.term is not None
    is_small = setup.n_sites <= _MOST_SITES and not setup.ordering.pairs.devices
    if not (is_wanted and is_small and setup.parameters.free):
        return nullcontext()
    kind = jax.tree.structure(setup.parameters.model.template), setup.estimator.term
    return precompiling(kind, partial(_warm_up_calls, setup))


def _warm_up_calls(whole: FitSetup) -> list[Callable[[], object]]:
    """Return calls that run the programs of the sandwich errors on a single pair and survey.

    One evaluates the Hessian. The other simulates counts and evaluates their covariance and scores.
    """
    setup = whole.holding(dict.fromkeys(whole.parameters.penalised, 0.0))
    problem, pairs, counts = setup.problem, setup.ordering.pairs, np.zeros(setup.n_sites)
    likelihood = PairLikelihood(problem, counts, PairList(pairs.i[:1], pairs.j[:1]))
    leaves = jax.tree.leaves(problem.model.template)
    others = [leaves[leaf] for leaf, _ in problem.model.free]
    estimates = np.append(np.zeros(problem.model.n_coefficients), others)

    def simulate() -> None:
        with np.errstate(over="ignore"):
            model = replace(problem.at(estimates), rate=np.ones(()))
        simulated_counts(0, model, 1)
        correlations_at_rate(at_sites(model.field, 0), 1.0, np.zeros(1))
        likelihood.scores_of(estimates, counts[None])

    return [lambda: likelihood.hessian(estimates), simulate]
