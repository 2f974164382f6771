"""Correlation functions of the underlying Gaussian field.

Start with `base.py`, which defines `Kernel`, `Isotropic`, and sums and products of kernels.

- `isotropic.py` has the kernels of distance that never reach zero, such as the Matérn family.
- `compact.py` has the kernels of distance that are zero beyond a finite range.
- `anisotropic.py` makes the range of a kernel depend on direction.
- `warped.py` makes it vary over space.
- `spacetime.py` has the kernels of distance and time lag.
- `persistent.py` has the kernel of a repeated survey, with a part that lasts and one that changes.
- `areal.py` has the conditional autoregression on a graph of areas.
- `named.py` is the table of the kernels that `fit` takes by name.
- `ranges.py` finds a kernel's practical ranges, and scales coordinates by them.
- `evaluation.py` evaluates a kernel at any number of lags and returns NumPy arrays.
"""

from jaxpoisson.kernels.anisotropic import Anisotropic
from jaxpoisson.kernels.areal import CAR
from jaxpoisson.kernels.base import Isotropic, Kernel, Product, Sum
from jaxpoisson.kernels.compact import Askey, Spherical, Wendland
from jaxpoisson.kernels.isotropic import (
    Cauchy,
    Exponential,
    Matern,
    Matern32,
    Matern52,
    PoweredExponential,
)
from jaxpoisson.kernels.spacetime import Gneiting, Separable
from jaxpoisson.kernels.warped import Warped

__all__ = [
    "CAR",
    "Anisotropic",
    "Askey",
    "Cauchy",
    "Exponential",
    "Gneiting",
    "Isotropic",
    "Kernel",
    "Matern",
    "Matern32",
    "Matern52",
    "PoweredExponential",
    "Product",
    "Separable",
    "Spherical",
    "Sum",
    "Warped",
    "Wendland",
]
