import geopandas as gpd
import iris_sample_data
import numpy as np
import pytest
import shapely
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import eigsh

from xsrpde import Mesh
from xsrpde.fem.assembly import Assembler, Coefficients
from xsrpde.geometry.locate import locate
from xsrpde.geometry.surface import directions

from helpers import assert_close, assert_same_fit, stations

WORLD = shapely.box(-180, -90, 180, 90)
SHORE = np.array([(-1, 39), (21, 38), (22, 52), (9, 51), (-2, 53)])


def test_the_spectrum_of_the_unit_sphere():
    assembler = Assembler(Mesh.from_boundary(WORLD, 0.06, crs="+proj=longlat +R=1")._core)
    values = np.sort(eigsh(assembler.operator(Coefficients()), 16, assembler.mass(), sigma=-1)[0])
    assert values == pytest.approx([0] + [2] * 3 + [6] * 5 + [12] * 7, rel=0.01, abs=1e-9)


def turned(turn, data_west, form):
    ds = stations()
    ds = ds.assign_coords(
        lon=(20 * ds.x + turn - data_west) % 360 + data_west, lat=40 + 10 * ds.y
    ).drop_vars(["x", "y"])
    shore = shapely.Polygon(SHORE + [turn, 0])
    if form == "wrapped":
        shore = shapely.transform(
            shore, lambda xy: np.column_stack([(xy[:, 0] + 180) % 360 - 180, xy[:, 1]])
        )
    elif form == "split":
        halves = [
            shapely.transform(shore, lambda xy, k=k: xy - [360 * k, 0]).intersection(WORLD)
            for k in (0, 1)
        ]
        shore = [half for half in halves if half.area]
    domain = None if form is None else gpd.GeoSeries(shore, crs=4326)
    return ds.srpde.fit("z", "a", domain=domain, resolution=150_000)


@given(
    turn=st.sampled_from([170, 179.5, 350, -100.25]),
    west=st.sampled_from([0, -180]),
    form=st.sampled_from(["whole", "wrapped", "split", None]),
)
def test_a_turn_in_longitude_changes_nothing(turn, west, form):
    fit = turned(turn, west, form)
    expected = turned(0, -180, form and "whole")
    assert_same_fit(fit, expected, 1e-5, ("fitted", "coef", "edf"))
    assert_close(
        fit.srpde.predict(fit.rename(covariate_values_0="a")[["a"]]).prediction, fit.fitted
    )


def global_grid(lon):
    ds = xr.Dataset(coords={"lat": np.arange(-80.0, 81, 10), "lon": lon})
    return (
        np.cos(np.radians(ds.lat)) * np.sin(np.radians(ds.lon + 20))
        + 0.05 * np.cos(np.radians(ds.lon % 360 * 77) + ds.lat)
    ).rename("z")


def test_the_seam_column_counts_once():
    twice, once = (
        global_grid(np.arange(0.0, end, 10)).srpde.fit(domain=WORLD, resolution=1.2e6)
        for end in (361, 360)
    )
    assert_same_fit(twice, once)
    assert_close(twice.fitted.isel(lon=-1), twice.fitted.isel(lon=0))


CAP = gpd.GeoSeries([shapely.Point(0, 0).buffer(3e6)], crs=3995)
DOMAINS = {
    "cap": (gpd.GeoSeries([shapely.box(-180, 60, 180, 90)], crs=4326), 60, 90),
    "ring round the pole": (CAP.to_crs(4326), 65, 90),
    "projected cap": (CAP, 65, 90),
    "south cap": (shapely.box(0, -90, 360, -40), -90, -40),
    "belt": (shapely.box(-180, -20, 180, 30), -20, 30),
    "world": (WORLD, -90, 90),
    "world with one island": (WORLD.difference(shapely.box(10, 10, 14, 13)), -90, 90),
    "no domain": (None, -90, 90),
}


@pytest.mark.parametrize("name", DOMAINS)
def test_poles_and_belts_have_no_seam(name):
    domain, south, north = DOMAINS[name]
    rng = np.random.default_rng(0)
    sines = rng.uniform(*np.sin(np.radians([south, north])), 600)
    lonlat = np.column_stack([rng.uniform(-180, 180, 600), np.degrees(np.arcsin(sines))])
    ds = xr.Dataset(
        {"z": ("s", directions(lonlat) @ [1, 2, 1] + rng.normal(0, 0.05, 600))},
        {"lon": ("s", lonlat[:, 0]), "lat": ("s", lonlat[:, 1])},
    )
    fit = ds.srpde.fit("z", domain=domain)
    core = fit.srpde.mesh._core
    holes = 1 - (len(core.nodes) - len(core.edges) + len(core.triangles))
    assert holes == {"belt": 1, "world": -1, "no domain": -1}.get(name, 0)
    maps = fit.srpde.predict(
        xr.Dataset(
            coords={
                "lon": [-180.0, -90, 0, 0.3, 180],
                "lat": np.linspace(south + 0.5, north, 9)[:-1],
            }
        )
    )
    assert_close(
        maps.prediction,
        directions(np.stack(np.meshgrid(maps.lon, maps.lat), axis=-1)) @ [1, 2, 1],
        0.08,
    )
    assert_close(maps.prediction[:, 0], maps.prediction[:, -1])
    mean = fit.srpde.aggregate(shapely.box(-180, max(south, -89), 180, min(north, 89)))
    assert mean.prediction.item() == pytest.approx(sines.mean(), abs=0.06)
    assert fit.srpde.plot() is not None


@pytest.mark.parametrize(
    ("file", "name"),
    [
        ("ostia_monthly", "surface_temperature"),
        ("orca2_votemper", "votemper"),
        ("rotated_pole", "air_pressure_at_sea_level"),
        ("toa_brightness_stereographic", "data"),
    ],
)
def test_real_files_as_xarray_opens_them(file, name):
    ds = xr.load_dataset(f"{iris_sample_data.path}/{file}.nc", decode_timedelta=False)
    ds = ds.isel(time=slice(2)) if "time" in ds.dims else ds
    fit = ds.srpde.fit(name)
    error = fit.srpde.predict(ds).prediction - ds[name]
    assert error.count() == ds[name].count() and error.std() < 0.25 * ds[name].std()
    if file == "orca2_votemper":
        core = fit.srpde.mesh._core
        nodes = core.triangles[
            locate(core, np.array([[-81.0, 5], [-79, 12], [75, -30], [83, -30]])).triangle, 0
        ]
        paths = dijkstra(core.graph, indices=nodes[[0, 2]])
        assert paths[0, nodes[1]] > 1.5e7  # round Cape Horn, and not through Panama
        assert paths[1, nodes[3]] < 1.2e6  # across the line where the grid's ends meet
