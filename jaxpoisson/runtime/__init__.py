"""How work is run: compiled programs and their cache, devices, threads and the display of progress.

Start with `programs.py`, whose decorator marks every function that the table layer compiles.
"""
