"""Polygons as observations: python benchmarks/polygons.py [section ...]

The environment variable DATA names the folder that holds north_carolina and lake_victoria.
"""

import warnings
from functools import partial

import geopandas as gpd
import numpy as np
import shapely
import xarray as xr
from placebos import data_folder

import xsrpde

from common import (
    SQUARE,
    alone,
    fan_out,
    run,
    square_mesh,
    table,
    timed,
    truth,
    warm_up,
)

FIELDS = [
    ("Matérn", 100, 0.1),
    ("Matérn", 100, 0.3),
    ("Matérn", 300, 0.1),
    ("Matérn", 300, 0.3),
    ("smooth", 100, 0.1),
]
BLOCK = 5  # cells
METRES = 32119  # North Carolina's own projection


def waves(xy, kind, scale, rng, n_waves=1000):
    """A field of variance 1, by random Fourier features: Matérn's of smoothness 1, or Gaussian."""
    spread = np.sqrt(rng.chisquare(2, n_waves) / 2) if kind == "Matérn" else 1.0
    frequencies = rng.normal(size=(2, n_waves)) / spread / scale
    phases = rng.uniform(0, 2 * np.pi, n_waves)
    return np.sqrt(2 / n_waves) * np.cos(xy @ frequencies + phases).sum(axis=1)


def county_scores(kind, correlation_range, noise, seed):
    """(operator, polygons or centroids, mean square error or coverage)"""
    warnings.simplefilter("ignore", UserWarning)
    counties = gpd.read_file(data_folder() / "north_carolina" / "counties.gpkg").to_crs(METRES)
    west, south, east, north = counties.total_bounds
    x, y = np.meshgrid(np.arange(west, east, 4e3), np.arange(south, north, 4e3))
    points = gpd.GeoDataFrame(geometry=gpd.points_from_xy(x.ravel(), y.ravel()), crs=METRES)
    points = points.sjoin(counties[["geometry"]])
    rng = np.random.default_rng(seed)
    points["true"] = waves(points.get_coordinates().values, kind, correlation_range / 2, rng)
    counties["z"] = points.groupby("index_right").true.mean() + rng.normal(0, noise, len(counties))

    found = np.zeros((2, 2, 2))
    for row, operator in enumerate((None, "auto")):
        fit = xsrpde.open_regions(counties).srpde.fit("z", operator=operator)
        centroids = xsrpde.open_regions(counties.set_geometry(counties.centroid))
        same = centroids.srpde.fit("z", operator=operator, domain=fit.srpde.mesh)
        maps = [own.srpde.predict(points[["geometry"]], se=True) for own in (fit, same)]
        mapped = (maps[0].se + maps[1].se).notnull().values  # an island may have no centroid
        for column, own in enumerate(maps):
            errors = (own.prediction.values - points.true.values)[mapped]
            covered = np.abs(errors) < 1.96 * own.se.values[mapped]
            found[row, column] = np.mean(errors**2), covered.mean()
    return found


def counties():
    """20 fields of each kind, averaged over North Carolina's counties."""
    rows = []
    for kind, kilometres, noise in FIELDS:
        jobs = [(kind, 1e3 * kilometres, noise, seed) for seed in range(20)]
        found = np.mean(fan_out(county_scores, jobs), axis=0)
        for label, (squares, covered) in zip(
            ("default", '"auto"'), found.swapaxes(1, 2), strict=True
        ):
            scores = (f"{value:.3f}" for value in (*np.sqrt(squares), *covered))
            rows.append([kind, kilometres, noise, label, *scores])
    header = ["RMSE", "RMSE from centroids", "coverage", "coverage from centroids"]
    table(["field", "range, km", "noise", "operator", *header], rows)


def downscaling():
    """The twelve clearest months. A block is the union of its cells that have a value."""
    folder = data_folder() / "lake_victoria"
    lake = xr.load_dataset(folder / "temperature.nc").temperature
    step = abs(float(lake.lon[1] - lake.lon[0]))
    errors = {"polygons": [], 'polygons, "auto"': [], "bilinear": [], "the block's own value": []}
    for month in lake.count(["lat", "lon"]).argsort().values[-12:]:
        cells = lake.isel(time=month, drop=True)
        frame = cells.to_dataframe("z").reset_index()
        row, column = np.indices(cells.shape).reshape(2, -1) // BLOCK
        corners = [frame[axis] + side * step / 2 for side in (-1, 1) for axis in ("lon", "lat")]
        boxes = shapely.set_precision(shapely.box(*corners), 1e-4)
        frame = gpd.GeoDataFrame({"z": frame.z, "row": row, "column": column}, geometry=boxes)
        blocks = frame.dropna().set_crs(4326).dissolve(["row", "column"], aggfunc="mean")
        ds = xsrpde.open_regions(blocks.reset_index())
        maps = [
            ds.srpde.fit("z", operator=operator).srpde.predict(cells).prediction
            for operator in (None, "auto")
        ]
        maps += interpolated(cells)
        scored = np.isfinite(sum(own.values for own in maps) + cells.values)
        for found, own in zip(errors.values(), maps, strict=True):
            found.extend((own.values - cells.values)[scored])
    rmse = [f"{np.sqrt(np.mean(np.square(own))):.4f}" for own in errors.values()]
    table(["RMSE, K", *errors], [[f"{len(errors['bilinear']):,} cells", *rmse]])


def interpolated(cells):
    """From the blocks' centres, where there are four round a cell; and from the nearest one."""
    whole = cells.isel({dim: slice(size // BLOCK * BLOCK) for dim, size in cells.sizes.items()})
    coarse = whole.coarsen(lat=BLOCK, lon=BLOCK).mean()
    return [coarse.interp_like(cells, method=method) for method in ("linear", "nearest")]


def mosaic(n_polygons, as_points=False):
    rng = np.random.default_rng(0)
    seeds = shapely.multipoints(rng.uniform(size=(n_polygons, 2)))
    tiles = gpd.GeoSeries(shapely.voronoi_polygons(seeds, extend_to=SQUARE).geoms).intersection(
        SQUARE
    )
    z = truth(tiles.centroid.x, tiles.centroid.y) + rng.normal(0, 0.1, n_polygons)
    geometry = tiles.centroid if as_points else tiles
    return xsrpde.open_regions(gpd.GeoDataFrame({"z": z}, geometry=geometry))


def seconds_for(n_polygons, n_nodes, as_points=False, repeats=2):
    work = partial(mosaic(n_polygons, as_points).srpde.fit, "z", domain=square_mesh(n_nodes))
    return timed(work, repeats)[0]


def cost():
    warm_up()
    points, small = (seconds_for(3000, 20_000, as_points) for as_points in (True, False))
    large = seconds_for(30_000, 200_000)
    few, peak = alone(seconds_for, 10, 100_000, False, 1)
    rows = [
        ["3,000 centroids", "20,000", f"{points:.2f}", ""],
        ["3,000 polygons", "20,000", f"{small:.2f}", f"{small / points:.1f} times the centroids"],
        ["30,000 polygons", "200,000", f"{large:.1f}", f"{large / small:.1f} times the 3,000"],
        ["10 polygons", "100,000", f"{few:.1f}", f"a peak of {peak:.2f} GB"],
    ]
    table(["observations", "nodes", "s", ""], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # about smoothing at its bound
    run([counties, downscaling, cost])
