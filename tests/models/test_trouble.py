"""Gross outliers, and maps that leave their data's range or go below 0."""

import re

import dask
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xsrpde
from xsrpde.fits import screening
from xsrpde.regression import least_squares
from xsrpde.verbs.dispatch import MODELS

from helpers import SQUARE, Dense, grid_stack, long_table, no_compute, square_mesh, stations

BASINS = [
    shapely.box(500, 0, 510, 10),
    shapely.box(510, 4.95, 514, 5.05),
    shapely.box(514, 0, 524, 10),
]


def warned(data, *variables, **options):
    """The text of the call's one warning, which the summary repeats."""
    options.setdefault("domain", square_mesh(0.15))
    with pytest.warns(UserWarning) as caught:
        fit = data.srpde.fit(*variables, **options)
    (warning,) = caught
    text = str(warning.message)
    notes = re.findall(r"^  (?:outliers|out of range|negative) +(.*)", fit.srpde.summary(), re.M)
    assert notes and text.endswith(" ".join(notes))
    return text


def number_after(words, text):
    return float(re.search(rf"{words}(-?[\d.]+(e[+-]\d+)?)", text)[1].rstrip("."))


def gauges(n=100, **dims):
    ds = stations(n, **dims)
    return ds.assign(z=ds.z + 15).assign_coords(station=[f"G{index:03}" for index in range(n)])


def slipped(ds, factor=100, **at):
    z = ds.z.copy()
    z[at] *= factor
    return ds.assign(z=z)


@pytest.mark.parametrize(("n", "factor"), [(100, 100), (100, 10), (100, -1), (14, 100), (3000, 10)])
def test_a_wrong_value_is_named(n, factor):
    ds = gauges(n)
    ds.srpde.fit("z", ["a", "b"], domain=square_mesh(0.15))
    text = warned(slipped(ds, factor, station=7), "z", ["a", "b"])
    assert "a gross outlier" in text and "station 'G007'" in text
    assert number_after("predict ", text) == pytest.approx(ds.z[7].item(), abs=1.5)


def test_the_score_is_the_dense_leave_one_out_residual(monkeypatch):
    monkeypatch.setattr(screening, "_SEARCHED_SITES", 0)
    ds = slipped(gauges(), station=7)
    mesh = square_mesh(0.15)
    options = {"domain": mesh, "smoothing": 0.01, "weights": "w"}
    with pytest.warns(UserWarning, match="G007"):
        fit = ds.srpde.fit("z", ["a", "b"], **options)
    reopened = MODELS["field"].read(fit, "summary")
    stack = screening.Stack(reopened, reopened.study)
    (outlier,) = stack.judged(0, {"smoothing": 0.01, "suspects": np.array([7])})

    whole = Dense(mesh, ds, ["a", "b"], 0.01, "w")
    left = 1 - whole.hat[7, 7]
    error = whole.residual[7] / left / whole.root[7]
    assert outlier.observed - outlier.predicted == pytest.approx(error)
    others = Dense(mesh, ds.drop_isel(station=7), ["a", "b"], 0.01, "w")
    scale = np.sort(np.abs(others.residual))[-10] / np.sqrt(1 - others.edf / 99)
    assert outlier.score == pytest.approx(whole.residual[7] / np.sqrt(left) / scale)


def test_outliers_do_not_hide_each_other():
    text = warned(slipped(gauges(), station=[3, 50, 81]), "z")
    assert all(name in text for name in ("G003", "G050", "G081"))
    assert "at least" in warned(slipped(gauges(1000), station=slice(40)), "z")


def test_a_map_that_bends_to_an_outlier_does_not_hide_it():
    ds = slipped(gauges(30), station=7)
    assert "G007" in warned(ds, "z", smoothing=1e-9, domain=square_mesh(0.08))


def test_a_fill_value_is_warned_of_once_and_placed_in_the_summary():
    ds = gauges()
    ds.z[7] = -9999
    with pytest.warns(UserWarning, match="has 1 values of -9999"):
        fit = ds.srpde.fit("z", domain=square_mesh(0.15))
    assert "G007" in fit.srpde.summary()


def test_a_value_with_little_weight_is_no_outlier():
    ds = slipped(gauges(), station=7)
    ds.w[7] = 1e-6
    ds.srpde.fit("z", domain=square_mesh(0.15), weights="w")


def test_a_value_that_an_offset_or_a_covariate_explains_is_no_outlier():
    ds = gauges()
    ds.a[7] += 1000
    ds.z[7] += 1000
    ds.srpde.fit("z", "a", domain=square_mesh(0.15))
    ds.srpde.fit("z", offset="a", domain=square_mesh(0.15))
    assert "G009" in warned(slipped(ds, 1000, station=9), "z", offset="a")


