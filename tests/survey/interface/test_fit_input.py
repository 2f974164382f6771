import numpy as np
import pytest

import jaxpoisson as jp


def changed(**cells):
    table = jp.datasets.lansing().rename(columns={"blackoak": "count"}).assign(area=1.0)
    for name, value in cells.items():
        table[name] = table[name].astype(object if isinstance(value, str) else float)
        table.loc[[17, 40, 41], name] = value
    return table


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (changed(count=-1), r"'count' must hold whole numbers.*row 17 has -1.0 \(3 such.*drop"),
        (changed(count=2.5), r"row 17 has 2.5 \(3 such rows\).*exposure="),
        (changed(count=np.inf), "row 17 has inf.*drop"),
        (changed().assign(count=np.nan), "every row has a missing value: 256 in 'count'"),
        (changed(count=2e9), "counts up to 1,000,000,000; row 17"),
        (changed(count="many"), "row 17 has 'many'"),
        (changed().assign(count=0), "zero in all 256 rows.*Check the column"),
        (changed(x=np.inf), "'x' must hold finite numbers; row 17"),
        (changed(maple="3?"), r"'maple' must hold numbers.*row 17 has '3\?'.*C\(maple\)"),
        (changed(area=-2), "'area' must hold positive numbers; row 17 has -2"),
        (changed(area=0), "'area' must hold positive numbers; row 17"),
        (changed().drop(columns="y"), "coords= needs the column 'y'"),
        (changed().rename(columns={"maple": "mapel"}), "column 'maple'.*Did you mean 'mapel'"),
        (changed().drop(columns="count"), "formula needs the column 'count'"),
        (changed().assign(maple=3), "collinear: 'maple'.*'Intercept'.*Remove"),
        (changed(x=0, y=0), r"rows 17 and 40 are a repeated site \(3 such.*Let the nugget"),
        (changed().iloc[:0], "no rows"),
        ([1, 2], "DataFrame or a dict"),
    ],
)
def test_bad_tables(table, message):
    with pytest.raises(ValueError, match=f"(?s){message}"):
        jp.fit("count ~ maple", table, exposure="area", fixed={"nugget": 0})


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("count ~ maple + misc + I(maple - 2 * misc)", "combination of 'maple', 'misc', so"),
        ("count ~ np.log(depth)", "needs the column 'depth'"),
        ("count ~ np.log(maple)", r"'np.log\(maple\)' must hold finite numbers; row 0"),
        ("count ~ nonsense(maple)", "nonsense"),
        ("count ~ maple +* 2", "cannot read the formula"),
        ("~ maple", "one column of counts on its left"),
        ("count + misc ~ 1", "fit_many"),
        ("I(count / 2) ~ 1", "whole numbers"),
        ("count ~ scale", "name of a parameter"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(ValueError, match=message):
        jp.fit(formula, changed().assign(scale=np.arange(256.0)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_distance": 10}, "leaves no pairs.*57.75 apart. Raise it"),
        ({"kernel": "gauss"}, "unknown kernel 'gauss'; choose from 'exponential'"),
        ({"family": "tweedie"}, "unknown family"),
        ({"method": "mcmc"}, "unknown method"),
        ({"se": "robust"}, "unknown se"),
        ({"fixed": {"range": 1}}, "names 'range'.*'scale', 'nugget'"),
        ({"fixed": {"nugget": 2}}, "from 0 to 1"),
        ({"fixed": {"nugget": "0"}}, "must be a number"),
        ({"start": {"scale": -1}}, "above 0"),
        ({"start": {"scale": 1}, "fixed": {"scale": 1}}, "both fixed= and start="),
        ({"zero_formula": "~ maple"}, "family='zip'"),
        ({"optimizer": "adam"}, "optax"),
        ({"replicates": 1}, "from 10 up"),
        ({"coords": np.zeros((256, 2))}, "column names"),
        ({"metric": "great_circle"}, "longitudes from -360 to 360"),
        ({"time": "maple", "max_lag": "3D"}, "needs a time column of dates"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        jp.fit("count ~ 1", changed(), **options)


def test_ambiguous_dates_are_refused():
    with pytest.raises(ValueError, match="'01/02/2024', which read with the day first or with"):
        jp.fit("count ~ 1", changed().assign(day="01/02/2024"), time="day")


@pytest.mark.parametrize(
    ("formula", "counts", "message"),
    [
        ("count ~ 1", ["maple"], "no left side"),
        ("~ 1", "maple", "list of column names"),
        ("~ 1", np.ones((2, 3)), r"shape \(fits, 256\)"),
        ("~ 1", np.ones((2, 256)) * [[1], [0]], r"'counts\[1\]' is zero in all"),
    ],
)
def test_bad_batches(formula, counts, message):
    with pytest.raises(ValueError, match=message):
        jp.fit_many(formula, changed(), counts)
