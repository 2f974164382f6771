"""The command."""

import io
import json
import re
import subprocess
import sys

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpoisson as jp
from jaxpoisson.cli.main import main
from tests.helpers import ROOT

TREES = jp.datasets.lansing()
OPTIONS = {"max_distance": 120, "fixed": {"nugget": 0}, "method": "gee"}


@pytest.mark.slow
def test_the_command_fits_and_predicts(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TREES.rename(columns=str.upper).to_csv("trees.csv", sep=";", decimal=",", index=False)
    options = ["--formula", "blackoak ~ maple", "--max-distance", "120", "--fixed", "nugget=0"]
    options += ["--method", "gee"]
    assert main(["fit", "trees.csv", *options, "--save", "a.fit", "--json", "--plot", "a.png"]) == 0
    printed, fit = json.loads(capsys.readouterr().out), jp.fit("blackoak ~ maple", TREES, **OPTIONS)
    assert (printed["params"], printed["bse"]) == (fit.params.to_dict(), fit.bse.to_dict())
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")

    (tmp_path / "new.csv").write_text("plot,note,x,y,maple\n007,=1+1,-10,20,1\n008,ok,5,5,NA\n")
    assert main(["predict", "a.fit", "new.csv", "--exceed", "0"]) == 0
    output = capsys.readouterr()
    found = pd.read_csv(io.StringIO(output.out), dtype={"plot": str})
    assert found.iloc[0, :3].tolist() == ["007", "'=1+1", -10]
    assert_allclose(found.iloc[:1, 5:], fit.predict(found[:1], exceed=0))
    assert output.err.startswith("jaxpoisson: warning: 1 of 2 rows")

    assert (
        main(["predict", "a.fit", "new.csv", "--draws", "3", "--approximate", "--seed", "1"]) == 0
    )
    draws = pd.read_csv(io.StringIO(capsys.readouterr().out)).filter(like="draw_")
    expected = fit.simulate(3, table=found[:1], conditional=True, exact=False, seed=1)
    assert draws.iloc[0].tolist() == expected.ravel().tolist()
    assert draws.iloc[1].isna().all()

    (tmp_path / "grid.csv").write_text(
        "zone,Year,side,x,y,maple,n\n02,2021,w,5,5,1,3\n01,2020,e,9,5,0,2\n02,2021,w,9,9,0,1\n"
    )
    assert main(["predict", "a.fit", "grid.csv", "--by", "zone,year,side", "--units", "n"]) == 0
    totals = pd.read_csv(io.StringIO(capsys.readouterr().out), dtype={"zone": str})
    assert totals.pop("zone").tolist() == ["01", "02"]
    assert [*totals.pop("Year"), *totals.pop("side")] == [2020, 2021, "e", "w"]
    assert_allclose(totals, fit.predict_total(pd.read_csv("grid.csv"), by="zone", units="n"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "none.csv", "--formula", "n ~ 1"], "none.csv is not there"),
        (["fit", "a.csv", "--formula", "n ~ 1"], "row 4 has 2.5.*area as --exposure"),
        (["fit", "a.csv", "--formula", "n ~ 1", "--save", "a.csv"], "would replace"),
        (["fit", "a.csv", "--formula", "n ~ 1", "--plot", "no/a.png"], "folder that exists"),
        (["predict", "a.csv", "a.csv"], "not a saved fit"),
        (["predict", "a.fit", "a.csv", "--by", "x", "--draws", "2"], "--draws applies to single"),
    ],
)
def test_the_command_gives_one_message(arguments, message, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").write_text("Title\nx,y,n\n0,0,1\n0,1,2.5\n")
    assert main(arguments) == 1
    output = capsys.readouterr()
    assert not output.out
    assert re.fullmatch(f"(?s)jaxpoisson: error: [^\n]*{message}.*", output.err)


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "jaxpoisson", "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True, cwd=ROOT)
    assert "--formula" in done.stdout
    assert not re.search(r"\| +(jax|numpy|pandas)\n", done.stderr)


@pytest.mark.slow
def test_the_command_gives_local_means_centres_and_trends(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grid = TREES[::5].assign(side=lambda rows: rows.x // 462, n=2)
    grid.to_csv("grid.csv", index=False)
    (fit := jp.fit("blackoak ~ maple", TREES, **OPTIONS)).save("a.fit")

    def printed(*flags):
        assert main(["predict", "a.fit", "grid.csv", *flags]) == 0
        return pd.read_csv(io.StringIO(capsys.readouterr().out))

    expected = fit.predict_mean(grid, kind="presence", exceed=0.5)
    assert_allclose(printed("--kind", "presence", "--exceed", "0.5")[expected.columns], expected)
    found = printed("--center-of-gravity", "x,y", "--by", "side", "--units", "n", "--seed", "2")
    expected = fit.derive(jp.quantities.center_of_gravity(), grid, by="side", seed=2).table
    assert list(zip(found.side, found.quantity, strict=True)) == expected.index.tolist()
    assert_allclose(found[expected.columns], expected)
    expected = fit.derive(jp.quantities.trend("side"), grid).table
    assert_allclose(printed("--trend", "side")[expected.columns], expected)
