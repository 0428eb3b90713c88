"""A reordered or squeezed fit gives the same answers, and a cut or averaged one is refused."""

import geopandas as gpd
import pytest
import shapely

from xsrpde import Functional, Mixed

from helpers import SQUARE, assert_close, grid_stack, long_table, no_compute, square_mesh, stations

FIXED = {"domain": square_mesh(0.25), "smoothing": 0.01}


def assert_same_answers(fit, other, target):
    for verb in (
        lambda one: one.srpde.predict(target, se=True),
        lambda one: one.srpde.leave_one_out(),
    ):
        expected = verb(fit)
        found = verb(other)
        for name in expected.data_vars:
            assert_close(found[name].squeeze(), expected[name].squeeze())


@pytest.mark.parametrize("dims", [["covariate"], ["covariate", "covariate_2"]])
def test_coefficients_may_be_reordered(dims):
    ds = stations()
    fit = ds.srpde.fit("z", ["b", "a"], **FIXED)
    assert_same_answers(fit, fit.sortby(dims), ds)


@pytest.mark.parametrize("own_domains", [False, True])
def test_units_and_their_slopes_may_be_reordered(own_domains):
    ds = long_table()
    domains = gpd.GeoSeries([shapely.box(0, 0, 1 + k / 4, 1) for k in range(3)], list("pqr"))
    options = {"domain": domains, "resolution": 0.3} if own_domains else {}
    fit = ds.srpde.fit("z", ["b", "a"], model=Mixed("u", ["b", "a"]), **{**FIXED, **options})
    other = fit.sel(u=list("rpq")).sortby("random_covariate")
    assert_same_answers(fit, other, ds.drop_vars("u"))
    assert_close(other.srpde.test(method="wald").statistic, fit.srpde.test(method="wald").statistic)
    with pytest.raises(ValueError, match="cut along 'random_covariate'"):
        fit.isel(random_covariate=[0]).srpde.predict(ds)


@pytest.mark.parametrize("drop", [False, True])
def test_a_lone_coefficient_may_be_squeezed(drop):
    ds = stations(u=3)
    fit = ds.srpde.fit("z", ["a"], model=Mixed("u", ["a"]), **FIXED)
    assert_same_answers(fit, fit.squeeze(drop=drop), ds)
    curves = stations(20, time=12, member=1).srpde.fit("z", model=Functional("time"))
    assert_close(
        curves.squeeze(drop=drop).srpde.predict(se=True).se, curves.srpde.predict(se=True).se[0]
    )


def test_curves_that_were_cut_in_time_predict_but_do_not_test():
    fit = stations(30, time=12).srpde.fit("z", ["a"], model=Functional("time"))
    cut = fit.sel(time=slice(0, 4))
    assert_close(cut.srpde.predict().prediction, fit.srpde.predict().prediction[:, :5])
    for verb in (cut.srpde.test, cut.srpde.variogram):
        with pytest.raises(ValueError, match="cut along 'time'"):
            verb()


def test_a_mean_of_slices_has_a_map_but_no_uncertainty():
    fit = grid_stack().srpde.fit("z", ["a"], **FIXED)
    mean = fit.mean("time", keep_attrs=True)
    assert_close(mean.srpde.predict().prediction, fit.fitted.mean("time"))
    verbs = mean.srpde
    for verb in (
        lambda: verbs.predict(se=True),
        lambda: verbs.aggregate(SQUARE),
        verbs.test,
        verbs.leave_one_out,
    ):
        with pytest.raises(ValueError, match="a mean over its slices"):
            verb()
    lazy = mean.assign(
        {name: mean[name].chunk() for name in ("field", "coef", "status", "residual")}
    )
    with no_compute():
        maps = lazy.srpde.predict(se=True)
    with pytest.raises(ValueError, match="a mean over its slices"):
        maps.compute()


def test_a_fit_in_single_precision_is_not_taken_for_a_changed_one():
    fit = grid_stack().srpde.fit("z", ["a"], **FIXED)
    small = fit.assign(
        {name: fit[name].astype("f4") for name in ("observed", "fitted", "residual", "field")}
    )
    assert_close(small.srpde.predict(se=True).se, fit.srpde.predict(se=True).se, 1e-5)
