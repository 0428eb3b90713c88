"""Build with: sphinx-build -W docs docs/_build"""

import xsrpde

project = "xsrpde"
release = xsrpde.__version__
copyright = "the xsrpde developers"
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc"]
myst_heading_anchors = 3
exclude_patterns = ["_build"]
html_theme = "furo"
html_title = "xsrpde"
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
numpydoc_show_class_members = False
