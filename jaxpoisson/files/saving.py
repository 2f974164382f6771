"""Writing a fit. docs/files.md describes the format."""

import json
import os
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from jaxpoisson import __version__
from jaxpoisson.files import codec
from jaxpoisson.files.formula_safety import require_harmless

if TYPE_CHECKING:
    from jaxpoisson.survey.result import Fit

FORMAT, VERSION, HEADER = "jaxpoisson fit", 1, "fit.json"
PLAIN_OPTIONS = (
    "time", "exposure", "family", "dependence", "zero_formula", "method", "draws", "tolerance",
    "max_steps", "se", "replicates", "seed",
)  # fmt: skip


def save(fit: "Fit", path: str | PathLike[str]) -> None:
    """See `Fit.save`."""
    arrays: codec.Arrays = {}
    header = json.dumps(
        _describe(fit, arrays), indent=1, default=lambda value: np.asarray(value).item()
    )
    with replacing(Path(path)) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(HEADER, header)
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, values, allow_pickle=False)


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is whole."""
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path.name}: there is no folder {path.parent}.")
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _describe(fit: "Fit", arrays: codec.Arrays) -> dict[str, Any]:
    study, outcome, errors = fit._study, fit._outcome, fit._errors
    source, options = study.source, study.options
    for formula in study.formulas.values():
        require_harmless(formula, source.table.columns)
    kernel = options.kernel or study.default_kernel
    return {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "formula": study.formula,
        "response": fit._response,
        # Defaults are written out, so that a release with other ones reads the same model.
        "options": {name: getattr(options, name) for name in PLAIN_OPTIONS} | vars(study.cutoff),
        "fixed": study.naming.fixed,
        "start": study.starter.given,
        "kernel": codec.write_kernel(kernel),
        "metric": codec.write_metric(options.metric, arrays),
        "coords": source.coords,
        "crs": source.crs,
        "columns": [[name, codec.write_column(x, arrays)] for name, x in source.table.items()],
        "index": codec.write_column(source.table.index, arrays),
        "index_names": codec.write_label(tuple(source.table.index.names)),
        "complete": codec.put(arrays, source.complete),
        "counts": codec.put(arrays, study.in_table_order(fit._counts)),
        "designs": {
            p: codec.put(arrays, study.in_table_order(m.T).T)
            for p, m in study.survey.matrices.items()
        },
        "params": outcome.values,
        "loglik": outcome.loglik,
        "status": int(outcome.status),
        "steps": outcome.steps,
        "errors": errors and vars(errors) | {"covariance": codec.put(arrays, errors.covariance)},
    }
