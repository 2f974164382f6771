"""Writing a fit to a file, in the format that docs/files.md describes."""

import io
import json
import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from jaxpoisson import __version__
from jaxpoisson.inference.penalties.penalty import Shrinkage
from jaxpoisson.kernels import Kernel
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.saving import archive, codec, reader
from jaxpoisson.survey.saving.archive import Json
from jaxpoisson.survey.saving.header import FORMAT, PLAIN_OPTIONS, VERSION
from jaxpoisson.survey.saving.labels import write_label

_ACCESS_LIST = "system.posix_acl_access"  # the extended attribute with a file's access control list


def save(state: FitState, path: str | PathLike[str]) -> None:
    """Write a fit to the file `path`, or raise a ValueError if it would not load back unchanged.

    The archive is built and read back in memory first, so a failure leaves any old file untouched.
    """
    path, content = Path(path), io.BytesIO()
    try:
        arrays: codec.Arrays = {}
        header = _describe(state, arrays)
        text = json.dumps(header, indent=1, default=lambda value: np.asarray(value).item())
        archive.write(content, text, arrays)
        kernel: Any = state.setup.options.kernel if codec.is_custom(header["kernel"]) else None
        _require_same(state, content, kernel)
    except (ValueError, TypeError, OverflowError, NotImplementedError) as error:
        raise ValueError(reader.printable(f"cannot save {path.name}: {error}")) from None
    with replacing(path) as file:
        file.write(content.getbuffer())


def _require_same(state: FitState, content: IO[bytes], kernel: Kernel | None) -> None:
    """Raise unless the archive `content` loads with the fit's table and number of site pairs.

    Anything that the file fails to keep then shows while the fit is still at hand. `kernel` is the
    fit's, if its class is custom.
    """
    try:
        again = reader.read(content, kernel)
    except ValueError as error:
        raise ValueError(f"the file would not open, as {error}") from None
    old, new = state.setup.frame.table, again.setup.frame.table
    parts = {"the index": (old.index, new.index)}
    parts |= {f"column {name!r}": (values, new[name]) for name, values in old.items()}
    for name, (before, after) in parts.items():
        if not (before.dtype == after.dtype and before.equals(after)) and not _same(before, after):
            raise ValueError(f"a file cannot keep {name}; convert it to numbers, dates or text.")
    if again.setup.n_pairs != state.setup.n_pairs:
        raise ValueError("its pairs would change; give max_distance and max_lag as Python floats.")


def _same(before: pd.Index | pd.Series, after: pd.Index | pd.Series) -> bool:
    """Return whether two columns hold equal values in every row, though their types may differ."""
    return all(
        json.dumps(write_label(a)) == json.dumps(write_label(b)) or (a == b) is True
        for a, b in zip(before, after, strict=True)
    )


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Open a temporary file for writing, which replaces `path` when the block ends without error.

    It takes over the permissions of any old file. A pipe or a device is written to directly.
    """
    if path.exists() and not path.is_file():  # a pipe or a device must stay what it is
        with path.open("wb") as file:
            yield file
        return
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path.name}: there is no folder {path.parent}.")
    old = path.stat() if path.exists() and os.name == "posix" else None
    mode = 0o666 if old is None else old.st_mode & 0o600
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            if old is not None:
                _copy_permissions(path, old, file.fileno())
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _copy_permissions(path: Path, old: os.stat_result, draft: int) -> None:
    """Give the open file descriptor `draft` the owner, group, access list and mode of `path`.

    `old` is the status of `path`. A step that the system refuses is skipped. If the group cannot
    be kept, the new group and all others get only the rights that both had before.
    """
    for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
        with suppress(OSError):
            os.fchown(draft, owner, group)
    mode, same_group = stat.S_IMODE(old.st_mode), os.fstat(draft).st_gid == old.st_gid
    if not same_group:  # another group gets only what everyone had
        shared = mode & mode >> 3 & 0o7
        mode = mode & 0o700 | shared << 3 | shared
    if hasattr(os, "setxattr"):
        with suppress(OSError):
            os.removexattr(draft, _ACCESS_LIST)  # the list that it inherited from the folder
        with suppress(OSError):
            if same_group:
                os.setxattr(draft, _ACCESS_LIST, os.getxattr(path, _ACCESS_LIST))
    with suppress(OSError):
        os.fchmod(draft, mode)


def _describe(state: FitState, arrays: codec.Arrays) -> dict[str, Any]:
    """Return the header of a fit's file, and add to `arrays` each array that the header names.

    Raise a ValueError if the fit has code that a file cannot hold: a formula that needs `eval`, or
    a random field or a metric of the user's own.
    """
    setup, errors = state.setup, state.errors
    frame, options = setup.frame, setup.options
    for formula in setup.schema.formulas.values():
        formula.require_safe()
    if callable(options.family):
        raise ValueError("its field is code of your own, which a file cannot hold; use pickle.")
    kernel = options.kernel or setup.default_kernel
    return {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "formula": setup.formula,
        "response": state.response,
        # Defaults are written out, so that a release with other ones reads the same model.
        "options": {name: getattr(options, name) for name in PLAIN_OPTIONS} | vars(setup.cutoff),
        "default_pairs": setup.default_pairs,
        "pair_weights": _stored(setup.own_weights, arrays),
        "fixed": setup.parameters.fixed,
        "fixed_sd": setup.parameters.fixed_sd,
        "terms": [_term(state.shrinkage[block.label]) for block in setup.parameters.blocks],
        "start": setup.start_finder.given,
        "kernel": codec.write_kernel(kernel),
        "metric": codec.write_metric(options.metric, arrays),
        "coords": frame.coords,
        "crs": frame.crs,
        "columns": [[name, codec.write_column(x, arrays)] for name, x in frame.table.items()],
        "index": codec.write_column(frame.table.index, arrays),
        "index_names": write_label(tuple(frame.table.index.names)),
        "complete": codec.put(arrays, frame.complete),
        "counts": codec.put(arrays, setup.in_table_order(state.counts)),
        "designs": {
            p: codec.put(arrays, setup.in_table_order(m.T).T)
            for p, m in setup.arrays.matrices.items()
        },
        "dropped": [p + name for p, d in setup.schema.designs.items() for name in d.dropped],
        "legacy": frame.legacy,
        "seasons": frame.seasons,
        "calibrate": options.calibrate,
        "spatiotemporal": options.spatiotemporal,
        "dispersion_formula": options.dispersion_formula,
        "trials": options.trials,
        "share_scale": options.share_scale,
        "params": state.values,
        "loglik": state.loglik,
        "status": int(state.status),
        "steps": state.steps,
        "errors": errors and {name: _stored(value, arrays) for name, value in vars(errors).items()},
    }


def _term(reml: Shrinkage) -> dict[str, Json]:
    """Return the results of REML for one smooth or group term, as numbers and lists of them."""
    figures = reml._asdict() | reml.prior._asdict()
    del figures["prior"], figures["with_others"]
    found = {name: np.asarray(x).tolist() for name, x in figures.items()}
    return found | {"with_others": {label: x.tolist() for label, x in reml.with_others.items()}}


def _stored(value: np.ndarray | Json, arrays: codec.Arrays) -> Json:
    """Add an array to `arrays` and return its name. Return any other value unchanged."""
    return codec.put(arrays, value) if isinstance(value, np.ndarray) else value
