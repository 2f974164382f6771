"""Samplers of a Gaussian field that has mean 0, variance 1 and a kernel's correlation.

- `base.py`, to be read first, has the interface `Sampler`.
- `choice.py` picks one of the next three, by the number and the layout of the sites.
- `dense.py` uses a square root of the whole correlation matrix, and is exact.
- `circulant.py` uses the Fourier transform on a regular grid, and is exact.
- `patchwork.py` uses local Cholesky factors at many scattered sites, and is approximate.
"""
