"""All of `method="gee"`: the generalised estimating equation for the coefficients of the log rate.

It also fits smooths and group effects, as penalised coefficients. Read `estimation.py` first, which
runs a fit. docs/gee.md has the derivations.

- `stages.py` maximises the pairwise objective and solves the equation, in turn.
- `equation.py` solves the equation, and gives the covariance of its solution.
- `working_model.py` holds the linear model that approximates the equation at each step.
- `linearisation.py` joins the covariance of the solution to that of the other parameters.
- `decorrelation.py` multiplies by the inverse of the counts' correlation matrix.
- `group_effects.py` draws the errors of the predicted group effects, over which a fit averages.
- `missing_information.py` widens the covariance for the uncertainty of group effects.
- `zero_terms.py` fits the smooths and groups of the excess zeros, by penalising the objective.
- `calibration.py` chooses the values of the field's parameters that predict best.
- `sequential_score.py` has the score by which it chooses them.
"""
