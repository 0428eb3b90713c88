"""`open_regions`: a table of polygons as a Dataset."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

from xsrpde.aliases import CRSLike, FilePath
from xsrpde.labelled.boundary import read_frame_if_path
from xsrpde.labelled.crs import parse_crs
from xsrpde.labelled.tables.dates import as_times
from xsrpde.labelled.tables.pivot import pivot
from xsrpde.messages import listing, suggestion

_REGION = "region"
_GEOMETRY = "geometry"


def open_regions(
    path_or_geodataframe: FilePath | gpd.GeoDataFrame,
    *,
    region: str | None = None,
    time: str | None = None,
    crs: CRSLike | None = None,
) -> xr.Dataset:
    """Read polygons, such as counties or catchments, whose values are means over them.

    The polygons may overlap or nest, and some rows may be points.

    Parameters
    ----------
    path_or_geodataframe : path or GeoDataFrame
        A vector file that geopandas reads, or its contents.
    region : str, optional
        The column that names the regions. The default is a column called "region", or else the
        index. In a table with times, rows with the same geometry are one region by default.
    time : str, optional
        The column of the times, in a table with a row for each region and time.
    crs : optional
        The CRS of the geometries, where the table declares none or a wrong one.

    Returns
    -------
    xarray.Dataset
        Along `region`, and along `time` too if that is given. The coordinate `geometry` holds the
        polygons.

    Examples
    --------
    >>> import geopandas as gpd, shapely, xsrpde
    >>> cells = [shapely.box(x, y, x + 1, y + 1) for x in range(4) for y in range(4)]
    >>> table = gpd.GeoDataFrame({"z": [10 + cell.centroid.x**2 for cell in cells]}, geometry=cells)
    >>> fit = xsrpde.open_regions(table).srpde.fit("z")
    >>> round(fit.srpde.aggregate(shapely.box(0, 0, 4, 4)).prediction.item(), 2)
    15.25
    """
    frame = read_frame_if_path(path_or_geodataframe, "open_regions")
    if not isinstance(frame, gpd.GeoDataFrame) or frame.active_geometry_name is None:
        raise TypeError(
            "open_regions takes a GeoDataFrame, or a vector file, that has a geometry. "
            "For a table of points with coordinates, use open_stations."
        )
    if not len(frame):
        raise ValueError("The table of regions has no rows.")
    for argument, name in (("region", region), ("time", time)):
        if name is not None and name not in frame.columns:
            raise ValueError(
                f"{argument}={name!r} is not a column. {suggestion(name, frame.columns)}"
            )
    known_crs = parse_crs(frame.crs if crs is None else crs)

    shapes = np.asarray(frame.geometry.values, object)
    names = _names(frame, region, shapes if time else None)
    table = pd.DataFrame(frame.select_dtypes(exclude="geometry")).reset_index(drop=True)
    if region not in (None, _REGION) and _REGION in table:
        table = table.rename(columns={_REGION: f"{_REGION}_input"})
    table = table.drop(columns=[region] if region else []).assign(**{_REGION: names})
    table = table.apply(_with_nan)
    if time is None:
        _check_once(names)
        ds = table.set_index(_REGION).to_xarray()
    else:
        ds, shapes = _over_time(table, shapes, time)
    attrs = {} if known_crs is None else {"crs": known_crs.to_wkt()}
    return ds.assign_coords({_GEOMETRY: (_REGION, shapes, attrs)})


def _names(frame: gpd.GeoDataFrame, region: str | None, shapes: np.ndarray | None) -> np.ndarray:
    """Of each row's region. If `shapes` are given, they tell the regions apart by default."""
    if region is not None or _REGION in frame.columns:
        names = frame[region or _REGION]
    elif shapes is not None and frame.index.is_unique:
        return pd.factorize(shapely.to_wkb(shapes), use_na_sentinel=False)[0]
    else:
        names = pd.Series(frame.index.to_flat_index())
    if n_missing := names.isna().sum():
        raise ValueError(f"{n_missing:,} rows have no {names.name!r}. Name them, or remove them.")
    return np.asarray(names)


def _with_nan(column: pd.Series) -> pd.Series:
    """Pandas' own missing value, which xarray does not know, as NaN."""
    is_nullable = not isinstance(column.dtype, np.dtype) and column.dtype.kind in "iufb"
    return column.astype(float) if is_nullable else column


def _check_once(names: np.ndarray) -> None:
    repeated = pd.Index(names).duplicated()
    if repeated.any():
        raise ValueError(
            f"The region {listing(pd.unique(names[repeated]))} has several rows. If they are at "
            "different times, pass time=. If they are its parts, join them with `dissolve`. "
            "If another column tells the regions apart, pass it as region=."
        )


def _over_time(table: pd.DataFrame, shapes: np.ndarray, time: str) -> tuple[xr.Dataset, np.ndarray]:
    """With one geometry for each region, which need be written only once."""
    if table[time].dtype.kind not in "iufM":
        table[time] = as_times(table[time].astype("string"), None)
    table[_GEOMETRY] = pd.Series(shapely.to_wkb(shapely.normalize(shapes)), dtype=object)
    ds = pivot(table.set_axis(table.index + 1), _REGION, time, (_GEOMETRY,), noun=_REGION)
    return ds.drop_vars(_GEOMETRY), shapely.from_wkb(ds[_GEOMETRY].values)
