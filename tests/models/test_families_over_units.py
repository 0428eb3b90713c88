"""Every family with `Mixed` and with `Anomalies`."""

from functools import cache

import geopandas as gpd
import numpy as np
import pytest
import shapely
import xarray as xr
from distributed import Client

from xsrpde import Anomalies, Mixed
from xsrpde.regression.families import FAMILIES

from dense_anomalies import DenseAnomalies, simulated
from helpers import (
    SQUARE,
    assert_close,
    dense_basis,
    dense_penalty,
    square_mesh,
    survey_values,
)

MESH = square_mesh(0.2)
NAMES = [name for name in FAMILIES if name != "gaussian"]
MODELS = {"mixed": Mixed("day"), "anomalies": Anomalies("day")}
every_family = pytest.mark.parametrize("family", NAMES)
both_models = pytest.mark.parametrize("model", MODELS)
pytestmark = pytest.mark.filterwarnings("ignore:.*(far outside|Laplace's)")


def catches(family, survey=True):
    ds = simulated(50, 4, missing=0.1, mesh=MESH, survey=survey)
    ds["o"] = ds.b / 5
    mean = np.exp((ds.z.fillna(5) - 3) / 2 + ds.o)
    values = survey_values(family, mean.values, np.random.default_rng(0))
    return ds.assign(z=mean.copy(data=values).where(ds.z.notnull()))


def fit_of(ds, family, model, covariates="a", **options):
    options = {"domain": MESH, "offset": "o", "model": MODELS.get(model, model), **options}
    trials = 5 if family == "binomial" else None
    return ds.srpde.fit("z", covariates, family=family, trials=trials, **options)


@cache
def case(family, model):
    ds = catches(family, survey=family in ("tweedie", "poisson", "gamma"))
    return ds, fit_of(ds, family, model)


def working(fit, ds, family):
    """The response and the weight of each observation in a step of Fisher's scoring."""
    trials = 5 if family == "binomial" else 1
    mean = fit.fitted.variable / trials
    slope = mean * (1 - mean) if family == "binomial" else mean
    link = np.log(mean / (1 - mean)) if family == "binomial" else np.log(mean)
    variance = {
        "gamma": mean**2,
        "tweedie": mean ** float(fit.get("tweedie_power", 1)),
        "negative-binomial": mean + mean**2 / float(fit.get("nb_size", 1)),
    }.get(family, slope)
    z = (ds.z / trials - mean) / slope + link - ds.o
    return ds.assign(z=z, w=trials * slope**2 / variance), link - ds.o.variable


@every_family
def test_anomalies_is_the_fixed_point_of_dense_reweighting(family):
    ds, fit = case(family, "anomalies")
    step, linear = working(fit, ds, family)
    dense = DenseAnomalies(fit, step, ["a"])
    mean, covariance = dense.predict(ds)
    assert_close(linear.values.ravel(), mean, 1e-5)
    assert_close(fit.coef_se, dense.coef_se, 1e-4)
    if family != "binomial":
        maps = fit.srpde.predict(ds.rename(day="at") if "row" in ds.dims else ds, se=True)
        relative = maps.se / maps.prediction
        relative = relative.sel(day=ds.day.rename(day="at")) if "row" in ds.dims else relative
        assert_close(relative.values.ravel(), np.sqrt(np.diag(covariance)), 1e-4)


@every_family
def test_mixed_is_the_fixed_point_of_dense_reweighting(family):
    ds, fit = case(family, "mixed")
    step, linear = working(fit, ds, family)
    rows = step.assign(linear=linear).to_dataframe().reset_index().dropna(subset="z")
    basis = dense_basis(MESH, rows.x, rows.y)
    columns = np.column_stack([rows.a, *(basis * np.c_[rows.day == day] for day in range(4))])
    penalty = np.pad(np.kron(np.eye(4), fit.smoothing.item() * dense_penalty(MESH)), (1, 0))
    weighted = columns.T * rows.w.values
    inverse = np.linalg.inv(weighted @ columns + penalty)
    assert_close(rows.linear, columns @ inverse @ weighted @ rows.z.values, 1e-5)
    assert_close(fit.coef_se, fit.residual_std * np.sqrt(inverse[0, 0]), 1e-4)
    assert_close(fit.edf, np.trace(inverse @ weighted @ columns), 1e-4)


