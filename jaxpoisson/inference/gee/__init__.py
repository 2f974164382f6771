"""The generalised estimating equation for the coefficients."""
