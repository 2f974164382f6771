from functools import cache

import numpy as np
import pytest
from scipy import special, stats

import jaxpoisson as jp

VECCHIA = {"family": "negbin", "dependence": "copula", "method": "vecchia"}
NO_NUGGET = {"fixed": {"nugget": 0}}


@cache
def trees():
    table = jp.datasets.lansing()
    noise = np.random.default_rng(1).normal(size=len(table))
    return table.assign(noise=noise, half=table.x > 462, plot=table.x // 231 + table.y // 231 * 4)


def fit(terms, **options):
    return jp.fit(f"blackoak ~ {terms}", trees(), **VECCHIA | options)


def test_a_full_likelihood_has_the_plain_chi_squared_test():
    small, big = fit("maple"), fit("center(maple) + noise + half")
    statistic, df, p_value = jp.lr_test(small, big)
    assert (statistic, df) == (2 * (big.loglik - small.loglik), 2)
    assert p_value == pytest.approx(stats.chi2.sf(statistic, 2))


def test_a_value_on_a_bound_halves_the_p_value():
    big = fit("maple")
    inside, on_bound = (jp.lr_test(fit("maple", fixed={"nugget": x}), big) for x in (0.8, 0))
    assert inside.p_value == pytest.approx(stats.chi2.sf(inside.statistic, 1))
    assert on_bound.p_value == pytest.approx(stats.chi2.sf(on_bound.statistic, 1) / 2)


@pytest.mark.parametrize("small", [{"formula": "blackoak ~ maple"}, {"fixed": {"noise": 0.05}}])
def test_the_adjusted_pairwise_test_is_close_to_walds(small):
    whole = {"formula": "blackoak ~ maple + noise", "table": trees()}
    small, big = jp.fit(**whole | small), jp.fit(**whole)
    wald = ((big.params["noise"] - small.params.get("noise", 0)) / big.bse["noise"]) ** 2
    assert 2 * (big.loglik - small.loglik) > 5 * wald
    assert jp.lr_test(small, big).statistic == pytest.approx(wald, rel=0.1)


def test_group_effects_are_integrated_out():
    alone = {"nugget": 1, "scale": 1, "shape": 3}
    small, big = fit("1", fixed=alone), fit("(1 | plot)", fixed=alone)
    z, weights = special.roots_hermitenorm(80)
    means = np.exp(big.params["Intercept"] + big.params["sd_plot"] * z)
    terms = stats.nbinom.logpmf(trees().blackoak.to_numpy()[:, None], 3, 3 / (3 + means))
    by_plot = [terms[rows].sum(axis=0) for rows in trees().groupby("plot").indices.values()]
    exact = special.logsumexp(by_plot, axis=1, b=weights / weights.sum()).sum()
    found = jp.lr_test(small, big)
    assert found.statistic == pytest.approx(2 * (exact - small.loglik), abs=1)
    assert found.p_value == pytest.approx(stats.chi2.sf(found.statistic, 1) / 2, rel=1e-5, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("small", "big", "share"),
    [
        ({"family": "poisson"}, {}, 0.5),
        ({"kernel": "matern52", **NO_NUGGET}, {"kernel": "matern", **NO_NUGGET}, 1),
        ({}, {"dispersion_formula": "~ half"}, 1),
    ],
)
def test_families_kernels_and_shapes_can_be_nested(small, big, share):
    found = jp.lr_test(fit("maple", **small), fit("maple", **big))
    assert found.statistic > 0
    assert found[1:] == pytest.approx((1, share * stats.chi2.sf(found.statistic, 1)))


@pytest.mark.parametrize(
    ("small", "big", "message"),
    [
        ({"terms": "maple + noise"}, {}, "its formula has a term"),
        ({"terms": "noise"}, {"terms": "maple + half"}, "its formula has a term"),
        ({"terms": "maple"}, {}, "the same free parameters"),
        ({"terms": "(1 | plot)"}, {}, "only the first has sd_plot"),
        ({}, {"fixed": {"nugget": 0.3}}, "only the second holds nugget"),
        ({"fixed": {"nugget": 1, "scale": 9}}, {}, "the kernel has no effect"),
        ({"method": "gee", "family": "poisson", "dependence": None}, {}, "maximise no likelihood"),
        ({"method": "pairwise", "family": "poisson", "dependence": None}, {}, "one method"),
        ({"coords": ["y", "x"]}, {}, "differ in coords="),
    ],
)
def test_fits_that_cannot_be_compared_are_refused(small, big, message):
    small, big = fit(**{"terms": "1", "se": None} | small), fit(**{"terms": "maple"} | big)
    with pytest.raises(ValueError, match=message):
        jp.lr_test(small, big)


def test_other_counts_or_pairs_are_refused():
    big = jp.fit("blackoak ~ maple", trees())
    with pytest.raises(ValueError, match="the same counts"):
        jp.lr_test(jp.fit("blackoak ~ 1", trees()[1:], se=None), big)
    with pytest.raises(ValueError, match="different pairs"):
        jp.lr_test(jp.fit("blackoak ~ 1", trees(), neighbors=4, se=None), big)


@pytest.mark.parametrize("scheme", ["kfold", "holdout"])
def test_compare_gives_paired_errors_and_the_baselines_formulas(scheme):
    fits = {"flat": fit("1"), "maple": fit("maple")}
    table = jp.compare(fits, scheme, folds=3)
    scores = {
        k: jp.cross_validate(x, scheme, folds=3).predictions.log_score for k, x in fits.items()
    }
    best, worst = sorted(scores, key=lambda name: scores[name].mean())
    gaps = scores[worst] - scores[best]
    expected = [[0, 0], [gaps.mean(), gaps.groupby(level=0).mean().sem()]]
    np.testing.assert_allclose([table.attrs["differences"][x] for x in (best, worst)], expected)
    assert "{:+.3f} ± {:.3f}  {}".format(*expected[1], worst) in repr(table.round(2))
    assert repr(table).endswith("GLM negbin 2: blackoak ~ maple")
    assert "GLM negbin 1: blackoak ~ 1<br>" in table._repr_html_()
    assert "paired" not in repr(table.describe())
