"""Minimisation, and derivatives through a minimum.

Read `loop.py` first: it has the one loop that drives every optimiser. The others are:

- `stopping.py`: the stopping rule, the `Status` of a search, and the `Solution` that it returns.
- `decrement.py`: a search that stops on the distance left, for parameters of unknown scale.
- `quasi_newton.py`: the default optimiser, a preconditioned L-BFGS with backtracking.
- `evaluation.py`: adapters for an objective that JAX cannot trace.
- `implicit.py`: the derivatives of a minimum in the data, by the implicit function theorem.
- `surface.py`: the maximum of an objective that can only be simulated.
- `acceleration.py`: Anderson's acceleration of a slow fixed-point iteration.
- `damping.py`: ever shorter steps for a fixed-point iteration, and a test of where they end.
"""
