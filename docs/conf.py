"""Sphinx's settings. The source folder is the repository, so links work there and when rendered."""

import jaxpoisson

project = "jaxpoisson"
release = jaxpoisson.__version__
copyright = "The jaxpoisson developers"

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx_external_toc",
]
include_patterns = ["*.md", "docs/**", "notebooks/*.ipynb"]
external_toc_path = "docs/contents.yml"

myst_heading_anchors = 3
nb_execution_mode = "off"  # `make notebooks` runs them
nb_merge_streams = True

default_role = "code"
smartquotes_action = "D"  # dashes only, as the docstrings quote Python's strings
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True

html_theme = "furo"
html_title = f"jaxpoisson {release}"
html_static_path = ["style.css"]
html_css_files = ["style.css"]
html_show_sourcelink = False
