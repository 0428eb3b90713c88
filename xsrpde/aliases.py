"""Names for the kinds of value that the public functions take."""

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from datetime import date
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import cftime
import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import rasterio.crs
import shapely
import xarray as xr
from numpy.typing import ArrayLike

from xsrpde.arrays import Array

if TYPE_CHECKING:  # matplotlib is slow to import
    import matplotlib.axes

FilePath: TypeAlias = str | os.PathLike[str]
Labelled: TypeAlias = xr.Dataset | xr.DataArray

#: A coordinate reference system, as `pyproj.CRS` reads it: 4326, "EPSG:2056", well-known text.
CRSLike: TypeAlias = pyproj.CRS | rasterio.crs.CRS | int | str | Mapping[str, Any]

#: Polygons, or a file of them that geopandas reads.
Polygons: TypeAlias = gpd.GeoDataFrame | gpd.GeoSeries | shapely.Geometry | FilePath

#: A grid of values, or a file of one.
RasterLike: TypeAlias = Labelled | FilePath

#: A raster for each covariate that needs one. On a map, a number or a label holds it constant.
Rasters: TypeAlias = Mapping[str, RasterLike | float]

#: Where to predict: a grid, stations, points, or a table or a file of them.
Places: TypeAlias = Labelled | pd.DataFrame | Polygons | Mapping[str, ArrayLike]


class Curved(Protocol):
    """An `xsrpde.Spline`."""

    @property
    def name(self) -> str: ...

    @property
    def df(self) -> int: ...


#: A covariate's name or its spline, or several. A tuple of those is an interaction.
Terms: TypeAlias = str | Curved | Sequence[str | Curved | tuple[str | Curved, ...]]

#: One value for each observation: a variable's name, the values themselves, or one number for all.
PerObservation: TypeAlias = Hashable | xr.DataArray

#: How the smoothing is chosen, its value, or values to choose from.
SmoothingLike: TypeAlias = str | float | Sequence[float] | Array | xr.DataArray

#: What seeds the random draws, as in `scipy.stats`.
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | np.random.BitGenerator

#: One time or several: numbers, dates, or dates as text.
Time: TypeAlias = float | str | date | np.datetime64 | cftime.datetime
Times: TypeAlias = Time | Sequence[Time] | Array | pd.Index | xr.DataArray

#: A coefficient of the operator: a constant, a function of the arrays `(x, y)`, or a raster.
OperatorPart: TypeAlias = ArrayLike | Callable[[Array, Array], ArrayLike] | RasterLike

#: Matplotlib's axes, of which cartopy's are a kind.
Axes: TypeAlias = "matplotlib.axes.Axes"
