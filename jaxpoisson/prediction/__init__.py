"""Prediction of counts at new sites, given the counts of a survey.

There are three predictors, each in a folder. Read `predictive/` first, since it is the default.

- `predictive/`: the distribution of each new count, and totals, by expectation propagation.
- `kriging/`: the best linear predictor and its mean squared error.
- `conditional/`: joint draws of the new counts, given the observed ones.
- `local_means/`: the distribution of the expected counts, which builds on `predictive/`.
- `neighbors.py`: the search for the observations nearest to a new site.
- `request.py`: the checks of arguments that the three public functions share.
"""
