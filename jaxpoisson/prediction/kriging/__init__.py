"""Kriging: the best linear predictor of a count, and its mean squared error.

Read `problem.py` first, which holds the data and the formulas.

- `krige.py`: the public function, which checks its input and chooses one of three solvers.
- `dense.py`: the solver that factorises the whole covariance matrix.
- `sparse.py`: the solver that factorises a sparse one, for kernels of compact support.
- `local.py`: the solver that uses only each new site's nearest observations.
"""
