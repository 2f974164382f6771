"""Fits of the Erlang, truncated, hurdle and linear families, and the notes that point to them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxpoisson as jp
from jaxpoisson.inference.objective.maximum import SearchSettings, climb
from jaxpoisson.inference.objective.problem import Model
from jaxpoisson.inference.optimize.evaluation import Evaluation
from jaxpoisson.inference.optimize.stopping import Status
from jaxpoisson.inference.uncertainty.curvature import interval
from jaxpoisson.parameters import Domain
from tests.fields.renewal.test_erlang import constructed
from tests.helpers import unfitted

pytestmark = pytest.mark.compile_bound

INDEPENDENT = {"nugget": 1, "scale": 1}


@pytest.fixture(scope="module")
def table():
    """Independent counts of several kinds, with the rate exp(0.7 + 0.5 u)."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((500, 2)), columns=["x", "y"])
    table = table.assign(u=rng.normal(size=500), gear=rng.choice(["a", "b"], 500))
    rate, is_b = np.exp(0.7 + 0.5 * table.u.to_numpy()), table.gear == "b"
    positive = stats.poisson.isf(rng.random(500) * -np.expm1(-rate), rate)
    shape = np.where(is_b, 4, 1)
    return table.assign(
        poisson=rng.poisson(rate),
        regular=constructed(rng, 3, rate, np.eye(500), 1)[0],
        positive=positive,
        few_zeros=positive * (rng.random(500) > 0.03),
        hurdle=stats.nbinom.isf(
            rng.random(500) * stats.nbinom.sf(0, 2, 2 / (2 + rate)), 2, 2 / (2 + rate)
        )
        * (rng.random(500) > np.where(is_b, 0.5, 0.1)),
        many_zeros=constructed(rng, 8, 0.8 * rate + 1, np.eye(500), 1)[0]
        * (rng.random(500) > 0.25),
        by_gear=rng.negative_binomial(shape, shape / (shape + rate)),
    )


@pytest.mark.parametrize(
    ("left", "right", "peak"), [(1.0, -2.0, 3.0), (1.0, 0.5, 3.25), (-1, -2, 2.5)]
)
@pytest.mark.parametrize("start", [1.2, 3.0, 7.5])
def test_a_search_finds_a_maximum_on_a_kink_or_beyond_one(left, right, peak, start):
    def likelihood(x):
        gap, slope = x[0] - 3, left if x[0] <= 3 else right
        return Evaluation(10 * (slope * gap - gap**2 - 5), 10 * np.array([slope - 2 * gap]))

    model = Model(None, (), ((0, Domain(1, 8, kinked=True)),))
    search = SearchSettings(np.zeros(1), np.eye(1), 10, 1e-7, 200, None)
    found = climb(model, likelihood, search.starting_at(model, [start]))[0]
    assert found.status == Status.CONVERGED
    assert_allclose(found.params, peak, atol=1e-5)


def test_the_interval_of_an_order_is_symmetric_in_the_log_variance():
    """At 1.5 the variance ratio is 3/4, with the slope −1/2. At 2.6 it is 0.4, and at 1 it is 1."""
    domain = Domain(1, 8, kinked=True)
    assert_allclose(interval(domain, 1.5, 1.5 * np.log(0.75 / 0.4)), [1, 2.6])
    assert_allclose(interval(domain, 1.5, 1.5 * np.log(1.2)), [1.2, 1.75])


@pytest.mark.slow
def test_an_erlang_field_is_recovered_predicted_and_saved(rng, tmp_path):
    table = pd.DataFrame(rng.random((400, 2)), columns=["x", "y"]).assign(u=rng.normal(size=400))
    distance = np.hypot(*(np.subtract.outer(*[table[x].to_numpy()] * 2) for x in "xy"))
    matrix = 0.95 * np.exp(-distance / 0.15) + 0.05 * np.eye(400)
    table["count"] = constructed(rng, 2.5, np.exp(1 + 0.4 * table.u.to_numpy()), matrix, 1)[0]
    fit = jp.fit("count ~ u", table[:300], family="erlang", method="gee", calibrate=False)
    truth = pd.Series({"Intercept": 1, "u": 0.4, "scale": 0.15, "nugget": 0.05, "order": 2.5})
    assert truth.between(fit.conf_int(0.99).lower, fit.conf_int(0.99).upper).all()

    # Kriging uses the exact covariance, so it checks the copula that stands for the field.
    found, linear = fit.predict(table[300:]), fit.predict(table[300:], linear=True)
    gain = linear["mean"] - fit.expected(table[300:])["mean"]
    assert (found["mean"] - linear["mean"]).std() < 0.25 * gain.std()
    assert_allclose(found.mse.mean(), linear.mse.mean(), rtol=0.07)
    fit.save(tmp_path / "a.fit")
    assert_allclose(jp.load(tmp_path / "a.fit").predict(table[300:]), found)


