"""The Gaussian copula field, whose counts have the same ranks as one Gaussian field.

Read `field.py` first. `covariance.py` computes the covariance of two of its counts.
"""
