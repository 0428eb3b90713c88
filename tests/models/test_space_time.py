import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import shapely
import xarray as xr
from scipy.interpolate import BSpline

from xsrpde import PDE, SpaceTime

from helpers import (
    SQUARE,
    assert_close,
    dense_basis,
    dense_matrices,
    dense_penalty,
    raster,
    square_mesh,
    stations,
    surface,
    unrelated_raster,
)

MESH = square_mesh(0.25)
TIMES = np.array([0.0, 4, 1, 2.5, 6, 7])


def test_reference(notch):
    table = pd.read_csv(notch.folder / "series.csv")
    expected = notch.expected["space_time"]
    table["station"] = table.groupby("time").cumcount()
    ds = table.set_index(["time", "station"]).to_xarray()
    ds = ds.assign(x=ds.x[0].variable, y=ds.y[0].variable)
    fit = ds.srpde.fit(
        "z",
        domain=notch.mesh,
        smoothing=expected["smoothing"],
        model=SpaceTime("time", expected["time_smoothing"]),
    )
    assert_close(fit.fitted.values.ravel(), expected["fitted"], 1e-3)


def series(n=40):
    ds = stations(n, time=6).assign_coords(time=TIMES)
    z = (ds.z + np.sin(ds.time / 2) * ds.x).where(
        np.random.default_rng(0).uniform(size=(6, n)) > 0.3
    )
    return ds.assign(z=z.where(ds.time != 2.5), b=ds.b * (1 + ds.time / 10))


def fit_series(ds=None, covariates=("a", "b"), **options):
    options = {
        "domain": MESH,
        "smoothing": 0.01,
        "weights": "w",
        "model": SpaceTime("time", 3.0),
        **options,
    }
    return (series() if ds is None else ds).srpde.fit("z", covariates, **options)


def test_it_equals_the_dense_system(tmp_path):
    ds = series()
    splines = BSpline(np.r_[0, 0, 0, np.sort(TIMES), 7, 7, 7], np.eye(8), 3)
    fine = (np.arange(70_000) + 0.5) / 10_000
    in_time = [splines(fine, order).T @ splines(fine, order) / 10_000 for order in (0, 2)]
    penalty = 0.01 * np.kron(in_time[0], dense_penalty(MESH)) + 3 * np.kron(
        in_time[1], dense_matrices(MESH)[0]
    )
    covariates = np.column_stack(
        [ds[name].broadcast_like(ds.z).transpose(*ds.z.dims).values.ravel() for name in "ab"]
    )
    rows = np.hstack([covariates, np.kron(splines(TIMES), dense_basis(MESH, ds.x, ds.y))])
    seen = ds.z.notnull().values.ravel()
    root = np.tile(np.sqrt(ds.w), 6)[seen]
    columns = rows[seen] * root[:, None]
    inverse = np.linalg.inv(
        columns.T @ columns + scipy.linalg.block_diag(np.zeros((2, 2)), penalty)
    )
    estimator = inverse @ columns.T
    solution = estimator @ (ds.z.values.ravel()[seen] * root)

    fit_series().to_netcdf(tmp_path / "fit.nc")
    fit = xr.load_dataset(tmp_path / "fit.nc")
    assert_close(fit.coef, solution[:2], 1e-5)
    assert_close(fit.spline_coef.values.ravel(), solution[2:], 1e-5)
    assert_close(fit.fitted.values.ravel(), rows @ solution, 1e-5)
    assert fit.edf.item() == pytest.approx(np.trace(columns @ estimator), rel=0.1)
    assert_close(fit.coef_se / fit.residual_std, np.sqrt(np.diag(inverse)[:2]), 1e-5)
    with pytest.warns(UserWarning, match="The same sites are observed again"):
        wald = fit.srpde.test(method="wald")
    assert_close(
        wald.statistic * fit.residual_std,
        solution[:2] / np.linalg.norm(estimator[:2], axis=1),
        1e-5,
    )
    between = fit.srpde.predict(ds.isel(time=0, drop=True), time=3.3)
    assert_close(
        between.field, np.kron(splines(3.3), dense_basis(MESH, ds.x, ds.y)) @ solution[2:], 1e-5
    )
    assert_close(fit.srpde.predict(ds).prediction, fit.fitted)
    assert "smoothing in time" in fit.srpde.summary()


