"""Special functions that JAX lacks, differentiable to any order."""
