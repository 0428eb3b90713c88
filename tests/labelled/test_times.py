"""Times with a zone are the same instants in UTC, wherever they come in."""

from datetime import timedelta, timezone
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xsrpde
from xsrpde.labelled.alignment import positions
from xsrpde.labelled.times import like

from helpers import assert_close, grid_stack, square_mesh, stations

# Over the night in which Rome's clocks go back, so that 02:00 comes twice.
UTC = pd.date_range("2020-10-24 22:00", periods=6, freq="h")
ROME = UTC.tz_localize("UTC").tz_convert("Europe/Rome")
OFFSETS = np.array([pd.Timestamp(time.isoformat()).to_pydatetime() for time in ROME])
SMALL = {"domain": square_mesh(0.25), "smoothing": 1e-2}
MODELS = {
    "space-time": {"model": xsrpde.SpaceTime("time", time_smoothing=1.0), **SMALL},
    "functional": {"model": xsrpde.Functional("time")},
}
POINT = {"x": [0.4], "y": [0.6], "a": [1.0]}

each_model = pytest.mark.parametrize("model", MODELS)
each_zoning = pytest.mark.parametrize("zoned", [ROME, OFFSETS], ids=["zone", "offsets"])


def fit_at(times, model):
    return stations(time=6).assign_coords(time=times).srpde.fit("z", ["a"], **MODELS[model])


@cache
def fit_in_utc(model):
    return fit_at(UTC, model)


@each_model
@each_zoning
def test_zoned_data_is_fitted_saved_and_reopened_in_utc(model, zoned, tmp_path):
    fit = fit_at(zoned, model)
    xr.testing.assert_identical(fit, fit_in_utc(model))

    fit.to_netcdf(tmp_path / "fit.nc")
    reopened = xr.load_dataset(tmp_path / "fit.nc")
    expected = fit.srpde.predict(POINT, time=UTC)
    xr.testing.assert_allclose(reopened.srpde.predict(POINT, time=zoned), expected)


@each_model
@pytest.mark.parametrize(
    "time",
    ["2020-10-25T01:00Z", "2020-10-24 20:00-05:00", ROME[3], OFFSETS[3]],
    ids=["Z", "offset", "stamp", "datetime"],
)
def test_predict_takes_a_time_with_a_zone(model, time):
    fit = fit_in_utc(model)
    expected = fit.srpde.predict(POINT, time="2020-10-25T01:00")
    xr.testing.assert_identical(fit.srpde.predict(POINT, time=time), expected)


@each_model
def test_a_target_may_have_zoned_times(model):
    fit = fit_in_utc(model)
    target = stations(5)[["a"]]
    found = fit.srpde.predict(target.assign_coords(time=ROME[1:4]))
    xr.testing.assert_identical(found, fit.srpde.predict(target, time=UTC[1:4]))
    times = xr.DataArray(ROME[1:4], dims="time")
    xr.testing.assert_identical(found, fit.srpde.predict(target, time=times))


@pytest.mark.parametrize(
    "zoned", [ROME, OFFSETS, ROME.astype(str)], ids=["zone", "offsets", "text"]
)
def test_a_track_may_have_zoned_times(zoned):
    fit = fit_in_utc("space-time")
    track = pd.DataFrame({"x": np.linspace(0.1, 0.9, 6), "y": 0.5, "a": 1.0})
    expected = fit.srpde.predict(track.assign(time=UTC))
    xr.testing.assert_identical(fit.srpde.predict(track.assign(time=zoned)), expected)
    as_dataset = track.assign(time=zoned).to_xarray().set_coords("time")
    assert_close(fit.srpde.predict(as_dataset).prediction, expected.prediction)


def test_knots_may_have_a_zone():
    ds = stations(time=6).assign_coords(time=ROME)
    found, expected = (
        ds.srpde.fit("z", model=xsrpde.SpaceTime("time", knots=knots, time_smoothing=1.0), **SMALL)
        for knots in (list(ROME[2:4]), list(UTC[2:4]))
    )
    xr.testing.assert_identical(found, expected)


@each_zoning
@pytest.mark.parametrize("own", [UTC, ROME.tz_convert("Asia/Tokyo"), OFFSETS])
def test_a_stack_meets_rasters_and_weights_at_the_same_instants(own, zoned):
    plain = grid_stack(6).assign_coords(time=UTC)
    plain["w"] = 1 + plain.t**2
    expected = plain.srpde.fit("z", ["t"], weights="w", **SMALL)

    other = plain.assign_coords(time=zoned).isel(time=slice(None, None, -1))
    data = plain[["z"]].assign_coords(time=own)
    fit = data.srpde.fit("z", ["t"], rasters={"t": other.t}, weights=other.w, **SMALL)
    assert_close(fit.coef, expected.coef)
    assert fit.indexes["time"].equals(UTC)
    maps = expected.srpde.predict().prediction
    assert_close(fit.srpde.predict(other[["t"]]).prediction, maps)

    one = fit.isel(time=2)
    assert_close(one.srpde.predict(rasters={"t": other.t.isel(time=3)}).prediction, maps[2])
    with pytest.raises(ValueError, match="Select the same 'time'"):
        one.srpde.predict(rasters={"t": other.t.isel(time=2)})


def test_zoned_scenarios_are_mapped_in_utc():
    fit = stations().srpde.fit("z", ["a"], **SMALL)
    scenarios = grid_stack(6).t.assign_coords(time=ROME)
    assert fit.srpde.predict(rasters={"a": scenarios}).indexes["time"].equals(UTC)


@pytest.mark.parametrize("text", ["2001-02-30T23:00Z", "2001-03-01 01:00+02:00"])
def test_a_zone_applies_in_a_model_calendar(text):
    own = xr.date_range("2001-02-30T23:00", periods=2, calendar="360_day", use_cftime=True).values
    assert like(text, own, "time").item() == own[0]


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.integers(-720, 840), min_size=6, max_size=6), st.permutations(range(6)))
def test_the_zone_of_a_label_does_not_change_its_position(minutes, order):
    zones = [timezone(timedelta(minutes=offset)) for offset in minutes]
    labels = np.array([time.tz_convert(zone) for time, zone in zip(ROME, zones, strict=True)])
    assert list(positions(UTC, labels[order])) == list(order)
    assert list(positions(pd.Index(labels), UTC.values[order])) == list(order)
