"""The function `load`, which opens a saved fit."""

from os import PathLike
from pathlib import Path

from jaxpoisson.kernels.base import Kernel
from jaxpoisson.survey.interface.fitted_model import Fit
from jaxpoisson.survey.saving.reader import printable, read


def load(path: str | PathLike[str], *, kernel: Kernel | None = None) -> Fit:
    """Read a fit that `Fit.save` wrote. No code in the file is run.

    Args:
        path: The file.
        kernel: Only for a fit with a kernel class of your own: that kernel, with any values.

    Returns:
        The `Fit`, which does all that the saved one did.

    Raises:
        ValueError: If the file is damaged, of a newer format, or not a saved fit.
        OSError: If it is missing or cannot be read.

    Example:
        >>> fit = jp.fit("blackoak ~ maple", jp.datasets.lansing())
        >>> fit.save("oaks.fit")
        >>> jp.load("oaks.fit").params.equals(fit.params)
        True
    """
    path = Path(path)
    with path.open("rb") as file:
        try:
            return Fit(read(file, kernel))
        except ValueError as error:
            raise ValueError(printable(f"cannot load {path.name}: {error}")) from None