@pytest.mark.slow
def test_a_truncated_fit_by_the_equation_is_maximum_likelihood(table):
    """The mean is not in proportion to the rate, which the equation and its errors allow for."""
    fit = jp.fit("positive ~ u", table, family="truncated_poisson", method="gee", fixed=INDEPENDENT)
    design = np.column_stack([np.ones(500), table.u])

    def deviance(beta):
        margin = stats.poisson(np.exp(design @ beta))
        return -(margin.logpmf(table.positive) - margin.logsf(0)).sum()

    best = optimize.minimize(deviance, [0.5, 0.5], tol=1e-10).x
    assert_allclose(fit.params[:2], best, atol=1e-4)
    rate = np.exp(design @ best)
    mean = rate / -np.expm1(-rate)
    information = design.T * (mean * (1 + rate - mean)) @ design
    assert_allclose(fit.bse[:2], np.linalg.inv(information).diagonal() ** 0.5, rtol=0.08)
    assert_allclose(fit.expected()["mean"], mean, rtol=1e-3)
    assert fit.predict(table[:20]).lower.min() == 1
    assert str(fit.summary()).startswith("Truncated Poisson Gaussian copula field")


@pytest.mark.slow
def test_a_truncated_total_warns_that_it_counts_no_empty_plot(table):
    fit = jp.fit("positive ~ u", table, family="truncated_poisson", method="gee", fixed=INDEPENDENT)
    barren = table.head(20).assign(x=table.x + 0.001, u=-3.0)
    with pytest.warns(UserWarning, match="at least 1 in every plot") as caught:
        total = fit.predict_total(barren)["mean"]
    assert caught[0].filename == __file__
    rate = np.exp(fit.params["Intercept"] - 3 * fit.params["u"])
    assert_allclose(total, 20 * rate / -np.expm1(-rate), rtol=1e-4)
    for kind in (None, "mean"):
        with pytest.warns(UserWarning, match="overstates the abundance"):
            fit.derive(jp.quantities.total(), barren, kind=kind, field=False)
    with pytest.warns(UserWarning, match="every chance of presence is 1"):
        whole = fit.derive(jp.quantities.area_occupied(), barren, field=False)
    assert_allclose(whole.table.estimate, 20)
    dense = fit.derive(
        jp.quantities.area_occupied(above=2 * rate), barren, kind="rate", field=False
    )
    assert dense.table.estimate.item() == 0


@pytest.mark.slow
def test_a_truncated_mean_over_unseen_levels(table, rng):
    rows = table.assign(boat=rng.integers(10, size=500))
    held = INDEPENDENT | {"sd_boat": 0.8}
    fit = jp.fit("positive ~ u + (1 | boat)", rows, family="truncated_poisson", fixed=held)
    log_rate = stats.norm(fit.params["Intercept"] - 2 * fit.params["u"], 0.8)
    expected = log_rate.expect(lambda x: np.exp(x) / -np.expm1(-np.exp(x)), lb=-9, ub=9)
    assert_allclose(fit.expected({"u": [-2]})["mean"], expected, rtol=1e-5)


@pytest.mark.slow
def test_a_hurdle_models_the_zeros_apart(table):
    fit = jp.fit(
        "hurdle ~ u", table, family="hurdle_negbin", zero_formula="~ gear", fixed=INDEPENDENT
    )
    truth = {
        "Intercept": 0.7,
        "u": 0.5,
        "zero_Intercept": -1.28,
        "zero_gear[T.b]": 1.28,
        "shape": 2,
    }
    bounds = fit.conf_int(0.99).loc[list(truth)]
    assert pd.Series(truth).between(bounds.lower, bounds.upper).all()
    found = fit.predict(table[:40], exceed=0)
    probit = fit.params["zero_Intercept"] + fit.params["zero_gear[T.b]"] * (table.gear[:40] == "b")
    assert_allclose(found.exceed_0, stats.norm.sf(probit))
    assert fit.summary().notes == []


