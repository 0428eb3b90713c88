"""Spatial regression with PDE regularization, as the xarray accessor `.srpde`.

The accessor, `datasets` and the names in `__all__` are the public interface. All other modules are
private.
"""

from importlib.metadata import version

from xsrpde import accessor as _accessor  # noqa: F401  (registers `.srpde`)
from xsrpde import datasets
from xsrpde.labelled.mesh import Mesh
from xsrpde.labelled.region_tables import open_regions
from xsrpde.labelled.tables.stations import open_stations
from xsrpde.options import (
    PDE,
    Anomalies,
    BlockSignFlip,
    Functional,
    Mixed,
    RandomShift,
    SpaceTime,
    Spline,
)

__version__ = version("xsrpde")
__all__ = [
    "PDE",
    "Anomalies",
    "BlockSignFlip",
    "Functional",
    "Mesh",
    "Mixed",
    "RandomShift",
    "SpaceTime",
    "Spline",
    "datasets",
    "open_regions",
    "open_stations",
]
