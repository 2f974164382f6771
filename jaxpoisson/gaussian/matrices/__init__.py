"""Linear algebra on the correlation matrices of many sites.

- `tiles.py`, to be read first, multiplies and factorises dense matrices of any size.
- `blocks.py` fills such matrices with correlations, in small square blocks.
- `triangular.py` gives the Cholesky factor of one tile, and its inverse, in compiled code.
- `stacked.py` gives the inverse Cholesky factors of many small matrices at once.
- `vecchia/` gives a sparse inverse Cholesky factor from near neighbours, for large surveys.
"""
