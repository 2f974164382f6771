"""The largest numbers of sites for which each task uses a dense matrix by default.

A dense matrix of n sites needs no approximation, but it takes memory in proportion to n² and time
in proportion to n³. Beyond its limit, each task turns to a cheaper method, which as a rule looks
only at near neighbours. The limits differ because the tasks use their matrices more or less often,
and lose more or less by the other method. Sites on a graph, and traced sites, have no neighbours to
search for, so they always get the dense matrix.

Changing a limit changes the results of the surveys that cross it. The manual states each.
"""

# Observations in a predictive distribution. Expectation propagation factorises and inverts the
# matrix again in each of its sweeps. Beyond the limit, each new site uses its 32 nearest counts.
PREDICTION = 1536

# Observations in exact conditional simulation. Each of the Markov chains' 800 sweeps multiplies
# every Gaussian field by its precision matrix, so the n² entries of that matrix set the time.
EXACT_CONDITIONING = 1536

# Sites, both new and observed, in approximate conditional simulation. There is one factorisation
# for each Gaussian field.
APPROXIMATE_CONDITIONING = 3000

# Sites in the GEE for the coefficients. Each update of its working covariance needs every
# covariance of two counts, which is costly, and one factorisation.
ESTIMATING_EQUATION = 3000

# Observations in kriging. A single factorisation serves all the new sites. Beyond the limit, a
# kernel of compact support gets a sparse matrix if that is affordable, which is exact too.
KRIGING = 5000

# Cells and observations in the error of a total. The matrix is only summed, a block at a time, and
# never stored or factorised. Beyond the limit, Vecchia's approximation takes its place.
TOTAL = 20_000

# Sites in a simulation. One factorisation for each nugget serves every replicate, and the
# alternative for scattered sites, the patchwork sampler, only approximates the correlation.
SIMULATION = 5000

# Sites of a regular grid in a simulation. Circulant embedding is exact too, and takes time in
# proportion to n log n, so it takes over sooner. The simulations of a fit are an exception: they
# use the dense sampler up to `SIMULATION` sites, on a grid or not.
SIMULATION_ON_A_GRID = 2048
