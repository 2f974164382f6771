"""What a formula means."""

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

from jaxpoisson.survey.data.formula.design import predictor_design
from jaxpoisson.survey.data.formula.syntax import parse
from tests.helpers import covariates, unfitted

TABLE = covariates(np.random.default_rng(0))
A, B, K = (TABLE[name].to_numpy() for name in "abk")


def design_of(terms, table=TABLE):
    return predictor_design(parse(terms, table.columns).right, table)


@pytest.mark.parametrize(
    "terms",
    [
        "0 + a*b + 2:k",
        "(a + b + g)^2 + g:h + k %in% h",
        "g/a + flag*h",
        "C(year, contr.sum) + C(g, Treatment('q')) + C(h, contr.poly)",
        "C(g, {'one': [1, 0, -1], 'two': [0, 1, -1]}) + C(k % 3)",
        "C(h, levels=['hi', 'lo', 'mid'])",
        """I((a>3)^(b<0)) + I(flag & (k>9) ^ (a>4)) + I(g=="p") + I(h>'lo') + {a**2}""",
        "scale(k, ddof=0) + center(log(a)):poly(b,2) + bs(a,df=5) + scale(bs(b,4))",
        "0 + g:cr(a, df=3)",
        "cc(a, df=4, constraints='center') + np.where(b>0, b, 0) + I(k.clip(5, 30))",
        "log(`wet weight`) + Q('wet weight') + C(date.dt.quarter) + np.max([a, k], axis=0)",
        "I(g.map({'p': 1, 'q': 2, 'r': 4})) + I(a.apply(lambda v: v * v)) + np.digitize(b, [0, 1])",
    ],
)
def test_names_and_values_are_those_of_formulaic(terms):
    expected, design = model_matrix(terms, TABLE, context={}), design_of(terms)
    assert design.names == tuple(expected.columns)
    assert_allclose(design.in_survey[0], expected.to_numpy(float), atol=1e-12)
    assert_allclose(design(TABLE[3:9])[0], expected[3:9].to_numpy(float), atol=1e-12)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(k^2)", K**2),
        ("I(2*a^2 - b^2/3)", 2 * A**2 - B**2 / 3),
        ("I(-(a + b)^2)", -((A + B) ** 2)),
        ("I(k^-1)", 1 / K),
        ("I(2^b)", 2**B),
        ("I((k + 1000000)^4)", (K + 1e6) ** 4),
        ("I((a > 3) + (b > 0))", 1.0 * (A > 3) + (B > 0)),
        ("exp(flag)", np.e ** TABLE.flag.to_numpy()),
        ("exp10(b)", 10**B),
        ("sqrt(a)", A**0.5),
        ("log1p(k)", np.log(1 + K)),
        ("log(a, 2)", np.log2(A)),
        ("sin(2*pi*a)", np.sin(2 * np.pi * A)),
        ("ifelse(b > 0, b, 0)", np.maximum(B, 0)),
        ("I((a - mean(a)) / sd(a))", (A - A.mean()) / A.std(ddof=1)),
        ("date", (TABLE.date - pd.Timestamp("1970-01-01")).dt.days),
        ("I(date - date.min())", (TABLE.date - TABLE.date.min()).dt.days),
    ],
)
def test_values(term, expected):
    assert_allclose(design_of(f"0 + {term}").in_survey[0][:, 0], expected, rtol=1e-12)


@pytest.mark.parametrize("name", ["Depth.m", "sp.1", "class", "C", "lambda", "log", "np", "a.mean"])
def test_any_name_can_be_a_column(name):
    table = TABLE.assign(**{name: K})
    design = design_of(f"0 + {name} + log({name}) + I({name}^2) + C(flag)", table)
    assert design.names[:3] == (name, f"log({name})", f"I({name} ^ 2)")
    assert_allclose(design.in_survey[0][:, :3].T, [K, np.log(K), K**2])


@pytest.mark.parametrize("function", ["factor", "as.factor"])
def test_factors_as_r_writes_them(function):
    design = design_of(f"{function}(year)")
    assert design.names == ("Intercept", f"{function}(year)[T.2020]", f"{function}(year)[T.2021]")
    assert_allclose(design.in_survey[0][:, 2], TABLE.year == 2021)


@pytest.mark.parametrize(
    ("term", "knots", "ends"),
    [
        ("ns(a, df=3)", np.quantile(A, [0, 1 / 3, 2 / 3, 1]), "natural"),
        ("ns(a, knots=c(3, 6))", [A.min(), 3, 6, A.max()], "natural"),
        ("cr(a, df=4)", np.quantile(A, [0, 1 / 3, 2 / 3, 1]), "natural"),
        ("cc(a, knots=[3, 5, 6])", [A.min(), 3, 5, 6, A.max()], "periodic"),
    ],
)
def test_splines_beside_an_intercept_span_the_cubic_splines(term, knots, ends):
    matrix = design_of(term).in_survey[0]
    curve = CubicSpline(knots, [1, 4, -2, 3, 1][: len(knots)], bc_type=ends)(A)
    assert matrix.shape[1] == 4
    assert_allclose(matrix @ np.linalg.lstsq(matrix, curve)[0], curve, atol=1e-9)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(a - a.mean())", lambda a: a - A.mean()),
        ("I((a - np.mean(a)) / np.std(a))", lambda a: (a - A.mean()) / A.std()),
        ("I(center(a) * center(a))", lambda a: (a - A.mean()) ** 2),
        ("I(a / max(a) + len(a))", lambda a: a / A.max() + len(A)),
        ("I(a - a.quantile(0.3))", lambda a: a - np.quantile(A, 0.3)),
        ("I(a * a[0])", lambda a: a * A[0]),
    ],
)
def test_a_summary_keeps_the_value_of_the_survey(term, expected):
    new = pd.DataFrame({"a": [7.0, 7.5, 9.0]})
    assert_allclose(design_of(f"0 + {term}")(new)[0][:, 0], expected(new.a))


