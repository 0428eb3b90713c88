"""Each mistake gets a message that names it, from the public interface."""

from functools import cache

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

from xsrpde import (
    PDE,
    BlockSignFlip,
    Functional,
    Mesh,
    Mixed,
    RandomShift,
    SpaceTime,
    open_stations,
)

from examples_of_results import make, observations
from helpers import SQUARE, grid_stack, raster, smooth_covariate, square_mesh

STACK = observations()
MESH = square_mesh(0.25)
ONE = STACK.isel(time=0, drop=True)
GRID = raster(np.hypot)
TABLE = pd.DataFrame(
    {
        "station": ["a", "b", "a"],
        "x": [0, 1, 0],
        "y": [0, 1, 0],
        "day": [1, 1, None],
        "z": [1, 2, 3],
    }
)
WORLD = gpd.GeoSeries([shapely.box(-180, -90, 180, 90)], crs=4326)
result = cache(make)


def fit(data=ONE, covariates=(), **options):
    return data.srpde.fit("z", covariates, **{"domain": MESH, **options})


def run_test(data=ONE, **options):
    return data.srpde.test("z", ["a"], domain=MESH, **options)


def curves(data=STACK, covariates=(), groups=None, **model):
    return data.srpde.fit("z", covariates, model=Functional("time", groups, **model))


def labelled(values, data=ONE):
    return data.assign(g=("station", np.resize(values, data.sizes["station"])))


ARGUMENTS = {
    "response must be the name of one variable": lambda: ONE.srpde.fit(["z", "a"], domain=MESH),
    "A DataArray is itself the response": lambda: ONE.z.srpde.fit("b", ["a"], domain=MESH),
    "must be names of variables": lambda: fit(covariates=[("a", 3)]),
    "must be the name of a variable": lambda: fit(weights=[1, 2]),
    "model must be None": lambda: fit(model="mixed"),
    "operator must be an xsrpde.PDE": lambda: fit(operator={"diffusion": 1}),
    "one value for all slices": lambda: fit(STACK, smoothing=result("plain").smoothing),
    "This Dataset is already a fit": lambda: fit(result("plain")),
    "n_blocks must be a whole number": lambda: BlockSignFlip(12.5),
    "theta must be from 0 to 1": lambda: RandomShift(theta=2),
    "radius does not apply to the torus": lambda: RandomShift(correction="torus", radius=1),
}

DATA = {
    "'station' is empty": lambda: fit(ONE.isel(station=[])),
    "one location only": lambda: fit(ONE.isel(station=0)),
    "All observations are at one place": lambda: fit(
        ONE.assign_coords(x=ONE.x * 0 + 1, y=ONE.y * 0 + 1), domain=None
    ),
    "no site with coordinates": lambda: fit(ONE.assign_coords(x=ONE.x * np.nan)),
    "'x' lies along .*station.*, but the values have": lambda: fit(
        ONE.assign(z=("other", [1.0, 2.0]))
    ),
    "Latitude and longitude are swapped": lambda: fit(
        ONE.rename(x="lon", y="lat"), x="lat", y="lon"
    ),
    "complex128 values": lambda: fit(ONE.assign(z=ONE.z + 1j)),
    "must hold numbers, but holds 'trace'": lambda: fit(
        labelled(["1.5", "trace"]).drop_vars("z").rename(g="z")
    ),
    "All values are missing": lambda: (GRID * np.nan).srpde.fit(),
}

DOMAINS = {
    "domain must be a GeoDataFrame": lambda: fit(domain=[0, 0, 1, 1]),
    "there is no file at 'absent.gpkg'": lambda: fit(domain="absent.gpkg"),
    "is not a vector file": lambda: fit(domain=__file__),
    "NaN or infinite coordinates": lambda: fit(
        domain=shapely.Polygon([(0, 0), (1, 0), (np.inf, 1)])
    ),
    "not overlap": lambda: fit(ONE.assign_coords(x=ONE.x + 50)),
    "min_angle=50 cannot be reached": lambda: Mesh.from_boundary(SQUARE, min_angle=50),
    r"points must have the shape \(n, 2\)": lambda: Mesh.from_boundary(
        SQUARE, points=np.ones((2, 5))
    ),
    "None of the points is inside": lambda: Mesh.from_boundary(SQUARE, points=np.full((5, 2), 9.0)),
    "does not apply to the whole globe": lambda: Mesh.from_boundary(WORLD, points=np.ones((5, 2))),
    "buffer= works on domains within": lambda: Mesh.from_boundary(
        WORLD.clip((-80, -50, 80, 50)), buffer=1e5
    ),
}

