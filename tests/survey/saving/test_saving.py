"""Saved fits."""

import datetime
import decimal
import json
import os
import pickle
import stat
import uuid
import zipfile
from importlib.resources import files

import numpy as np
import optax
import pandas as pd
import pyarrow as pa
import pytest
from dateutil import tz
from numpy.testing import assert_allclose, assert_array_equal

import jaxpoisson as jp
from jaxpoisson.geometry.metrics import Euclidean
from jaxpoisson.survey.interface.fitted_model import state_of
from jaxpoisson.survey.saving import codec
from jaxpoisson.survey.saving.header import VERSION
from jaxpoisson.survey.saving.writer import replacing
from tests.helpers import ROOT, covariates, read, unfitted

pytestmark = pytest.mark.compile_bound

DATA = ROOT / "tests" / "data"
FORMAT_1 = DATA / "format_1.fit"
TREES = jp.datasets.lansing().assign(soil=lambda t: np.where(t.maple > 2, "rich", "poor"))
OPTIONS = {"max_distance": 120, "fixed": {"nugget": 0}}


def reloaded(fit, folder, **options):
    fit.save(folder / "a.fit")
    return jp.load(folder / "a.fit", **options)


@pytest.mark.slow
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


@pytest.mark.slow
def test_format_1_still_opens():
    fit, expected = jp.load(FORMAT_1), read("format_1_predictions")
    assert list(fit.params.index[:3]) == ["Intercept", "C(soil)[T.rich]", "center(hickory)"]
    assert fit.converged
    assert np.isfinite(fit.bse["Intercept"])
    # Expectation propagation stops at a tolerance, and that release took other steps to it.
    assert_allclose(fit.predict(expected), expected[["mean", "mse", "lower", "upper"]], rtol=1e-4)
    assert_allclose(fit.predict(expected, linear=True), expected.filter(like="linear"), rtol=1e-6)


@pytest.mark.slow
def test_format_2_still_opens():
    fit, expected = jp.load(DATA / "format_2.fit"), read("format_2_predictions")
    assert list(fit.params.index[:3]) == ["Intercept", "g[T.q]", "g[T.r]"]
    assert "empty cell" in str(fit.summary())
    assert_allclose(fit.predict(expected), expected[["mean", "mse", "lower", "upper"]], rtol=1e-6)


def test_a_summary_in_format_1_keeps_the_value_of_the_survey():
    fit, table = jp.load(DATA / "format_1_summary.fit"), covariates(np.random.default_rng(0))
    new = table[table.a > 7].assign(x=lambda t: t.x + 3000, z=lambda t: t["wet weight"])
    terms = [np.ones(len(new)), new.b, new.a - table.a.mean(), np.log(new.z), new.flag]
    assert_allclose(fit.predict(new)["mean"], np.exp(fit.params[:5] @ np.array(terms)), rtol=1e-6)


def test_a_misread_formula_in_format_1_opens_as_it_was_fitted(tmp_path):
    with pytest.warns(UserWarning, match="misread its formula.*Fit it again"):
        fit = jp.load(DATA / "format_1_misread.fit")
    table = covariates(np.random.default_rng(0))
    terms = [table.k * 0 + 1, table.k ^ 2, table.k.astype("int8") ** 2, table.b**10, table.a]
    expected = table["count"] - np.exp(fit.params[:5] @ np.array(terms, float))
    for opened in (fit, reloaded(fit, tmp_path), pickle.loads(pickle.dumps(fit))):
        assert_allclose(opened.residuals("response"), expected, atol=1e-6)


def test_a_fit_with_any_optimiser_survives_pickle():
    fit = unfitted(TREES, "blackoak ~ I(maple.fillna(0))", optimizer=optax.adam(0.1))
    assert_array_equal(pickle.loads(pickle.dumps(fit)).predict(TREES[:3]), fit.predict(TREES[:3]))


class Rational(jp.kernels.Isotropic):
    scale: float

    def __call__(self, distance):
        return 1 / (1 + distance / self.scale)


