"""Small data sets for examples and tests. None needs a download."""

from typing import Any

import geopandas as gpd
import numpy as np
import shapely
import xarray as xr
from numpy.typing import ArrayLike

from xsrpde.arrays import Array
from xsrpde.geometry.polygons import covers, polygon_parts
from xsrpde.messages import check_count

__all__ = ["horseshoe", "horseshoe_field", "sea_floor"]

_RADIUS, _HALF_WIDTH, _ARM = 0.5, 0.4, 3.0


def horseshoe_field(x: ArrayLike, y: ArrayLike) -> Any:
    """The true field of the horseshoe problem, which rises from the tip of one arm to that of the other.

    Examples
    --------
    >>> import xsrpde
    >>> round(float(xsrpde.datasets.horseshoe_field(3.0, 0.5)), 3)
    3.785
    """
    x, y = (
        values if isinstance(values, xr.DataArray) else np.asarray(values, float)
        for values in (x, y)
    )
    along = xr.where(
        x >= 0, np.sign(y) * (np.pi * _RADIUS / 2 + x), _RADIUS * np.arctan2(y, np.abs(x))
    )
    across = xr.where(x >= 0, np.abs(y), np.hypot(x, y)) - _RADIUS
    return along + across**2


def horseshoe(
    n: int = 200, *, noise: float = 0.5, effect: float = 1.0, rng: Any = None
) -> tuple[xr.Dataset, gpd.GeoDataFrame]:
    """Simulated stations in a horseshoe, whose two arms are close but have very different values.

    The problem is from Ramsay, "Spline smoothing over difficult regions", in the form of Wood, Bravington
    and Hedley, "Soap film smoothing".

    Parameters
    ----------
    n : int
        The number of stations, placed uniformly.
    noise : float
        The standard deviation of the noise.
    effect : float
        The coefficient of the covariate `w`.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    stations : xarray.Dataset
        `truth`, a standard normal covariate `w`, and `z = truth + effect * w + noise`.
    boundary : geopandas.GeoDataFrame

    Examples
    --------
    >>> import xsrpde
    >>> ds, shore = xsrpde.datasets.horseshoe(100, rng=0)
    >>> ds.z.shape
    (100,)
    """
    check_count("n", n)
    rng, angle = np.random.default_rng(rng), np.linspace(np.pi / 2, 3 * np.pi / 2, 65)
    bend = _RADIUS * np.column_stack([np.cos(angle), np.sin(angle)])
    shape = shapely.LineString([(_ARM, _RADIUS), *bend, (_ARM, -_RADIUS)]).buffer(
        _HALF_WIDTH, quad_segs=24
    )
    xy: Array = np.empty((0, 2))
    while len(xy) < n:
        trial = rng.uniform(shape.bounds[:2], shape.bounds[2:], (2 * n, 2))
        xy = np.vstack([xy, trial[covers(shape, trial)]])[:n]
    truth, covariate = horseshoe_field(*xy.T), rng.normal(size=n)
    values = {
        "z": truth + effect * covariate + noise * rng.normal(size=n),
        "w": covariate,
        "truth": truth,
    }
    coords = {"x": ("station", xy[:, 0]), "y": ("station", xy[:, 1])}
    return xr.Dataset(
        {name: ("station", v) for name, v in values.items()}, coords
    ), gpd.GeoDataFrame(geometry=[shape])


def sea_floor() -> tuple[xr.Dataset, gpd.GeoDataFrame]:
    """The real sea floor round Vancouver Island, from matplotlib's sample `topobathy.npz`.

    Returns
    -------
    grid : xarray.Dataset
        `depth` in metres, on longitude and latitude, and NaN outside the coast.
    coast : geopandas.GeoDataFrame
        The zero contour of the same grid, without the inlets that it cuts off from the sea.

    Examples
    --------
    >>> import xsrpde
    >>> grid, coast = xsrpde.datasets.sea_floor()
    >>> grid.depth.dims
    ('lat', 'lon')
    """
    from contourpy import contour_generator
    from matplotlib.cbook import get_sample_data

    sample: Any = get_sample_data("topobathy.npz")
    with sample:
        lon, lat, height = (
            sample[name].astype(float) for name in ("longitude", "latitude", "topo")
        )
    lon -= 360
    # Heights are whole metres, so a contour just below 0 passes through no cell's centre.
    filled: Any = contour_generator(lon, lat, height, fill_type="OuterOffset").filled(-np.inf, -0.5)
    rings = [np.split(points, offsets[1:-1]) for points, offsets in zip(*filled)]
    waters = polygon_parts(
        shapely.make_valid([shapely.Polygon(shell, holes) for shell, *holes in rings])
    )
    sea = shapely.MultiPolygon(
        list(waters[shapely.area(waters) > 0.02 * shapely.area(waters).max()])
    )
    wet = covers(sea, np.column_stack([axis.ravel() for axis in np.meshgrid(lon, lat)])).reshape(
        height.shape
    )
    depth = (
        ("lat", "lon"),
        np.where(wet & (height < 0), -height, np.nan),
        {"units": "m", "long_name": "depth"},
    )
    coords = {
        "lon": ("lon", lon, {"units": "degrees_east"}),
        "lat": ("lat", lat, {"units": "degrees_north"}),
    }
    return xr.Dataset({"depth": depth}, coords), gpd.GeoDataFrame(geometry=[sea], crs="EPSG:4326")
