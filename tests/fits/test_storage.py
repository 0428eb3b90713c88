import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
import xugrid

from helpers import assert_close, raster, square_mesh, stations, unrelated_raster

pytestmark = unrelated_raster

# zarr warns that xarray's default, consolidated metadata, is not yet in its specification.
ZARR = {"consolidated": False}


def example(covariates=("a", "soil")):
    ds = stations(60, time=2).assign(soil=("station", np.resize(["sand", "clay"], 60)))
    soil = raster(lambda x, y: np.where(x > y, "sand", "clay"))
    rasters = {
        name: grid
        for name, grid in {"a": raster(np.hypot), "soil": soil}.items()
        if name in covariates
    }
    return ds.srpde.fit(
        "z", covariates, domain=square_mesh(0.2), rasters=rasters, weights="w", crs=32632
    )


def test_a_new_process_predicts_and_tests(tmp_path):
    fit = example()
    fit.to_netcdf(tmp_path / "fit.nc")
    fit.to_zarr(tmp_path / "fit.zarr", **ZARR)
    script = """
import xarray as xr, xsrpde
fits = dict(nc=xr.open_dataset("fit.nc"), zarr=xr.open_zarr("fit.zarr", consolidated=False))
for name, fit in fits.items():
    fit.srpde.predict(resolution=0.1, se=True).to_netcdf(f"maps_{name}.nc")
    fit.isel(time=1).srpde.test(rng=1).to_netcdf(f"test_{name}.nc")
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    for name in ("nc", "zarr"):
        xr.testing.assert_allclose(
            xr.load_dataset(tmp_path / f"maps_{name}.nc"),
            fit.srpde.predict(resolution=0.1, se=True),
        )
        np.testing.assert_array_equal(
            xr.load_dataset(tmp_path / f"test_{name}.nc").pvalue, fit.srpde.test(rng=1).pvalue[1]
        )


@pytest.mark.parametrize("options", [{}, {"decode_coords": "all"}, {"chunks": {}}])
def test_a_fit_with_no_covariates_survives_two_round_trips(tmp_path, options):
    fit = example(())
    fit.to_zarr(tmp_path / "first.zarr", **ZARR)
    xr.open_zarr(tmp_path / "first.zarr", **ZARR).to_netcdf(tmp_path / "second.nc")
    with xr.open_dataset(tmp_path / "second.nc", **options) as reopened:
        assert_close(reopened.srpde.predict(se=True).se, fit.srpde.predict(se=True).se)
        assert reopened.srpde.mesh.crs.to_epsg() == 32632


def test_xugrid_opens_a_fit(tmp_path):
    fit = example()
    fit.to_netcdf(tmp_path / "fit.nc")
    opened = xugrid.load_dataset(tmp_path / "fit.nc")
    grid = opened.ugrid.grid
    np.testing.assert_array_equal(grid.face_node_connectivity, square_mesh(0.2).triangles)
    assert grid.area.sum() == pytest.approx(1) and grid.crs.to_epsg() == 32632
    assert_close(opened["field"].values, fit.field)
    np.testing.assert_array_equal((fit * 2).mesh_face_nodes, fit.mesh_face_nodes)


def test_fits_on_one_mesh_concatenate():
    fit = example()
    joined = xr.concat(
        [fit.isel(time=0), fit.isel(time=1)],
        "time",
        data_vars="all",
        coords="different",
        compat="equals",
    )
    assert_close(
        joined.srpde.predict(resolution=0.2, se=True).se,
        fit.srpde.predict(resolution=0.2, se=True).se,
    )


def test_a_damaged_fit_is_refused():
    fit = example()
    with pytest.raises(ValueError, match="cut along 'station'"):
        fit.isel(station=slice(30)).srpde.test()
    with pytest.raises(ValueError, match="lost its variable 'observed'"):
        fit.drop_vars("observed").srpde.test()
    with pytest.raises(ValueError, match="changed after fitting"):
        fit.assign(observed=fit.observed.where(fit.x > 0.2)).srpde.test()
    with pytest.raises(ValueError, match="Upgrade xsrpde"):
        fit.assign_attrs(xsrpde_format=99).srpde.predict()
    with pytest.raises(ValueError, match="Fit first"):
        stations().srpde.predict()


def test_a_transposed_or_squeezed_fit_gives_the_same_answers():
    fit = example(["a"]).isel(time=[1])
    for other in (fit.transpose(*list(fit.dims)[::-1]), fit.squeeze()):
        assert_close(other.srpde.predict(se=True).se.squeeze(), fit.srpde.predict(se=True).se[0])
        assert_close(other.srpde.test(rng=0).ci_low.item(), fit.srpde.test(rng=0).ci_low.item())
