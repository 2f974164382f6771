"""The Poisson log-Gaussian field, whose counts are independent given a Gaussian log rate.

Read `field.py` first. `margin.py` has the Poisson log-normal distribution, and `latent.py` the map
from the Gaussian field to the counts.
"""