@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_an_outlier_of_a_family_is_named(family):
    ds = gauges()
    rng = np.random.default_rng(0)
    mean = 20 * np.exp(ds.x) * ds.w
    ds.z[:] = rng.poisson(mean) if family == "poisson" else rng.gamma(20, mean / 20)
    options = {"family": family, "offset": np.log(ds.w), "domain": square_mesh(0.15)}
    ds.srpde.fit("z", **options)
    text = warned(slipped(ds, station=7), "z", **options)
    assert "G007" in text
    assert number_after("predict ", text) == pytest.approx(mean[7].item(), rel=0.2)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"model": xsrpde.Mixed("time")},
        {"model": xsrpde.SpaceTime("time", time_smoothing=1.0, knots=3), "smoothing": 0.01},
    ],
    ids=["stack", "mixed", "space-time"],
)
def test_the_slice_of_an_outlier_is_named(options):
    ds = gauges(50, time=6).assign_coords(time=pd.date_range("2020-01-01", periods=6))
    ds.z[:, 3] = np.nan
    text = warned(slipped(ds, time=4, station=7).transpose(), "z", "a", **options)
    assert re.search(r"a gross outlier.*station 'G007' \(.*\) at time=2020-01-05 has", text)


def test_a_station_that_is_always_wrong_hides_no_other():
    ds = slipped(slipped(gauges(time=40), station=7), time=20, station=7, factor=0.01)
    text = warned(slipped(ds, 10, time=20, station=9), "z")
    assert "G007" in text and "G009" in text and "others may have more" in text


@pytest.mark.parametrize("own_domains", [False, True])
def test_the_row_of_a_long_table_is_named(own_domains):
    ds = long_table().assign_coords(station=np.arange(120) + 1000)
    ds.z[95] = 5000
    domain = gpd.GeoDataFrame({"u": list("pqr")}, geometry=[SQUARE] * 3) if own_domains else SQUARE
    text = warned(ds, "z", "a", model=xsrpde.Mixed("u", ["a"]), domain=domain, resolution=0.2)
    assert re.search(r"station '1095' \(.*\) at u=r has 5000", text)


def test_a_cell_is_named_by_its_place():
    ds = grid_stack()
    ds.z.loc[{"time": 1, "x": 0.25, "y": 0.5}] = 4000
    assert "the cell at x=0.25, y=0.5 at time=1" in warned(ds, "z", ["a", "t"])


def test_an_outlier_is_named_with_an_estimated_operator():
    operator = xsrpde.PDE(diffusion="estimate")
    assert "G007" in warned(slipped(gauges(40), station=7), "z", operator=operator)


def test_a_lazy_or_stored_fit_has_its_notes_in_the_summary(monkeypatch, tmp_path):
    ds = slipped(gauges(time=6), time=4, station=7)
    text = warned(ds, "z", "a")
    with no_compute():
        lazy = ds.assign(z=ds.z.chunk(time=2)).srpde.fit("z", "a", domain=square_mesh(0.15))

    sizes = []
    fit_batch = least_squares.fit_batch

    def counted(space, batch, *rest):
        sizes.append(len(batch))
        return fit_batch(space, batch, *rest)

    monkeypatch.setattr(least_squares, "fit_batch", counted)
    with dask.config.set(scheduler="synchronous"):
        assert text in lazy.srpde.summary()
    assert sum(sizes) == 6 + 1  # each slice, and the suspect's once more
    assert lazy.field.chunks and lazy.smoothing.chunks

    lazy.to_netcdf(tmp_path / "fit.nc")
    with xr.open_dataset(tmp_path / "fit.nc") as stored:
        assert text in stored.srpde.summary()
        assert "G007" in stored.isel(time=4).srpde.summary()
        assert "outlier" not in stored.isel(time=[0, 1]).srpde.summary()
        assert "smoothing" in stored.isel(station=slice(5)).srpde.summary()


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(-6, 6), st.floats(-100, 100), st.integers(0, 1000))
def test_units_and_order_do_not_change_who_is_named(power, shift, seed):
    ds = slipped(gauges(40), station=7).isel(station=np.random.default_rng(seed).permutation(40))
    text = warned(ds.assign(z=(ds.z + shift) * 10.0**power), "z")
    assert re.findall(r"G\d+", text) == ["G007"]


def test_heavy_tails_in_a_long_stack_raise_no_alarm():
    ds = gauges(time=500)
    ds["z"] += np.random.default_rng(0).standard_t(3, ds.z.shape)
    ds.srpde.fit("z", ["a", "b"], domain=square_mesh(0.15))


