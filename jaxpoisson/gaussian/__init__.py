"""Gaussian random fields, from which every count field is built. Nothing here knows of counts.

- `samplers/`, to be read first, draws Gaussian fields at given sites.
- `matrices/` builds and factorises their correlation matrices, whether dense or sparse.
- `propagation.py` conditions them on non-Gaussian observations, by expectation propagation.
"""