RASTERS = {
    "rasters must map": lambda: fit(covariates="c", rasters=[GRID]),
    "must be a DataArray or a path": lambda: fit(covariates="c", rasters={"c": GRID.values}),
    "not a grid of at least 2 x 2": lambda: fit(covariates="c", rasters={"c": ONE.a}),
    "no variable of that name": lambda: fit(
        covariates="c", rasters={"c": xr.Dataset({"d": GRID, "e": GRID})}
    ),
    "reaction varies along 'time'": lambda: fit(operator=PDE(reaction=GRID.expand_dims(time=3))),
    "components of diffusion have different shapes": lambda: fit(operator=PDE([[1, 0], 1])),
    "forcing must be a constant": lambda: fit(operator=PDE(forcing={"a": 1})),
    "dirichlet leaves nothing to fit": lambda: fit(
        domain=Mesh([[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]]),
        operator=PDE(dirichlet=0),
    ),
}

PREDICTIONS = {
    "a target or a resolution, not both": lambda: fit().srpde.predict(GRID, resolution=0.1),
    "The target must be a raster": lambda: fit().srpde.predict(0.1),
    "must be points, but has a Polygon": lambda: fit().srpde.predict(gpd.GeoSeries([SQUARE])),
    "resolution=1e-06 would make": lambda: fit().srpde.predict(resolution=1e-6),
    "which indexes the fit's slices": lambda: fit(STACK).srpde.predict(
        ONE.isel(station=slice(5)).rename(station="time")
    ),
    "time= applies to a space-time": lambda: result("plain").srpde.predict(time=1),
    "its mesh must stay whole": lambda: fit().isel(mesh_node=slice(5)).srpde.predict(),
    "regions do not overlap": lambda: fit().srpde.aggregate(shapely.box(5, 5, 6, 6)),
}

TESTS = {
    "is over the limit of 10,000,000": lambda: run_test(n_resamples=10**8),
    "no covariates to test": lambda: fit().srpde.test(),
    "varying= applies to a fit with model=Mixed": lambda: run_test(varying="a"),
    "alpha must be between 0 and 1": lambda: ONE.srpde.select("z", ["a"], domain=MESH, alpha=5),
    "Leave out joint= and null=": lambda: run_test(method="random-shift", null=1),
    "has no direction": lambda: run_test(
        method=RandomShift("distance-covariance"), alternative="less"
    ),
    "cannot estimate the operator": lambda: run_test(
        method="random-shift", operator=PDE("estimate")
    ),
    "does not apply to family='poisson'": lambda: run_test(
        ONE.assign(z=ONE["count"]), method="random-shift", family="poisson"
    ),
    "Hardly any shift": lambda: run_test(method=RandomShift(radius=100)),
}

UNITS = {
    "The unit 'tme' is not in the data.*'time'": lambda: fit(STACK, "a", model=Mixed("tme")),
    "must be a dimension, or label the rows": lambda: fit(grid_stack(), "t", model=Mixed("a")),
    "Only 1 of the units": lambda: fit(
        STACK.assign(z=STACK.z.where(STACK.time == 0)), "a", model=Mixed("time")
    ),
    "has no row for '2', '3', '4'": lambda: fit(
        STACK,
        "a",
        model=Mixed("time"),
        domain=gpd.GeoDataFrame({"time": [0, 1]}, geometry=[SQUARE] * 2),
    ),
    "Leave out terms, null and alternative": lambda: result("mixed").srpde.test(
        varying="a", null=1
    ),
}

