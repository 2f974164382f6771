"""Leave-one-out prediction of each count from all the others, at the fit's own estimates.

The parameters that a summary shows are held. But a row also has a large part in its own group's
effect, and can have one in a smooth, so those coefficients are moved to where they would be without
it. In the working linear model of the GEE, that has a closed form. Let Q be the inverse of the
counts' correlation matrix, e the standardised residuals, D the standardised derivatives of the
means in those coefficients, S their penalty matrix, and P = Dᵀ Q D + S their precision. With gᵢ for
row i of Q D, leaving out row i changes the coefficients by

    −P⁻¹ gᵢ (Q e)ᵢ / (Qᵢᵢ − gᵢᵀ P⁻¹ gᵢ).

The neighbours' residuals change too, so the prediction of count i moves by gᵢᵀ / Qᵢᵢ times that, in
its standard deviations. The move is applied to its log rate. Where it is too large for a linear
model, the coefficients are fitted again.
"""

from dataclasses import replace

import numpy as np

from jaxpoisson.messages import warn
from jaxpoisson.prediction.predictive.forecast import CountDistributions
from jaxpoisson.prediction.predictive.mixture import with_uncertain_rates
from jaxpoisson.prediction.predictive.moments import LatentMoments, unconditioned
from jaxpoisson.prediction.predictive.posterior import devices_for_rows
from jaxpoisson.survey.fitting.gee.equation import EquationSolution
from jaxpoisson.survey.fitting.gee.stages import Stages
from jaxpoisson.survey.fitting.refits import refit
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.results.group_terms import GroupTerm
from jaxpoisson.survey.results.intervals import estimates
from jaxpoisson.survey.results.new_rows import calibrated_at, field_at
from jaxpoisson.survey.results.prediction import posterior_of
from jaxpoisson.survey.results.unseen_levels import UnseenLevels

_MOST_LINEAR = 0.7  # a row whose log rate changes by more than this gets a refit
_REFITS = 5  # the most refits; each leaves out several such rows at once


def left_out(state: FitState, conditioned: bool = True) -> CountDistributions:
    """Return the leave-one-out predictive distribution of each count in `state.counts`.

    The parameters that a summary shows are held at their estimates, but each row is taken out of
    any smooths and group effects. If `conditioned` is false, the counts nearby are ignored, as a
    plain regression ignores them.
    """
    setup = state.setup
    model, variance = calibrated_at(state, setup.arrays), np.zeros(setup.n_sites)
    devices = devices_for_rows(state.own_devices, setup.n_sites)
    chunks = posterior_of(state).left_out() if conditioned else unconditioned(model.latent_sites())
    fields = LatentMoments.joined(chunks)
    if any(block.prefix for block in setup.parameters.blocks):
        warn(
            "leaving out one row at a time holds the smooths and groups of zero_formula and "
            "dispersion_formula at their estimates, which flatters them. So left-out residuals and "
            "'loo' scores look a little too good. To compare models, use scheme='kfold'."
        )
    if not setup.parameters.penalised:
        return with_uncertain_rates([fields], model, variance, devices)

    shift, variance, far = _linear_changes(state)
    rate = model.rate * np.exp(np.where(far, 0, shift))
    held_values = estimates(state).drop(list(setup.parameters.of_correlated_terms)).to_dict()
    held_values |= state.calibrated
    options = replace(
        setup.options, fixed=held_values, start=None, optimizer=None, pair_weights=None
    )
    # Rows of one level go to different refits.
    far = np.flatnonzero(far)
    far = far[np.lexsort([far, *(codes[far] for codes in setup.arrays.levels.values())])]
    for held in (far[k::_REFITS] for k in range(min(_REFITS, len(far)))):
        other = refit(state, np.sort(np.delete(setup.order, held)), options)
        new = setup.arrays.select(held)
        rate[held], variance[held] = field_at(other, new).rate, UnseenLevels(other, new).variance
        if conditioned:
            there = LatentMoments.joined(
                posterior_of(other).at(calibrated_at(other, new).latent_sites())
            )
            fields.mean[:, held], fields.variance[:, held] = there.mean, there.variance
    model = replace(model, rate=rate)
    fields = replace(fields, latent=model.latent_sites().latent)
    return with_uncertain_rates([fields], model, variance, devices)


def _linear_changes(state: FitState) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Approximate the change in each row's prediction if smooths and groups are fitted without it.

    This uses the closed form for deleting one observation from the working linear model of the
    penalised GEE, which the module's docstring gives.

    Returns:
        Three arrays with a value for each row, sorted as in `state.counts`. The first is the change
        to apply to its log rate. The second is the variance to add to its log rate, from group
        levels that have no other row. The third says whether the row's own fitted log rate changes
        by more than 0.7, which is too much for the linear approximation.
    """
    setup, parameters, n = state.setup, state.setup.parameters, state.setup.n_sites
    stages = Stages.of(setup, setup.in_table_order(state.counts))
    if setup.estimator.uses_neighbors:  # it too weighs the counts by their dependence
        stages = replace(stages, equation=replace(stages.equation, sites=setup.arrays.sites))
    k, start = stages.n_coefficients, EquationSolution.start(state.estimates, n)
    with stages.solving():
        at = stages.equation.with_correlations(start)
        working = stages.equation.working_model(at)
    names = [name for name in parameters.free[:k] if name not in parameters.public]
    moving = np.linalg.inv(parameters.to_named[:k, :k])[:, np.isin(parameters.free[:k], names)]
    penalty = stages.equation.penalty
    assert penalty is not None
    design = working.design @ moving
    prior = penalty.root(penalty.prior_of(state.shrinkage), k) @ moving
    with stages.solving():
        solved = at.root.solve(np.column_stack([design, working.residuals]))  # Q D, then Q e
        diagonal = at.root.precisions()  # Qᵢᵢ
    scores = solved[:, :-1]  # the rows gᵢ
    directions = scores @ np.linalg.pinv(design.T @ scores + prior.T @ prior, 1e-14, True)
    leverage = (directions * scores).sum(axis=1)
    step = -solved[:, -1] / np.maximum(diagonal - leverage, 1e-12 * diagonal)
    changes = directions * step[:, None]
    shift = leverage * step / diagonal / np.where(working.weights > 0, working.weights, np.inf)

    columns = setup.arrays.matrices[""][:, np.isin(parameters.coefficients[""], names)]
    alone, variance = np.zeros(len(names), bool), np.zeros(n)
    for block in parameters.blocks:
        if block.group is not None and not block.prefix:
            levels = setup.arrays.levels[block.label]
            is_single = (
                np.bincount(levels, minlength=len(block.penalised) // len(block.effects)) == 1
            )
            covariates = setup.arrays.group_covariates[block.label]
            variance += GroupTerm(state, block).variance(covariates)[0] * is_single[levels]
            alone[np.isin(names, block.penalised)] = np.tile(is_single, len(block.effects))
    # A level that has lost its only row is a new one, with no predicted effect at all.
    shift -= (columns * (changes + [state.values[name] for name in names])) @ alone
    return shift, variance, np.abs((columns * changes) @ ~alone) > _MOST_LINEAR
