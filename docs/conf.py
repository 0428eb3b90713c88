"""Build with: sphinx-build -W docs docs/_build"""

import sys
import warnings
from pathlib import Path

from sphinx_gallery.sorting import ExplicitOrder

import xsrpde

sys.path.insert(0, str(Path(__file__).parent / "_ext"))
# An example that warns is one that misleads.
warnings.simplefilter("error", UserWarning)

project = "xsrpde"
release = xsrpde.__version__
copyright = "the xsrpde developers"
extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx_gallery.gen_gallery",
    "running",
]
myst_heading_anchors = 4
exclude_patterns = ["_build"]
html_theme = "furo"
html_title = "xsrpde"
html_static_path = ["_static"]
html_css_files = ["site.css"]
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
numpydoc_show_class_members = False

_EXAMPLES = [
    "gauges_to_a_map",
    "coast",
    "exceedance",
    "filling_clouds",
    "survey_index",
    "counties",
    "does_it_matter",
    "curves",
    "point_patterns",
    "globe",
    "cluster",
]
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "ignore_pattern": r"quickstart|swiss_rainfall",
    "within_subsection_order": ExplicitOrder([f"plot_{name}.py" for name in _EXAMPLES]),
    "capture_repr": (),
    "download_all_examples": False,
    "min_reported_time": float("inf"),
    "write_computation_times": False,
}
# The gallery's order is an object, which Sphinx cannot keep between builds.
suppress_warnings = ["config.cache"]
