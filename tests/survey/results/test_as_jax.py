import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpyro.infer import MCMC, NUTS

import jaxpoisson as jp

VECCHIA = {"family": "negbin", "dependence": "copula", "method": "vecchia"}


@pytest.fixture(scope="module")
def trees():
    table = jp.datasets.lansing().sample(frac=1, random_state=0)
    return table.assign(strip=table.y // 100, area=np.linspace(0.8, 1.2, len(table)))


@pytest.fixture(scope="module")
def fits(trees):
    return {
        "vecchia": jp.fit("blackoak ~ maple", trees, exposure="area", **VECCHIA),
        "pairwise": jp.fit("blackoak ~ maple", trees, exposure="area"),
        "terms": jp.fit("maple ~ s(x) + (1 | strip)", trees, fixed={"shape": 5}, **VECCHIA),
    }


@pytest.mark.parametrize("name", ["vecchia", "pairwise", "terms"])
def test_the_loglik_is_the_fits_and_the_maps_undo_each_other(fits, name):
    model = fits[name].as_jax()
    assert model.loglik(model.params) == pytest.approx(fits[name].loglik, rel=1e-10)
    back = model.from_unconstrained(model.to_unconstrained(model.params))
    np.testing.assert_allclose(ravel_pytree(back)[0], ravel_pytree(model.params)[0], atol=2e-6)


def test_the_rate_follows_the_tables_rows_and_has_a_gradient(fits, trees):
    model, (a, b) = fits["vecchia"].as_jax(), fits["vecchia"].params[:2]
    rates = trees.area * np.exp(a + b * trees.maple)
    np.testing.assert_allclose(model.rate(model.params), rates)
    new = trees[["maple", "area"]][:9]
    slopes = jax.jit(jax.grad(lambda params: model.rate(params, new).sum()))(model.params)
    assert slopes["maple"] == pytest.approx((rates * trees.maple)[:9].sum())
    assert model.field(model.params | {"scale": 7.0}).kernel.scale == 7


@pytest.mark.parametrize("name", ["vecchia", "terms"])
def test_the_predictive_is_that_of_the_fit(fits, trees, name):
    model, new = fits[name].as_jax(), trees[:7].assign(y=trees.y[:7] + 9)
    found, table = model.predictive(model.params, new), fits[name].predict(new)
    np.testing.assert_allclose(found.mean, table["mean"], rtol=1e-5)
    np.testing.assert_allclose(found.variance, table.mse, rtol=1e-5)


def test_a_term_is_one_vector_at_the_mode_of_its_prior_and_likelihood(fits):
    model = fits["terms"].as_jax()
    assert set(model.params) == {"Intercept", "s(x)", "(1 | strip)", "scale", "nugget"}
    np.testing.assert_allclose(model.params["(1 | strip)"], fits["terms"].group_effects().effect)
    change = {"s(x)": model.params["s(x)"] * 1.02}, {"s(x)": model.params["s(x)"] * 0.98}
    peak, *others = (
        model.loglik(model.params | x) + model.log_prior(model.params | x) for x in ({}, *change)
    )
    assert max(others) < peak


def test_the_adjusted_loglik_falls_as_the_sandwich_says(trees):
    fit = jp.fit("maple ~ blackoak", trees)
    model = fit.as_jax()
    assert model.adjusted_loglik(model.params) == pytest.approx(fit.loglik)
    for step in 0.02 * np.linalg.cholesky(fit.cov_params()).T:
        ends = [model.adjusted_loglik(dict(fit.params + sign * step)) for sign in (-1, 1)]
        assert (2 * fit.loglik - sum(ends)) / 0.02**2 == pytest.approx(1, rel=0.02)


def test_what_cannot_be_done_is_refused_with_the_cause(fits, trees):
    model = fits["terms"].as_jax()
    with pytest.raises(ValueError, match="must be a dict with the keys"):
        model.loglik({"Intercept": 0.0})
    with pytest.raises(ValueError, match=r"params\['scale'\] must have shape \(\)"):
        model.loglik(model.params | {"scale": np.ones(2)})
    with pytest.raises(ValueError, match="in a new group"):
        model.predictive(model.params, trees.assign(strip=99))
    gee = jp.fit("blackoak ~ maple", trees, method="gee", se=None).as_jax()
    with pytest.raises(ValueError, match="maximise no likelihood"):
        gee.loglik(gee.params)
    assert gee.rate(gee.params, {"maple": [0]})[0] == pytest.approx(np.exp(gee.params["Intercept"]))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["vecchia", "pairwise"])
def test_single_precision_gives_nearly_the_same_loglik(fits, name):
    with jax.enable_x64(False):
        model = fits[name].as_jax()
        found = jax.jit(model.adjusted_loglik)(model.params)
    assert found.dtype == np.float32
    assert found == pytest.approx(fits[name].loglik, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["vecchia", "pairwise"])
def test_a_sampler_gives_the_fits_error(fits, name):
    fit, model = fits[name], fits[name].as_jax()
    start = model.to_unconstrained(model.params)

    def potential(free):
        prior = sum(x**2 for x in jax.tree.leaves(free)) / 50
        return prior - model.adjusted_loglik(model.from_unconstrained(free))

    sampler = MCMC(
        NUTS(potential_fn=potential), num_warmup=150, num_samples=300, progress_bar=False
    )
    sampler.run(jax.random.key(0), init_params=start)
    draws = sampler.get_samples()["maple"]
    assert draws.mean() == pytest.approx(fit.params["maple"], abs=0.5 * fit.bse["maple"])
    assert draws.std() == pytest.approx(fit.bse["maple"], rel=0.3)
