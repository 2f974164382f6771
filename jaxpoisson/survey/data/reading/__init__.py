"""The reader of survey files, as people and spreadsheets save them. It does not import JAX.

Read `read_survey.py` first. It recognises the format and calls the other two files.

- `grids.py` decodes a file, splits it into a grid of text cells, and finds the header.
- `cells.py` converts each column of text to numbers, dates, booleans or labels.
"""
