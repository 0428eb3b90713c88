"""Build with: sphinx-build -W docs docs/_build"""

import xsrpde

project, release = "xsrpde", xsrpde.__version__
copyright = "the xsrpde developers"
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc"]
exclude_patterns = ["_build"]
html_theme, html_title = "furo", "xsrpde"
default_role = "literal"
autodoc_member_order, autodoc_typehints = "bysource", "none"
numpydoc_show_class_members = False
