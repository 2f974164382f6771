"""This folder has the public functions of the table layer, and the class `Fit`.

They check their arguments, and hand the work to the folders beside this one. Read `fit.py` first.

- `fit.py` fits one model to a table.
- `fitted_model.py` has `Fit`, whose methods summarise, predict, simulate, check and save.
- `fit_many.py` fits one model to many columns of counts.
- `compare.py` has `cross_validate` and `compare`.
- `lr_test.py` tests one fit against a larger one.
- `load.py` opens a saved fit.
"""
