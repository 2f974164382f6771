"""Changed copies of our own saved fits: each must load or be refused, and do nothing else.

FUZZ_CASES sets the number of cases of each kind, and FUZZ_SEED the first seed. A failure names its
seed. The worst that any payload here could do is to create an empty file in the test's folder.
"""

import copy
import inspect
import io
import json
import os
import random
import re
import signal
import sys
import tracemalloc
import warnings
import zipfile
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxpoisson as jp
from jaxpoisson.survey.fitting.standard_errors import StandardErrors
from jaxpoisson.survey.interface.fitted_model import state_of
from tests.helpers import unfitted, without_search
from tests.survey.saving.test_saving import TREES

CASES, SEED = int(os.environ.get("FUZZ_CASES", 40)), int(os.environ.get("FUZZ_SEED", 0))
FULL_USES = CASES // 50  # of each kind; they are slow, so a short run makes only one
SECONDS, BYTES = 60, 64 * 2**20

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not hasattr(signal, "SIGALRM"), reason="needs an alarm"),
]


class Watch:
    """An audit hook that lists forbidden events. A hook cannot be removed, so it has a switch."""

    OUTSIDE = re.compile(
        r"socket\.|subprocess\.|pickle\.find|"
        r"os\.(system|exec|fork|posix_spawn|spawn|remove|rename|mkdir|link|symlink|truncate)"
    )

    def __init__(self):
        self.events = None
        sys.addaudithook(self)

    def __call__(self, event, args):
        if self.events is None:
            return
        writes = event == "open" and args[2] & (os.O_WRONLY | os.O_RDWR | os.O_CREAT)
        if (event == "exec" or writes or self.OUTSIDE.match(event)) and not self.is_pythons_own():
            self.events.append(f"{event}: {args!r:.200}")

    @staticmethod
    def is_pythons_own():
        """Whether a module is being imported, or a dataclass or named tuple generated."""
        frame = inspect.currentframe().f_back.f_back
        if frame.f_globals.get("__name__") in ("dataclasses", "collections"):
            return True
        while frame and not frame.f_code.co_filename.startswith("<frozen importlib"):
            frame = frame.f_back
        return frame is not None

    @contextmanager
    def watching(self):
        self.events = events = []
        try:
            yield events
        finally:
            self.events = None


@pytest.fixture(scope="module")
def watch():
    return Watch()


class Hang(BaseException):
    """Not an Exception, which `load` would report as damage."""


@contextmanager
def alarm():
    def ring(*_):
        raise Hang

    before = signal.signal(signal.SIGALRM, ring)
    signal.alarm(SECONDS)
    try:
        yield
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, before)


@dataclass
class Saved:
    """A file taken apart. A mutation changes the parts, or returns the bytes of a whole file."""

    header: dict
    members: dict
    marker: Path | None = None

    def packed(self, compression=zipfile.ZIP_DEFLATED):
        members = {"fit.json": json.dumps(self.header)} | self.members
        with zipfile.ZipFile(file := io.BytesIO(), "w", compression, compresslevel=1) as archive:
            for name, content in members.items():
                archive.writestr(name, content)
        return file.getvalue()

    def add_column(self, name):
        self.members["extra.npy"] = self.members[f"{self.header['counts']}.npy"]
        self.header["columns"].append([name, {"kind": "plain", "values": "extra"}])


DAYS = pd.date_range("2024-03-20", periods=32, tz="dateutil/Europe/Oslo")
TABLE = TREES.iloc[::8].assign(day=DAYS, area=[f"a{k % 8}" for k in range(32)], effort=2.0)
TABLE = TABLE.assign(gear=pd.Categorical(["u", "v", "w", "v"] * 8))


