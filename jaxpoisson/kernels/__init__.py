"""Correlation functions of the underlying Gaussian field."""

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
    "Wendland",
]
