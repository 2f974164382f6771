"""Compiled code: shared between models, and kept between processes."""

import importlib
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpoisson as jp
from jaxpoisson.kernels import base
from jaxpoisson.runtime import cache, executables, fingerprint
from jaxpoisson.runtime.programs import program
from tests.helpers import ROOT, covariates
from tests.runtime.conftest import DISTANCES

pytestmark = pytest.mark.compile_bound
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs the users and modes of Unix")


@pytest.mark.slow
@pytest.mark.parametrize(("family", "power"), [("poisson", 7), ("zinb", 8)])
def test_another_formula_or_size_compiles_little(family, power, compilations, rng, monkeypatch):
    def explore(formula, n, **options):
        table = covariates(rng, n)
        fit = jp.fit(formula, table, family=family, replicates=10, **options)
        return fit.summary(), fit.predict(table[: n // 7].assign(x=lambda t: t.x + 1))

    explore("count ~ a", 200)
    explore("count ~ a", 200, se="subsampling")
    jax.jit(lambda x: x + 1)(0)
    assert compilations
    compilations.clear()
    explore("count ~ 1", 130, fixed={"nugget": 0.1})
    assert compilations == []
    # Another class of sizes needs only the programs that hold a dense matrix.
    dense = {"jit(_root)", "jit(_draw)", "jit(condition)", "jit(extend)"}
    explore("count ~ a", 1500, neighbors=2, se=None)
    assert set(compilations) <= dense
    # More coefficients need wider sums, which serve every formula of about that length.
    explore("count ~ g*b + offset(a / 8)", 600, se="subsampling", neighbors=6)
    explore("count ~ bs(a, df=9) + bs(b, df=9)", 500, neighbors=2, se="subsampling")
    assert set(compilations) <= dense | {"jit(sum_scores)", "jit(sum_hessians)"}
    compilations.clear()
    explore("count ~ bs(a, df=7) + g", 400, neighbors=2, se="subsampling")
    assert compilations == []
    # A larger survey is predicted from neighbours, which has one program for any size.
    explore("count ~ a", 1600, neighbors=2, se=None)
    assert set(compilations) <= {"jit(condition_locally)"}
    compilations.clear()
    explore("count ~ a", 2500, neighbors=2, se=None)
    assert compilations == []
    monkeypatch.setenv(cache.VARIABLE, "off")  # an earlier run of the tests has had this kernel
    explore("count ~ a", 200, kernel=jp.kernels.Askey(300.0, power=power))
    assert "jit(block_inputs)" in compilations
    assert not {"jit(pair_terms)", "jit(_draw)", "jit(_step)", "jit(_given)"} & set(compilations)


@posix_only
def test_an_entry_is_private_and_serves_only_its_own_program(compiles, folder, monkeypatch):
    assert compiles()
    assert not compiles()
    assert [path.stat().st_mode & 0o777 for path in (folder, *folder.iterdir())] == [0o700, 0o600]
    assert compiles(distances=np.arange(4.0))
    with jax.enable_x64(False):
        assert compiles()
    monkeypatch.setattr(cache, "environment", lambda: b"another Python or processor")
    assert compiles()


def test_the_results_of_kept_code_can_be_carried_through_a_loop(compiles, compilations):
    assert compiles()
    compilations.clear()
    found = program(base.correlation_curve.__wrapped__)(jp.kernels.Exponential(2.0), DISTANCES)
    assert compilations == []
    doubled = jax.lax.while_loop(lambda x: x[0] < 2, lambda x: 2 * x, found)
    assert_allclose(doubled, 2 * np.exp(-DISTANCES / 2), rtol=1e-6)


@pytest.mark.usefixtures("folder")
def test_a_kernels_settings_belong_to_its_entry():
    for power in (2, 3, 2):
        found = program(base.correlation_curve.__wrapped__)(
            jp.kernels.Askey(4.0, power=power), DISTANCES
        )
        assert_allclose(found, (1 - DISTANCES / 4) ** power)


@pytest.mark.parametrize("damage", [lambda x: b"", lambda x: x[:-9], lambda x: x[:99] + x[:98:-1]])
def test_a_damaged_entry_is_replaced(damage, compiles, folder):
    compiles()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert compiles()
    assert not compiles()


def test_an_entry_is_whole_even_if_jaxs_own_cache_has_the_code(compiles, folder):
    setting = "jax_persistent_cache_min_compile_time_secs"
    before = getattr(jax.config, setting)
    jax.config.update(setting, 0)
    try:
        compiles()
        next(folder.iterdir()).unlink()
        compiles()
        assert not compiles()
    finally:
        jax.config.update(setting, before)


@posix_only
def test_a_folder_that_others_can_write_is_not_trusted(compiles, folder):
    compiles()
    folder.chmod(0o777)
    with pytest.warns(RuntimeWarning, match="other users may be able to write to"):
        assert compiles()


def test_a_cache_that_is_off_only_costs_time(compiles, monkeypatch, tmp_path):
    monkeypatch.setenv(cache.VARIABLE, "off")
    monkeypatch.chdir(tmp_path)
    assert compiles()
    assert compiles()
    assert not list(tmp_path.iterdir())


@posix_only
def test_a_folder_that_cannot_be_made_brings_one_warning(compiles, monkeypatch, tmp_path):
    monkeypatch.setenv(cache.VARIABLE, f"{os.devnull}/cannot/be/made")
    monkeypatch.chdir(tmp_path)
    with pytest.warns(RuntimeWarning, match="every process will compile.*cannot be written"):
        assert compiles()
    assert compiles()
    assert not list(tmp_path.iterdir())


@pytest.mark.usefixtures("folder")
def test_each_of_our_programs_fields_and_kernels_has_a_key():
    importlib.import_module("jaxpoisson.survey.interface.fit")
    modules = [vars(x) for name, x in sys.modules.items() if name.startswith("jaxpoisson.")]
    ours = {x.__wrapped__ for scope in modules for x in scope.values() if type(x) is program}
    assert len(ours) > 50
    ours |= {getattr(jp, name) for name in jp.__all__ if name.endswith("Field")}
    ours |= {getattr(jp.kernels, name) for name in jp.kernels.__all__}
    assert [x for x in ours if fingerprint.fingerprint(x) is None] == []


def test_code_from_elsewhere_is_not_kept(compiles, folder):
    class Own(jp.kernels.Exponential):
        pass

    assert compiles(Own(2.0))
    assert not folder.exists()


@pytest.mark.parametrize("module", [None, "abc", "jax.numpy", "jaxpoisson.kernels.isotropic"])
def test_a_class_is_not_ours_for_naming_a_module(module, compiles, folder):
    members = {"__call__": lambda self, h: jax.numpy.exp(-h / self.scale)}
    members |= {"__module__": module} if module else {}
    assert compiles(type("Exponential", (jp.kernels.Exponential,), members)(2.0))
    assert not folder.exists()


def test_a_function_is_not_a_librarys_for_naming_its_module(tmp_path, monkeypatch):
    assert fingerprint.fingerprint(jax.numpy.exp, os.path.join) is not None
    for scope in ({}, {"__name__": "math"}, {"__name__": "jaxpoisson.arrays"}):
        assert fingerprint.fingerprint(eval("lambda h: h", scope)) is None
    # A user's file can take the name of one of Python's modules.
    (tmp_path / "colorsys.py").write_text("def curve(h): return h")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "colorsys", raising=False)
    own = importlib.import_module("colorsys")
    try:
        assert fingerprint.fingerprint(own.curve) is None
    finally:
        del sys.modules["colorsys"]


def curve(kernel=jp.kernels.Exponential(2.0)):  # noqa: B008
    return program(base.correlation_curve.__wrapped__)(kernel, DISTANCES)


@pytest.mark.clears_code
def test_a_patch_takes_effect_and_leaves_nothing_behind(compiles, folder, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(jp.kernels.Exponential, "__call__", lambda self, h: h + self.scale)
        assert_allclose(curve(), DISTANCES + 2)
    assert not folder.exists()
    assert compiles()


@pytest.mark.usefixtures("folder")
@pytest.mark.clears_code
def test_the_key_follows_our_own_code_as_it_is_loaded(monkeypatch):
    assert_allclose(curve(), np.exp(-DISTANCES / 2))
    # This is what reloading an edited file does, and the new code is ours too.
    monkeypatch.setattr(jp.kernels.Exponential, "__call__", jp.kernels.Matern32.__call__)
    assert_allclose(curve(), jp.kernels.Matern32(2.0)(DISTANCES))


@pytest.mark.usefixtures("folder")
@pytest.mark.clears_code
def test_the_key_follows_constants_and_the_libraries_functions(monkeypatch):
    def key():
        return fingerprint.fingerprint(jp.NegativeBinomialField)

    first = key()
    assert first is not None
    assert not fingerprint.code_has_changed()
    with monkeypatch.context() as patch:
        patch.setattr("jaxpoisson.special.lauricella._NODES", 41)
        assert key() not in (first, None)
    assert key() == first
    assert fingerprint.code_has_changed()
    monkeypatch.setattr(jax.numpy, "log1p", lambda x: x)
    assert key() is None


@pytest.mark.clears_code
def test_clearing_jaxs_caches_clears_ours():
    class Own(jp.kernels.Exponential):
        pass

    assert_allclose(base.correlation_curve(Own(2.0), DISTANCES), np.exp(-DISTANCES / 2))
    Own.__call__ = lambda self, distance: distance * self.scale
    jax.clear_caches()
    assert_allclose(base.correlation_curve(Own(2.0), DISTANCES), 2 * DISTANCES)


def test_every_setting_of_jaxs_is_in_the_key(compiles):
    compiles()
    for setting in (jax.threefry_partitionable(False), jax.default_matmul_precision("bfloat16")):
        with setting:
            assert compiles()
    with jax.transfer_guard("disallow"):
        curve()


def test_a_release_of_jax_that_fails_the_check_gets_plain_jit(folder, monkeypatch):
    monkeypatch.setattr(executables, "can_hold", lambda: False)
    assert_allclose(curve(), np.exp(-DISTANCES / 2))
    within_a_trace = jax.jit(lambda x: x * np.asarray(curve()))
    assert_allclose(within_a_trace(1.0), np.exp(-DISTANCES / 2))
    assert not list(folder.glob("*.program"))


@posix_only
def test_a_user_with_no_home_folder_keeps_nothing(compiles, monkeypatch):
    def unknown(uid):
        raise KeyError(uid)

    monkeypatch.setattr("pwd.getpwuid", unknown)
    for name in ("HOME", "XDG_CACHE_HOME", cache.VARIABLE, "JAX_COMPILATION_CACHE_DIR"):
        monkeypatch.delenv(name, raising=False)
    assert cache.folder() is None
    with pytest.warns(RuntimeWarning, match="no home folder"):
        assert compiles()


def test_the_least_used_entries_make_room(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 2500)
    for name in "ab":
        cache.write(name, bytes(1000))
    for path in folder.iterdir():
        os.utime(path, (0, 0))
    assert cache.read("a")
    cache.write("c", bytes(1000))
    assert [bool(cache.read(name)) for name in "abc"] == [True, False, True]


SCRIPT = """
import sys, jax, numpy as np
compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, fun_name=None, **__: compiled.append(fun_name) if "compile/" in event else 0
)
import jaxpoisson as jp
from jaxpoisson.gaussian.samplers.dense import DenseSampler
root = DenseSampler(jp.kernels.Exponential(1.0), 0.0, jp.Sites([0.0, 1.0])).blocks[0, 0].T
print(np.asarray(root)[1, 0], "jit(_root" in str(compiled))
"""


@pytest.mark.slow
def test_processes_share_a_folder(folder):
    def run(number):
        command = [sys.executable, "-c", SCRIPT]
        jobs = [subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE) for _ in range(number)]
        outputs = [job.communicate(timeout=300)[0].split() for job in jobs]
        assert_allclose([float(value) for value, _ in outputs], np.exp(-1), rtol=1e-6)
        return [compiled == b"True" for _, compiled in outputs]

    assert any(run(2))
    assert run(1) == [False]
    assert len(list(folder.iterdir())) == 1
