"""The fit's own route to the objective, against autodiff of the array layer."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpoisson as jp
from jaxpoisson.inference.pairs.blocks import blocks_of
from jaxpoisson.inference.pairs.sums import PairList
from jaxpoisson.inference.uncertainty.replicates import simulated_counts
from jaxpoisson.survey.fitting.task import FitTask
from jaxpoisson.survey.interface.fitted_model import state_of
from tests.helpers import covariates, unfitted

pytestmark = pytest.mark.compile_bound

TABLE = covariates(np.random.default_rng(0), 500)


def prepared(table=TABLE, formula="count ~ a", **options):
    fit = unfitted(table, formula, **options)
    task = FitTask.of(state_of(fit).setup, table["count"].to_numpy(float))
    return state_of(fit).setup, task, state_of(fit).estimates


@pytest.mark.slow
def test_value_gradient_and_outer_products():
    setup, task, estimates = prepared(family="zip", zero_formula="~ b", kernel="cauchy")
    found = task.likelihood(estimates)
    both = jax.jit(jax.value_and_grad(setup.problem.loglik))
    value, gradient = both(estimates, task.counts, task.pairs)
    assert len(list(blocks_of(task.pairs, costly=False))) > 1
    assert_allclose(found.value, value, rtol=1e-12)
    assert_allclose(found.gradient, gradient, rtol=1e-9)
    assert_allclose(task.likelihood.scores_by_site(estimates).sum(axis=0), gradient, rtol=1e-9)

    # On data from the model, the outer products and the Hessian have the same expectation.
    surveys = simulated_counts(0, setup.problem.at(estimates), 80)
    likelihoods = [task.with_counts(counts).likelihood for counts in surveys]
    products = sum(likelihood(estimates).curvature for likelihood in likelihoods)
    hessian = -sum(likelihood.hessian(estimates) for likelihood in likelihoods)
    assert_allclose(products.diagonal()[:4], hessian.diagonal()[:4], rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("on_grid", [False, True])
def test_distinct_terms_give_each_surveys_gradient(on_grid):
    grid = TABLE.assign(x=TABLE.index % 25, y=TABLE.index // 25, a=TABLE.a // 2)
    setup, task, estimates = prepared(grid if on_grid else TABLE)
    task = task.for_any_counts()
    assert (task.pairs.labels is not None) == on_grid
    surveys = simulated_counts(0, setup.problem.at(estimates), 20)
    expected = [task.with_counts(row).likelihood(estimates).gradient for row in surveys]
    assert_allclose(task.likelihood.scores_of(estimates, surveys), expected, rtol=1e-9)


@pytest.mark.slow
def test_surveys_whose_counts_all_differ_get_their_own_gradients(rng):
    _, task, estimates = prepared(TABLE[:40])
    surveys = rng.integers(70, size=(520, 40))
    found = task.likelihood.scores_of(estimates, surveys)
    for k in (0, 300, 511, 519):
        expected = task.with_counts(surveys[k]).likelihood(estimates).gradient
        assert_allclose(found[k], expected, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("count ~ a", {"pair_weights": lambda pairs: 1 / (1 + pairs.distance)}),
        ("count ~ bs(a, df=10) + bs(b, df=10)", {"family": "negbin"}),
        ("count ~ g + a", {"family": "zip", "zero_formula": "~ b", "kernel": "cauchy"}),
    ],
)
def test_the_hessian_is_that_of_the_public_objective(formula, options):
    setup, task, start = prepared(TABLE[:150], formula, **options)
    pairs = setup.ordering.pairs

    @jax.jit
    @jax.hessian
    def exact_at(estimates):
        return jp.pairwise_loglik(*setup.problem.field_and_rate(estimates), task.counts, pairs)

    # With no coefficients every rate is 1, so some counts equal theirs and have a slope of 0.
    for factor, nugget in ((1, 0.3), (0, 1e-3), (1, 0.0)):
        estimates = start.copy()
        estimates[: setup.problem.model.n_coefficients] *= factor
        estimates[setup.parameters.free.index("nugget")] = nugget
        exact = np.asarray(exact_at(estimates))
        size = np.sqrt(np.abs(exact.diagonal()))
        errors = (task.likelihood.hessian(estimates) - exact) / np.outer(size, size)
        assert np.abs(errors).max() < 1e-8


@pytest.mark.parametrize("n_sites", [50, 20_000, 10**6])
def test_blocks_hold_every_pair(n_sites, rng):
    i, j = rng.integers(n_sites, size=(2, 130_000))
    blocks = [block for _, block in blocks_of(PairList(i, j), costly=False)]
    ends = [block.sites[: block.sizes[0]][block.ends[:, : block.sizes[1]]] for block in blocks]
    assert np.array_equal(np.hstack(ends), [i, j])


@pytest.mark.slow
def test_a_bound_is_reached_in_few_steps():
    fit = jp.fit("blackoak ~ maple", jp.datasets.lansing(), family="negbin", se=None)
    assert fit.converged
    assert fit.params["nugget"] == 0
    assert state_of(fit).steps <= 14
