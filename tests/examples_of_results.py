"""One small result of every kind."""

import geopandas as gpd
import numpy as np
import shapely

from xsrpde import PDE, Anomalies, Functional, Mixed, SpaceTime, Spline

from helpers import SQUARE, long_table, raster, square_mesh, stations

AREA = {"domain": square_mesh(0.25), "crs": 32632}
RASTERS = {
    "a": raster(np.hypot, 5, 5),
    "soil": raster(lambda x, y: np.where(x > y, "sand", "clay"), 5, 5),
}
OPTIONS = {**AREA, "rasters": RASTERS, "weights": "w"}
TERMS = ["a", "soil"]

MAKERS = {
    "plain": lambda ds: ds.srpde.fit("z", TERMS, **OPTIONS),
    "operator": lambda ds: ds.isel(time=[0, 1]).srpde.fit(
        "z", TERMS, operator=PDE("estimate", (0.5, 0), 0.1, 1), **OPTIONS
    ),
    "poisson": lambda ds: ds.isel(time=[0, 1]).srpde.fit(
        "count", TERMS, family="poisson", offset="w", **OPTIONS
    ),
    "auto": lambda ds: ds.isel(time=[0, 1]).srpde.fit(
        "count", TERMS, operator="auto", transform="auto", **OPTIONS
    ),
    "tweedie": lambda ds: ds.isel(time=[0, 1]).srpde.fit(
        "count", [Spline("a", 2), "soil"], family="tweedie", **OPTIONS
    ),
    "polygons": lambda ds: as_polygons(ds.isel(time=[0, 1])).srpde.fit(
        "z", "a", **AREA, weights="w", rasters={"a": RASTERS["a"]}
    ),
    "mixed-auto": lambda ds: ds.srpde.fit(
        "count", TERMS, model=Mixed("time"), operator="auto", transform="sqrt", **OPTIONS
    ),
    "mixed": lambda ds: ds.srpde.fit("z", TERMS, model=Mixed("time", "a"), **OPTIONS),
    "anomalies": lambda ds: ds.srpde.fit(
        "count", TERMS, model=Anomalies("time"), transform="sqrt", **OPTIONS
    ),
    "space-time": lambda ds: ds.srpde.fit(
        "z", TERMS, model=SpaceTime("time", 1.0), smoothing=0.01, **OPTIONS
    ),
    "functional": lambda ds: ds.srpde.fit("z", TERMS, model=Functional("time", "soil")),
    "density": lambda ds: ds.srpde.density(by="soil", **AREA),
    "compare": lambda ds: ds.srpde.compare("soil", n_resamples=99, rng=0, **AREA),
    "test": lambda ds: ds.srpde.test("z", TERMS, n_resamples=99, rng=0, **OPTIONS),
    "select": lambda ds: ds.srpde.select("z", TERMS, method="wald", **OPTIONS),
    "variogram": lambda ds: MAKERS["plain"](ds).srpde.variogram(n_resamples=39, rng=0),
    "cross_validate": lambda ds: MAKERS["plain"](ds).srpde.cross_validate(2, rng=0),
}


def observations():
    ds = stations(40, noise=0.4, time=5)
    a = np.hypot(ds.x, ds.y) + ds.a / 8  # as its raster has it, with some local detail
    ds = ds.assign(a=a, z=ds.z - ds.a + a + ds.b / 2)
    return ds.assign(
        count=np.exp(ds.z / 2 + 1).round(), soil=("station", np.resize(["sand", "clay"], 40))
    )


def as_polygons(ds):
    """Squares round the stations, but for the first five."""
    points = shapely.points(ds.x, ds.y)
    squares = shapely.intersection(shapely.buffer(points, 0.1, cap_style="square"), SQUARE)
    shapes = np.r_[points[:5], squares[5:]]
    return ds.drop_vars(["x", "y"]).assign_coords(geometry=("station", shapes))


def mixed_on_a_long_table(_):
    return long_table().srpde.fit("z", ["a", "b"], model=Mixed("u", "a", "iterative"), **AREA)


def mixed_on_own_domains(_):
    wests = [0, 2, 4]
    boxes = [shapely.box(west, 0, west + 1, 1) for west in wests]
    domains = gpd.GeoDataFrame({"u": list("pqr")}, geometry=boxes)
    table = long_table()
    table = table.assign_coords(x=table.x + np.repeat(wests, 40))
    return table.srpde.fit("z", "a", model=Mixed("u", "a"), domain=domains, resolution=0.25)


def counts_over(model):
    return lambda ds: ds.srpde.fit(
        "count", TERMS, model=model, family="negative-binomial", **OPTIONS
    )


OTHER_LAYOUTS = {
    "long-table": mixed_on_a_long_table,
    "own-domains": mixed_on_own_domains,
    "mixed-counts": counts_over(Mixed("time")),
    "anomalies-counts": counts_over(Anomalies("time")),
}


def make(name, ds=None):
    maker = {**MAKERS, **OTHER_LAYOUTS}[name]
    return maker(observations() if ds is None else ds)
