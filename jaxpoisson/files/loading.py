"""Reading a saved fit. Nothing in the file is unpickled, imported, or evaluated unchecked."""

import json
import zipfile
import zlib
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxpoisson.arrays import double_precision, require_counts
from jaxpoisson.files import codec
from jaxpoisson.files.formula_safety import require_harmless
from jaxpoisson.files.saving import FORMAT, HEADER, PLAIN_OPTIONS, VERSION
from jaxpoisson.inference.optimize import Status
from jaxpoisson.kernels import Kernel
from jaxpoisson.memory import require_memory
from jaxpoisson.survey.errors import Errors
from jaxpoisson.survey.options import Options
from jaxpoisson.survey.outcome import Outcome
from jaxpoisson.survey.result import Fit
from jaxpoisson.survey.source import Source
from jaxpoisson.survey.study import Study

_DAMAGE = (
    zipfile.BadZipFile, zlib.error, EOFError, json.JSONDecodeError, UnicodeDecodeError, LookupError,
    TypeError, AttributeError, MemoryError, RuntimeError,
)  # fmt: skip


def load(path: str | PathLike[str], *, kernel: Kernel | None = None) -> Fit:
    """Read a fit that `Fit.save` wrote. No code in the file is run.

    Args:
        path: The file.
        kernel: Only for a fit with a kernel class of your own: that kernel, with any values.
    """
    path = Path(path)
    try:
        with path.open("rb") as file, zipfile.ZipFile(file) as archive:
            header, arrays = _contents(archive)
        with double_precision():
            return _restore(header, arrays, kernel)
    except _DAMAGE as error:
        raise ValueError(
            f"cannot load {path.name}: it is cut short or damaged, or is not a saved fit "
            f"({type(error).__name__}: {error})."
        ) from None
    except ValueError as error:
        raise ValueError(f"cannot load {path.name}: {error}") from None


def _contents(archive: zipfile.ZipFile) -> tuple[dict[str, Any], codec.Arrays]:
    size = sum(member.file_size for member in archive.infolist())
    require_memory(4 * size, "This fit", "Load it on a larger machine.")
    header = json.loads(archive.read(HEADER))
    if header["format"] != FORMAT:
        raise ValueError("it is not a saved fit.")
    if header["version"] != VERSION:
        raise ValueError(
            f"it has format {header['version']}, from jaxpoisson {header.get('written_by')}, and "
            f"this release reads format {VERSION}. Upgrade jaxpoisson."
        )
    arrays = {}
    for name in archive.namelist():
        if name.endswith(".npy"):
            with archive.open(name) as member:
                arrays[name[:-4]] = np.lib.format.read_array(member, allow_pickle=False)
    return header, arrays


def _restore(header: Mapping[str, Any], arrays: codec.Arrays, kernel: Kernel | None) -> Fit:
    index = codec.read_column(header["index"], arrays).set_names(
        codec.read_label(header["index_names"])
    )
    columns = {
        name: codec.read_column(entry, arrays).to_flat_index().array
        for name, entry in header["columns"]
    }
    source = Source(
        pd.DataFrame(columns, index),
        arrays[header["complete"]],
        tuple(header["coords"]),
        header["crs"],
    )
    if kernel is not None and '"custom"' not in json.dumps(header["kernel"]):
        raise ValueError("it holds its own kernel; leave out kernel=.")
    names = *PLAIN_OPTIONS, "max_distance", "neighbors", "max_lag"
    options = Options(
        **{name: header["options"][name] for name in names},
        coords=source.coords, metric=codec.read_metric(header["metric"], arrays),
        kernel=kernel or codec.read_kernel(header["kernel"]), fixed=header["fixed"],
        start=header["start"], optimizer=None, progress=True, devices=None,
    )  # fmt: skip
    for formula in (header["formula"], options.zero_formula or "1"):
        require_harmless(formula, list(columns))

    # Factor codings and transforms are learnt again from the saved columns, and must agree.
    study, values = Study.learn(header["formula"], source, options), dict(header["params"])
    naming = study.naming
    if list(values) != naming.names:
        raise ValueError(f"it has the parameters {list(values)}, not {naming.names}.")
    for prefix, matrix in study.survey.matrices.items():
        saved = arrays[header["designs"][prefix]][study.order]
        if not np.allclose(matrix, saved, rtol=1e-9, atol=1e-9 * np.abs(saved).max(initial=0)):
            raise ValueError(
                "its formula no longer gives the saved design matrix. The file was changed, or "
                "this release of formulaic defines a transform differently."
            )
    counts, errors = arrays[header["counts"]], header["errors"]
    require_counts(counts, study.n_sites)
    outcome = Outcome(
        values,
        np.linalg.solve(naming.to_named, np.array([values[name] for name in naming.free], float)),
        float(header["loglik"]),
        Status(header["status"]),
        int(header["steps"]),
        errors and Errors(**errors | {"covariance": arrays[errors["covariance"]]}),
    )
    return Fit(study, str(header["response"]), counts[study.order], outcome)
