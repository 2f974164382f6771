"""The full likelihood of a fit at its estimates, whatever method found those."""

import jax
import pandas as pd

from jaxpoisson.arrays import require_whole
from jaxpoisson.inference.likelihoods.particles.full_loglik import full_loglik
from jaxpoisson.survey.fitting.state import FitState


def at_estimates(state: FitState, particles: int, seed: int) -> pd.Series:
    """Return the full `loglik` at the fit's estimates, its Monte Carlo `std_error`, and its `aic`.

    Smooths and group effects are held at their estimates, and count by their effective degrees of
    freedom.
    """
    require_whole("seed", seed, 0)
    setup, key = state.setup, jax.random.key(state.own_seed(seed))
    given = *state.field_and_rate(setup.arrays), state.counts, setup.arrays.sites
    loglik, error = map(float, full_loglik(key, *given, particles=particles))
    aic = 2 * (setup.parameters.effective_size(state.shrinkage) - loglik)
    return pd.Series({"loglik": loglik, "std_error": error, "aic": aic}, name="full likelihood")
