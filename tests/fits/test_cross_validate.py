"""Cross-validation, against fitting each fold by hand."""

import json

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from scipy import stats

from xsrpde import PDE, Mixed

from examples_of_results import make
from helpers import assert_close, long_table, no_compute, square_mesh, stations

MESH = square_mesh(0.2)


def counts(ds):
    trials = 3 + ds.station % 5
    rng = np.random.default_rng(0)
    return ds.assign(
        n=trials,
        hits=ds.z.copy(data=rng.binomial(trials, 1 / (1 + np.exp(-ds.z / 2)))),
        count=ds.z.copy(data=rng.poisson(np.exp(ds.z / 2 + ds.w))),
        amount=ds.z.copy(data=rng.gamma(5, np.exp(ds.z / 2) / 5)),
    )


CASES = {
    "weights": (stations(), "z", {"weights": "w", "offset": "b"}),
    "gcv": (stations(), "z", {"smoothing": "gcv"}),
    "given": (stations(), "z", {"smoothing": 0.1}),
    "large": (stations(1200), "z", {}),
    "stack": (stations(day=3), "z", {}),
    "pooled": (stations(day=3), "z", {"pool_smoothing": True}),
    "operator": (stations(), "z", {"operator": PDE(reaction="estimate")}),
    "mixed": (stations(unit=3), "z", {"model": Mixed("unit", "a")}),
    "long table": (long_table(), "z", {"model": Mixed("u", "a", "iterative")}),
    "poisson": (counts(stations()), "count", {"family": "poisson", "offset": "w"}),
    "binomial": (counts(stations()), "hits", {"family": "binomial", "trials": "n"}),
    "gamma": (counts(stations()), "amount", {"family": "gamma"}),
}


@pytest.mark.parametrize("case", CASES)
def test_it_equals_fitting_each_fold_by_hand(case):
    ds, name, options = CASES[case]
    found = ds.srpde.fit(name, "a", domain=MESH, **options).srpde.cross_validate(3, rng=0)
    assert found.fold.dims == found.prediction.dims == ds[name].dims
    expected = xr.zeros_like(found.prediction)
    for fold in range(3):
        held = found.fold == fold
        rest = ds.assign({name: ds[name].where(~held)})
        fitted = rest.srpde.fit(name, "a", domain=MESH, **options).fitted
        expected = expected + fitted.where(held, 0)
    assert_close(found.prediction, expected, 1e-5)
    residual = ds[name] - expected
    within = [dim for dim in residual.dims if dim != "day"]
    assert_close(found.rmse, np.sqrt((residual**2).mean(within)), 1e-5)
    assert_close(found.mae, abs(residual).mean(within), 1e-5)
    assert (found.coverage > 0.8).all() and (found.crps < found.mae).all()


@pytest.mark.parametrize("n", [80, 1200])
def test_the_scores_are_those_of_a_new_observation_with_its_own_weight(n):
    ds = stations(n)
    labels = xr.DataArray(np.resize(["even", "odd"], n), dims="station")
    options = {"domain": MESH, "weights": "w"}
    found = ds.srpde.fit("z", "a", **options).srpde.cross_validate(labels)
    assert list(found.fold.values[:2]) == ["even", "odd"]
    scores, deviations = [], []
    for label in ("even", "odd"):
        fit = ds.isel(station=labels != label).srpde.fit("z", "a", **options)
        held = ds.isel(station=labels == label)
        maps = fit.srpde.predict(held, se=True)
        deviations.append(np.sqrt(maps.se**2 + fit.residual_std**2 / held.w))
        scores.append((held.z - maps.prediction) / deviations[-1])
    z, deviation = np.concatenate(scores), np.concatenate(deviations)
    crps = deviation * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    assert found.crps.item() == pytest.approx(crps.mean(), rel=1e-5)
    assert found.coverage.item() == pytest.approx(np.mean(abs(z) < stats.norm.ppf(0.975)))
    below = [np.mean(stats.norm.cdf(z) < level) for level in found["quantile"].values]
    assert_close(found.calibration, below)


@pytest.mark.parametrize("share_missing", [0, 0.05])
def test_a_stack_scores_as_its_slices_do_alone(share_missing):
    ds = stations(day=30)
    ds["z"] = ds.z.where(np.random.default_rng(0).random(ds.z.shape) >= share_missing)

    def scores(data):
        fit = data.srpde.fit("z", ["a", "b"], domain=MESH, weights="w")
        return fit.srpde.cross_validate(3, rng=0)

    xr.testing.assert_allclose(scores(ds).isel(day=7), scores(ds.isel(day=7)), rtol=1e-5, atol=1e-5)


def test_pooling_is_known_again_in_a_file_that_does_not_name_it():
    fit = stations(day=3).srpde.fit("z", domain=MESH, pool_smoothing=True)
    description = json.loads(fit.attrs["xsrpde_model"])
    del description["pool_smoothing"]
    silent = fit.assign_attrs(xsrpde_model=json.dumps(description))
    xr.testing.assert_identical(silent.srpde.cross_validate(rng=0), fit.srpde.cross_validate(rng=0))


def test_a_fold_for_each_station_is_leave_one_out():
    fit = stations(30).srpde.fit("z", "a", domain=MESH, smoothing=0.01)
    assert_close(fit.srpde.cross_validate(30).residual, fit.srpde.leave_one_out().residual)


