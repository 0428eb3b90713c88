"""Values meet by their labels, never by their position."""

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from xsrpde import Functional, Mixed, SpaceTime
from xsrpde.labelled.alignment import positions

from helpers import assert_close, assert_same_fit, grid_stack, long_table, square_mesh, stations

FIXED = {"domain": square_mesh(0.25), "smoothing": 0.01}


@given(st.floats(-1e6, 1e6), st.floats(1, 1e4), st.permutations(range(6)))
def test_labels_match_through_single_precision_and_no_further(start, step, order):
    axis = start + step * np.arange(6)
    own = pd.Index(axis[order].astype("f4"))
    assert positions(own, axis).tolist() == np.argsort(order).tolist()
    assert (positions(own, axis + step / 2) == -1).all()


@pytest.mark.parametrize("role", ["weights", "offset"])
def test_an_array_whose_axes_were_rounded_loses_no_observation(role):
    ds = grid_stack().isel(time=0).isel(y=[0, 1, 2, 4, 5, 6])
    extra = np.exp(ds.a)
    rounded = extra.assign_coords(y=ds.y.astype("f4")).sortby("y")
    assert_same_fit(
        ds.srpde.fit("z", **{role: rounded}, **FIXED), ds.srpde.fit("z", **{role: extra}, **FIXED)
    )


def test_weights_that_lack_labels_say_so():
    ds = stations().assign_coords(station=np.arange(80))
    with pytest.warns(UserWarning, match="weights must have each 'station'.*'0', '1'.*left out"):
        assert ds.srpde.fit("z", weights=ds.w[2:], **FIXED).n_obs == 78
    with pytest.raises(ValueError, match="same labels"):
        ds.srpde.fit("z", weights=ds.w.assign_coords(station=ds.station + 100), **FIXED)
    with pytest.raises(ValueError, match="78 steps of 'station'"):
        ds.srpde.fit("z", weights=ds.w[2:].drop_vars("station"), **FIXED)
    with pytest.raises(TypeError, match="or a DataArray"):
        ds.srpde.fit("z", weights=np.ones(80), **FIXED)


def test_a_raster_may_vary_along_a_dimension_that_the_data_has_not_labelled():
    ds = stations(time=3)
    rasters = {"t": grid_stack().t}
    fits = [
        own.srpde.fit("z", ["t"], rasters=rasters, **FIXED) for own in (ds, ds.drop_vars("time"))
    ]
    assert_same_fit(*fits)


def test_one_slice_of_a_covariate_does_not_stand_for_the_others():
    ds = grid_stack()
    fit = ds.srpde.fit("z", ["a", "t"], **FIXED)
    first = ds.isel(time=0)
    for own in (fit, fit.sel(time=2)):
        with pytest.raises(ValueError, match="target's 't' is that of time 0"):
            own.srpde.predict(first)
        with pytest.raises(ValueError, match="raster 't' is that of time 0"):
            own.srpde.predict(rasters={"t": first.t})
    assert_close(fit.sel(time=0).srpde.predict(first).prediction, fit.fitted[0])
    assert_close(fit.srpde.predict(first[["a"]]).prediction, fit.fitted)
    assert_close(fit.srpde.predict(first.drop_vars("time")).prediction[0], fit.fitted[0])


def test_a_space_time_fit_that_was_selected_knows_its_covariate_at_that_time_only():
    ds = grid_stack(5)
    fit = ds.srpde.fit("z", ["t"], model=SpaceTime("time", 1.0), **FIXED)
    assert_close(fit.sel(time=3).srpde.predict().prediction, fit.fitted[3])
    assert_close(fit.srpde.predict(ds.isel(time=3)).prediction, fit.fitted[3])
    with pytest.raises(ValueError, match="'t' is needed"):
        fit.sel(time=0).srpde.predict(time=3)
    with pytest.raises(ValueError, match="is that of time 0"):
        fit.srpde.predict(ds.isel(time=0), time=3)


def test_dates_reach_a_fit_in_a_models_calendar():
    times = xr.date_range("2001-01-01", periods=5, freq="MS", calendar="360_day", use_cftime=True)
    fit = (
        grid_stack(5)
        .assign_coords(time=times)
        .srpde.fit("z", model=SpaceTime("time", 1.0), **FIXED)
    )
    place = {"x": fit.x[2].item(), "y": fit.y[3].item()}
    expected = fit.fitted[2, 3, 2]
    for date in ("2001-03-01", pd.Timestamp("2001-03-01"), np.datetime64("2001-03-01")):
        assert_close(fit.srpde.predict(place, time=date).prediction, expected)
        assert_close(
            fit.srpde.predict(pd.DataFrame([{**place, "time": date}])).prediction, expected
        )
    with pytest.raises(ValueError, match="360_day calendar"):
        fit.srpde.predict(place, time="2001-01-31")
    with pytest.warns(UserWarning, match="target's 'date' is not used"):
        fit.srpde.predict({**place, "date": "2001-03-01"})


def test_curves_take_each_slices_own_covariate():
    ds = stations(20, member=2, time=12)
    ds["m"] = (("member", "station"), np.random.default_rng(0).normal(size=(2, 20)))
    fit = ds.assign(z=ds.z + 5 * ds.m).srpde.fit("z", ["m"], model=Functional("time"))
    expected = fit.fitted.transpose("member", "station", "time")
    assert_close(fit.srpde.predict(ds[["m"]].isel(member=[1, 0])).prediction, expected)
    assert_close(fit.sel(member=1).srpde.predict(ds[["m"]]).prediction, expected[1])
    with pytest.raises(ValueError, match="is that of member 0"):
        fit.srpde.predict(ds[["m"]].isel(member=0))


def test_a_long_tables_coordinate_covariate_keeps_its_unit():
    ds = long_table()
    km = {"units": "km"}
    ds = ds.assign_coords(
        x=(500 + 100 * ds.x).assign_attrs(km), y=(5000 + 100 * ds.y).assign_attrs(km)
    )
    box = shapely.box(5e5, 5e6, 6e5, 5.1e6)
    fit = ds.srpde.fit(
        "z", ["y"], model=Mixed("u"), crs=32632, domain=box, resolution=3e4, smoothing=1e9
    )
    assert_close(
        fit.srpde.predict(ds.drop_vars("u").rio.write_crs(32632)).prediction.sel(u=ds.u),
        fit.fitted,
        1e-6,
    )
