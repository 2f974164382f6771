"""Linear algebra on the correlation matrices of many sites."""
