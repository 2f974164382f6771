"""The way from a user's file or table to the checked arrays that a model needs.

Read `schema.py` first. It turns a table into sites, design matrices and offsets.

- `model_frame.py` picks the columns that a model uses, and drops incomplete rows.
- `columns.py` checks single columns, such as the counts, exposures and times.
- `column_types.py` gives a new table's columns the types and factor levels of the survey's.
- `dates.py` parses dates and seasons.
- `formula/` turns a formula and a table into a design matrix.
- `reading/` reads CSV, xlsx and Parquet files.

In this folder, "the survey" is the table that was fitted, and "a new table" is one to predict at.
"""
