"""The likelihood-ratio test of a small fit against a big one.

The statistic is twice the difference of the two log-likelihoods, with any smooths and groups
integrated out. A pairwise likelihood overstates its information, as `inflation.py` explains. So its
statistic is multiplied by the ratio of the restrictions' Wald statistics under the sandwich and
under the inverse Hessian, and is referred to an F distribution with their degrees of freedom.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import comb, fdtrc

from jaxpoisson.inference.uncertainty.information import inverse_factor
from jaxpoisson.messages import warn
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.fitting.vecchia.search import Search
from jaxpoisson.survey.results.delta_method import degrees_of_freedom_of
from jaxpoisson.survey.results.inflation import Inflation
from jaxpoisson.survey.results.nesting import Restrictions

# A statistic may be a little below 0, since a prior or REML moves the estimates off the maximum of
# the likelihood. One below this shows that a search has gone wrong.
_LEAST = -4.0
_INFINITE = 1e9  # the denominator degrees of freedom at which F stands for χ²


class LikelihoodRatio(NamedTuple):
    """The result of `lr_test`.

    Attributes:
        statistic: Twice the difference of the log-likelihoods, after any composite adjustment.
        df: The number of parameters that only the big model estimates.
        p_value: The chance of a statistic so large, if the small model is true.
    """

    statistic: float
    df: int
    p_value: float


def likelihood_ratio(small: FitState, big: FitState) -> LikelihoodRatio:
    """Test the model of `small` against that of `big`, which are fits of the same counts."""
    _require_one_likelihood(small, big)
    held = Restrictions.between(small, big)
    statistic, dof = 2 * (_marginal_loglik(big) - _marginal_loglik(small)), _INFINITE
    if not big.setup.estimator.full:
        if not np.isfinite(held.values).all():
            raise ValueError(
                "a composite likelihood cannot test a Poisson family against a wider one, as its "
                "adjustment needs a finite shape. Fit both with method='vecchia'."
            )
        statistic /= Inflation.of(big).of_contrasts(held.rows, held.values)
        is_of_coefficients = held.rows[:, : big.setup.parameters.model.n_coefficients].any(axis=1)
        dofs = np.where(is_of_coefficients, degrees_of_freedom_of(big, held.rows), dof)
        dof = 1 / np.mean(1 / np.minimum(dofs, dof))
    if statistic < _LEAST:
        warn(
            f"the bigger model fits worse, by a statistic of {statistic:.3g}, so its search has "
            "ended on a lower peak. Fit it again with start= at the smaller model's estimates.",
            RuntimeWarning,
        )
    statistic = max(float(statistic), 0.0)
    return LikelihoodRatio(statistic, held.df, _p_value(statistic, held, dof))


def _p_value(statistic: float, held: Restrictions, dof: float) -> float:
    """Return the upper tail of a mixture of χ² distributions, each scaled as an F with `dof`.

    Under the small model, each parameter that it holds on a bound has an even chance of being
    estimated there, and then adds no degree of freedom.
    """
    if not statistic:
        return 1.0
    lost = np.arange(min(held.on_bounds, held.df - 1) + 1)
    weights, df = comb(held.on_bounds, lost) / 2**held.on_bounds, held.df - lost
    return float(weights @ fdtrc(df, dof, statistic / df))


def _require_one_likelihood(small: FitState, big: FitState) -> None:
    """Raise unless two fits of the same counts have both maximised one kind of likelihood."""
    a, b = small.setup, big.setup
    if a.estimator.refines_coefficients or b.estimator.refines_coefficients:
        raise ValueError(
            "the coefficients of method='gee' maximise no likelihood. Use wald_tests(), or fit "
            "both models with method='vecchia'."
        )
    if a.options.method != b.options.method:
        raise ValueError(
            f"the fits have the methods {a.options.method!r} and {b.options.method!r}, whose "
            "likelihoods cannot be compared. Fit both with one method."
        )
    for name, state in (("first", small), ("second", big)):
        if not state.converged:
            raise ValueError(f"the {name} fit did not converge: {state.status.message}.")
    locations = [
        (x.in_table_order(x.arrays.sites.points().T), x.schema.metric.name) for x in (a, b)
    ]
    if not all(map(np.array_equal, *locations)) or a.options.time != b.options.time:
        raise ValueError("the fits differ in coords=, time= or metric=, so they are not nested.")
    same_terms = a.n_pairs == b.n_pairs
    if a.estimator.term:
        same_terms &= a.cutoff == b.cutoff and bool(np.isclose(a.total_weight, b.total_weight))
    if a.estimator.draws:
        same_terms &= (a.options.draws, a.options.seed) == (b.options.draws, b.options.seed)
    if not same_terms:
        raise ValueError(
            "the fits have different pairs, neighbours or draws, so their likelihoods cannot be "
            "compared. Give both the same options."
        )


def _marginal_loglik(state: FitState) -> float:
    """Return a fit's log-likelihood, with any smooths and group effects integrated out.

    That is Laplace's approximation: with I for the information on their standard normal
    coefficients u, it subtracts ½ uᵀ u and ½ log det(1 + I) from the log-likelihood.
    """
    parameters = state.setup.parameters
    if (penalty := parameters.penalty(None)) is None:
        return state.loglik
    prior, n = penalty.prior_of(state.shrinkage), len(penalty.positions)
    u = penalty.root(prior, len(state.estimates)) @ state.estimates
    likelihood = Search(state.setup, state.counts).likelihood
    design = likelihood.design(parameters.from_plain_and_penalised)
    of_effects, factor = likelihood.information(state.estimates, design), penalty.form.factor(prior)
    root = inverse_factor(np.eye(n) + factor.T @ of_effects[-n:, -n:] @ factor)
    return state.loglik - u @ u / 2 + np.log(root.diagonal()).sum()
