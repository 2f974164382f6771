"""Random slopes, smooths of two covariates, varying coefficients, and penalised excess zeros."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxpoisson as jp
from jaxpoisson.inference.penalties.penalty import Penalty
from jaxpoisson.inference.penalties.priors import PriorForm
from jaxpoisson.survey.data.formula.surfaces import TensorProduct, ThinPlate
from tests.helpers import read

INDEPENDENT = {"fixed": {"nugget": 1, "scale": 1}}
SLOPES = "count ~ depth + (1 + depth | boat)"


@pytest.fixture(scope="module")
def table():
    """Independent counts. `tests/data/README.md` says how mgcv and glmmTMB fitted them."""
    return read("slopes_and_surfaces")


@pytest.fixture(scope="module")
def slopes(table):
    return jp.fit(SLOPES, table, **INDEPENDENT)


@pytest.fixture(scope="module")
def varying(table):
    return jp.fit("wavy ~ w + s(x, y, by=w)", table, **INDEPENDENT)


def test_reml_is_that_of_a_linear_mixed_model(rng):
    """A term with correlated effects and one with two penalties, against the marginal density."""
    level, x, design = np.arange(120) % 8, rng.normal(size=120), np.ones((120, 1))
    weights, basis = rng.uniform(0, 3, (6, 2)), rng.normal(size=(120, 6))
    columns = np.hstack([np.eye(8)[level], np.eye(8)[level] * x[:, None], basis])
    effects = rng.multivariate_normal([0, 0], [[1, 0.4], [0.4, 0.6]], 8).T.ravel()
    z = columns @ np.append(effects, rng.normal(size=6) / weights.sum(axis=1) ** 0.5)
    z += rng.normal(size=120)

    def covariance(moments):
        a, b, first, second, c = moments
        prior = np.zeros((22, 22))
        prior[:16, :16] = np.kron([[a, c], [c, b]], np.eye(8))
        prior[16:, 16:] = np.diag(1 / (weights @ [1 / first, 1 / second]))
        return np.eye(120) + columns @ prior @ columns.T

    def projection(moments):
        inverse = np.linalg.inv(covariance(moments))
        return inverse - inverse @ design @ design.T @ inverse / inverse.sum(), inverse.sum()

    def deviance(moments):
        matrix, information = projection(moments)
        return np.linalg.slogdet(covariance(moments))[1] + np.log(information) + z @ matrix @ z

    both = np.hstack([design, columns])
    forms = {"slopes": PriorForm.of_levels(8, 2), "surface": PriorForm(weights)}
    penalty = Penalty(np.arange(1, 23), np.eye(22), forms, np.full(4, np.nan))
    prior = penalty.restricted_maximum(both.T @ both, both.T @ z, None)
    moments = penalty.form.moments(prior)
    best = optimize.minimize(lambda x: deviance(moments * np.exp(x)), np.full(5, 0.05))
    assert deviance(moments) < best.fun + 1e-5

    matrix, steps = projection(moments)[0], np.diag(1e-6 * moments)
    changes = [matrix @ (covariance(moments + h) - covariance(moments)) / h.sum() for h in steps]
    information = np.array([[np.trace(a @ b) / 2 for a in changes] for b in changes])
    sizes = np.outer(*[information.diagonal() ** 0.5] * 2)
    expected = (np.linalg.inv(information / sizes) / sizes)[np.ix_(*[[0, 1, 4]] * 2)]
    found = penalty.shrinkage(both.T @ both, both.T @ z, prior)["slopes"]
    assert_allclose(found.covariance, expected, rtol=1e-3)


@pytest.mark.slow
def test_random_slopes_agree_with_glmmtmb(slopes, table):
    names = ["sd_boat", "sd_boat_depth", "cor_boat_depth"]
    assert_allclose(slopes.params[names], [0.5504, 0.2881, -0.7608], rtol=0.03)
    apart = jp.fit("count ~ depth + (depth || boat)", table, se=None, **INDEPENDENT)
    assert_allclose(apart.params[names[:2]], [0.4939, 0.2632], rtol=0.03)
    written_out = "count ~ depth + (1 | boat) + (0 + depth | boat)"
    assert apart.params.equals(jp.fit(written_out, table, se=None, **INDEPENDENT).params)
    bounds = slopes.conf_int().loc[names]
    assert (bounds.lower < slopes.params[names]).all()
    assert (bounds.upper > slopes.params[names]).all()
    assert slopes.wald_tests().p_value["(1 + depth | boat)"] < 1e-6


@pytest.mark.slow
def test_correlated_effects_do_not_depend_on_the_covariates_origin_or_unit(slopes, table):
    moved = table.assign(depth=2000 + 100 * table.depth)
    other = jp.fit(SLOPES, moved, se=None, **INDEPENDENT)
    assert_allclose(other.params["sd_boat_depth"], slopes.params["sd_boat_depth"] / 100, rtol=1e-3)
    new = (x[:5].drop(columns="boat") for x in (table, moved))
    assert_allclose(slopes.predict(next(new)), other.predict(next(new)), rtol=1e-3)


@pytest.mark.slow
def test_a_level_has_the_line_of_its_effects(slopes):
    effects, depth = slopes.group_effects().effect, np.array([0.0, 3.0])
    line = slopes.params["Intercept"] + effects["boat", "b3"]
    line += depth * (slopes.params["depth"] + effects["boat_depth", "b3"])
    assert_allclose(np.log(slopes.expected({"depth": depth, "boat": ["b3"] * 2})["mean"]), line)


@pytest.mark.slow
def test_a_new_level_draws_both_effects(slopes):
    a, b, r = slopes.params[["sd_boat", "sd_boat_depth", "cor_boat_depth"]]
    new = pd.DataFrame({"x": [0.2, 0.5, 0.8], "y": 0.5, "depth": [0.0, 1.0, 3.0], "boat": "new"})
    z = np.column_stack([np.ones(3), new.depth])
    shared = z @ [[a * a, r * a * b], [r * a * b, b * b]] @ z.T
    mean = np.exp(z @ slopes.params[["Intercept", "depth"]] + shared.diagonal() / 2)
    covariance = np.outer(mean, mean) * np.expm1(shared) + np.diag(mean)
    assert_allclose(slopes.expected(new.drop(columns="boat"))["mean"], mean)
    assert_allclose(slopes.predict(new).mse, covariance.diagonal(), rtol=5e-3)
    assert_allclose(np.cov(slopes.simulate(20_000, table=new).T), covariance, rtol=0.15)
    of_estimates = mean @ z @ slopes.cov_params().iloc[:2, :2] @ z.T @ mean
    assert_allclose(slopes.predict_total(new).mse, covariance.sum() + of_estimates, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "column"),
    [
        ("s(x, y)", "plate"),
        ("te(x, depth)", "tensor"),
        ("s(x, by=w)", "by"),
        ("s(x, y, by=w)", "map"),
    ],
)
def test_smooths_agree_with_mgcv(table, terms, column):
    fit = jp.fit(f"wavy ~ {terms}", table, **INDEPENDENT)
    found = fit.expected()
    gaps = (np.log(found["mean"]) - table[column]) / table[f"{column}_error"]
    assert np.abs(gaps).max() < 0.25
    # Each formula misses some of the pattern, for which our errors are raised and mgcv's are not.
    assert 0.97 < (found.std_error / found["mean"] / table[f"{column}_error"]).median() < 1.2


@pytest.mark.slow
def test_a_line_that_two_terms_share_goes_to_the_plainer(table, varying):
    alone = jp.fit("wavy ~ s(x, y, by=w)", table, **INDEPENDENT)
    assert_allclose(varying.expected()["mean"], alone.expected()["mean"], rtol=5e-3)
    assert varying.wald_tests().index.tolist() == ["w", "s(x, y):w"]
    assert jp.fit("wavy ~ te(x, depth) + s(x)", table, se=None, **INDEPENDENT).converged


@pytest.mark.parametrize("basis", [lambda x: ThinPlate(x, 30), lambda x: TensorProduct(x, (5, 6))])
def test_a_basis_on_a_square_grid_survives_rounding(basis):
    grid = np.indices((12, 12)).reshape(2, -1).T.astype(float)
    exact, rounded = (np.hstack(basis(x)(x)) for x in (grid, 0.1 * grid + 0.7))
    assert_allclose(exact, rounded, atol=1e-7)


@pytest.fixture(scope="module")
def inflated(table):
    rng, boat = np.random.default_rng(0), pd.factorize(table.boat)[0]
    probit = -0.3 + np.sin(6 * table.x) + 0.6 * rng.normal(size=boat.max() + 1)[boat]
    counts = rng.poisson(6, len(table)) * (rng.normal(size=len(table)) > probit)
    rows = table.assign(count=counts, truth=6 * stats.norm.sf(probit))
    options = {"family": "zip", "dependence": "copula", "zero_formula": "~ s(x) + (1 | boat)"}
    return jp.fit("count ~ 1", rows, **options, **INDEPENDENT), rows


@pytest.mark.slow
def test_smooths_and_groups_of_the_excess_zeros(inflated):
    fit, rows = inflated
    found = fit.expected()
    assert rows.truth.between(found.lower, found.upper).mean() > 0.9
    assert (found["mean"] - rows.truth).std() < 0.45 * rows.truth.std()
    assert fit.conf_int().lower["zero_sd_boat"] < 0.6 < fit.conf_int().upper["zero_sd_boat"]
    assert (fit.wald_tests().p_value[["zero_s(x)", "zero_(1 | boat)"]] < 1e-3).all()

    # The population's share of zeros is the mean of the levels' shares.
    rate, boat = np.exp(fit.params["Intercept"]), fit.expected({"x": [0.3], "boat": ["b0"]})
    probit = stats.norm.isf(boat["mean"][0] / rate) - fit.group_effects().effect["zero_boat", "b0"]
    kept = stats.norm(probit, fit.params["zero_sd_boat"]).expect(stats.norm.sf)
    assert_allclose(fit.expected({"x": [0.3]})["mean"], rate * kept, rtol=1e-6)
    with pytest.warns(UserWarning, match="flatters them"):
        jp.cross_validate(fit, "loo")
    with pytest.warns(UserWarning, match="flatters them") as caught:
        jp.plots.residuals(fit, "left_out")
    assert caught[0].filename == __file__


@pytest.mark.slow
def test_all_are_saved_and_cross_validated(slopes, varying, inflated, table, tmp_path):
    for fit, plain in ((slopes, "count ~ depth"), (varying, "wavy ~ w"), (inflated[0], None)):
        fit.save(tmp_path / "a.fit")
        again = jp.load(tmp_path / "a.fit")
        assert_allclose(again.conf_int(), fit.conf_int())
        assert_allclose(again.wald_tests(), fit.wald_tests())
        assert_allclose(again.predict(table[:5]), fit.predict(table[:5]))
        score = jp.cross_validate(again, folds=3).scores.log_score
        if plain is None:
            without = jp.fit(
                "count ~ 1", inflated[1], family="zip", dependence="copula", **INDEPENDENT
            )
        else:
            without = jp.fit(plain, table, se=None, **INDEPENDENT)
        assert score < jp.cross_validate(without, folds=3).scores.log_score - 0.03
    left_out, folds = (jp.cross_validate(slopes, x).scores.log_score for x in ("loo", "kfold"))
    assert_allclose(left_out, folds, atol=0.02)


@pytest.mark.slow
def test_plots_draw_the_lines_and_the_coefficient(slopes, varying, table):
    lines = jp.plots.effect(slopes, "depth", by="boat", ax=Figure().subplots()).lines[:-1]
    assert len(lines) == table.boat.nunique()
    depth, drawn = lines[0].get_data()
    assert_allclose(drawn, slopes.expected({"depth": depth, "boat": ["b0"] * len(depth)})["mean"])

    ax = jp.plots.effect(varying, "x", slope="w", at={"y": 0.4}, ax=Figure().subplots())
    x, drawn = ax.lines[0].get_data()
    low, high = (varying.expected(pd.DataFrame({"x": x, "y": 0.4, "w": w}))["mean"] for w in (0, 1))
    assert_allclose(drawn, np.log(high / low), atol=1e-7)

    ax = jp.plots.effect(varying, ("x", "y"), slope="w", ax=Figure().subplots())
    assert "contours: standard error" in ax.get_title()
    corner = pd.DataFrame({"x": table.x.min(), "y": table.y.min(), "w": [0, 1]})
    assert_allclose(
        ax.collections[0].get_array()[0, 0], np.diff(np.log(varying.expected(corner)["mean"]))
    )
    with pytest.raises(ValueError, match="by= takes a factor or a group"):
        jp.plots.effect(varying, "x", by="w")
    with pytest.raises(ValueError, match="numeric covariates, unlike 'boat'"):
        jp.plots.effect(slopes, ("depth", "boat"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("(1 + size | boat)", {}, "needs size to vary within the levels of boat"),
        ("(1 + boat | size)", {}, "one column of numbers for each slope"),
        ("(1 + x + I(2 * x) | boat)", {}, "constant, or follows from the others"),
        ("(1 + x | pair)", {}, "cannot tell them apart"),
        ("(1 + x:y | boat)", {}, "a sum of 1 and numeric covariates"),
        ("(0 | boat)", {}, "a sum of 1 and numeric covariates"),
        ("(1 | boat) + (x | boat)", {}, "both estimate sd_boat"),
        ("boat + (x | boat)", {}, r"\(1 \+ x \| boat\) adds nothing"),
        ("(x | boat)", {"fixed": {"sd_boat": 1}}, "cannot be fixed"),
        ("s(x, I(1 - x))", {}, "lie on one line"),
        ("te(x, size)", {}, "5 knots for 3 distinct values"),
        ("te(x)", {}, r"te\(a, b\)"),
        ("s(x, y, bs='cc')", {}, "has no cycle"),
        ("s(x, by=I(0 * w))", {}, "numbers that vary"),
    ],
)
def test_a_term_that_the_survey_cannot_support(table, terms, options, message):
    rows = table.assign(size=pd.factorize(table.boat)[0] % 3, pair=table.index // 2)
    with pytest.raises(ValueError, match=message):
        jp.fit(f"count ~ {terms}", rows, **options)


@pytest.mark.slow
def test_a_surface_in_unlike_units_gets_a_warning(table):
    with pytest.warns(UserWarning, match=r"write te\(x, I\(100 \* depth\)\)"):
        jp.fit("wavy ~ s(x, I(100 * depth))", table, se=None, **INDEPENDENT)
