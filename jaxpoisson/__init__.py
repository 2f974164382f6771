"""Poisson random fields for counts in space and time.

The public names are listed in `__init__.pyi`. Each loads on first use, so that the command's help
does not wait for JAX. The examples assume `import jax`, `import numpy as np` and
`import jaxpoisson as jp`, and print in double precision.
"""

import gc
from typing import Any

import lazy_loader

__version__ = "0.3.0"

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    collecting = gc.isenabled()
    gc.disable()  # an import leaves no garbage, yet looking for it takes a tenth of the time
    try:
        globals()[name] = _load(name)
    finally:
        if collecting:
            gc.enable()
    return globals()[name]