@pytest.mark.slow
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
            "kernel": kernels.Anisotropic(kernels.Askey(400.0, power=3), 0.3, 2.0)
            + kernels.Matern(50.0)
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
        assert_array_equal(
            state_of(again).setup.arrays.sites.points(), state_of(fit).setup.arrays.sites.points()
        )
    fit = unfitted(TREES, kernel=Rational(50.0))
    with pytest.raises(ValueError, match="kernel of your own, Rational"):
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
    with pytest.raises(
        ValueError, match=r"could run code|cannot read the formula|one value for each row"
    ):
        jp.load(path)
    assert list(tmp_path.iterdir()) == [path]


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    (path := tmp_path / "a.fit").write_text("old")
    with pytest.raises(ValueError, match="Put its values in a column"):
        unfitted(TREES, "blackoak ~ I(maple.rank())").save(path)

    def full_disk(*args, **options):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", full_disk)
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
    with pytest.raises(ValueError, match=rf"format {VERSION + 1}, .* Upgrade jaxpoisson"):
        jp.load(altered(tmp_path, version=VERSION + 1))


FEW = TREES.iloc[:40:5]
DAYS = pd.date_range("2024-03-27", periods=8)  # across a change of the clocks
OSLO, GAPS = DAYS.tz_localize("dateutil/Europe/Oslo"), [1, None, 3, 4, 5, 6, 7, 8]
ZONES = [
    "UTC",
    "Europe/Oslo",
    "+01:30",
    "dateutil/Europe/Oslo",
    tz.tzutc(),
    tz.tzlocal(),
    tz.tzoffset(None, 3600),
    tz.tzoffset("A", -3630),
    datetime.timezone(datetime.timedelta(hours=1), "CET"),
    datetime.timezone(-datetime.timedelta(seconds=3605)),
]
ODD_LABELS = [
    None,
    np.nan,
    pd.NaT,
    pd.NA,
    1,
    True,
    10**30,
    -np.inf,
    b"a",
    "\ud800",
    OSLO[0],
    (),
    pd.Timedelta(1),
    pd.Period("2024-01"),
    datetime.time(3),
    decimal.Decimal("1.10"),
    uuid.UUID(int=1),
    datetime.date(1500, 1, 1),
    pd.Interval(0, 1),
    ("a", (1, None)),
    "",
    "1",
    0.5,
    pd.Timedelta(days=1),
]
INDEXES = [
    *(DAYS.tz_localize(zone) for zone in ZONES),
    *(pd.Index(ODD_LABELS[k : k + 8], dtype=object) for k in (0, 8, 16)),
    *(pd.Index(GAPS, dtype=d) for d in ("Int8", "Float32", "float32", "string", "int64[pyarrow]")),
    *(pd.Index(range(8), dtype=d) for d in ("UInt64", "object", "str", "double[pyarrow]")),
    *(pd.Index(GAPS, dtype="Int8").astype(d) for d in ("category", pd.ArrowDtype(pa.string()))),
    *(x.where(DAYS.day != 28) for x in (DAYS, OSLO, DAYS - DAYS[0], DAYS.to_period("D"))),
    DAYS.as_unit("s").rename(("a", 1)),
    pd.Index([True, None] * 4, dtype="boolean"),
    pd.Index(DAYS.date, dtype="date32[pyarrow]"),
    pd.Index(DAYS, dtype="timestamp[ms][pyarrow]"),
    DAYS.tz_localize("Asia/Tokyo").astype(pd.ArrowDtype(pa.timestamp("us", "Asia/Tokyo"))),
    pd.period_range("2024Q1", periods=8, freq="Q-MAR"),
    pd.interval_range(0.0, 8.0, closed="left").where(DAYS.day != 28),
    pd.IntervalIndex.from_arrays(OSLO, OSLO + pd.Timedelta("1h")),
    pd.CategoricalIndex(OSLO, ordered=True),
    pd.Index([(k, "a") for k in range(8)], tupleize_cols=False, name="pair"),
    pd.MultiIndex.from_arrays([range(8)]),
    pd.MultiIndex.from_arrays([OSLO, GAPS, DAYS - DAYS[0]], names=["day", 0, None]),
    pd.MultiIndex.from_arrays([DAYS.to_period("M"), pd.Categorical(GAPS), DAYS.date]),
]


