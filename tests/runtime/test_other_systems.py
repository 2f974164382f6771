"""The cache under other releases of JAX, and on macOS and Windows, which are imitated."""

import json
import os
import platform
import re
import subprocess
import sys
from math import e

import jax
import pytest

from jaxpoisson.runtime import cache, executables, internals
from tests.helpers import ROOT

SCRIPT = """
import json, sys, warnings
import jax, numpy as np
from jax.experimental import serialize_executable
from jaxpoisson.runtime import internals

def broken(*args, **options):
    raise AttributeError("this has been renamed")

exec(sys.argv[1])
events, before = [], dict(jax.config.values)
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
import jaxpoisson as jp
with warnings.catch_warnings(record=True) as given:
    warnings.simplefilter("always")
    field = jp.LogGaussianField(jp.kernels.Exponential(1.0), variance=1.0)
    for sites in ([0.0, 1.0], [0.0, 1.0, 2.0]):
        matrix = jp.covariance(field, 1.0, sites)
assert {name: jax.config.values[name] for name in before} == before
hits = sum(event.endswith("/cache_hits") for event in events)
print(json.dumps([float(matrix[0, 0]), hits, [str(x.message) for x in given]]))
"""


def process_with(fault, folder):
    """The number of programs that came from JAX's own cache in a new process, and its warnings."""
    environment = {name: x for name, x in os.environ.items() if not name.startswith("JAX_")}
    output = subprocess.check_output(
        [sys.executable, "-c", SCRIPT, fault],
        cwd=ROOT,
        env=environment | {cache.VARIABLE: str(folder)},
    )
    variance, hits, warned = json.loads(output)
    assert variance == pytest.approx(e**0.5 + e * (e - 1))
    return hits, warned


def test_the_release_that_is_installed_passes_the_checks():
    assert executables.can_hold()
    assert executables.can_keep(jax.devices()[0])


def test_code_is_kept_under_a_release_that_we_have_not_seen(compiles, monkeypatch):
    assert compiles()
    monkeypatch.setattr(jax, "__version__", "0.99.0")
    assert compiles()
    assert not compiles()


@pytest.mark.parametrize("wrong", [lambda x: [x], lambda x: [None], lambda x: 1 / 0])
def test_the_check_fails_if_loaded_code_goes_wrong(wrong, monkeypatch):
    monkeypatch.setattr(internals, "deserialize", lambda *_: wrong)
    assert not executables._passes_check.__wrapped__(jax.devices()[0])  # noqa: SLF001


@pytest.mark.slow
@pytest.mark.parametrize(
    "fault",
    [
        "serialize_executable.deserialize_and_load = broken",
        "del serialize_executable.serialize",
        "internals.tracing_context = broken",
    ],
)
def test_jaxs_own_cache_serves_if_the_check_fails(fault, tmp_path):
    assert process_with(fault, tmp_path) == (0, [])
    hits, warned = process_with(fault, tmp_path)
    assert (hits, warned) == (len(list((tmp_path / "lowered").glob("*-cache"))), [])
    assert hits >= 2
    assert not list(tmp_path.glob("*.program"))


@pytest.mark.slow
def test_one_warning_if_neither_cache_works(tmp_path):
    fault = "internals.serialize = broken; jax.config.update('jax_enable_compilation_cache', False)"
    (message,) = process_with(fault, tmp_path)[1]
    assert message.startswith("compiled code cannot be kept, so every process will compile it")


def test_jaxs_private_modules_are_named_in_one_file():
    private = re.compile(r"jax\._src|serialize_executable|compilation_cache import")
    files = (ROOT / "jaxpoisson").rglob("*.py")
    assert [path.name for path in files if private.search(path.read_text("utf-8"))] == [
        "internals.py"
    ]


@pytest.fixture
def without_proc(monkeypatch):
    def refuse(name):
        raise FileNotFoundError(name)

    monkeypatch.setattr(cache, "open", refuse, raising=False)


@pytest.mark.usefixtures("without_proc")
@pytest.mark.parametrize("system", ["darwin", "win32"])
def test_the_key_follows_the_processor_and_not_the_computers_name(system, monkeypatch):
    def key(computer, processor):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "platform", system)
            patch.setattr(platform, "node", lambda: computer)
            patch.setattr(platform, "processor", lambda: "arm" if system == "darwin" else processor)
            patch.setattr(subprocess, "check_output", lambda *_, **__: processor)
            return cache.environment.__wrapped__()

    assert key("laptop.local", "M1") == key("dhcp-17", "M1") != key("laptop.local", "M4")


@pytest.fixture
def windows(monkeypatch, tmp_path):
    """There are no user numbers, and the result is the user's profile."""
    monkeypatch.delattr(os, "getuid")
    monkeypatch.delenv("LOCALAPPDATA", raising=False)
    monkeypatch.setenv("USERPROFILE", str(tmp_path / "profile"))
    return tmp_path / "profile"


@pytest.mark.skipif(os.name != "posix", reason="needs the right to make links")
def test_on_windows_only_a_folder_in_the_users_profile_is_trusted(windows, folder, monkeypatch):
    monkeypatch.setenv(cache.VARIABLE, str(windows / "kept"))
    assert cache.write("key", b"code")
    assert cache.read("key") == b"code"
    (windows / "kept").rename(folder)
    (windows / "kept").symlink_to(folder)
    for place in (folder, windows / "kept", windows / ".." / "kept"):
        monkeypatch.setenv(cache.VARIABLE, str(place))
        assert cache.read("key") is None
        assert not cache.write("other", b"code")
        assert "outside your profile" in cache.obstacle()


@pytest.mark.parametrize("step", ["open", "replace"])
def test_a_refusal_to_write_is_met_once_and_leaves_nothing(step, folder, monkeypatch):
    attempts = []

    def refuse(path, *_):
        attempts.append(path)
        raise PermissionError(13, "Access is denied", path)

    with monkeypatch.context() as patch:
        patch.setattr(os, step, refuse)
        assert not cache.write("key", b"code")
    assert len(attempts) == 1
    assert not list(folder.iterdir())
