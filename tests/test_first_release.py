"""What worked in an earlier release works now: its program, and its saved fits."""

import json
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpoisson as jp
from jaxpoisson.survey.saving.header import VERSION
from tests import first_release
from tests.helpers import ROOT

DATA = ROOT / "tests" / "data"
THEN = json.loads((DATA / "first_release.json").read_text("utf-8"))


@pytest.mark.parametrize("part", first_release.PARTS)
def test_its_program_gives_the_same_results(part, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    now = first_release.PARTS[part]()
    for name, then in THEN[part].items():
        assert_allclose(first_release.numbers(now[name]), then, 1e-4, 1e-8, err_msg=name)


def test_its_arguments_keep_their_places_and_defaults():
    now = first_release.signatures()
    # None means "pairwise" for every formula that the first release took.
    assert now["jaxpoisson.fit(method)"] == [None, "None"]
    now["jaxpoisson.fit(method)"] = [None, "'pairwise'"]
    # None means "renewal" for every family that the first release had.
    assert now["jaxpoisson.fit(dependence)"] == [None, "None"]
    now["jaxpoisson.fit(dependence)"] = [None, "'renewal'"]
    for name, (place, default) in THEN["signatures"].items():
        assert place in (None, now[name][0]), name
        assert default in (None, now[name][1]), name
    called = {name.partition("(")[0] for name in THEN["signatures"]}
    added = [name for name in now.keys() - THEN["signatures"] if name.partition("(")[0] in called]
    assert [name for name in added if now[name][1] is None] == []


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