@pytest.mark.slow
@pytest.mark.parametrize("index", INDEXES, ids=lambda index: str(index.dtype))
def test_indexes_of_every_kind(index, tmp_path):
    again = reloaded(unfitted(FEW.set_axis(index)), tmp_path).index
    pd.testing.assert_index_equal(again, index)
    assert list(map(str, again)) == list(map(str, index))


@pytest.mark.parametrize(
    "time", [OSLO, DAYS.date, DAYS.to_period("D"), DAYS - DAYS[0], DAYS.astype(str).astype(object)]
)
def test_numpy_options_and_numbered_columns(time, tmp_path):
    table = FEW.assign(t=time).rename(columns={"x": 0, "y": 1, "t": 2})
    fit = unfitted(
        table,
        coords=[0, 1],
        time=2,
        metric=Euclidean(),
        seed=np.uint8(3),
        draws=np.float32(4),
        max_distance=np.inf,
        neighbors=np.int8(3),
        max_lag=np.timedelta64(3, "D"),
        family=np.str_("negbin"),
        tolerance=np.array(0.1),
        fixed={"nugget": np.float16(0.5)},
        kernel=jp.kernels.Gneiting(np.float32(9), np.int64(2), power=0.5),
    )
    again = reloaded(fit, tmp_path)
    pd.testing.assert_frame_equal(
        state_of(again).setup.frame.table, state_of(fit).setup.frame.table
    )
    assert (again.n_pairs, again.field.kernel.power) == (fit.n_pairs, 0.5)
    pd.testing.assert_series_equal(again.params, fit.params)


def test_a_fit_that_failed_is_kept(tmp_path):
    params = jp.load(FORMAT_1).params.to_dict() | {"Intercept": np.nan, "scale": np.inf}
    fit = jp.load(altered(tmp_path, params=params, loglik=np.nan, status=3, errors=None))
    assert_array_equal(reloaded(fit, tmp_path).params, list(params.values()))


class Taxicab(Euclidean):
    pass


@pytest.mark.parametrize(
    ("index", "options", "message"),
    [
        (DAYS.tz_localize(tz.tzrange("EST", -18000)), {}, "time zone"),
        (pd.Index([frozenset([k]) for k in range(8)]), {}, "convert its column to text"),
        (pd.Index(np.arange(8) * 1j), {}, "convert its column to text"),
        (DAYS, {"metric": Taxicab()}, "Taxicab"),
    ],
)
def test_what_cannot_be_kept_is_refused(index, options, message, tmp_path):
    fit = unfitted(FEW.set_axis(index), **options)
    with pytest.raises(ValueError, match=f"cannot save a.fit: .*{message}"):
        fit.save(tmp_path / "a.fit")
    assert not list(tmp_path.iterdir())


def read_zoned(text):
    return codec.read_column({"kind": "zoned", "utc": "a", "zone": text}, {"a": DAYS.to_numpy()})


@pytest.mark.parametrize(
    ("text", "zone"),
    [
        ("tzfile('/usr/share/zoneinfo/Europe/Oslo')", "Europe/Oslo"),
        (r"tzfile('C:\\env\\tzdata\\zoneinfo\\Asia\\Tokyo')", "Asia/Tokyo"),
        ("tzfile('Europe/Oslo')", "Europe/Oslo"),
        ("tzutc()", "UTC"),
        ("tzoffset(None, 3600)", "+01:00"),
        ("pytz.FixedOffset(-90)", "-01:30"),
    ],
)
def test_zones_as_older_files_have_them(text, zone):
    expected = DAYS.tz_localize("UTC").tz_convert(zone)
    assert list(map(str, read_zoned(text))) == list(map(str, expected))


