"""Simulation of counts from a fit, at its own rows or at new ones."""

from math import ceil

import numpy as np

from jaxpoisson.arrays import require_whole
from jaxpoisson.fields.simulation import sample_size
from jaxpoisson.inference.uncertainty.replicates import simulated_counts
from jaxpoisson.messages import warn
from jaxpoisson.prediction.conditional.approximate import ApproximateSampler
from jaxpoisson.prediction.conditional.sampler import rough_seconds, warn_unless_mixed
from jaxpoisson.survey.data.model_frame import Table
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.results.new_rows import calibrated_at, field_at, read_new
from jaxpoisson.survey.results.prediction import posterior_of, sampler_of
from jaxpoisson.survey.results.unseen_levels import UnseenLevels

_PATIENCE = 30  # the seconds beyond which the cost of exact draws is announced


def simulate(
    state: FitState,
    n: int,
    table: Table | None,
    conditional: bool,
    exact: bool,
    sweeps: int,
    seed: int,
) -> np.ndarray:
    """Simulate `n` surveys from a fit, and return their counts with shape (n, rows).

    Args:
        state: The fit, whose parameters are taken as known.
        n: The number of surveys.
        table: The rows to simulate, or None for those that were fitted. The effect of a group that
            the fit has not seen is drawn afresh for each survey.
        conditional: Whether to draw the counts given the observed ones.
        exact: Whether conditional draws come from Markov chains, in place of the normal
            approximation to the latent fields' posterior.
        sweeps: The number of iterations of each chain, including its warm-up.
        seed: The seed of all the draws.
    """
    require_whole("n", n, 0)
    setup, n, own = state.setup, int(n), state.own_seed(seed)
    if table is None and not conditional:
        return setup.in_table_order(simulated_counts(own, setup.problem.at(state.estimates), n))
    new = read_new(state, table, all_rows_for="a simulation").arrays
    assert new is not None
    order = new.order()  # sorting makes the draws independent of the order of the table's rows
    new = new.select(order)
    sample_size(n, len(order))
    model, factors = field_at(state, new), UnseenLevels(state, new).factors(own, n)
    if not conditional or not n:
        draws = simulated_counts(own, model, n, factors)
    elif exact:
        require_whole("sweeps", sweeps, 1)
        seconds = rough_seconds(field_at(state, setup.arrays), state.counts, sweeps, model, n)
        if seconds > _PATIENCE:
            warn(
                f"these exact draws will take about {ceil(seconds / 60):,} min on two cores, given "
                f"counts of up to {state.counts.max():,.0f} at {setup.n_sites:,} sites. Pass "
                "exact=False for far quicker ones, or call simulate_mean, which also allows for "
                "the error of the estimates."
            )
        sampler = sampler_of(state, seed, sweeps)
        draws = sampler.joint(model, n, factors)
        warn_unless_mixed(sampler.r_hat(model))
    else:
        approximate = ApproximateSampler(posterior_of(state), np.random.default_rng(own))
        draws = approximate.joint(calibrated_at(state, new), n, factors)
    return draws[:, np.argsort(order)]
