import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xsrpde import Functional, Mixed, SpaceTime

from helpers import assert_close, assert_same_fit, raster, square_mesh, stations, surface

MESH = square_mesh(0.2)
MODELS = {
    "plain": {"domain": MESH},
    "mixed": {"domain": MESH, "model": Mixed("time", "a")},
    "space-time": {"domain": MESH, "model": SpaceTime("time", 1.0), "smoothing": 0.01},
    "functional": {"model": Functional("time")},
}


@pytest.fixture(params=MODELS)
def fit(request):
    return lambda ds, covariates=("a", "b"), response="z": ds.srpde.fit(
        response, covariates, **MODELS[request.param]
    )


@pytest.fixture
def ds():
    return stations(40, time=5)


def test_gaps_in_anything_leave_that_slice_only(ds):
    ds = ds.assign(a=ds.a + 0 * ds.time, w=ds.w + 0 * ds.time)
    ds.z[0, 0] = np.nan
    ds.a[1:3, 1] = np.nan
    ds.w[3:6, 2] = np.nan
    result = ds.srpde.fit("z", "a", domain=MESH, weights="w")
    assert result.n_obs.values.tolist() == [39, 38, 37, 40, 40]
    assert_same_fit(
        result.isel(time=2),
        ds.isel(time=2).dropna("station").srpde.fit("z", "a", domain=MESH, weights="w"),
        1e-5,
    )


def test_a_constant_slice_is_that_constant(ds):
    result = ds.assign(z=0 * ds.z[0] + 2.5).srpde.fit("z", "a", domain=MESH)
    assert (result.field == 2.5).all() and result.coef == 0
    for method in (None, "wald", "random-shift"):
        assert result.srpde.test(method=method).pvalue.isnull().all()


@pytest.mark.parametrize("attribute", ["_FillValue", "missing_value", "nodata"])
def test_packing_is_decoded_and_not_inherited(ds, fit, attribute):
    ds["z"] = ds.z.round(2).where(ds.z < ds.z.max())
    packed = (
        ((ds.z - 1) * 100)
        .round()
        .fillna(-32768)
        .astype(np.int16)
        .assign_attrs({attribute: -32768, "scale_factor": 0.01, "add_offset": 1.0, "units": "K"})
    )
    result = fit(ds.assign(z=packed))
    assert_close(result.fitted, fit(ds).fitted, 1e-5)
    assert result.fitted.attrs["units"] == "K" and not {"scale_factor", attribute} & {
        *result.fitted.attrs,
        *result.fitted.encoding,
    }


@pytest.mark.parametrize("value", [-9999, -999, 1e20, 9.96921e36])
def test_undeclared_fill_values_are_pointed_out(ds, value):
    ds.z[0, 0] = value
    with pytest.warns(
        UserWarning, match=r"'z' has 1 values of .* mask it: ds\['z'\] = ds\['z'\].where"
    ):
        ds.srpde.fit("z", domain=MESH, smoothing=1)


@pytest.mark.parametrize("weight", [np.int64(2), np.float32(2), np.array(2.0)])
def test_one_weight_may_be_a_numpy_number(ds, weight):
    assert_same_fit(
        ds.srpde.fit("z", domain=MESH, weights=weight), ds.srpde.fit("z", domain=MESH, weights=2)
    )


def bearings(ds, mean, **attrs):
    degrees = np.random.default_rng(1).normal(mean, 12, ds.sizes["station"]) % 360
    return xr.DataArray(degrees, dims="station", attrs=attrs)


@pytest.mark.parametrize(
    ("name", "attrs"),
    [
        ("v", {"standard_name": "wind_from_direction", "units": "degree"}),
        ("WDIR", {"units": "degT"}),
        ("aspect", {}),
    ],
)
def test_directions_across_north_are_pointed_out(ds, name, attrs):
    with pytest.warns(UserWarning, match=f"'{name}' is a direction, which is circular"):
        ds.assign({name: bearings(ds, 0, **attrs)}).srpde.fit(name, domain=MESH, smoothing=1)
    ds.assign({name: bearings(ds, 200, **attrs)}).srpde.fit(name, domain=MESH, smoothing=1)


def test_only_angles_are_directions(ds):
    radians = np.radians(bearings(ds, 0)).assign_attrs(units="rad")
    with pytest.warns(UserWarning, match=r"np.sin\(ds\['heading'\]\)"):
        ds.assign(heading=radians.chunk()).srpde.fit("heading", domain=MESH)
    flux = bearings(ds, 0, long_name="flux in the x direction", units="W m-2")
    ds.assign(flux=flux).srpde.fit("flux", domain=MESH, smoothing=1)


