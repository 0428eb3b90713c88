"""DataArrays, DataFrames and GeoDataFrames as Datasets."""

from collections.abc import Hashable, Mapping

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely
import xarray as xr

from xsrpde.aliases import Places
from xsrpde.arrays import Array
from xsrpde.labelled.coordinates import point_coordinates
from xsrpde.labelled.dicts import dict_to_dataset
from xsrpde.labelled.indexes import with_plain_indexes


def without_band(data: xr.Dataset) -> xr.Dataset:
    """rioxarray gives a raster a dimension of bands, even if it has only one."""
    return data.squeeze("band") if data.sizes.get("band") == 1 else data


def as_dataset(array: xr.DataArray, name: Hashable) -> xr.Dataset:
    """The array under `name`, in place of any coordinate of that name."""
    return with_plain_indexes(array.drop_vars([name], errors="ignore").to_dataset(name=name))


def has_geometry(target: object) -> bool:
    return isinstance(target, gpd.GeoDataFrame | gpd.GeoSeries)


def as_dataset_of_sites(target: Places) -> tuple[xr.Dataset, pyproj.CRS | None]:
    """The places as a Dataset; and a frame's CRS, which that Dataset does not hold."""
    if isinstance(target, xr.DataArray):
        name = "template" if target.name is None else target.name
        return as_dataset(target, name), None
    if isinstance(target, xr.Dataset):
        return with_plain_indexes(target), None
    if isinstance(target, Mapping):
        return dict_to_dataset(target), None
    frame = _as_frame(target)
    return frame_to_dataset(frame, "point"), getattr(frame, "crs", None)


def _as_frame(target: object) -> pd.DataFrame | gpd.GeoSeries:
    if isinstance(target, pd.DataFrame | gpd.GeoSeries):
        return target
    if isinstance(target, shapely.Point | shapely.MultiPoint):
        return gpd.GeoSeries(shapely.get_parts(target))
    raise TypeError(
        "The target must be a raster or stations in xarray, or a (Geo)DataFrame of points, not a "
        f"{type(target).__name__}. For a new grid, pass resolution=."
    )


def frame_to_dataset(frame: pd.DataFrame | gpd.GeoSeries, dim: str) -> xr.Dataset:
    """One site for each row. A geometry becomes the coordinates x and y."""
    if frame.index.name is not None:
        dim = frame.index.name
    coords = {}
    if has_geometry(frame):
        x, y = point_coordinates(np.asarray(frame.geometry.values, object), "GeoDataFrame")
        coords = {"x": (dim, x), "y": (dim, y)}
        frame = _without_geometry(frame)
    if not isinstance(frame.index, pd.MultiIndex):
        coords[dim] = (dim, frame.index.to_numpy())
    columns = {name: (dim, _column(frame[name])) for name in frame.columns if name not in coords}
    return xr.Dataset(columns, coords)


def _without_geometry(frame: gpd.GeoDataFrame | gpd.GeoSeries) -> pd.DataFrame:
    if isinstance(frame, gpd.GeoSeries):
        return pd.DataFrame(index=frame.index)
    return frame.drop(columns=frame.geometry.name)


def _column(series: pd.Series) -> Array | pd.Categorical:
    """Categories stay categories, because NumPy would lose their order."""
    return series.array if isinstance(series.dtype, pd.CategoricalDtype) else series.to_numpy()
