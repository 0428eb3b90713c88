"""Indexes that are not pandas', such as xarray's NDPointIndex and xproj's CRSIndex.

One of them on a Dataset makes xarray refuse to give the labels of any dimension.
"""

import pyproj
import xarray as xr

from xsrpde.labelled.crs import grid_mappings

_NEW_MAPPING = "spatial_ref"


def with_plain_indexes(data: xr.Dataset) -> xr.Dataset:
    """The coordinates stay, and a CRS that such an index held becomes a grid mapping."""
    for index, coords in data.xindexes.group_by_index():
        if _has_labels(index):
            continue
        plain = {name: coord.to_base_variable().compute() for name, coord in coords.items()}
        data = data.drop_vars(list(plain)).assign_coords(plain)

        crs = getattr(index, "crs", None)
        scalars = [name for name, coord in plain.items() if not coord.ndim]
        if crs and (scalars or not grid_mappings(data)):
            name = scalars[0] if scalars else _NEW_MAPPING
            wkt = pyproj.CRS.from_user_input(crs).to_wkt()
            data = data.assign_coords({name: ((), 0, {"crs_wkt": wkt})})
    return data


def _has_labels(index: xr.Index) -> bool:
    try:
        index.to_pandas_index()
    except (TypeError, ValueError):
        return False
    return True
