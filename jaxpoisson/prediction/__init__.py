"""Prediction of counts at new sites, given the counts of a survey.

There are three predictors, each in a folder. Read `predictive/` first, since it is the default.

- `predictive/`: the distribution of each new count, and totals, by expectation propagation.
- `kriging/`: the best linear predictor and its mean squared error.
- `conditional/`: joint draws of the new counts, given the observed ones.
- `neighbors.py`: the search for the observations nearest to a new site.
- `request.py`: the checks of arguments that the three public functions share.
"""