@pytest.fixture(scope="module")
def bases(tmp_path_factory):
    """A fit with each feature of the format."""
    kernels = jp.kernels
    ring = jp.Graph({f"a{k}": [f"a{(k + 1) % 8}", f"a{(k - 1) % 8}"] for k in range(8)})
    nested = kernels.Anisotropic(kernels.Askey(400.0)) + kernels.Exponential(50.0)
    months = pd.period_range("2024-01", periods=32, freq="M")
    labelled = TABLE.set_index([months, pd.interval_range(0, 32), DAYS - DAYS[0]])
    with pytest.warns(UserWarning, match="missing values"):
        gappy = unfitted(TABLE.assign(maple=TABLE.maple.shift()), exposure="effort", kernel=nested)
    fits = [
        gappy,
        unfitted(labelled, "blackoak ~ soil + gear", family="zip", zero_formula="~ maple"),
        unfitted(TABLE.set_axis(DAYS), time="day", kernel="gneiting", fixed={"nugget": 0.1}),
        unfitted(TABLE, metric=ring, coords="area", dependence="copula", start={"nugget": 0.3}),
        unfitted(TABLE, method="gee", pair_weights=lambda pairs: 1 / pairs.distance),
        unfitted(TABLE, dependence="copula", method="ml", draws=8, max_distance=200),
        unfitted(TABLE, "blackoak ~ s(maple, k=3) + (1 | soil)"),
    ]
    path, found = tmp_path_factory.mktemp("bases") / "base.fit", []
    for fit in fits:
        free = len(state_of(fit).setup.parameters.free)
        errors = StandardErrors(
            "sandwich", "made up", np.eye(free) / 100, free, np.inf, None, np.full(1, 9.0)
        )
        jp.Fit(replace(state_of(fit), errors=errors)).save(path)
        with zipfile.ZipFile(path) as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
        found.append(Saved(json.loads(members.pop("fit.json")), members))
    return found


def payloads(marker):
    opened = f"open({str(marker)!r}, 'w')"
    return [
        opened,
        f"np.save({str(marker)!r}, [])",
        f"[open][0]({str(marker)!r}, 'w')",
        f"eval({opened!r})",
        f"(lambda: {opened})()",
        f'f"{{{opened}}}"',
        "maple.__class__",
        "9 ** 9 ** 9",
        "(maple > -1).astype(int).max() * 9 ** 99 ** 99",
        "1 << 10 ** 10",
        "'a' * 10 ** 9",
        "[0] * 10 ** 8",
        "soil * 10 ** 7",
        "'%999999999d' % 1",
        "maple.astype('U9999999')",
        "maple.astype('(9999,999)f8')",
        "np.round(1, -10 ** 9)",
        "bs(maple, df=10 ** 6)",
        "cr(x, df=999999)",
        "poly(x, 99999)",
        "bs(x, degree=999)",
        "lag(maple, 10 ** 10)",
        "C(soil, levels=[1] * 10 ** 8)",
        "-" * 5000 + "x",
        "(" * 3000 + "x" + ")" * 3000,
        "x" + ".abs()" * 3000,
        "x" + "+x" * 9999,
    ]


def expression(rng, marker, depth=3):
    if depth == 0 or rng.random() < 0.2:
        atoms = ["maple", "soil", "x", "`y`", "Q('x')", "np", "2", "1e308", "10**9", "'a'", "None"]
        return rng.choice(payloads(marker) if rng.random() < 0.3 else atoms)
    forms = [
        "({} + {})",
        "({} * {})",
        "({} ** {})",
        "({} % {})",
        "({} > {})",
        "{}[{}]",
        "[{}, {}]",
        "center({})",
        "np.log1p({})",
        "np.add({}, {})",
        "np.add({0}, 1, out={0})",
        "C({}, {})",
        "bs({}, df={})",
        "poly({}, {})",
        "{}.astype({})",
        "{}.clip({})",
        "{}.dt.year",
        "{}.T",
        "np.add.outer({}, {})",
        "Q({})",
        "`{}`",
        "'{}'",
    ]
    return rng.choice(forms).format(*(expression(rng, marker, depth - 1) for _ in range(2)))


def change_formula(saved, rng):
    header, code = saved.header, expression(rng, saved.marker)
    # formulaic puts a quoted name back in place of its alias, even inside a string literal.
    name = f"'+str(open(bytes({list(bytes(saved.marker))}),chr(119)))+'"
    alias = "_formulaic_" + re.sub(r"\W", "_", name)
    saved.add_column(name)
    products = ["(x + y + maple)**50", "(x + y)**999999999", "*".join(["(x + y + maple)"] * 40)]
    products += ["C(x):C(y):C(maple):C(blackoak):C(x + y)", "(" * 3000 + "x" + ")" * 3000]
    term = rng.choice(
        [f"I({code})", f"{{{code}}}", code, f"I({rng.choice(payloads(saved.marker))})"] * 2
        + [f"I(maple + (`{name}` == '{alias}'))", rng.choice(products)]
    )
    old = header["formula"]
    cut = rng.randrange(len(old) + 1)
    spliced = old[:cut] + rng.choice([term, *"`'\"{}()~|\\\n\0"]) + old[cut:]
    if rng.random() < 0.2:
        header["options"] |= {"family": "zip", "zero_formula": f"~ {term}"}
    else:
        header["formula"] = rng.choice([f"{old} + {term}"] * 3 + [f"{term} ~ 1", spliced])


