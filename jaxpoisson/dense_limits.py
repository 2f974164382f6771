"""The largest numbers of sites for which each task uses a dense matrix by default.

A dense matrix of n sites is exact, but it takes memory in proportion to n² and time in proportion
to n³. Beyond its limit, each task turns to a method that looks only at near neighbours. The limits
differ because the tasks factorise their matrices more or less often, and lose more or less by the
approximation. Sites on a graph, and traced sites, have no neighbours to search for, so they always
get the dense matrix.

Changing a limit changes the results of the surveys that cross it. The manual states each.
"""

# Observations in a predictive distribution. Expectation propagation factorises the matrix again in
# each of its sweeps, and the counts beyond a site's 32 nearest add almost nothing.
PREDICTION = 1536

# Observations in exact conditional simulation. Each of the Markov chains' thousands of steps
# multiplies by the precision matrix, so its n² entries set the time.
EXACT_CONDITIONING = 1536

# Sites, both new and observed, in approximate conditional simulation. There is one factorisation
# for each Gaussian field.
APPROXIMATE_CONDITIONING = 3000

# Sites in the estimating equation. Each round needs every covariance of two counts, which is
# costly, and one factorisation.
ESTIMATING_EQUATION = 3000

# Observations in kriging. A single factorisation serves all the new sites.
KRIGING = 5000

# Sites in a simulation. A single factorisation serves every replicate, and the alternative for
# scattered sites, the patchwork sampler, only approximates the correlation. This must not
# exceed the number of places in `gaussian/samplers/packed.py`.
SIMULATION = 5000

# Sites of a regular grid in a simulation. Circulant embedding is exact too, so it takes over as
# soon as it is the quicker method.
SIMULATION_ON_A_GRID = 2048