def test_a_lone_shower_or_presence_is_no_outlier():
    ds = gauges()
    for wet in ([1.0], [1.0, 1.0, 1.0], [0.1, 0.2, 35.0]):
        ds.z[:] = np.r_[wet, np.zeros(100 - len(wet))]
        ds.srpde.fit("z", domain=square_mesh(0.15), smoothing=10)


def western_basin():
    rng = np.random.default_rng(11)
    x = rng.uniform(500, 510, 80)
    y = rng.uniform(0, 10, 80)
    z = 14 + 1.2 * (x - 500) + np.sin(y) + rng.normal(0, 0.3, 80)
    return xr.Dataset({"z": ("station", z)}, {"x": ("station", x), "y": ("station", y)})


@pytest.mark.parametrize("sign", [1, -1])
def test_a_map_that_strays_behind_a_strait_says_where(sign):
    ds = sign * western_basin()
    ds.srpde.fit("z", domain=BASINS[0])
    text = warned(ds, "z", domain=shapely.union_all(BASINS))
    assert 514 <= number_after("near x=", text) <= 524
    assert sign * number_after("reaches ", text) > 100


def test_a_covariate_s_level_does_not_count_as_straying():
    ds = western_basin()
    ds["height"] = 1000 + ds.x + 0.1 * np.random.default_rng(0).normal(size=80)
    ds["z"] = ds.z - 5 * ds.height
    ds.srpde.fit("z", "height", domain=BASINS[0])
    assert "far outside" in warned(ds, "z", "height", domain=shapely.union_all(BASINS))


def test_the_slices_that_stray_are_counted():
    ds = western_basin()
    level = ds.copy(data={"z": np.random.default_rng(0).normal(size=80)})
    stack = xr.concat([level, ds, 2 * ds - 60], pd.Index([10, 20, 30], name="depth"))
    text = warned(stack, "z", domain=shapely.union_all(BASINS))
    assert re.search("at depth=[23]0 reaches .* the worst of 2 such slices, in 3", text)


def test_a_map_that_a_reaction_draws_to_0_strays():
    ds = gauges().pipe(lambda ds: ds.assign(z=ds.z + 270)).where(lambda ds: ds.x < 0.5, drop=True)
    text = warned(ds, "z", operator=xsrpde.PDE(reaction=100), smoothing=1e-7)
    assert "far outside" in text and "offset=" in text


@pytest.mark.parametrize("operator", [xsrpde.PDE(dirichlet=-20), xsrpde.PDE(forcing=-3000)])
def test_an_operator_may_take_a_map_out_of_range(operator):
    ds = gauges(200)
    ds = ds.where((abs(ds.x - 0.5) < 0.25) & (abs(ds.y - 0.5) < 0.25), drop=True)
    fit = ds.srpde.fit("z", domain=square_mesh(0.1), operator=operator, smoothing=1e-5)
    assert abs(fit.field - 15).max() > 20


def storm():
    rng = np.random.default_rng(12)
    x, y = rng.uniform(size=(2, 60))
    rain = 60 * np.exp(-((x - 0.4) ** 2 + (y - 0.5) ** 2) / 0.03) * rng.lognormal(0, 0.1, 60)
    coords = {"x": ("station", x), "y": ("station", y)}
    return xr.Dataset({"rain": ("station", np.maximum(rain - 3, 0).round(1))}, coords)


@pytest.mark.parametrize("buffer", [0, 0.5])
def test_rain_below_0_is_measured_inside_the_boundary(buffer):
    options = {"domain": SQUARE, "resolution": 0.05, "buffer": buffer}
    with pytest.warns(UserWarning, match="^The map of 'rain' is negative over") as caught:
        rain = storm().srpde.fit("rain", **options).srpde.predict(resolution=0.02).prediction
    text = str(caught[0].message)
    share = 100 * (rain < 0).sum() / rain.count()
    assert number_after("over ", text) == pytest.approx(share.item(), abs=4)
    assert number_after("down to ", text) == pytest.approx(rain.min().item(), rel=0.2)


def test_a_quantity_that_is_negative_anywhere_may_be_mapped_so():
    ds = storm()
    xr.concat([ds, ds - 1], "time").srpde.fit("rain", domain=square_mesh(0.08))


def test_a_day_seen_through_a_gap_is_judged_by_the_range_of_all_days():
    ds = stations(300, noise=0.01, time=5)
    ds["z"] = ds.z - ds.a + 10 * ds.x + 20
    ds["z"] = ds.z.where((ds.time != ds.time[2]) | (ds.x < 0.2))
    model = xsrpde.SpaceTime("time", time_smoothing=1.0, knots=3)
    fit = ds.srpde.fit("z", domain=square_mesh(0.15), model=model, smoothing=0.01)
    assert fit.field[2].max() > ds.z[2].max() + 5
    assert "far outside" not in fit.srpde.summary()
