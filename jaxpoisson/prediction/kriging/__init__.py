"""Kriging: the best linear predictor of a count, and its mean squared error.

Read `problem.py` first, which holds the data and the formulas.

- `krige.py`: the public function, which checks its input and chooses a solver.
- `dense.py`: the solver that factorises the covariance matrix of all observations, or of each new
  site's nearest ones.
- `sparse.py`: the solver that factorises a sparse matrix, for kernels of compact support.
"""
