"""Fitting a model: from a model frame and options to estimates and standard errors.

Start with `estimation.py`, whose `fit_counts` runs a fit and returns the `FitState` of `state.py`.

- `options.py` holds and checks the keyword arguments of `fit`.
- `setup.py` prepares all that does not depend on the counts: sites, pairs, model and objective.
- `task.py` joins a set-up to one vector of counts, and searches for the objective's maximum.
- `parameter_map.py` converts between named parameters and the vector that is optimised.
- `start_values.py` finds the optimiser's start and scaling from the data.
- `maximum.py` holds the result of that search, and `outcome.py` that of a whole method.
- `gee/` has the estimating equation, its EM algorithm for groups, and its calibrated predictor.
- `vecchia/` has the fit by Vecchia's likelihood.
- `exact.py` fits a renewal field by its exact likelihood.
- `standard_errors.py` estimates the covariance of the estimates.
- `error_methods.py` has the methods that `se=` chooses among: sandwich, subsampling and bootstrap.
- `small_sample.py` allows for an estimated dependence in the errors of a fit that uses pairs.
- `runaway.py` detects a kernel's scale that has grown without limit.
- `zero_levels.py` handles factor levels whose counts are all zero.
- `plausibility.py` warns of input that is allowed but is probably a mistake.
- `origins.py` names the terms that depend on a covariate's origin or units.
- `repeated.py` checks that a survey can support a lasting field beside one that changes.
- `refits.py` fits a model again to some of its rows.
- `precompilation.py` compiles the standard errors' programs while the estimates are being found.
"""
