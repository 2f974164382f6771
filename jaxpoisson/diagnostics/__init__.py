"""Checks of a model and of its predictions, on arrays.

The files are independent of each other. Read `variogram.py` first, which has the public function.

- `variogram.py`: the empirical semivariogram.
- `scores.py`: quantile residuals, the rootogram, and summary scores of held-out predictions.
- `folds.py`: the ways in which cross-validation holds sites out.
"""