@pytest.mark.slow
def test_a_hurdle_level_with_only_zeros_is_not_predicted_as_ones(table):
    rows = table.assign(count=table.hurdle * (table.gear == "a"))
    options = {"family": "hurdle_negbin", "zero_formula": "~ gear", "fixed": INDEPENDENT}
    fit = jp.fit("count ~ gear", rows, **options)
    with pytest.warns(UserWarning, match="half a positive count"):
        found = fit.predict(rows, exceed=0).groupby(rows.gear)
    assert_allclose(found.exceed_0.sum()["b"], 0.5)
    if_present = found["mean"].sum() / found.exceed_0.sum()
    assert_allclose(if_present["b"], if_present["a"], rtol=1e-3)


@pytest.mark.slow
def test_the_shape_can_differ_by_gear(table, tmp_path):
    fit = jp.fit(
        "by_gear ~ u", table, family="nbinom2", dispersion_formula="~ gear", fixed=INDEPENDENT
    )
    bounds = fit.conf_int(0.99).loc[["log_shape_Intercept", "log_shape_gear[T.b]"]]
    assert (bounds.lower < [0, np.log(4)]).all()
    assert (bounds.upper > [0, np.log(4)]).all()
    assert fit.wald_tests().p_value["log_shape_gear"] < 0.01
    fit.save(tmp_path / "a.fit")
    new = pd.DataFrame({"x": 0.5, "y": 0.5, "u": 0.0, "gear": ["a", "b"]})
    mean, shape = np.exp(fit.params["Intercept"]), np.exp(fit.params[bounds.index].cumsum())
    assert_allclose(jp.load(tmp_path / "a.fit").predict(new).mse, mean + mean**2 / shape, rtol=1e-3)
    scores = jp.compare([fit], folds=2).log_score
    assert_allclose(scores.iloc[0], scores.iloc[1], atol=0.01)  # beside its own plain regression


@pytest.mark.slow
def test_nbinom1_has_a_variance_in_proportion_to_its_mean(table):
    fit = unfitted(table, "by_gear ~ u", family="nbinom1")
    margin = fit.field.margin(np.array([0.5, 20.0]))
    assert_allclose(margin.variance() / margin.mean(), 1 + 1 / fit.params["shape"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("column", "start", "family"),
    [
        ("regular", "Underdispersion", "'erlang'"),
        ("positive", "No zeros", "'truncated_poisson'"),
        ("few_zeros", "Too few zeros", "'hurdle_poisson'"),
        ("many_zeros", "Too many zeros", "'zip' or 'hurdle_poisson'"),
        ("poisson", None, None),
    ],
)
def test_the_notes_point_to_the_right_family(table, column, start, family):
    notes = jp.fit(f"{column} ~ u", table, fixed=INDEPENDENT, se=None).summary().notes
    assert bool(notes) == (start is not None)
    assert start is None or (notes[0].startswith(start) and f"family={family}" in notes[0])


@pytest.mark.slow
def test_an_infinite_shape_gets_one_remedy(table):
    fit = jp.fit("regular ~ u", table, family="negbin", fixed=INDEPENDENT)
    (note,) = [note for note in fit.summary().notes if "shape" in note]
    assert note.startswith("The shape is at infinity")
    assert "family='poisson'" in note


@pytest.mark.slow
def test_an_order_of_one_points_back_to_poisson(table):
    shape, rate = 25, np.exp(0.7 + 0.5 * table.u)  # slightly more variation than the Poisson has
    ranks = np.random.default_rng(1).permutation(np.arange(500) + 0.5) / 500
    rows = table.assign(count=stats.nbinom.ppf(ranks, shape, shape / (shape + rate)))
    fit = jp.fit("count ~ u", rows, family="erlang", fixed=INDEPENDENT)
    assert fit.converged
    assert fit.params["order"] == 1
    assert any("The order is 1" in note for note in fit.summary().notes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "truncated_negbin"}, r"(?s)from 1 up; row \d+ has 0.*'hurdle_negbin'"),
        ({"family": "nbinom1", "dependence": "renewal"}, "needs dependence='copula'"),
        ({"family": "nbinom3"}, "choose from 'poisson', .*'hurdle_negbin'"),
        ({"family": "truncated_poisson", "zero_formula": "~ u"}, "zero_formula needs"),
        ({"dispersion_formula": "~ u"}, "needs the copula and a family with a shape"),
        ({"family": "negbin", "dependence": "renewal", "dispersion_formula": "~ u"}, "the copula"),
        ({"family": "negbin", "dispersion_formula": "n ~ u"}, "no left side"),
        ({"family": "negbin", "dispersion_formula": "~ s(u)"}, r"cannot have 's\(u\)'"),
    ],
)
def test_bad_options(table, options, message):
    with pytest.raises(ValueError, match=message):
        jp.fit("poisson ~ u", table, **options)
