"""These modules compute the results of a fit from its `FitState`, for the methods of `Fit`.

Read `intervals.py` first, and then `prediction.py`. A fit sorts its rows by place. Arrays here are
in that order, "the set-up's order", until `in_table_order` puts them back in the user's.

Estimates and tests:

- `intervals.py` tabulates the estimates, standard errors, confidence intervals and p-values.
- `effects.py` gives the degrees of freedom and the tests of smooths and group terms.
- `group_terms.py` gives the standard deviations, correlations and effects of group terms.
- `wald.py` tests each term of the formula.
- `nesting.py` finds the restrictions that turn one fit's model into another's.
- `likelihood_ratio.py` tests those restrictions.
- `inflation.py` says by how much a composite likelihood overstates its information.
- `full_likelihood.py` gives the full likelihood at the estimates.
- `jax_fit.py` hands the fit over as pure JAX functions.
- `delta_method.py` gives the variance of any function of the estimates.

Prediction:

- `prediction.py` gives the distribution of a new count, given the observed ones.
- `new_rows.py` reads and checks a table to predict at.
- `unseen_levels.py` allows for the effects of groups that the survey did not include.
- `parameter_error.py` allows for the uncertainty of the coefficients.
- `expected.py` gives the mean count from the formula alone.
- `local_means.py` gives the mean count given the field, and joint draws of it.
- `derived.py` gives any function of those means.
- `kinds.py` names the kinds of mean, such as the chance of presence.
- `totals.py` predicts sums of counts.
- `draws.py` simulates counts.

Checks:

- `residuals.py` gives residuals, variograms, coverage and rootograms.
- `left_out.py` predicts each count from all the others.
- `cross_validation.py` refits without each fold, and scores the predictions.
- `comparison.py` tabulates the scores of several models, with the errors of their differences.

The summary:

- `summary.py` lays out the report.
- `notes.py` collects its notes, and writes those on the design and the dependence.
- `family_notes.py` writes the notes on the choice of family.
- `hurdle_zeros.py` tests whether a hurdle's zeros depend on a term that they lack.
- `influence.py` writes the notes on influential rows.
"""