def test_labels_as_older_files_have_them():
    def column(levels):
        entry = {"kind": "labels", "codes": "a", "levels": levels}
        return codec.read_column(entry, {"a": np.arange(2)})

    assert column([1, 2]).dtype == object  # and so a factor
    ends = [{"time": time.isoformat()} for time in OSLO[4:7]]
    spans = column([{"interval": [*ends[k : k + 2], "right"]} for k in (0, 1)])
    assert [span.right for span in spans] == list(OSLO[5:7])


@pytest.mark.parametrize("form", ["{}", "dateutil/{}", "tzfile('{}')", "dateutil/../../..{}"])
def test_a_zone_is_never_a_path(form, tmp_path):
    (tmp_path / "zone").write_bytes((files("tzdata") / "zoneinfo/Asia/Tokyo").read_bytes())
    with pytest.warns(UserWarning, match="is unknown; its times are in UTC"):
        assert read_zoned(form.format(tmp_path / "zone")).tz is datetime.UTC


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666, 0o400])
def test_a_replaced_file_keeps_its_permissions(mode, tmp_path):
    (path := tmp_path / "a.fit").write_text("old")
    if os.geteuid() == 0:
        os.chown(path, 1234, 5678)
    path.chmod(mode)
    old = path.stat()
    with replacing(path) as file:
        assert not stat.S_IMODE(os.fstat(file.fileno()).st_mode) & ~(mode & 0o600)
        file.write(b"new")
    new = path.stat()
    assert (new.st_mode, new.st_uid, new.st_gid) == (old.st_mode, old.st_uid, old.st_gid)
    assert path.read_text() == "new"


@pytest.mark.skipif(os.name != "posix" or os.geteuid(), reason="needs to give a file away")
def test_another_group_gains_no_access(tmp_path, monkeypatch):
    def refuse(*args):
        raise PermissionError

    (path := tmp_path / "a.fit").write_text("old")
    os.chown(path, -1, 5678)
    path.chmod(0o660)
    monkeypatch.setattr(os, "fchown", refuse)
    with replacing(path) as file:
        file.write(b"new")
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


def test_a_missing_file_is_an_os_error(tmp_path):
    with pytest.raises(FileNotFoundError):
        jp.load(tmp_path / "none.fit")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"status": 7}, "status has a value"),
        ({"options": {}}, "options.time is missing"),
        ({"complete": "array_8"}, "complete cannot be float64"),
        ({"fixed": {"nugget": 0.5}}, "fixed does not agree"),
        ({"crs": "+init=/a/file"}, "crs has a value"),
        ({"index_names": json.loads("[" * 200 + "]" * 200)}, "nested too deeply"),
        ({"metric": "\x1b[2J" * 9999}, "unknown metric"),
    ],
)
def test_a_changed_header_is_named(changes, message, tmp_path):
    with pytest.raises(ValueError, match=message) as caught:
        jp.load(altered(tmp_path, **changes))
    assert len(str(caught.value)) < 500


@pytest.mark.slow
def test_format_7_keeps_every_kind_of_term():
    fit = jp.load(DATA / "format_7.fit")
    expected = pd.read_csv(DATA / "format_7_results.csv")
    found = fit.expected(expected)
    np.testing.assert_allclose(found, expected[found.columns], rtol=1e-4)
    assert {"persistent", "cor_boat_depth", "zero_sd_boat", "log_shape_w"} <= set(fit.params.index)


@pytest.mark.slow
def test_format_8_keeps_the_joint_errors_of_groups_and_the_error_of_the_aic():
    fit = jp.load(DATA / "format_8.fit")
    expected = pd.read_csv(DATA / "format_8_results.csv")
    found = fit.expected(expected[["year"]])
    np.testing.assert_allclose(found, expected[found.columns], rtol=1e-4)
    assert "±" in dict(fit.summary().facts)["Composite AIC, BIC"]
