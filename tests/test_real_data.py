import numpy as np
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
