"""Sums over pairs of sites, with their derivatives.

There is one pairwise objective, the `PairTerm` of `terms.py`, which is the file to read first. It
is summed in two ways, because two kinds of caller need different things.

A user's own model may be any JAX function, so its sum must be one too:

- `sums.py`: the sum as one function that JAX can trace. It is compiled along with the model.

A fit should not wait for the compiler, and its model is always linear predictors and a kernel. So
it passes blocks of one fixed shape through programs that take the design matrix as data, and
another formula compiles little or nothing. `objective/pair_likelihood.py` drives the programs. The
steps are:

- `ordering.py`: puts the pairs in the order that is cheapest to evaluate, and merges repeats.
- `blocks.py`: cuts the list of pairs into blocks.
- `inputs.py`: works out a block's linear predictors and kernel values from the estimates.
- `terms.py`: evaluates each pair's term, and its derivatives in those few inputs.
- `scores.py`: applies the chain rule to reach the derivatives in the estimates, and sums them.
- `simulated.py`: gives the gradients of simulated surveys, evaluating each distinct term once.
"""
