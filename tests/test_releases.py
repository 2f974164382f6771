"""What worked in an earlier release works now: its program, and its saved fits."""

import json
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpoisson as jp
from jaxpoisson.survey.saving.header import VERSION
from tests import first_release, second_release, third_release
from tests.helpers import ROOT, read

pytestmark = pytest.mark.compile_bound

DATA = ROOT / "tests" / "data"
PROGRAMS = {"first": first_release, "second": second_release, "third": third_release}
THEN = {name: json.loads((DATA / f"{name}_release.json").read_text("utf-8")) for name in PROGRAMS}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("release", "part"), [(name, part) for name in PROGRAMS for part in PROGRAMS[name].PARTS]
)
def test_its_program_gives_the_same_results(release, part, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    now = PROGRAMS[release].PARTS[part]()
    for name, then in THEN[release][part].items():
        # Expectation propagation stops within 1e-3, and each release took other steps to that.
        tolerance = 1e-3 if name == "predict" else 1e-4
        assert_allclose(first_release.numbers(now[name]), then, tolerance, 1e-8, err_msg=name)


@pytest.mark.parametrize("release", PROGRAMS)
def test_its_arguments_keep_their_places_and_defaults(release):
    now, then = first_release.signatures(), THEN[release]["signatures"]
    # None means "renewal" for every family that these releases had, and "pairwise" for every
    # formula that the first one took.
    for name in "jaxpoisson.fit(dependence)", "jaxpoisson.fit(method)":
        assert now[name] == [None, "None"]
        now[name] = then[name]
    for name, (place, default) in then.items():
        assert place in (None, now[name][0]), name
        assert default in (None, now[name][1]), name
    called = {name.partition("(")[0] for name in then}
    added = [name for name in now.keys() - then if name.partition("(")[0] in called]
    assert [name for name in added if now[name][1] is None] == []


@pytest.mark.slow
@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_each_saved_format_opens_whole(version):
    path = DATA / f"format_{version}.fit"
    with zipfile.ZipFile(path) as archive:
        header = json.loads(archive.read("fit.json"))
    assert header["version"] == version
    fit = jp.load(path)
    assert (fit.loglik, fit.converged) == (header["loglik"], True)
    assert fit.params["Intercept"] == header["params"]["Intercept"]
    assert fit.bse["Intercept"] > 0
    assert np.isfinite(fit.predict()).all(axis=None)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["format_7_yearly", "format_7_zeros"])
def test_a_fit_that_the_third_release_saved_gives_what_it_gave_then(name):
    fit, then = jp.load(DATA / f"{name}.fit"), read(name)
    expected = fit.expected(then).add_prefix("expected_")
    assert_allclose(expected, then[expected.columns], rtol=1e-4)
    predicted = fit.predict(then)
    assert_allclose(predicted, then[predicted.columns], rtol=5e-3)  # as the changelog states