@pytest.mark.parametrize(
    "term",
    [
        "I(a.rank())",
        "I(a.cumsum())",
        "I(a - a.groupby(g).transform('mean'))",
        "np.where(np.isnan(lag(a)), 0, lag(a))",
        "np.isin(k, k * 2)",
        "I(g.astype('category').cat.codes)",
        "I(np.array([v - a.mean() for v in a]))",
    ],
)
def test_a_term_that_mixes_rows_fits_but_does_not_predict(term):
    fit = unfitted(TABLE, f"count ~ {term}")
    with pytest.raises(ValueError, match="depends on the other rows"):
        fit.predict(TABLE[:5])


def test_a_term_that_mixes_only_new_rows_is_refused():
    design = design_of("I(a.where(a < 20).ffill())")
    with pytest.raises(ValueError, match="depends on the other rows"):
        design(pd.DataFrame({"a": [3.0, 50.0, 4.0]}))


@pytest.mark.parametrize("terms", ["a + a^2", "a + a**2", "a*a", "b + a:a"])
def test_a_bare_square_is_warned_of(terms):
    with pytest.warns(UserWarning, match=r"write I\(a\^2\)"):
        unfitted(TABLE, f"count ~ {terms}")


def test_an_offset_is_an_exposure():
    table = TABLE.assign(area=A * K)
    new = table[:9].assign(x=500.0)
    expected = unfitted(table, "count ~ b", exposure="area").predict(new)
    for terms, options in (
        ("offset(log(area)) + b", {}),
        ("b + offset(log(a)) + offset(log(k))", {}),
        ("b + offset(log(a))", {"exposure": "k"}),
    ):
        assert_allclose(unfitted(table, f"count ~ {terms}", **options).predict(new), expected)
    zeros = unfitted(table, "count ~ 1", family="zip", zero_formula="~ offset(b)")
    assert_allclose(zeros.field.zero_probit, zeros.params["zero_Intercept"] + B)


@pytest.mark.parametrize("cell", [("p", "lo"), ("r", "hi"), ("p", "hi")])
@pytest.mark.parametrize("terms", ["g*h", "0 + g:h", "C(g, Sum)*h", "g/h"])
def test_an_empty_cell_is_dropped(terms, cell):
    empty = (TABLE.g == cell[0]) & (TABLE.h == cell[1])
    design, rest = design_of(terms, TABLE[~empty]), TABLE[~empty]
    matrix, means = design(rest)[0], rest.groupby(["g", "h"], observed=True).a.transform("mean")
    assert (len(design.names), len(design.dropped)) == (8, 1)
    assert_allclose(matrix @ np.linalg.lstsq(matrix, rest.a)[0], means)
    with pytest.raises(ValueError, match=f"row {empty.idxmax()} .*= {cell[1]}.* says nothing"):
        design(TABLE)


def test_the_summary_notes_an_empty_cell():
    fit = unfitted(TABLE[(TABLE.g != "r") | (TABLE.h != "hi")], "count ~ g*h")
    assert "empty cell: 'g[T.r]:h[T.hi]'" in " ".join(fit.summary().notes)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("a | b", "zero_formula="),
        ("ti(a, b)", r"no function 'ti'.*s\(x"),
        ("a^0.5", r"I\(x\^0.5\)"),
        ("a:offset(k)", "offset stands alone"),
        ("offset(g)", "one column of numbers"),
        ("offset(log(b))", "finite numbers; row"),
        (".", "name the covariates"),
        ("a + (b", "cannot read the formula"),
        ("a b", "Missing operator between `a` and `b`"),
        ("log(g)", "'g' holds text"),
        ("I(g.mean())", r"cannot evaluate 'I\(g.mean\(\)\)'"),
        ("I(a.mean())", "one value for each row"),
        ("I(float(a))", "cannot evaluate"),
        ("C(a, levels=[1, 2])", "no coefficient for"),
        ("C(g, Treatment('z'))", "'z'"),
        ("C(a):C(b)", "coefficients for 200 rows"),
        ("(a + b + g)^20", "more than 20,000 terms"),
        ("bs(a, df=99999)", "df must be from 0 to 1,000"),
        ("I(a + '\x1bc')", "holds text"),
    ],
)
def test_messages_are_short_and_plain(terms, message):
    with pytest.raises(ValueError, match=message) as caught:
        unfitted(TABLE, f"count ~ {terms}")
    assert len(str(caught.value)) < 500
    assert str(caught.value).replace("\n", "").isprintable()


@pytest.mark.parametrize("option", ["fixed", "start", "seed", "family", "optimizer", "devices"])
def test_no_message_prints_an_array(option):
    with pytest.raises(ValueError, match=r"ndarray of shape \(200,\)"):
        unfitted(TABLE, "count ~ a", **{option: A})
