"""What holds for any formula: seeded trials over generated terms and types of column."""

import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import polars
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import jaxpoisson as jp
from jaxpoisson.survey.data.column_types import conform_column
from jaxpoisson.survey.data.dates import parse_dates
from tests.helpers import covariates, unfitted

# Every number in it is exact in each of the types that `stored_otherwise` picks.
TABLE = covariates(np.random.default_rng(1)).assign(
    a=lambda t: np.round(t.a * 64) / 64,
    b=lambda t: np.round(t.b * 64) / 64,
    stratum=lambda t: pd.Categorical(t.k % 3 + 1),
)
NEW = TABLE[:40].assign(x=lambda t: t.x + 13)
NUMBERS = [
    "{0}",
    "I({0}^2)",
    "I({0} * {0} * {0})",
    "I({0} - {0}.mean())",
    "I({0} / np.std({0}))",
    "I(center({0}) * center({0}))",
    "scale({0})",
    "poly({0}, 2)",
    "ns({0}, df=3)",
    "bs({0}, df=4)",
    "cr({0}, df=3)",
    "sqrt(abs({0}))",
    "I({0} > {0}.median())",
    "I(-{0})",
    "C({0} > mean({0}))",
    "log1p({0} - np.min({0}))",
]
OTHERS = [
    "g",
    "h",
    "stratum",
    "flag",
    "C(year)",
    "factor(year)",
    "C(g, Sum)",
    "C(stratum, Helmert)",
    "I(g == 'q')",
    "I(h > 'lo')",
    "date",
    "C(date.dt.quarter)",
    "poly(date, 2)",
    "offset(log(a))",
]


def generated(rng):
    first, second = (rng.choice(NUMBERS).format(x) for x in rng.permutation(["a", "b", "k"])[:2])
    other = rng.choice(OTHERS)
    return (
        f"count ~ {first} + {second} {'+' if 'offset' in other else rng.choice(['+', '*'])} {other}"
    )


def stored_otherwise(table, rng, as_new):
    """The same values in other types. A new table may also have factors as numbers or text."""

    def decimal(values):
        return values.map(lambda v: Decimal(str(v)))

    def text(values):
        return values.astype(str)

    real = ["float16", "float32", "Float32", "float32[pyarrow]", "Sparse[float32]", decimal]
    types = {
        "a": real,
        "b": real,
        "k": ["int8", "uint8", "int16", "uint64", "Int8", "uint8[pyarrow]", *real],
        "year": ["int16", "uint16", "Int32", decimal] + [float, text, "category"] * as_new,
        "g": [object, "string", "category"],
        "flag": ["boolean", "int8", "uint8"] + [float, text] * as_new,
        "date": ["datetime64[s]", "datetime64[ns]", lambda d: d.dt.tz_localize("UTC")]
        + [text, lambda d: d.dt.date] * as_new,
    }
    if as_new:
        types["h"] = [text, lambda h: h.cat.reorder_categories(["hi", "lo", "mid"])]
        types["stratum"] = ["int8", float, text, lambda s: s.astype(float).astype(str)]
    chosen = {name: options[rng.integers(len(options))] for name, options in types.items()}
    return table.assign(
        **{
            name: how(table[name]) if hasattr(how, "__code__") else table[name].astype(how)
            for name, how in chosen.items()
        }
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30))
def test_rows_types_and_files_change_no_prediction(seed, tmp_path):
    rng = np.random.default_rng(seed)
    formula = generated(rng)
    fit = unfitted(TABLE, formula)
    expected = fit.predict(NEW)
    for size in (1, 7):
        rows = rng.choice(len(NEW), size, replace=False)
        assert_frame_equal(fit.predict(NEW.iloc[rows]), expected.iloc[rows], rtol=1e-9)

    assert_frame_equal(fit.predict(stored_otherwise(NEW, rng, True)), expected, rtol=1e-9)
    refit = unfitted(stored_otherwise(TABLE, rng, False), formula)
    assert_series_equal(refit.params, fit.params, rtol=1e-9)
    assert_frame_equal(refit.predict(NEW), expected, rtol=1e-9)

    refit.save(tmp_path / "a.fit")
    for again in (jp.load(tmp_path / "a.fit"), pickle.loads(pickle.dumps(refit))):
        assert str(again.summary()) == str(refit.summary())
        assert_frame_equal(again.predict(NEW), refit.predict(NEW), check_exact=True)
    assert_frame_equal(fit.predict(NEW), expected, check_exact=True)


