"""Objectives, their optimisation, and standard errors."""
