"""From a formula and a table to a design matrix.

formulaic expands the terms and codes the factors, but never sees a term's text, which it would
pass to `eval`. `syntax` splits a formula, `code` reads each term into a syntax tree, `vocabulary`
says what its names mean, `expression` evaluates it, `spellings` reads the options of smooths,
`penalised` makes the columns of smooths and groups, and `design` assembles the matrix.
"""
