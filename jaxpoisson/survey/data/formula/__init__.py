"""The way from a formula and a table to a design matrix.

The library formulaic expands the terms and codes the factors, but never sees a term's text, which
it would pass to `eval`. A saved fit holds its formula as text and may come from anyone, so this
folder evaluates terms itself, from a fixed list of functions, and limits the size of what they
make. Only a formula given to `fit` may run other Python, and such a fit cannot be saved.

Read `design.py` first. It assembles the matrix. The other files, from text to numbers, are:

- `syntax.py` splits a formula into its sides and terms.
- `code.py` parses each variable of a term, such as log(depth), into a Python syntax tree.
- `spellings.py` reads the options of smooths and groups, as mgcv and lme4 spell them.
- `vocabulary.py` lists the functions, operators and constants that a saved formula may use.
- `arithmetic.py` and `transforms.py` implement the arithmetic, and the bases such as poly and bs.
- `expression.py` evaluates a syntax tree on a table.
- `variable.py` fixes the result as numbers or as a factor.
- `smooths.py` makes the columns of smooths, with the bases in `splines.py` and `surfaces.py`.
- `groups.py` makes the columns of random intercepts and slopes.
- `blocks.py` names the coefficients of those two kinds of term, which are the penalised ones.
- `rank.py` finds collinear columns.
- `response.py` reads the counts on the left side.
"""