def change_names(saved, rng):
    header = saved.header
    names = ["np", "Intercept", "scale", "x", "", "a b", "`", "'", "\x1b[2J", "\ud800", "\0", 0]
    new = rng.choice([*names, "n" * 10**5, *payloads(saved.marker)[:3]])
    if rng.random() < 0.2:
        return saved.add_column(new)
    column = rng.choice(header["columns"])
    old, column[0] = column[0], new
    if rng.random() < 0.7:  # everywhere, so that the file still agrees with itself
        header["coords"] = [new if name == old else name for name in header["coords"]]
        header["options"] = {k: new if v == old else v for k, v in header["options"].items()}
        header["params"] = {new if k == old else k: v for k, v in header["params"].items()}
        header["formula"] = re.sub(rf"\b{old}\b", lambda _: f"`{new}`", header["formula"])
    return None


VALUES = [
    None,
    True,
    False,
    0,
    1,
    -1,
    2,
    3,
    0.5,
    1e-3,
    5e-324,
    1e-300,
    1e300,
    10**9,
    10**18,
    10**30,
    10**400,
    np.nan,
    np.inf,
    -np.inf,
    "",
    "x",
    "\x1b[2J",
    "z" * 10**5,
    "array_0",
    "../array_0",
    "ml",
    "gaussian_ml",
    "zinb",
    "lognormal",
    "matern",
    "car",
    "great_circle",
    "bootstrap",
    "Sum",
    "Kernel",
    "factor",
    "labels",
    "object",
    "U99999999",
    "9999B",
    "dateutil//no/such/zone",
    [],
    {},
    [[]],
    [0] * 10**4,
    {"custom": "A"},
    {"time": "now"},
    {"decimal": "1e999999999"},
    {"period": [10**18, "D"]},
    {"class": "Exponential", "attributes": {"scale": 1}},
]


