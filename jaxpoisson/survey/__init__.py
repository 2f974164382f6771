"""The table layer takes a formula and a data frame, and returns a fitted model.

It checks the input once, and leaves the mathematics of fields and likelihoods to the array layer.
Read `interface/fit.py` first.

- `interface/` has the public functions, such as `fit` and `load`, and the class `Fit`.
- `data/` reads files, columns and formulas, and turns a table into arrays.
- `fitting/` estimates the parameters and their standard errors, and returns a `FitState`.
- `results/` computes summaries, tests, predictions and diagnostics from a `FitState`.
- `saving/` writes a `FitState` to a file, and reads it back.
"""
