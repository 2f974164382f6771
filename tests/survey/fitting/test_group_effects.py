"""The fit of group effects on top of a field."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxpoisson as jp
from jaxpoisson.inference.optimize.acceleration import Anderson
from jaxpoisson.parameters import REAL_LINE
from tests.helpers import copula_counts

NO_FIELD = {"nugget": 1, "scale": 1}


def levels_of(size, levels, sd, seed=0):
    """Scattered sites with a covariate, and the mean count for a slope of 0.3."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.uniform(0, 1000, (size * levels, 2)), columns=["x", "y"])
    table = table.assign(g=np.repeat(np.arange(levels), size), w=rng.normal(size=len(table)))
    return table.assign(u=rng.normal(0, sd, levels)[table.g]).eval("rate = exp(1 + 0.3 * w + u)")


def stations(sd, seed):
    table = levels_of(8, 30, sd, seed)
    table[["x", "y"]] = table.groupby("g")[["x", "y"]].transform("first")
    return table.assign(n=copula_counts(np.random.default_rng(seed), table, table.rate, 0.85, 60))


def integrated(table, values):
    """The log-likelihood of independent counts and each level's log E(exp u), by quadrature."""
    z = np.linspace(-7, 7, 1401)
    u = values["sd_g"] * z
    mean = np.exp((values["Intercept"] + values["w"] * table.w).to_numpy()[:, None] + u)
    counts, shape = table.n.to_numpy()[:, None], values.get("shape", 1e9)
    terms = stats.nbinom.logpmf(counts, shape, shape / (shape + mean))
    joint = pd.DataFrame(terms).groupby(table.g).sum() + special.log_softmax(-(z**2) / 2)
    evidence = special.logsumexp(joint, axis=1)
    return evidence.sum(), special.logsumexp(joint + u, axis=1) - evidence


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "negbin"])
def test_with_no_dependence_small_levels_agree_with_the_exact_likelihood(family, rng):
    table = levels_of(3, 100, 0.8)
    table["n"] = rng.poisson(table.rate * (rng.gamma(2, 0.5, 300) if family == "negbin" else 1))
    fit = jp.fit("n ~ w + (1 | g)", table, family=family, fixed=NO_FIELD)
    ours = fit.params.drop(list(NO_FIELD))

    def loss(values):
        return -integrated(table, dict(zip(ours.index, values, strict=True)))[0]

    exact = optimize.minimize(loss, ours, method="L-BFGS-B", tol=1e-7).x
    assert (np.abs(ours - exact) < 0.25 * fit.bse[ours.index]).all()
    assert_allclose(fit.group_effects().effect, integrated(table, ours)[1], atol=0.06)


@pytest.mark.slow
def test_large_levels_agree_with_laplaces_reml(rng):
    table = levels_of(20, 15, 0.4)
    table["n"] = rng.poisson(table.rate)
    design = np.column_stack([np.ones(300), table.w, np.eye(15)[table.g]])

    def laplace(log_sd):
        precision, beta = np.append([0, 0], np.full(15, np.exp(-2 * log_sd))), np.eye(17)[0]
        for _ in range(20):
            mean = np.exp(design @ beta)
            hessian = design.T * mean @ design + np.diag(precision)
            beta = beta + np.linalg.solve(hessian, design.T @ (table.n - mean) - precision * beta)
        value = stats.poisson.logpmf(table.n, mean).sum() - precision @ beta**2 / 2 - 15 * log_sd
        return np.linalg.slogdet(hessian)[1] / 2 - value, beta

    log_sd = optimize.minimize_scalar(lambda x: laplace(x)[0], bounds=(-3, 1)).x
    fit, beta = jp.fit("n ~ w + (1 | g)", table, fixed=NO_FIELD), laplace(log_sd)[1]
    assert_allclose(fit.params["sd_g"], np.exp(log_sd), rtol=0.02)
    log_rates = fit.params["Intercept"] + fit.group_effects().effect
    assert_allclose([fit.params["w"], *log_rates], [beta[1], *beta[0] + beta[2:]], atol=0.003)


