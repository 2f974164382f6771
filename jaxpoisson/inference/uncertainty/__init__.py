"""The parts of the sandwich covariance H⁻¹ J H⁻¹ (Varin, Reid and Firth 2011).

H is the Hessian of the negative objective, and J is the variance of its gradient. Read
`information.py` first: it computes both, and finds the directions that H does not identify. The
others are:

- `curvature.py`: the inverse of a fit's H, allowing for bounds and flat directions; Wald intervals.
- `dependence.py`: the allowance in the coefficients' intervals for an estimated dependence.
- `replicates.py`: surveys simulated from a fitted model, whose gradients give J.
- `subsampling.py`: J from spatial windows of the data, with no simulation.
"""
