"""Dates and depths along the observations: pooled, with a warning whose cure works."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xsrpde import Mixed, SpaceTime
from xsrpde.labelled.coordinates import find_sites
from xsrpde.labelled.row_labels import date_name

from helpers import assert_close, square_mesh, stations

OPTIONS = {"domain": square_mesh(0.25), "smoothing": 1}
STEP = np.repeat([0, 1, 2], 40)
DATES = np.array(["2021-01-15", "2021-04-15", "2021-07-15"], "datetime64[ns]")[STEP]
DRIFTING = DATES + np.arange(120) * np.timedelta64(2, "h")
DEPTH_ATTRS = {"standard_name": "depth", "positive": "down", "axis": "Z"}


def surveys(**labels):
    return stations(120).assign({name: ("station", values) for name, values in labels.items()})


def separated(ds, match, **options):
    """The fit after the warning's own code has run. Before it, all rows are pooled."""
    with pytest.warns(UserWarning, match=match) as caught:
        pooled = ds.srpde.fit("z", **OPTIONS, **options).compute()
    (warning,) = caught
    assert pooled.n_obs.sum() == ds.z.count()
    names = {"ds": ds.copy(), "np": np, "xr": xr}
    exec(re.search("`(.*?)`", str(warning.message))[1], names)
    return names["ds"].srpde.fit("z", **OPTIONS, **options)


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("time", DATES),
        ("time", DRIFTING),
        ("year", 2015 + 2 * STEP),
        ("SampleDate", DATES.astype("datetime64[D]").astype(str)),
        ("date", DRIFTING.astype(str)),
        ("date", pd.DatetimeIndex(DATES).date),
        (
            "time",
            xr.date_range("2000", periods=3, calendar="360_day", use_cftime=True)[STEP].values,
        ),
        ("depth", 10.0 * STEP),
    ],
)
def test_the_warnings_code_separates_them(name, labels):
    ds = surveys(**{name: labels})
    fit = separated(ds, f"'z' differ in the .* in '{name}', which are pooled")
    assert fit.n_obs.sum() == 120 and fit.n_obs.size >= 3
    if fit.n_obs.size == 3:
        alone = stations(120).isel(station=STEP == 1).srpde.fit("z", **OPTIONS)
        assert_close(fit.field[1], alone.field, 1e-6)


def test_lazy_dates_are_not_pooled_in_silence():
    fit = separated(surveys(time=DATES).chunk(), "the dates in 'time'")
    assert fit.n_obs.chunks and fit.n_obs.values.tolist() == [40, 40, 40]


def profiles(layout):
    casts = stations(40).drop_vars(["z", "a", "b", "w"]).assign_attrs(featureType="profile")
    owner = np.repeat(np.arange(40), 3)
    depth = ("obs", np.tile([0.0, 100.0, 500.0], 40), DEPTH_ATTRS)
    ds = casts.assign(z=("obs", stations(120).z.values)).assign_coords(depth=depth)
    if layout == "contiguous":
        return ds.assign(row_size=("station", np.full(40, 3), {"sample_dimension": "obs"}))
    return ds.assign(parent=("obs", owner, {"instance_dimension": "station"}))


@pytest.mark.parametrize("layout", ["contiguous", "indexed"])
def test_ragged_profiles(layout):
    ds = profiles(layout)
    assert separated(ds, "in 'depth'").n_obs.values.tolist() == [40, 40, 40]
    dated = ds.assign_coords(time=("station", DATES[20:60]))
    fit = separated(dated, "the dates in 'time' and the depths or heights in 'depth'")
    assert fit.n_obs.values.tolist() == [[20, 20, 20], [20, 20, 20]]


def test_padded_trajectories():
    flat = surveys(time=DATES)
    ds = xr.Dataset(
        {name: (("ship", "obs"), flat[name].values.reshape(4, 30)) for name in (*"xyz", "time")},
        attrs={"featureType": "trajectory"},
    )
    assert separated(ds, "in 'time'").n_obs.values.tolist() == [40, 40, 40]


def test_dates_of_any_name_that_change_at_a_place():
    places = stations(40).isel(station=np.tile(np.arange(40), 3))
    ds = places.assign(z=stations(120).z.variable, when=("station", DATES))
    assert separated(ds, "in 'when'").n_obs.values.tolist() == [40, 40, 40]


@pytest.mark.parametrize(
    ("labels", "covariates", "model"),
    [
        ({"year": 2015 + STEP}, "year", None),
        ({"time": DATES, "wet": STEP == 1}, "wet", None),
        ({"time": DRIFTING, "elapsed": np.arange(120.0)}, "elapsed", None),
        ({"time": DRIFTING, "month": STEP % 2}, "month", None),
        ({"depth": 10.0 * STEP, "root": np.sqrt(STEP)}, "root", None),
        ({"year": 2015 + STEP}, "a", Mixed("year", "a")),
        ({"time": DATES, "cruise": np.array(list("pqr"))[STEP]}, "a", Mixed("cruise", "a")),
    ],
)
def test_no_warning_where_the_model_accounts_for_them(labels, covariates, model):
    surveys(**labels).srpde.fit("z", covariates, model=model, **OPTIONS)


def test_another_covariate_or_unit_does_not_account_for_them():
    ds = surveys(time=DRIFTING, gear=np.arange(120) % 2)
    for model in (None, Mixed("gear", "a")):
        with pytest.warns(UserWarning, match="the dates in 'time'"):
            ds.srpde.fit("z", "a", model=model, **OPTIONS)


@pytest.mark.parametrize(
    "labels",
    [
        {"drilled": ("station", DATES)},
        {"date": ("station", DATES, {"long_name": "drilling date"})},
        {"year_built": ("station", 1900 + STEP)},
        {"depth": ("station", np.linspace(20, 300, 120))},
        {"alt": ("station", 100.0 * STEP, {"standard_name": "altitude", "axis": "Z"})},
        {"time": ("station", DATES[0] + np.arange(120) * np.timedelta64(1, "s"))},
    ],
)
def test_traits_of_stations_and_one_moment_are_not_pooled(labels):
    stations(120).assign_coords(labels).srpde.fit("z", **OPTIONS)


def test_a_date_beside_a_time_axis_is_a_trait():
    ds = stations(120, time=4).assign(date=("station", DATES))
    ds.srpde.fit("z", **OPTIONS)
    ds.isel(time=0).srpde.fit("z", **OPTIONS)
    ds.srpde.fit("z", model=SpaceTime("time", 1.0), **OPTIONS)


@pytest.mark.parametrize(
    ("name", "labels"), [("year", 2015 + STEP), ("date", pd.DatetimeIndex(DATES).date)]
)
def test_the_fit_keeps_each_rows_date(name, labels, tmp_path):
    ds = surveys(**{name: labels}, drilled=DRIFTING, step=STEP)
    assert date_name(ds, ds.variables["z"], find_sites(ds)) == name
    ds.srpde.fit("z", "step", **OPTIONS).to_netcdf(tmp_path / "fit.nc")
    fit = xr.load_dataset(tmp_path / "fit.nc")
    assert date_name(fit, fit.variables["observed"], find_sites(ds)) == name
    assert name in fit.coords and (fit[name].values == labels.astype(fit[name].dtype)).all()
    assert_close(fit.srpde.predict(ds).prediction, fit.fitted, 1e-6)