def test_narrow_types_from_polars():
    narrow = polars.from_pandas(TABLE[["x", "y", "count", "k", "a", "date"]]).cast(
        {"k": polars.Int8, "a": polars.Decimal(9, 6), "date": polars.Date}
    )
    formula = "count ~ I(k^2) + log(a) + date"
    assert_series_equal(unfitted(narrow, formula).params, unfitted(TABLE, formula).params)


@pytest.mark.parametrize("offset", ["+02:00", "+0200", "+02", " +02:00"])
def test_dates_with_and_without_an_offset_can_share_a_column(offset):
    text = pd.Series([f"2024-06-30 12:00{offset}", "2024-06-30 12:00", "2024-06-30T12:00:00Z"])
    assert parse_dates(text, None).dt.hour.tolist() == [10, 12, 12]
    in_lima = pd.Series(pd.date_range("2024-01-01", periods=2, tz="America/Lima"))  # at UTC−5
    assert conform_column(text, in_lima).dt.hour.tolist() == [5, 12, 7]


def test_dates_are_met_in_any_zone():
    local = TABLE.date.dt.tz_localize("Pacific/Auckland")
    fit = unfitted(TABLE.assign(date=local), "count ~ date + I(date.dt.day)")
    expected = fit.predict(NEW.assign(date=local))
    for dates in (local.dt.tz_convert("America/Lima"), local.astype(str), TABLE.date):
        assert_frame_equal(fit.predict(NEW.assign(date=dates)), expected)


@pytest.mark.parametrize(
    ("term", "values", "message"),
    [
        ("stratum", 4, "'stratum' must hold a factor level .*; row 0 has 4"),
        ("stratum", 1.5, "row 0 has 1.5"),
        ("g", 1, "row 0 has 1.*\n.*'p'"),
        ("I(g == 'p')", 1, "row 0 has 1"),
        ("g", "z", "no coefficient for: 'z', in row 0"),
        ("C(year)", 2022, "no coefficient for: 2022"),
        ("flag", 2, "true or false"),
        ("a", "deep", "'a' must hold numbers.*'deep'"),
        ("date", 18000, "'date' must hold dates"),
    ],
)
def test_a_column_of_another_kind_is_an_error(term, values, message):
    name = next(name for name in ("stratum", "year", "flag", "date", "g", "a") if name in term)
    fit = unfitted(TABLE, f"count ~ {term}")
    with pytest.raises(ValueError, match=message):
        fit.predict(NEW.assign(**{name: values}))


@pytest.mark.parametrize("objects", [TABLE.year.astype(object), TABLE.date.dt.floor("90D").dt.date])
def test_python_objects_stay_factors_with_a_warning(objects):
    with pytest.warns(UserWarning, match="'z' holds Python objects"):
        fit = unfitted(TABLE.assign(z=objects), "count ~ z")
    assert len(fit.params) == objects.nunique() + 2


CODINGS = [
    ["g + year", "0 + g + I(year - 2020)", "C(g, Sum) + scale(year)"],
    ["h + date", "C(h, Poly) + center(date)", "C(h, Treatment('hi')) + I((date - date.min()) / 7)"],
    ["a + I(a^2) + flag", "poly(a, 2) + C(flag)", "0 + C(flag) + bs(a, df=2, degree=2)"],
    ["flag*b", "0 + C(flag)/b"],
]


@pytest.mark.slow
@pytest.mark.parametrize("codings", CODINGS, ids=lambda codings: codings[0])
def test_equivalent_codings_predict_alike(codings):
    first, *others = (jp.fit(f"count ~ {terms}", TABLE) for terms in codings)
    for fit in others:
        assert_allclose(fit.predict(NEW), first.predict(NEW), rtol=1e-4)
        assert_allclose(fit.predict_total(NEW)[:2], first.predict_total(NEW)[:2], rtol=3e-3)
