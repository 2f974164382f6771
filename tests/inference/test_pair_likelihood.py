"""The fit's own route to the objective, against autodiff of the array layer."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpoisson as jp
from jaxpoisson.inference.pairs.blocks import blocks_of, spans
from jaxpoisson.inference.replicates import simulated_counts
from jaxpoisson.inference.uncertainty import information
from jaxpoisson.inference.uncertainty.curvature import stencil
from jaxpoisson.survey.result import state_of
from tests.helpers import covariates, unfitted

TABLE = covariates(np.random.default_rng(0), 500)


def prepared(table=TABLE, **options):
    fit = unfitted(table, "count ~ a", **options)
    task = state_of(fit).setup.task(TABLE["count"].to_numpy(float))
    return state_of(fit).setup, task, state_of(fit).estimates


def test_value_gradient_and_outer_products(monkeypatch):
    monkeypatch.setattr("jaxpoisson.inference.pair_likelihood._LEAST_GROUPS", 1)
    setup, task, estimates = prepared(family="zip", zero_formula="~ b", kernel="cauchy")
    found = task.likelihood(estimates, curvature=True)
    both = jax.jit(jax.value_and_grad(setup.problem.loglik))
    value, gradient = both(estimates, task.counts, task.pairs.padded())
    assert len(spans(setup.n_pairs)) > 1
    assert_allclose(found.value, value, rtol=1e-12)
    assert_allclose(found.gradient, gradient, rtol=1e-9)
    assert_allclose(task.likelihood.scores_by_site(estimates).sum(axis=0), gradient, rtol=1e-9)

    # On data from the model, the outer products and the Hessian have the same expectation.
    surveys = simulated_counts(0, setup.problem.at(estimates), 12)
    likelihoods = [setup.with_counts(task, counts).likelihood for counts in surveys]
    products = sum(likelihood(estimates, True).curvature for likelihood in likelihoods)
    hessian = information.hessian(
        lambda points: -np.array([sum(f(x).gradient for f in likelihoods) for x in points]),
        *stencil(setup.problem.model.domains, estimates),
    )
    assert_allclose(products.diagonal()[:4], hessian.diagonal()[:4], rtol=0.15)


@pytest.mark.parametrize("on_grid", [False, True])
def test_distinct_cases_give_each_surveys_gradient(on_grid, monkeypatch):
    monkeypatch.setattr("jaxpoisson.inference.pairs.cases._MOST_CASES", 5000)
    grid = TABLE.assign(x=TABLE.index % 25, y=TABLE.index // 25, a=TABLE.a // 2)
    setup, task, estimates = prepared(grid if on_grid else TABLE)
    task = setup.for_any_counts(task)
    assert (task.pairs.kinds is not None) == on_grid
    surveys = simulated_counts(0, setup.problem.at(estimates), 20)
    expected = [setup.with_counts(task, row).likelihood(estimates).gradient for row in surveys]
    assert_allclose(task.likelihood.scores_of(estimates, surveys), expected, rtol=1e-9)


def test_differences_of_the_gradient_give_the_exact_hessian():
    setup, task, _ = prepared()
    exact_at = jax.jit(jax.hessian(setup.problem.loglik))
    for nugget in (0.3, 1e-3, 0.0):
        estimates = np.array([-1.1, 0.3, 150.0, nugget])
        exact = exact_at(estimates, task.counts, task.pairs.padded())
        found = information.hessian(
            lambda points: np.array([task.likelihood(point).gradient for point in points]),
            *stencil(setup.problem.model.domains, estimates),
        )
        size = np.sqrt(np.abs(exact.diagonal()))
        assert np.abs((found - exact) / np.outer(size, size)).max() < (1e-5 if nugget else 1e-3)


@pytest.mark.parametrize("n_sites", [50, 20_000, 10**6])
def test_blocks_hold_every_pair(n_sites, rng):
    i, j = rng.integers(n_sites, size=(2, 9000))
    blocks = [block for span in spans(len(i)) for block in blocks_of(i, j, span)]
    ends = [block.sites[: block.sizes[0]][block.ends[:, : block.size]] for block in blocks]
    assert np.array_equal(np.hstack(ends), [i, j])


def test_a_bound_is_reached_in_few_steps():
    fit = jp.fit("blackoak ~ maple", jp.datasets.lansing(), family="negbin", se=None)
    assert fit.converged
    assert fit.params["nugget"] == 0
    assert state_of(fit).steps <= 14
