"""Saved fits."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpoisson as jp
from jaxpoisson.files import codec
from jaxpoisson.inference.optimize import Solution
from tests.helpers import ROOT, read

FORMAT_1 = ROOT / "tests" / "data" / "format_1.fit"
TREES = jp.datasets.lansing().assign(soil=lambda t: np.where(t.maple > 2, "rich", "poor"))
OPTIONS = {"max_distance": 120, "fixed": {"nugget": 0}}


def reloaded(fit, folder, **options):
    fit.save(folder / "a.fit")
    return jp.load(folder / "a.fit", **options)


@pytest.mark.parametrize("side", ["center(np.log1p(maple))", "C(soil, contr.sum)"])
def test_a_loaded_fit_is_the_saved_one(side, tmp_path):
    table = TREES.sample(frac=1, random_state=0).rename(index="q{}".format)
    fit = jp.fit(f"blackoak ~ {side}", table, **OPTIONS)
    again, new = reloaded(fit, tmp_path), table[table.soil == "rich"].assign(x=300.0)
    assert_array_equal(again.predict(new), fit.predict(new))
    assert str(again.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(again.cov_params(), fit.cov_params())
    pd.testing.assert_series_equal(again.residuals(), fit.residuals())
    assert_array_equal(reloaded(again, tmp_path).predict(new), fit.predict(new))
    assert [path.name for path in tmp_path.iterdir()] == ["a.fit"]


def test_format_1_still_opens():
    fit, expected = jp.load(FORMAT_1), read("format_1_predictions")
    assert list(fit.params.index[:3]) == ["Intercept", "C(soil)[T.rich]", "center(hickory)"]
    assert fit.converged
    assert np.isfinite(fit.bse["Intercept"])
    assert_allclose(fit.predict(expected), expected[["mean", "mse", "lower", "upper"]], rtol=1e-6)
    assert_allclose(fit.predict(expected, linear=True), expected.filter(like="linear"), rtol=1e-6)


def unfitted(table, formula="blackoak ~ maple", **options):
    """A fit at its start values, which needs no compilation for its model."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxpoisson.survey.result.solve", _at_start)
        return jp.fit(formula, table, se=None, **options)


def _at_start(problem, counts, pairs, search, optimizer):
    return Solution(problem.model.constrain(search.origin), -1.0, 0.0, 0, 0, None)


class Rational(jp.kernels.Isotropic):
    scale: float

    def __call__(self, distance):
        return 1 / (1 + distance / self.scale)


def test_kernels_graphs_and_times(tmp_path):
    kernels, days = (
        jp.kernels,
        pd.Timestamp("2024-03-01", tz="Europe/Oslo") + pd.to_timedelta(TREES.misc, "D"),
    )
    graph = jp.Graph(
        {(k, "a"): [(j, "a") for j in (k - 1, k + 1) if 0 <= j < 20] for k in range(20)}
    )
    cases = [
        {
            "kernel": kernels.Anisotropic(
                kernels.Askey(400.0, power=3) + kernels.Matern(50.0), 0.3, 2.0
            )
        },
        {
            "time": "day",
            "max_lag": "2D",
            "kernel": "gneiting",
            "family": "zinb",
            "zero_formula": "~ soil",
        },
        {"metric": graph, "coords": "area", "dependence": "copula"},
    ]
    table = TREES.assign(day=days, area=[(k % 20, "a") for k in range(256)])
    for options in cases:
        fit = unfitted(table, **options)
        again = reloaded(fit, tmp_path)
        assert (again.n_pairs, repr(again.field)) == (fit.n_pairs, repr(fit.field))
        assert_array_equal(again.params, fit.params)
        assert_array_equal(again._study.survey.sites.points(), fit._study.survey.sites.points())
    fit = unfitted(TREES, kernel=Rational(50.0))
    with pytest.raises(ValueError, match="class of your own, Rational"):
        reloaded(fit, tmp_path)
    assert reloaded(fit, tmp_path, kernel=Rational(1.0)).field.kernel.scale == fit.params["scale"]


@pytest.mark.parametrize(
    "values",
    [
        pd.Categorical(["b", "a"], ["b", "a"], ordered=True),
        pd.cut([1, 5], [0, 2, 9]),
        pd.period_range("2024-01", periods=2, freq="M"),
        pd.date_range("2024-01-01", periods=2).date,
        pd.to_timedelta([1, 2], "D"),
        pd.MultiIndex.from_tuples([("a", 1), ("b", 2)]),
        [True, False],
        ["a", 1],
    ],
)
def test_columns_of_every_kind(values):
    arrays, index = {}, values if isinstance(values, pd.Index) else pd.Index(values)
    entry = json.loads(json.dumps(codec.write_column(index, arrays)))
    pd.testing.assert_index_equal(codec.read_column(entry, arrays), index)


def altered(folder, **changes):
    with zipfile.ZipFile(FORMAT_1) as old, zipfile.ZipFile(folder / "altered.fit", "w") as new:
        for name in old.namelist():
            content = old.read(name)
            new.writestr(
                name, json.dumps(json.loads(content) | changes) if name == "fit.json" else content
            )
    return folder / "altered.fit"


@pytest.mark.parametrize(
    "formula",
    [
        "blackoak ~ I(open({!r}, 'w'))",
        "I(open({!r}, 'w').close()) ~ 1",
        "blackoak ~ {{np.save({!r}, x)}}",
        "blackoak ~ I(x.to_csv({!r}))",
        "blackoak ~ center([open][0]({!r}, 'w'))",
        "blackoak ~ I(f'{{open({!r}, chr(119))}}')",
        "blackoak ~ I(9 ** 9 ** 9 ** 9)",
    ],
)
def test_loading_runs_no_code(formula, tmp_path):
    path = altered(tmp_path, formula=formula.format(str(tmp_path / "trace")))
    with pytest.raises(ValueError, match=r"could run code|cannot read the formula"):
        jp.load(path)
    assert list(tmp_path.iterdir()) == [path]


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    (path := tmp_path / "a.fit").write_text("old")
    with pytest.raises(ValueError, match="Put its values in a column"):
        unfitted(TREES, "blackoak ~ I(maple.rank())").save(path)

    def full_disk(*args, **options):
        raise OSError("no space left")

    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="no space"):
        jp.load(FORMAT_1).save(path)
    assert [p.read_text() for p in tmp_path.iterdir()] == ["old"]


def test_damaged_and_newer_files(tmp_path):
    whole = FORMAT_1.read_bytes()
    for content in (
        b"",
        whole[:-30],
        whole[: len(whole) // 2],
        whole[:300] + b"junk" + whole[304:],
    ):
        (tmp_path / "cut.fit").write_bytes(content)
        with pytest.raises(ValueError, match="cut short or damaged"):
            jp.load(tmp_path / "cut.fit")
    with pytest.raises(ValueError, match=r"format 2, .* Upgrade jaxpoisson"):
        jp.load(altered(tmp_path, version=2))
