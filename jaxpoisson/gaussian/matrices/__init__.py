"""Linear algebra on the correlation matrices of many sites.

- `dense.py`, to be read first, gives the inverse Cholesky factor of a dense matrix.
- `blocks.py` fills such a matrix with correlations, in small square blocks.
- `regression.py` solves many small regressions at once, for Vecchia's likelihood.
- `stacked.py` gives the inverse Cholesky factors of many small matrices at once.
- `vecchia/` gives a sparse inverse Cholesky factor from near neighbours, for large surveys.
"""
