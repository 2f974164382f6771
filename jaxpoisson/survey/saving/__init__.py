"""These modules write a fit to a file and read it back, in the format of docs/files.md.

A file may come from anyone, so the reader runs no code from it and checks every size and value.
Read `writer.py` first, whose `_describe` lists all that a file holds.

- `writer.py` describes a fit as JSON and arrays, and replaces the old file safely.
- `reader.py` rebuilds the fit, from the present format or an older one.
- `archive.py` handles the zip file that holds the JSON header and the arrays.
- `header.py` checks the header's types and the arrays' shapes, before any array is read.
- `contents.py` checks the values of the arrays and of the parameters.
- `codec.py` encodes and decodes columns, kernels and graphs.
- `labels.py` encodes and decodes single labels, such as factor levels.
- `zones.py` encodes and decodes time zones.
"""
