"""Estimation: the objectives, their maximisation, and the uncertainty of the estimates.

There is one pairwise objective, a `PairTerm` in `pairs/terms.py`. It says what to work out once for
each site, and what each pair of sites then adds to the sum. It is summed in two ways:

- `pairs/sums.py` sums it as one function that JAX can trace. So `pairwise_loglik` and `estimate`
  serve any model that a user writes, under `jit`, `vmap` and `grad`. The price is that each new
  model and each new size of survey is compiled afresh.
- A call of `fit` sums it by compiled programs that take blocks of pairs of one fixed shape, in
  `objective/pair_likelihood.py`. The formula reaches them as data, so a fit with another formula
  compiles little or nothing.

Read `likelihoods/pairwise.py` first. The folders are:

- `likelihoods/`: the pairwise, Vecchia, Gaussian, simulated and Laplace objectives, by name.
- `pairs/`: the two ways to sum over pairs.
- `objective/`: a fit's objective as a function of its vector of estimates, and its maximum.
- `optimize/`: the optimiser, its stopping rule, and derivatives through a minimum.
- `penalties/`: the priors of the coefficients of smooths and groups, and REML for their variances.
- `uncertainty/`: the matrices H and J of the sandwich covariance H⁻¹ J H⁻¹.
- `custom_models/`: `estimate` and `sandwich`, for a model written as a JAX function.
"""
