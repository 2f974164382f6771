"""The objective of a fit as a function of its estimates, and its maximum."""