@pytest.mark.parametrize(
    ("decimals", "n_again", "dims"), [(9, 80, {}), (9, 15, {}), (0, 80, {}), (1, 20, {"time": 3})]
)
def test_copied_rows_are_pointed_out(decimals, n_again, dims):
    ds = stations(**dims)
    ds["z"] = ds.z.round(decimals)
    joined = xr.concat([ds, ds.isel(station=slice(n_again))], "station")
    with pytest.warns(
        UserWarning, match=f"{n_again} of the {80 + n_again} observations of 'z' rep"
    ):
        joined.srpde.fit("z", domain=MESH, smoothing=1)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, mean: rng.poisson(np.exp(mean)),
        lambda rng, mean: rng.normal(mean, 0.3).round(1),
        lambda rng, mean: rng.normal(mean, 0.05) > 0,
        lambda rng, mean: rng.lognormal(mean) * (rng.normal(mean) > 1),
    ],
    ids=["counts", "rounded", "indicator", "zero-inflated"],
)
@pytest.mark.parametrize("visits", [2, 20])
def test_visits_that_agree_by_chance_are_no_copies(draw, visits):
    ds = xr.concat([stations()] * visits, "station")
    ds["z"] = ("station", draw(np.random.default_rng(0), surface(ds.x, ds.y).values))
    ds.srpde.fit("z", domain=MESH, smoothing=1)


def test_impossible_values_are_counted(ds, fit):
    ds.z[0, :3] = -np.inf
    with pytest.raises(ValueError, match="'z' has 3 infinite values"):
        fit(ds)
    with pytest.raises(ValueError, match="'w' has 40 negative values"):
        ds.assign(w=-ds.w).srpde.fit("a", domain=MESH, weights="w")


@pytest.mark.parametrize(
    "dtype", ["int16", "float32", "bool", "Int64", "Float64", "boolean", "string", "category"]
)
def test_types_are_converted(ds, fit, dtype):
    flag = ds.b > 0
    typed = pd.Series(flag.values.astype(int)).astype(dtype)
    assert_close(
        fit(ds.assign(b=("station", typed.array))).coef,
        fit(ds.assign(b=flag.astype(float))).coef,
        1e-6,
    )


def test_covariates_of_very_different_sizes(ds, fit):
    assert_close(fit(ds.assign(a=1e6 * ds.a + 1e8, b=1e-6 * ds.b)).fitted, fit(ds).fitted, 1e-5)


def test_odd_names_work_and_stay_text(ds, fit, tmp_path):
    odd = "Höhe <b>$m$ (a/b)"
    ds = (
        ds.rename(z="Niederschlag in mm", b=odd, station="node")
        .expand_dims(sigma=1, step=1)
        .assign(a=ds.a.rename(station="node"))
    )
    result = fit(ds, ["a", odd], "Niederschlag in mm")
    summary = result.srpde.summary()
    assert (
        odd in summary
        and "&lt;b&gt;" in summary._repr_html_()
        and "<b>" not in summary._repr_html_()
    )
    result.to_netcdf(tmp_path / "fit.nc")
    fresh, reopened = (
        own.srpde.test(terms=odd, n_resamples=99, rng=0)
        for own in (result, xr.load_dataset(tmp_path / "fit.nc"))
    )
    assert reopened.term.item() == odd and np.array_equal(reopened.pvalue, fresh.pvalue)


def test_names_of_results_get_a_suffix(ds, fit):
    with pytest.warns(UserWarning, match="kept as .*'field_input'"):
        result = fit(
            ds.rename(station="field").assign_coords(status=("field", ds.b.values)), ["a", "status"]
        )
    assert_close(result.status_input, ds.b)
    assert_close(result.coef, fit(ds).coef)


def test_calendars_and_unsorted_times_are_carried(ds, fit):
    days = xr.date_range("2000-02-28", periods=8, calendar="360_day", use_cftime=True)[
        [3, 0, 7, 1, 2]
    ]
    result = fit(ds.assign_coords(time=days))
    assert (result.time == days).all()
    assert_close(result.fitted, fit(ds.assign_coords(time=[3, 0, 7, 1, 2])).fitted)
    assert (result.srpde.predict(ds.drop_dims("time")).time == days).all()


def test_any_chunks_will_do(ds, fit):
    assert_close(
        fit(ds.assign(z=ds.z.chunk(station=7, time=2), a=ds.a.chunk(station=11))).fitted,
        fit(ds).fitted,
        1e-5,
    )


def test_a_categorical_raster_by_cf_flags(ds):
    land = raster(lambda x, y: np.where(x > 0.52, 20, 10), 25, 25).assign_attrs(
        flag_values=[10, 20], flag_meanings="forest crop"
    )
    result = ds.isel(time=0).srpde.fit("z", ["a", "b", "land"], domain=MESH, rasters={"land": land})
    assert list(result.covariate) == ["a", "b", "land[crop]"]
    assert_close(result.covariate_values_2, ds.x > 0.5208)