@pytest.mark.parametrize("case", ["poisson", "binomial", "gamma"])
def test_a_familys_leave_one_out_is_near_the_refits(case):
    ds, name, options = CASES[case]
    fit = ds.srpde.fit(name, "a", domain=MESH, smoothing=0.1, **options)
    exact = fit.srpde.cross_validate(80).prediction
    one_step = fit.srpde.leave_one_out()
    assert "one-step" in one_step.attrs["method"]
    assert abs(one_step.prediction - exact).mean() < 0.15 * abs(fit.fitted - exact).mean()


def test_rows_at_one_site_stay_together_in_any_order():
    twice = xr.concat([stations(40), stations(40, noise=0.5)], "station")
    folds = (
        twice.srpde.fit("z", domain=MESH, smoothing=1).srpde.cross_validate(4, rng=1).fold.values
    )
    np.testing.assert_array_equal(folds[:40], folds[40:])
    assert list(np.bincount(folds)) == [20] * 4
    backwards = twice.isel(station=slice(None, None, -1)).srpde.fit("z", domain=MESH, smoothing=1)
    np.testing.assert_array_equal(backwards.srpde.cross_validate(4, rng=1).fold[::-1], folds)


def test_blocks_are_held_out_whole():
    ds = stations(200)
    folds = ds.srpde.fit("z", domain=MESH).srpde.cross_validate(4, block_size=0.25, rng=0).fold
    blocks = pd.Series(folds).groupby([ds.x.values // 0.25, ds.y.values // 0.25])
    assert (blocks.nunique() == 1).all()
    assert list(np.bincount(blocks.first())) == [4] * 4


def test_blocks_on_the_globe_are_in_metres():
    ds = stations(400)
    ds = ds.assign_coords(x=178 + 4 * ds.x, y=59 + 2 * ds.y)  # about 222 km each way
    fit = ds.srpde.fit("z", domain=shapely.box(178, 59, 182, 61), crs=4326, smoothing=1e9)
    with pytest.raises(ValueError, match=r"There are (2\d|3[0-6]) blocks of side 50000 m"):
        fit.srpde.cross_validate(100, block_size=50_000)


def test_labels_may_be_named_shuffled_or_missing():
    ds = stations().assign_coords(station=np.arange(80))
    labels = (ds.station % 3).where(ds.station > 4)
    fit = ds.assign_coords(fold=labels).srpde.fit("z", domain=MESH)
    expected = fit.srpde.cross_validate("fold")
    assert expected.prediction.isnull().values.tolist() == [True] * 5 + [False] * 75
    for same in (labels[::-1], labels.values, labels.to_series()[::-1]):
        xr.testing.assert_identical(fit.srpde.cross_validate(same), expected)


def test_what_no_other_fold_tells_about_is_reported():
    ds = stations()
    ds = ds.assign_coords(x=ds.x + 2 * (ds.station < 5))
    fit = ds.srpde.fit(
        "z", domain=shapely.box(0, 0, 1, 1) | shapely.box(2, 0, 3, 1), resolution=0.3
    )
    with pytest.warns(UserWarning, match="5 of 80 observations could not be predicted"):
        found = fit.srpde.cross_validate(np.arange(80) // 5 % 4)
    assert found.residual.count() == 75 and np.isfinite(found.crps)


def test_a_lazy_fit_is_validated_lazily():
    ds = stations(day=4)
    with no_compute():
        lazy = (
            ds.assign(z=ds.z.variable.chunk({"day": 3}))
            .srpde.fit("z", domain=MESH)
            .srpde.cross_validate(2, rng=0)
        )
    expected = ds.srpde.fit("z", domain=MESH).srpde.cross_validate(2, rng=0)
    xr.testing.assert_allclose(lazy.compute(), expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("layout", ["long-table", "own-domains"])
def test_every_layout_of_a_mixed_model_has_distributions(layout):
    fit = make(layout)
    found = fit.srpde.cross_validate(3, rng=0)
    assert found.residual.notnull().all() and found.coverage > 0.85
    options = {"resolution": 0.5, "rasters": dict.fromkeys(fit.covariate.values, 1.0)}
    maps = fit.srpde.predict(se=True, **options)
    draws = fit.srpde.simulate(n_draws=500, rng=0, **options).prediction
    np.testing.assert_allclose(draws.std("draw", skipna=False), maps.se, rtol=0.15)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"folds": 1}, "at least 2"),
        ({"folds": 2.5}, "whole number"),
        ({"folds": 81}, "80 sites, which cannot fill 81 folds"),
        ({"block_size": 5}, "1 blocks.*smaller block_size"),
        ({"block_size": -1}, "positive"),
        ({"folds": np.arange(80), "block_size": 1}, "does not apply"),
        ({"folds": np.arange(7)}, r"shape \(7,\)"),
        ({"folds": np.zeros(80)}, "two or more"),
        ({"folds": "w"}, r"folds=ds\['w'\]"),
        ({"folds": "day"}, "whole slice"),
        ({"folds": xr.DataArray([0, 1], dims="other")}, "lies along 'other'"),
    ],
)
def test_bad_folds_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        stations(day=2).srpde.fit("z", domain=MESH, smoothing=1).srpde.cross_validate(**arguments)