@pytest.mark.parametrize("smoothing", ["auto", "gcv"])
def test_automatic_smoothing_fills_an_empty_time(smoothing):
    ds = stations(80, time=12).assign_coords(
        time=pd.date_range("2020-01-01", periods=12, freq="MS")
    )
    change = np.sin(xr.DataArray(np.arange(12), dims="time") / 3) * ds.y
    ds["z"] = (ds.z + change).where(ds.time != ds.time[5])
    fit = ds.srpde.fit(
        "z", ["a", "b"], domain=square_mesh(0.15), model=SpaceTime("time"), smoothing=smoothing
    )
    error = fit.fitted - (surface(ds.x, ds.y) + ds.a - ds.b / 2 + change)
    assert np.sqrt((error[5] ** 2).mean()) < 0.1
    track = ds.isel(time=xr.DataArray(np.arange(80) % 12, dims="station"))
    assert_close(fit.srpde.predict(track).prediction, fit.fitted.sel(time=track.time))
    assert_close(
        fit.srpde.predict(ds.drop_dims("time"), time="2020-03-01").prediction, fit.fitted[2]
    )
    with pytest.raises(ValueError, match="2021.*outside the range"):
        fit.srpde.predict(ds, time="2021-01-01")


def test_an_operator_other_dimensions_islands_and_cftime():
    ds = series().assign_coords(
        time=xr.date_range("2000-02-25", periods=6, freq="2D", calendar="360_day", use_cftime=True)
    )
    options = {
        "operator": PDE(advection=(1, 0), forcing=1),
        "model": SpaceTime("time", 3.0, knots=4),
        "resolution": 0.25,
    }
    with pytest.warns(UserWarning, match="islands"):
        both = fit_series(
            ds.assign(z=xr.concat([ds.z, 2 * ds.z], "depth").chunk(depth=1)),
            (),
            domain=shapely.MultiPolygon([SQUARE, shapely.box(2, 0, 3, 1)]),
            **options,
        )
    assert not both.field.chunks and both.sizes["spline"] == 6
    np.testing.assert_array_equal(
        both.field.isnull().all(["depth", "time"]), both.mesh_node_x > 1.5
    )
    assert_close(both.fitted[0], fit_series(ds, (), domain=SQUARE, **options).fitted, 0.03)
    assert both.srpde.predict(resolution=0.5, time="2000-02-30").prediction.dims == (
        "depth",
        "y",
        "x",
    )
    pinned = fit_series(ds, (), operator=PDE(dirichlet=2.0))
    assert_close(pinned.field[:, pinned.mesh_node_x == 0], np.full((6, 5), 2.0))
    assert_close(
        pinned.srpde.aggregate(SQUARE).prediction[:, 0],
        pinned.field.values @ dense_matrices(MESH)[0].sum(axis=0),
        1e-6,
    )


@unrelated_raster
def test_bad_input():
    ds = series()
    with pytest.raises(ValueError, match="duplicate times: '1'"):
        fit_series(ds.assign_coords(time=[0, 1, 1, 2, 3, 4]))
    with pytest.raises(
        ValueError, match="'time' is constant, collinear, or a straight line in time"
    ):
        fit_series(covariates=["a", "time"])
    with pytest.raises(ValueError, match="Did you mean 'time'"):
        fit_series(model=SpaceTime("tiem"))
    fit = fit_series(rasters={"a": raster(np.add), "b": raster(np.add) * ds.time})
    with pytest.raises(ValueError, match="'b' is needed"):
        fit.srpde.predict(time=0.5)
    for call in (
        lambda: fit.srpde.test(method="sign-flip"),
        fit.srpde.cross_validate,
        fit.srpde.leave_one_out,
    ):
        with pytest.raises(ValueError, match="does not apply to a space-time fit"):
            call()
