"""DataArrays, DataFrames and GeoDataFrames as Datasets."""

from collections.abc import Hashable
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

from xsrpde.labelled.coordinates import point_coordinates


def without_band(data: xr.Dataset) -> xr.Dataset:
    return data.squeeze("band") if data.sizes.get("band") == 1 else data


def as_dataset(array: xr.DataArray, name: Hashable) -> xr.Dataset:
    return array.drop_vars([name], errors="ignore").to_dataset(name=name)


def has_geometry(target: Any) -> bool:
    return isinstance(target, gpd.GeoDataFrame | gpd.GeoSeries)


def as_dataset_of_sites(target: Any) -> tuple[xr.Dataset, Any]:
    if isinstance(target, xr.DataArray):
        return as_dataset(target, "template" if target.name is None else target.name), None
    if isinstance(target, xr.Dataset):
        return target, None
    if isinstance(target, shapely.Point | shapely.MultiPoint):
        target = gpd.GeoSeries(shapely.get_parts(target))
    if isinstance(target, dict):
        target = pd.DataFrame(
            dict(zip(target, np.broadcast_arrays(*map(np.atleast_1d, target.values()))))
        )
    if isinstance(target, pd.DataFrame | gpd.GeoSeries):
        return frame_to_dataset(target, "point"), getattr(target, "crs", None)
    raise TypeError(
        "The target must be a raster or stations in xarray, or a (Geo)DataFrame of points, not a "
        f"{type(target).__name__}. For a new grid, pass resolution=."
    )


def frame_to_dataset(frame: Any, dim: str) -> xr.Dataset:
    """One site for each row. A geometry becomes the coordinates x and y."""
    coords: dict[Any, Any] = {}
    dim = dim if frame.index.name is None else frame.index.name
    if has_geometry(frame):
        x, y = point_coordinates(np.asarray(frame.geometry.values, object), "GeoDataFrame")
        coords = {"x": (dim, x), "y": (dim, y)}
        frame = (
            pd.DataFrame(index=frame.index)
            if isinstance(frame, gpd.GeoSeries)
            else frame.drop(columns=frame.geometry.name)
        )
    if not isinstance(frame.index, pd.MultiIndex):
        coords[dim] = (dim, frame.index.to_numpy())
    columns = {name: (dim, _column(frame[name])) for name in frame.columns if name not in coords}
    return xr.Dataset(columns, coords)


def _column(series: pd.Series) -> Any:
    return series.array if isinstance(series.dtype, pd.CategoricalDtype) else series.to_numpy()