@pytest.mark.slow
def test_a_group_of_zeros_among_huge_counts_is_fitted(rng):
    """Scoring creeps there, as the equation's slope is far below its expectation."""
    table = levels_of(20, 15, 0)
    table["n"] = rng.negative_binomial(1, 1e-3, 300) * (table.g > 3)
    fixed = NO_FIELD | {"shape": 1, "sd_g": 5, "w": 0}
    fit = jp.fit("n ~ w + (1 | g)", table, family="negbin", fixed=fixed)
    found, exact = fit.group_effects().effect.to_numpy(), integrated(table, fit.params)[1]
    assert_allclose(found[4:], exact[4:], atol=0.01)
    assert_allclose(found[:4], exact[:4], atol=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_revisited_stations_keep_their_effects(seed):
    table = stations(0.8, seed)
    fit = jp.fit("n ~ w + (1 | g)", table)
    assert fit.converged
    assert_allclose(fit.params["sd_g"], table.groupby("g").u.first().std(), rtol=0.35)
    assert abs(fit.params["w"] - 0.3) < 3 * fit.bse["w"]
    assert "both make the visits" not in str(fit.summary())


@pytest.mark.slow
def test_the_summary_says_when_the_field_may_hold_the_stations_effects():
    notes = jp.fit("n ~ w + (1 | g)", stations(0, 0)).summary().notes
    assert any("sd_g may be anything from 0 to about" in note for note in notes)
    notes = (
        jp.fit("n ~ w + (1 | g)", stations(0.8, 0), family="negbin", neighbors=2, se=None)
        .summary()
        .notes
    )
    assert any("sd_g may be far off" in note for note in notes)


@pytest.mark.slow
def test_the_errors_hold_with_more_levels_than_simulations(rng):
    table = levels_of(3, 100, 0.5)
    table["n"] = rng.poisson(table.rate)
    few, many = (jp.fit("n ~ w + (1 | g)", table, fixed=NO_FIELD, replicates=k) for k in (10, 500))
    assert_allclose(few.bse, many.bse, rtol=0.01)


@pytest.mark.slow
def test_small_levels_on_a_strong_field_bias_neither_the_sd_nor_the_slope():
    table, found = levels_of(3, 100, 0.8), []
    for seed in range(3):
        counts = copula_counts(np.random.default_rng(seed), table, table.rate, 0.85, 100)
        found.append(jp.fit("n ~ w + (1 | g)", table.assign(n=counts), se=None).params)
    mean = pd.DataFrame(found).mean()
    assert_allclose(mean[["w", "sd_g"]], [0.3, table.u.std()], rtol=0.1)


@pytest.mark.slow
def test_neither_labels_nor_the_order_of_rows_or_terms_matter():
    table = stations(0.5, 0).assign(h=np.arange(240) % 7)
    fit = jp.fit("n ~ w + (1 | g) + (1 | h)", table, se=None)
    other = table.assign(g=(29 - table.g).astype(str)).sample(frac=1, random_state=0)
    again = jp.fit("n ~ (1 | h) + (1 | g) + w", other, se=None)
    assert_allclose(again.params[fit.params.index], fit.params, rtol=1e-3, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("factor", ["C(g)", "name", "0 + factor(name) * w"])
def test_a_group_that_is_also_a_factor_is_held_at_zero(factor, rng):
    table = levels_of(40, 6, 0.5)
    table = table.assign(n=rng.poisson(table.rate), name="v" + table.g.astype(str))
    with pytest.warns(UserWarning, match=r"\(1 \| g\) adds nothing, and sd_g is held at 0"):
        fit = jp.fit(f"n ~ {factor} + (1 | g)", table, fixed=NO_FIELD)
    alone = jp.fit(f"n ~ {factor}", table, method="gee", fixed=NO_FIELD)
    assert fit.params["sd_g"] == 0
    assert_allclose(fit.bse.drop("sd_g"), alone.bse, rtol=1e-3)
    assert_allclose(fit.wald_tests().F, alone.wald_tests().F, rtol=0.01)
    with pytest.warns(UserWarning, match=r"\(1 \| name\) groups the rows just as \(1 \| g\)"):
        jp.fit("n ~ (1 | g) + (1 | name)", table, fixed=NO_FIELD, se=None)


@pytest.mark.slow
@pytest.mark.parametrize("sd", [10, 1000])
def test_a_huge_fixed_sd_gives_sound_errors_and_messages(sd, rng):
    table = levels_of(20, 12, 0.5)
    table["n"] = rng.poisson(table.rate) * (table.g > 0)
    with pytest.warns(UserWarning, match=f"sd_g is fixed at {sd}, but it is on the log scale"):
        fit = jp.fit("n ~ w + (1 | g)", table, fixed=NO_FIELD | {"sd_g": sd})
    assert_allclose(fit.bse["Intercept"], sd / 12**0.5, rtol=0.1)
    assert np.isfinite(fit.predict(table).to_numpy(float)).all()
    for call in (fit.predict, fit.predict_total, fit.expected):
        with pytest.raises(ValueError, match="mean over unknown levels of a group, with sd_g"):
            call(table.assign(g=99))


def test_acceleration_finds_an_attracting_fixed_point_and_leaves_a_repelling_one():
    def iterate(step, point, rounds):
        anderson = Anderson([REAL_LINE] * len(point))
        for _ in range(rounds):
            point = anderson.propose(point, point + step(point), np.eye(len(point)))
        return point

    creep = iterate(lambda x: np.array([0.04, 0.7]) * (1 - x), np.zeros(2), 6)
    assert_allclose(creep, 1, atol=1e-3)
    assert_allclose(iterate(lambda x: 0.05 * np.sin(x), np.array([0.1]), 15), np.pi, atol=1e-3)