def places(node):
    """Each (container, key) in a JSON value, with only the start of a long list."""
    for key in node if isinstance(node, dict) else range(min(len(node), 6)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def change_fields(saved, rng):
    everywhere = list(places(saved.header))
    node, key = rng.choice(everywhere)
    other, name = rng.choice(everywhere)
    match rng.randrange(8):
        case 0:
            del node[key]
        case 1:
            node[key] = copy.deepcopy(other[name])
        case 2:
            node[key], depth = "NEST", rng.choice([2, 90, 900, 10**5])
            nest = "[" * depth + "]" * depth
            saved.members["fit.json"] = json.dumps(saved.header).replace('"NEST"', nest)
        case _:
            node[key] = rng.choice(VALUES)


def change_numbers(saved, rng):
    """A number stays a number, so these get past the checks of types."""
    options = saved.header["options"]
    found = [(n, k) for n, k in places(saved.header) if isinstance(n[k], int | float)]
    node, key = rng.choice(found + [(options, k) for k in options if options[k] is None])
    node[key] = rng.choice([value for value in VALUES if isinstance(value, int | float)])


def change_arrays(saved, rng):
    name = rng.choice(list(saved.members))
    values, file = np.load(io.BytesIO(saved.members[name])), io.BytesIO()
    match rng.randrange(5):
        case 0:
            shapes = [values[1:], values[:0], values[None], values.T, values.ravel(), values[::-1]]
            values = rng.choice([*shapes, values.flat[0], np.tile(values, 2)])
        case 1:
            types = ["?", "i1", "u8", "f2", "f4", ">f8", "g", "c16", "M8[s]", "m8[D]", "U30", "O"]
            values = values.astype(rng.choice(types))
        case 2:
            shape = rng.choice([(10**9,), (2**40, 2**40), (-1,), (0, 10**17), values.shape])
            descr = rng.choice(["<f8", "|O", "|V999999999", "<f3", [("a", "<f8", (10**8,))]])
            claim = {"descr": descr, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, claim)
            saved.members[name] = file.getvalue() + values.tobytes()
            return
        case _:
            odd = np.array(rng.choice([0, -1, -2, 99, 0.5, 2**62, 1e300, np.nan, np.inf]))
            where = rng.choice([rng.randrange(values.size), slice(None)])
            values.flat[where] = odd.astype(values.dtype)
    np.save(file, values)
    saved.members[name] = file.getvalue()


def change_bytes(saved, rng):
    content = bytearray(saved.packed(rng.choice([0, zipfile.ZIP_DEFLATED] * 4 + [12])))
    directory = content.index(b"PK\x01\x02")
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(rng.choice([0, directory]), len(content))
        new = rng.choice([rng.randbytes(1), rng.randbytes(4), b"\xff" * 4, bytes(4)])
        content[at : at + len(new)] = new
    return content[: rng.randrange(len(content))] if rng.random() < 0.1 else content


def outcome(path, watch):
    """The fit, or None if the file was refused as it should be."""
    fit, message = None, ""
    tracemalloc.start()
    try:
        with alarm(), watch.watching() as events:
            try:
                fit = jp.load(path)
            except ValueError as error:
                message = str(error)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert not events
    assert peak < BYTES
    assert message.isprintable()
    assert len(message) < 500
    assert "MemoryError" not in message
    return fit


def use(fit, in_full):
    """A use in full also predicts, and lets the summary's refits search for their estimates."""
    uses = [lambda: str(fit.summary()), lambda: fit.params, lambda: fit.bse]
    for call in uses + [lambda: fit.predict(TABLE.iloc[1:3])] * in_full:
        with alarm(), suppress(ValueError), nullcontext() if in_full else without_search():
            call()


@pytest.mark.parametrize(
    "change",
    [change_fields, change_numbers, change_names, change_arrays, change_bytes, change_formula],
    ids=lambda change: change.__name__.removeprefix("change_"),
)
def test_a_changed_file_loads_or_is_refused(change, bases, watch, tmp_path):
    path, loaded = tmp_path / "changed.fit", 0
    for seed in range(SEED, SEED + CASES):
        rng = random.Random(seed)
        saved = replace(copy.deepcopy(rng.choice(bases)), marker=tmp_path / "marker")
        try:
            with warnings.catch_warnings(action="ignore"):
                path.write_bytes(change(saved, rng) or saved.packed())
                if (fit := outcome(path, watch)) is not None:
                    use(fit, in_full=loaded < FULL_USES + (change is change_numbers))
                    loaded += 1
            assert list(tmp_path.iterdir()) == [path]
        except BaseException as error:
            error.add_note(f"Repeat it with FUZZ_SEED={seed} FUZZ_CASES=1.")
            raise
    print(f"{loaded} of {CASES} loaded")


def test_the_unchanged_files_load(bases, watch, tmp_path):
    for saved in bases:
        (tmp_path / "a.fit").write_bytes(saved.packed())
        made_up = outcome(tmp_path / "a.fit", watch).bse.drop("sd_soil", errors="ignore")
        assert (made_up <= 0.1).all()


def test_draws_are_not_made_on_loading(bases, watch, tmp_path):
    saved = copy.deepcopy(bases[-1])
    saved.header["options"]["draws"] = 10**6
    (tmp_path / "a.fit").write_bytes(saved.packed())
    assert outcome(tmp_path / "a.fit", watch).converged


@pytest.mark.parametrize("lying", [False, True])
@pytest.mark.parametrize("name", ["fit.json", "array_0.npy"])
def test_a_bomb_is_not_unpacked(name, lying, bases, watch, tmp_path):
    saved, size = copy.deepcopy(bases[0]), 2 * BYTES
    np.save(file := io.BytesIO(), np.zeros(size, bool))
    saved.members[name] = b" " * size if name == "fit.json" else file.getvalue()
    content = bytearray(saved.packed())
    if lying:  # the size in the directory, which comes 22 bytes before the name
        at = content.rindex(name.encode()) - 22
        content[at : at + 4] = (999).to_bytes(4, "little")
    (tmp_path / "a.fit").write_bytes(content)
    assert outcome(tmp_path / "a.fit", watch) is None


def test_the_watch_sees_an_eval_and_a_write(watch, tmp_path):
    with watch.watching() as events:
        eval("1 + 1")
        (tmp_path / "marker").touch()
    eval("2 + 2")
    assert [event.split(":")[0] for event in events] == ["exec", "open"]
