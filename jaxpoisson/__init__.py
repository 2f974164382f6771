"""Poisson random fields for counts in space and time.

The public names are listed in `__init__.pyi`. Each loads on first use, so that the command's help
does not wait for JAX. The examples assume `import jax`, `import numpy as np` and
`import jaxpoisson as jp`, and print in double precision.

To read the source, start with `fit` in `survey/interface/fit.py`. CONTRIBUTING.md says what each
folder does. Every folder may use these modules:

- `arrays.py` has the shared types, small array helpers and checks of input.
- `records.py` makes dataclasses that are JAX pytrees.
- `parameters.py` names the parameters of a kernel or field, and maps them to the real line.
- `dense_limits.py` has the numbers of sites up to which dense matrices are used.
- `memory.py` refuses requests that cannot fit in memory.
- `messages.py` shortens values for error messages.
- `silence.py` ignores the warnings of one thread.
"""

import gc

import lazy_loader

__version__ = "0.4.0"

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    """Import the public object called `name` on its first use, and keep it in the package."""
    collecting = gc.isenabled()
    gc.disable()  # an import leaves no garbage, yet looking for it takes a tenth of the time
    try:
        globals()[name] = _load(name)
    finally:
        if collecting:
            if not gc.get_freeze_count():  # this makes the new objects old, with no search of them
                gc.freeze()
                gc.unfreeze()
            gc.enable()
    return globals()[name]