TIMES = {
    "SpaceTime needs 3 or more": lambda: fit(STACK.isel(time=[0, 1]), model=SpaceTime("time")),
    "must be a dimension of the response": lambda: fit(model=SpaceTime("w")),
    "The sites lie along 'station'": lambda: fit(model=SpaceTime("station")),
    "has 1 missing times": lambda: curves(STACK.assign_coords(time=[0, 1, np.nan, 3, 4])),
    "must hold numbers or dates": lambda: curves(STACK.assign_coords(time=list("abcde"))),
    "knots are over the limit": lambda: fit(STACK, model=SpaceTime("time", knots=5000)),
    "knots must lie within the data's times": lambda: fit(
        STACK, model=SpaceTime("time", knots=[1, 9])
    ),
    "A list for smoothing does not apply": lambda: fit(
        STACK, model=SpaceTime("time"), smoothing=[1, 2]
    ),
    "'estimate' does not apply": lambda: fit(
        STACK, model=SpaceTime("time"), operator=PDE("estimate")
    ),
    "too few at two or more times": lambda: fit(
        STACK.assign(z=STACK.z.where(STACK.time == 0)), model=SpaceTime("time")
    ),
}

CURVES = {
    "and a curve needs": lambda: curves(STACK.isel(time=[0, 1])),
    "No series of 'z'": lambda: curves(STACK.assign(z=STACK.z.where(STACK.time < 2))),
    "A periodic curve needs 4 knots": lambda: curves(periodic=True, knots=2),
    "one dimension of curves": lambda: curves(STACK.drop_vars(["x", "y"]).isel(station=0)),
    "'sol'.*'soil'": lambda: curves(covariates="sol"),
    "2 usable curves are too few": lambda: curves(STACK.isel(station=[0, 1]), "a"),
    "The target needs the covariate 'soil'": lambda: result("functional").srpde.predict(ONE[["a"]]),
    "do not apply to a functional fit": lambda: result("functional").srpde.predict(resolution=1),
    "Leave out null= and alternative=": lambda: result("functional").srpde.test(null=1),
    "tests no covariate": lambda: STACK.srpde.select(
        "z", ["a"], model=Functional("time", "soil"), method="equal-variance"
    ),
}

EVENTS = {
    "Call this on the events themselves": lambda: result("density").srpde.density(domain=MESH),
    "A point pattern needs its domain": lambda: ONE.srpde.density(domain=None),
    "For counts on a grid": lambda: GRID.srpde.density(domain=MESH),
    "one label for each event": lambda: STACK.srpde.density(domain=MESH, by="time"),
    "has one group only": lambda: labelled(["oak"]).srpde.compare("g", domain=MESH),
    "40 groups make too many pairs": lambda: labelled(np.arange(40)).srpde.compare(
        "g", domain=MESH
    ),
    "two different groups": lambda: ONE.srpde.compare("soil", domain=MESH, pair=("sand", "sand")),
}

TABLES = {
    "both x= and y=": lambda: open_stations(TABLE, x="x"),
    "The table must be a path": lambda: open_stations([1, 2]),
    "more than one column called 'z'": lambda: open_stations(TABLE.rename(columns={"day": "z"})),
    "time='dy' is not a column.*'day'": lambda: open_stations(TABLE, time="dy"),
    "No coordinates were found": lambda: open_stations(TABLE[["station", "z"]]),
    "has no 'day'": lambda: open_stations(TABLE, time="day"),
}

FIGURES = {
    "keeps no replicates": lambda: run_test(method="wald").srpde.plot("null"),
    "p-values along time": lambda: result("test").srpde.plot("pointwise"),
    "no random slopes to draw": lambda: fit(STACK, "a", model=Mixed("time")).srpde.plot("slopes"),
    "criterion does not apply": lambda: ONE.srpde.density(domain=MESH, smoothing=1.0).srpde.plot(
        "criterion"
    ),
    "panels are too many": lambda: fit(STACK.isel(time=[0] * 200).drop_vars("time")).srpde.plot(),
}

TOPICS = (
    ARGUMENTS,
    DATA,
    DOMAINS,
    RASTERS,
    PREDICTIONS,
    TESTS,
    UNITS,
    TIMES,
    CURVES,
    EVENTS,
    TABLES,
    FIGURES,
)
MISTAKES = {message: call for topic in TOPICS for message, call in topic.items()}


@pytest.mark.parametrize("message", MISTAKES)
@smooth_covariate
def test_a_mistake_is_named(message):
    with pytest.raises((ValueError, TypeError, FileNotFoundError), match=message):
        MISTAKES[message]()
