"""A slice that lacks a category has the fit that it would have alone."""

import numpy as np
import pytest
import xarray as xr

from helpers import SQUARE, assert_close, no_compute, square_mesh, stations, survey_values

LEVELS = ["clay", "loam", "peat", "sand"]
OPTIONS = {
    "plain": {},
    "poisson": {"family": "poisson"},
    "auto": {"operator": "auto", "transform": "sqrt"},
}
pytestmark = pytest.mark.filterwarnings("ignore:.*slices lack the category")


def soils(lacking):
    ds = stations(100, time=3).assign(soil=("station", np.resize(LEVELS, 100)))
    mean = np.exp(2 + (ds.z + np.resize([0, 1, 2, -1], 100)) / 4)
    counts = mean.copy(data=survey_values("poisson", mean.values, np.random.default_rng(0)))
    return ds.assign(z=counts.where((ds.soil != lacking) | (ds.time != 1)))


def fit_of(ds, terms=("a", "soil"), **options):
    return ds.srpde.fit("z", terms, domain=square_mesh(0.2), **options)


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
@pytest.mark.parametrize("lacking", ["clay", "peat"])
def test_the_slice_is_fitted_as_it_would_be_alone(lacking, options):
    ds = soils(lacking)
    with pytest.warns(UserWarning, match=f"1 of 3 slices lack the category '{lacking}'"):
        fit = fit_of(ds, **options).isel(time=1)
    others = ds.isel(time=1, station=(ds.soil != lacking).values)
    alone = fit_of(others, **options)
    left_out = "soil[loam]" if lacking == "clay" else "soil[peat]"
    for name in ("coef", "coef_se"):
        assert fit[name].sel(covariate=left_out).isnull()
        assert_close(fit[name].drop_sel(covariate=left_out), alone[name], 1e-4)
    assert_close(fit.edf, alone.edf, 1e-3)
    assert (fit.fitted.isnull() == (ds.soil == lacking)).all()

    maps = fit.srpde.predict(ds.isel(time=1), se=True)
    assert (maps.prediction.isnull() == (ds.soil == lacking)).all()
    assert_close(maps.se.dropna("station"), alone.srpde.predict(others, se=True).se, 1e-4)
    for method in (None, "wald", "speckman"):
        found, expected = (own.srpde.test(method=method, rng=0) for own in (fit, alone))
        assert_close(found.statistic, expected.statistic, 1e-3)
        assert_close(found.pvalue, expected.pvalue, 1e-2)
        assert found.estimate.sel(covariate=left_out).isnull()
    assert fit.srpde.test(terms=left_out, rng=0).pvalue.isnull()
    assert_close(fit.srpde.leave_one_out().rmse, alone.srpde.leave_one_out().rmse, 1e-4)


def test_a_lazy_stack_gives_the_same_and_so_do_its_verbs():
    ds = soils("clay")
    terms = ["a", "soil", ("a", "soil")]
    expected = fit_of(ds, terms)
    with no_compute():
        lazy = fit_of(ds.assign(z=ds.z.chunk(time=2)), terms)
        maps = lazy.srpde.predict(ds, se=True)
    xr.testing.assert_allclose(lazy.coef, expected.coef)
    xr.testing.assert_allclose(maps, expected.srpde.predict(ds, se=True))
    assert expected.coef.isnull().sum("covariate").values.tolist() == [0, 2, 0]

    for soil, is_known in (("clay", [True, False, True]), ("sand", [True] * 3)):
        held = {"rasters": {"soil": soil, "a": 0.0}}
        draws = lazy.srpde.simulate(resolution=0.3, n_draws=3, rng=0, **held).prediction
        assert draws.notnull().all(["draw", "x", "y"]).values.tolist() == is_known
        assert lazy.srpde.aggregate(SQUARE, **held).se.notnull().values.ravel().tolist() == is_known
    assert expected.srpde.variogram(n_resamples=39, rng=0).pvalue.notnull().all()
    _, categories = expected.isel(time=1).srpde.plot("effects")
    assert [label.get_text() for label in categories.axes.get_xticklabels()] == LEVELS[1:]


def test_a_fold_that_holds_all_of_a_category_still_predicts_the_rest():
    ds = soils("none").isel(time=0)
    folds = xr.where(ds.soil == "clay", 0, xr.DataArray(np.arange(100) // 4 % 3, dims="station"))
    with pytest.warns(UserWarning, match="25 of 100 observations could not be predicted"):
        scores = fit_of(ds).srpde.cross_validate(folds)
    assert (scores.prediction.isnull() == (ds.soil == "clay")).all()
