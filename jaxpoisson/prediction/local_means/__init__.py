"""The local mean: the expected count at a site, given the part of the field that samples share.

Read `joint.py` first. docs/methods.md has more, under "The error of the estimates in a prediction".

- `joint.py`: the joint distribution of the local means, with the error of the parameters.
- `tables.py`: each local mean as a tabulated function of normal scores.
- `own_effects.py`: the further effect that an observed area has in a log-Gaussian field.
"""
