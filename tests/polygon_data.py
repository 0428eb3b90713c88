"""Polygons in the unit square, and the means of a known surface over them."""

import geopandas as gpd
import numpy as np
import shapely

import xsrpde

from helpers import surface


def cells(side):
    edges = np.linspace(0, 1, side + 1)
    spans = list(zip(edges[:-1], edges[1:], strict=True))
    return [shapely.box(west, south, east, north) for west, east in spans for south, north in spans]


def assorted(seed):
    """Overlapping, nested, holed, in two parts, tiny and huge; and some points."""
    rng = np.random.default_rng(seed)
    centres = shapely.points(rng.uniform(0.2, 0.8, (20, 2)))
    discs = shapely.buffer(centres, 10 ** rng.uniform(-3, -0.7, 20), quad_segs=3)
    ring = shapely.box(0.1, 0.1, 0.9, 0.9) - shapely.box(0.2, 0.3, 0.8, 0.8)
    pair = shapely.box(0, 0, 0.1, 0.3) | shapely.box(0.7, 0.9, 1, 1)
    points = shapely.points(rng.uniform(size=(8, 2)))
    return [*discs, ring, pair, shapely.box(0, 0, 1, 1), *cells(4), *points]


def frame_of(shapes, seed=0, noise=0.1, slope=1, crs=None):
    rng = np.random.default_rng(seed)
    x, y = np.meshgrid(*[np.linspace(0.005, 0.995, 100)] * 2)
    means = []
    for shape in shapes:
        inside = shapely.contains_xy(shape, x, y)
        centre = surface(shape.centroid.x, shape.centroid.y)
        means.append(surface(x, y)[inside].mean() if inside.sum() > 20 else centre)
    a, error = rng.normal(size=(2, len(shapes)))
    values = {"z": means + slope * a + noise * error, "a": a, "w": rng.uniform(0.5, 2, len(a))}
    return gpd.GeoDataFrame(values, geometry=list(shapes), crs=crs)


def observed(shapes, seed=0):
    return xsrpde.open_regions(frame_of(shapes, seed))
