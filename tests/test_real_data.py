import re
import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rioxarray
import shapely
import xarray as xr

import xsrpde


def hold_out_error(swiss, covariates, **options):
    stations, border, _ = swiss
    fit = stations.sel(station=stations.training).srpde.fit(
        "rainfall", covariates, domain=border, **options
    )
    others = stations.sel(station=~stations.training)
    return fit, np.sqrt(
        np.mean((fit.srpde.predict(others).prediction - others.rainfall).values ** 2)
    )


def test_swiss_main_job(swiss, tmp_path):
    stations, border, dem = swiss
    fit = stations.srpde.fit("rainfall", ["elevation"], domain=border, rasters={"elevation": dem})
    fit.srpde.predict(dem).prediction.rio.to_raster(tmp_path / "rain.tif")
    with rioxarray.open_rasterio(tmp_path / "rain.tif") as written:
        assert written.rio.transform().almost_equals(dem.rio.transform())
        inside = shapely.intersects_xy(border.geometry[0], *np.meshgrid(dem.x, dem.y))
        np.testing.assert_array_equal(written[0].notnull(), inside)
    assert fit.srpde.test(rng=0).pvalue > 0.05


def test_swiss_hold_out(swiss):
    assert hold_out_error(swiss, ["elevation"])[1] < 63


def test_aral_peninsula_is_a_barrier(shared):
    folder = shared / "data" / "aral_sea"
    fit = xr.load_dataset(folder / "chlorophyll.nc").chl.srpde.fit(
        domain=folder / "boundary.geojson"
    )
    west, east = fit.srpde.predict(
        xr.Dataset(coords={"lon": ("p", [58.7, 59.05]), "lat": ("p", [44.5, 44.5])})
    ).prediction
    assert west < 6 and east > 11


def test_horseshoe_accuracy_and_coverage():
    errors = []
    covered = []
    for seed in range(20):
        ds, shore = xsrpde.datasets.horseshoe(200, effect=0, rng=seed)
        maps = ds.srpde.fit("z", domain=shore).srpde.predict(resolution=0.05, se=True)
        error = (maps.prediction - xsrpde.datasets.horseshoe_field(maps.x, maps.y)).transpose(
            "y", "x"
        )
        errors.append(np.sqrt((error**2).mean()))
        covered.append((abs(error) < 1.96 * maps.se).sum() / error.count())
    assert np.mean(errors) < 0.12
    assert 0.93 < np.mean(covered) < 0.98


def test_swiss_anisotropy(swiss):
    learn = xsrpde.PDE(diffusion="estimate")
    fit, error = hold_out_error(swiss, ["elevation"], operator=learn)
    assert 30 < fit.anisotropy_angle < 60 and error < 56.3
    fit = swiss[0].srpde.fit("rainfall", ["elevation"], domain=swiss[1], operator=learn)
    for method in ("eigen-sign-flip", "block-sign-flip"):
        assert fit.srpde.test(method=method, rng=0).pvalue > 0.05


# Warnings are errors, so each of these fits shows that its data sets off none but those asserted.


EMPTY_ISLANDS = r"^\d+ pieces of the domain \(islands\) have no observations"
NEGATIVE = r"^The map of '\w+' is negative over"


def coarse_fit(data, *variables, **options):
    """With a given smoothing, which is quick, and too stiff to use up a coarse mesh."""
    return data.srpde.fit(*variables, smoothing=1e12, **options)


