"""Special functions that JAX lacks, written so that JAX can differentiate them to any order.

They work element by element on arrays. Read `differentiable.py` first: it shows how a function that
contains a loop supplies its own derivatives. The other tools are:

- `elementwise.py`: loops over blocks, so that each element costs only the work that it needs.
- `loops.py`: loops and branches that spare an accelerator its waits for the host.
- `elementary.py`: exp, log, arctan, sine and cosine in arithmetic that XLA can vectorise.
- `complex.py`: complex arithmetic on pairs of real arrays, for the contour integrals.

The joint probability of two counts needs:

- `humbert_series.py`: Humbert's function by its series, for the Poisson renewal field.
- `humbert_contour.py`: that function by a contour integral, where the series is long.
- `lauricella.py`: the contour integral of the negative binomial renewal field.
- `rectangle.py`: bivariate normal probabilities of rectangles, for the Gaussian copula.
- `normal.py`: the bivariate normal distribution function, for excess zeros and covariances.
- `poisson_lognormal.py`: Poisson probabilities averaged over normal log rates.

The margins and kernels need:

- `beta.py`: tail probabilities of the negative binomial and Poisson distributions.
- `gamma.py`: the rising factorial.
- `normal_tails.py`: normal probabilities and quantiles on the log scale.
- `bessel.py`: the Matérn correlation function.
- `wendland.py`: the generalised Wendland correlation function.
"""
