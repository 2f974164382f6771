"""Standard errors where the information runs out, and iterations that do not come to rest."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpoisson as jp
from jaxpoisson.inference.optimize.damping import Damping
from jaxpoisson.parameters import REAL_LINE, Domain
from jaxpoisson.survey.fitting.gee.missing_information import within_ranges
from jaxpoisson.survey.fitting.standard_errors import StandardErrors

pytestmark = pytest.mark.compile_bound


def gaussian_field(rng, xy, scale):
    distance = np.linalg.norm(xy[:, None] - xy, axis=-1)
    root = np.linalg.cholesky(np.exp(-distance / scale) + 1e-8 * np.eye(len(xy)))
    return root @ rng.standard_normal(len(xy))


@pytest.mark.slow
def test_coefficients_that_the_equation_cannot_inform_keep_their_pairwise_errors():
    rng = np.random.default_rng(1)
    xy = rng.uniform(0, 100, (250, 2))
    field = gaussian_field(rng, xy, 10)
    table = pd.DataFrame(xy, columns=["x", "y"]).assign(year=rng.integers(0, 3, 250))
    table["count"] = rng.poisson(np.exp(-4 + 4 * field))
    options = {"dependence": "lognormal", "neighbors": 12, "replicates": 50}
    gee, pairwise = (
        jp.fit("count ~ 0 + factor(year)", table, method=x, **options) for x in ("gee", "pairwise")
    )
    assert_allclose(gee.params, pairwise.params)
    assert_allclose(gee.bse, pairwise.bse, rtol=0.01)
    assert "pairwise where" in dict(gee.summary().facts)["Standard errors"]


def test_a_variance_of_zero_is_marked_as_not_identified():
    errors = StandardErrors("sandwich", "", np.diag([0.0, 2.0, -1e-20]), 1.0, np.inf)
    assert errors.covariance.diagonal().tolist() == [np.inf, 2.0, np.inf]


def test_no_error_is_wider_than_its_range_and_others_keep_their_own_part():
    root = np.array([[10.0, 0, 0], [30, 4, 0], [0, 0, 0.5]])
    limited = within_ranges(root, [Domain(0, 1), REAL_LINE, Domain(0, 1)])
    assert_allclose(limited, [[1, 0, 0], [3, 4, 0], [0, 0, 0.5]], atol=1e-12)


@pytest.mark.slow
def test_a_group_does_not_inflate_the_fields_errors_when_the_nugget_is_on_its_bound():
    rng = np.random.default_rng(3)
    xy, year = rng.uniform(0, 100, (120, 2)), np.repeat([2015, 2016, 2017], 40)
    z = 0.7**0.5 * gaussian_field(rng, xy, 20)
    for each in np.unique(year):
        z[year == each] += 0.3**0.5 * gaussian_field(rng, xy[year == each], 20)
    depth, area = rng.uniform(20, 200, 120), rng.uniform(0.5, 2, 120)
    mean = area * np.exp(1 + 0.8 * np.sin(depth / 50) - 0.15 * (year - 2015))
    _, vessel = rng.choice(3, 120), rng.choice(8, 120)
    count = stats.nbinom.ppf(stats.norm.cdf(z), 2, 2 / (2 + mean)) * np.exp((vessel - 4) / 4)
    table = pd.DataFrame(xy, columns=["x", "y"])
    table = table.assign(year=year, depth=depth, area=area, vessel=vessel, count=np.ceil(count))
    options = {"family": "negbin", "exposure": "area", "time": "year", "spatiotemporal": "iid"}
    random, fixed = (
        jp.fit(f"count ~ C(year) + s(depth, k=5) + {term}", table, replicates=50, **options)
        for term in ("(1 | vessel)", "C(vessel)")
    )
    assert random.params["nugget"] == 0
    assert random.bse["scale"] < 3 * fixed.bse["scale"]


@pytest.mark.slow
def test_stations_that_are_visited_in_turn_can_be_subsampled(rng):
    x, y = rng.uniform(0, 100, (2, 40))
    table = pd.DataFrame({"x": np.tile(x, 100), "y": np.tile(y, 100), "t": np.arange(4000) // 40})
    table["count"] = rng.poisson(2 * np.exp(0.4 * np.sin(table.x / 15)))
    options = {"time": "t", "spatiotemporal": "iid", "se": "subsampling"}
    assert 0.01 < jp.fit("count ~ 1", table, **options).bse["Intercept"] < 0.3
    with pytest.raises(ValueError, match="at least 20 distinct sites"):
        jp.fit("count ~ 1", table[table.index % 40 < 19][:190], **options)


@pytest.mark.slow
def test_the_error_of_the_aic_is_its_spread_over_seeds():
    trees = jp.datasets.lansing()
    fits = [jp.fit("blackoak ~ maple", trees, replicates=100, seed=k) for k in range(20)]
    facts = [dict(fit.summary().facts) for fit in fits]
    shown = [float(x["Composite AIC, BIC"].split("± ")[1].split(",")[0]) for x in facts]
    assert_allclose(np.mean(shown), np.std([fit.aic for fit in fits], ddof=1), rtol=0.4)
    assert "Pairwise log-likelihood" in facts[0]


def at_rest(update):
    x, damping = np.zeros(1), Damping()
    while damping.record(move := damping.share * update(x), np.eye(1)) > 0.01:
        x = x + move
    return x, damping.is_at_limit(0.01)


def test_damping_settles_a_swing_but_does_not_hide_a_drift():
    for update in (lambda x: np.where(x < 2.3, 1.0, -1.0)), (lambda x: (2.3 - x) / 2):
        x, is_at_limit = at_rest(update)
        assert is_at_limit
        assert_allclose(x, 2.3, atol=0.05)
    assert all(at_rest(lambda x, at=at: np.sign(at - x))[1] for at in np.arange(0.05, 6, 0.1))
    assert not at_rest(lambda x: np.ones(1))[1]


@pytest.mark.slow
def test_variances_that_drift_at_the_start_values_do_not_end_the_fit():
    """The expected estimates are those of release 0.3.0."""
    trees = jp.datasets.lansing()
    trees = trees.assign(
        row=trees.y // 116,
        g=np.where(trees.x > 462, "e", "w"),
        u=np.sin(trees.x / 99 + trees.y / 70),
        v=np.cos(trees.y / 50 + trees.x / 200),
    )
    formula = "maple ~ g + te(u, v, k=3) + s(u, k=4, by=g) + (u || row)"
    fit = jp.fit(formula, trees, dependence="copula", se=None)
    assert_allclose(fit.params, [0.5736, -0.4114, 0.6466, 0.4483, 77.77, 0.6858], rtol=0.01)


@pytest.mark.slow
def test_variances_that_do_not_settle_are_reported(monkeypatch):
    monkeypatch.setattr(Damping, "is_at_limit", lambda *_: False)
    with pytest.warns(RuntimeWarning, match="smooths kept trading variation"):
        fit = jp.fit("blackoak ~ s(maple, k=4)", jp.datasets.lansing(), se=None)
    assert not fit.converged