def said_by(work, *arguments, **options):
    """The text of a call's warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        work(*arguments, **options)
    return [str(item.message) for item in caught]


def test_the_map_benchmark_is_warned_of_negative_maps_only(shared):
    paths = sorted((shared / "data" / "map_benchmark" / "sets").glob("*.csv"))
    assert len(paths) == 28
    warned = set()
    for path in paths:
        table = pd.read_csv(path)
        side = np.ptp(table[["x", "y"]].values, axis=0).max()
        hull = shapely.multipoints(table[["x", "y"]]).convex_hull.buffer(side / 10)
        mesh = xsrpde.Mesh.from_boundary(hull, side / 5)
        for rows in (table, *(table[table[f"split_{split}"] == "train"] for split in range(3))):
            for text in said_by(rows.to_xarray().srpde.fit, "z", domain=mesh, smoothing=side**2):
                assert re.match(NEGATIVE, text), path.stem
                warned.add(path.stem)
    assert warned == {"fulmar"}  # a density of birds, which is 0 at most sites


def test_stations_set_off_no_false_warning(shared):
    folder = shared / "data" / "swiss_rainfall"
    coarse_fit(
        xsrpde.open_stations(folder / "stations.csv"),
        "rainfall",
        "elevation",
        domain=folder / "boundary.gpkg",
        rasters={"elevation": folder / "elevation.tif"},
        resolution=30,
    )

    folder = shared / "data" / "german_pm10"
    pm10 = xr.load_dataset(folder / "daily.nc")
    for days, covariates in ((slice(None, None, 30), "altitude"), (40, None)):
        options = {"domain": folder / "boundary.gpkg", "resolution": 100_000}
        with pytest.warns(UserWarning, match=EMPTY_ISLANDS):
            coarse_fit(pm10.isel(time=days), "pm10", covariates, **options)

    weather = xr.load_dataset(shared / "data" / "canadian_weather" / "daily.nc")
    for name in ("temperature", "precipitation"):
        coarse_fit(weather.isel(day=slice(None, None, 30)), name, "region", resolution=500_000)


def test_grids_set_off_no_false_warning(shared):
    folder = shared / "data" / "aral_sea"
    chlorophyll = xr.load_dataset(folder / "chlorophyll.nc")
    coarse_fit(chlorophyll, domain=folder / "boundary.geojson", resolution=20_000)

    folder = shared / "data" / "lake_victoria"
    lake = xr.load_dataset(folder / "temperature.nc").isel(time=slice(24))
    with pytest.warns(UserWarning, match=r"^Of 24 slices, \d+ are empty"):
        coarse_fit(lake, domain=folder / "boundary.geojson", resolution=30_000)


# A least-squares map of catches that are mostly 0 deserves its notes.
@pytest.mark.filterwarnings("ignore:The map of '(density|present)' is negative")
@pytest.mark.filterwarnings("ignore:'density' has (a )?gross outlier")
@pytest.mark.parametrize(
    ("path", "response"),
    [
        ("pacific_cod/hauls.csv", "density"),
        ("pacific_cod/hauls.csv", "present"),
        ("yelloweye/yelloweye.csv", "catch_count"),
    ],
)
def test_surveys_are_warned_of_their_years_only(shared, path, response):
    hauls = pd.read_csv(shared / "data" / path).to_xarray()
    options = {"x": "X", "y": "Y", "resolution": 30}
    with pytest.warns(UserWarning, match="differ in the dates in 'year', which are pooled"):
        coarse_fit(hauls, response, **options)
    coarse_fit(hauls.assign(year=hauls.year.astype(str)), response, ["year", "depth"], **options)
    for _, one_year in hauls.groupby("year"):
        coarse_fit(one_year, response, **options)


def test_a_rate_of_millions_of_fish_a_hook_is_placed(shared):
    sets = pd.read_csv(shared / "data" / "yelloweye" / "yelloweye.csv").query("year == 2022")
    ds = sets[["X", "Y", "catch_count"]].assign(log_hooks=np.log(sets.hook_count)).to_xarray()
    options = {"x": "X", "y": "Y", "family": "poisson", "offset": "log_hooks", "resolution": 15}
    with pytest.warns(UserWarning, match=r"reaches \S+e\+0\d near x=.* range of 0 to 0.42"):
        ds.srpde.fit("catch_count", **options)


def test_fires_are_warned_of_their_dates_and_of_the_largest(shared):
    folder = shared / "data" / "forest_fires"
    fires = xsrpde.open_stations(folder / "fires.csv")
    options = {"domain": folder / "boundary.gpkg", "resolution": 40}
    fires.srpde.density(smoothing=1e3, **options)
    dates, largest = said_by(coarse_fit, fires, "burnt_area", "cause", **options)
    assert "differ in the dates in 'date', which are pooled" in dates
    assert "has 12887.4 where the others predict" in largest


def test_counties_set_off_no_false_warning(shared):
    counties = gpd.read_file(shared / "data" / "north_carolina" / "counties.gpkg").to_crs(32119)
    ds = xsrpde.open_stations(counties.set_geometry(counties.centroid))
    with pytest.warns(UserWarning, match=EMPTY_ISLANDS):
        coarse_fit(
            ds.assign(share=ds.nwbir74 / ds.bir74),
            "sid74",
            "share",
            family="poisson",
            offset=np.log(ds.bir74),
            domain=counties,
            resolution=50_000,
        )