@both_models
@pytest.mark.parametrize("family", ["tweedie", "negative-binomial", "binomial"])
@pytest.mark.slow
def test_the_verbs_work_on_a_saved_fit(family, model, tmp_path):
    ds, fit = case(family, model)
    fit.to_netcdf(tmp_path / "fit.nc")
    fit = xr.load_dataset(tmp_path / "fit.nc")
    assert fit.attrs["xsrpde_format"] == 3 and family in fit.srpde.summary()
    for method in (None, "wald") if "row" in ds.dims else (None,):
        result = fit.srpde.test(method=method, rng=0)
        assert result.pvalue < 0.05 and result.ci_low < 0.5 < result.ci_high
        assert_close(result.estimate, fit.coef, 1e-4)
    left_out = fit.srpde.leave_one_out()
    assert (abs(left_out.residual) >= abs(fit.residual) - 1e-9).sum() == ds.z.count()
    assert fit.srpde.cross_validate(2, rng=0).coverage > 0.88
    assert np.std(fit.srpde.plot("residuals")[1].get_offsets()[:, 1]) == pytest.approx(0.9, abs=0.2)


@both_models
@pytest.mark.slow
def test_a_yearly_index_is_the_total_of_the_draws_and_has_a_figure(model):
    _, fit = case("tweedie", model)
    held = {"rasters": {"a": 0.0}, "n_draws": 1000, "rng": 0}
    index = fit.srpde.aggregate(SQUARE, how="sum", quantiles=[0.025, 0.975], **held)
    draws = fit.srpde.simulate(resolution=0.04, **held).prediction.mean(["x", "y"])
    assert_close(index.expected[:, 0], draws.mean("draw"), 0.02)
    assert_close(index.quantiles[:, 1, 0], draws.quantile(0.975, "draw"), 0.03)
    line = index.srpde.plot()
    assert_close(line.get_ydata(), index.expected[:, 0])
    assert line.axes.get_xlabel() == "day" and "97.5 %" in index.srpde.summary()


@both_models
@pytest.mark.filterwarnings("ignore:Of 4 slices")
def test_a_year_with_no_catch_is_zero_and_leaves_the_others_alone(model):
    ds = catches("poisson")
    fit = fit_of(ds.assign(z=ds.z * (ds.day != 1)), "poisson", model)
    assert fit.status.values.tolist()[1] == 3 and fit.fitted[ds.day == 1].max() < 1e-100
    without = fit_of(ds.isel(row=ds.day != 1), "poisson", model)
    assert_close(fit.coef, without.coef, 1e-3)
    maps = fit.srpde.predict(resolution=0.3, rasters={"a": 0.0}, se=True)
    assert maps.prediction[1].max() < 1e-100 and maps.se[0].min() > 0


@both_models
def test_a_category_with_no_catch_is_refused(model):
    ds = catches("poisson")
    kind = xr.where((ds.z == 0) & (ds.a > -1), "rock", "sand")
    with pytest.raises(ValueError, match="perfectly separated"):
        fit_of(ds.assign(kind=kind), "poisson", model, ["a", "kind"])


@both_models
@pytest.mark.slow
def test_a_chunked_stack_on_a_cluster_gives_the_same_fit(model, cluster):
    ds, expected = case("negative-binomial", model)
    with Client(cluster):
        fit = fit_of(ds.chunk(day=2), "negative-binomial", model)
    assert_close(fit.fitted, expected.fitted, 1e-4)
    options = {"resolution": 0.3, "rasters": {"a": 0.0}, "se": True}
    assert_close(fit.srpde.predict(**options).se, expected.srpde.predict(**options).se, 1e-4)


def test_units_on_their_own_domains_take_a_family_and_a_learnt_operator():
    ds = catches("poisson")
    ds = ds.assign_coords(x=ds.x + 2 * ds.day)
    boxes = [shapely.box(2 * day, 0, 2 * day + 1, 1) for day in range(4)]
    domains = gpd.GeoDataFrame({"day": range(4)}, geometry=boxes)
    fit = fit_of(ds, "poisson", Mixed("day", "a"), domain=domains, resolution=0.25, operator="auto")
    # Each unit has a level of its own, so its fitted counts add up to its observed ones.
    assert abs(fit.residual.groupby(ds.day.rename("unit")).sum()).max() < 1e-4
    assert fit.srpde.test(terms="a", rng=0).pvalue < 0.01


@pytest.mark.parametrize("model", [*MODELS, None])
@pytest.mark.filterwarnings("ignore:.*(dates|pooled|differ)")
def test_a_surveys_default_test_gives_each_haul_its_own_sign(model):
    fit = fit_of(catches("negative-binomial"), "negative-binomial", model)
    default, robust = (fit.srpde.test(method=own, rng=0) for own in (None, "robust-sign-flip"))
    assert default.attrs["method"] == "robust-sign-flip"
    assert_close(default.pvalue, robust.pvalue)
    assert (default.ci_low < default.estimate).all() and (default.estimate < default.ci_high).all()
    widths = (default.ci_high - default.ci_low) / (2 * 1.96 * fit.coef_se.sel(covariate=["a"]))
    assert 0.7 < widths.median() < 1.5
