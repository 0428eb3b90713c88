import numpy as np
import pytest
import shapely
import statsmodels.api as sm
import xarray as xr
from scipy import special
from scipy.optimize import minimize_scalar

from xsrpde.regression.families import FAMILIES

from helpers import (
    SQUARE,
    assert_close,
    assert_same_fit,
    dense_basis,
    dense_penalty,
    raster,
    square_mesh,
    stations,
    surface,
)

MESH = square_mesh(0.15)
OPTIONS = {
    "poisson": {"offset": "exposure"},
    "binomial": {"trials": "trials"},
    "gamma": {"weights": "w"},
}


def counts(family, n=200, **dims):
    ds = stations(n, **dims)
    rng = np.random.default_rng(1)
    ds = ds.assign(exposure=np.log(ds.w), trials=("station", rng.integers(1, 9, n)))
    linear = (surface(ds.x, ds.y) + ds.a / 2 + 0 * ds.z).transpose(*ds.z.dims).values
    draw = {
        "poisson": lambda: rng.poisson(np.exp(linear) * ds.w.values),
        "binomial": lambda: rng.binomial(ds.trials, special.expit(linear)),
        "gamma": lambda: rng.gamma(4, np.exp(linear) / 4),
    }
    return ds.assign(z=(ds.z.dims, draw[family]().astype(float)))


def fit_counts(ds, family, covariates=("a", "b"), **options):
    return ds.srpde.fit(
        "z", covariates, family=family, **{"domain": MESH, **OPTIONS[family], **options}
    )


@pytest.mark.parametrize("family", OPTIONS)
@pytest.mark.filterwarnings("ignore:The counts vary")  # as they must, round a flat field
def test_heavy_smoothing_gives_the_glm(family):
    ds = counts(family)
    design = np.column_stack([ds.a, ds.b, np.ones(200)])
    fit = fit_counts(ds, family, smoothing=1e10)
    glm = {
        "poisson": lambda: sm.GLM(
            ds.z.values, design, sm.families.Poisson(), offset=ds.exposure.values
        ),
        "binomial": lambda: sm.GLM(
            np.column_stack([ds.z, ds.trials - ds.z]), design, sm.families.Binomial()
        ),
        "gamma": lambda: sm.GLM(
            ds.z.values, design, sm.families.Gamma(sm.families.links.Log()), var_weights=ds.w.values
        ),
    }[family]().fit(tol=1e-14)
    assert_close(np.r_[fit.coef, fit.field.mean()], glm.params, 1e-6)
    assert_close(fit.coef_se, glm.bse[:2], 1e-6)
    assert_close(fit.deviance, glm.deviance, 1e-6)
    assert_close(fit.srpde.test(method="wald").pvalue, glm.pvalues[:2], 1e-5)
    maps = fit.srpde.predict(ds, se=True)
    expected = glm.get_prediction(
        design, **({"offset": ds.exposure.values} if family == "poisson" else {})
    )
    assert_close(maps.prediction, expected.predicted_mean, 1e-6)
    assert_close(maps.se, expected.se_mean, 1e-5)
    flat = {name: raster(lambda x, y: 0 * x + 1) for name in "ab"}
    region = fit.srpde.aggregate(SQUARE, rasters=flat)
    expected = glm.get_prediction(
        np.ones((1, 3)), **({"offset": [0]} if family == "poisson" else {})
    )
    assert_close([region.prediction, region.se], [expected.predicted_mean, expected.se_mean], 1e-5)


def test_the_smoothing_minimises_the_laplace_approximation():
    ds = counts("poisson")
    columns = np.column_stack([ds.a, ds.b, dense_basis(MESH, ds.x, ds.y)])
    penalty = np.pad(dense_penalty(MESH), (2, 0))

    def criterion(log_smoothing):
        coef = np.zeros(columns.shape[1])
        scaled = np.exp(log_smoothing) * penalty
        coef[2:] = 1.5
        for _ in range(30):
            mean = np.exp(columns @ coef + ds.exposure.values)
            hessian = columns.T * mean @ columns + scaled
            coef += np.linalg.solve(hessian, columns.T @ (ds.z.values - mean) - scaled @ coef)
        misfit = 2 * special.kl_div(ds.z.values, mean).sum() + coef @ scaled @ coef
        return misfit + np.linalg.slogdet(hessian)[1] - (len(MESH.nodes) - 1) * log_smoothing

    assert fit_counts(ds, "poisson").smoothing.item() == pytest.approx(
        np.exp(minimize_scalar(criterion, bounds=(-9, 0)).x), rel=1e-3
    )


@pytest.mark.parametrize("family", OPTIONS)
def test_stacks_tests_and_reopening(family, tmp_path):
    ds = counts(family, time=2)
    fit_counts(ds.chunk(time=1), family).to_netcdf(tmp_path / "fit.nc")
    fit = xr.load_dataset(tmp_path / "fit.nc")
    assert_same_fit(fit.isel(time=1), fit_counts(ds.isel(time=1), family), 1e-6)
    assert np.sqrt(((fit.field - surface(fit.mesh_node_x, fit.mesh_node_y)) ** 2).mean()) < 0.35
    wald = fit.srpde.test(method="wald")
    for method in ("eigen-sign-flip", "sign-flip", "block-sign-flip"):
        result = fit.srpde.test(method=method, n_resamples=999, rng=0)
        assert (result.pvalue[:, 0] < 0.005).all() and (
            result.pvalue[:, 1] > wald.pvalue[:, 1] - 0.1
        ).all()
        assert_close(result.estimate, fit.coef, 1e-6)
    assert family in fit.srpde.summary() and fit.srpde.variogram(rng=0).semivariance.notnull().all()


def test_pooled_and_cross_validated_smoothing():
    ds = counts("poisson", time=2)
    own = fit_counts(ds, "poisson").smoothing
    assert own.min() < fit_counts(ds, "poisson", pool_smoothing=True).smoothing[0] < own.max()
    values = [3e-4, 1e-2, 10]
    scores = [fit_counts(ds.isel(time=0), "poisson", smoothing=value).gcv for value in values]
    assert (
        fit_counts(ds.isel(time=0), "poisson", smoothing=values).smoothing
        == values[np.argmin(scores)]
    )


def test_a_gaussian_offset_is_taken_from_the_response():
    ds = stations()
    fit = ds.srpde.fit("z", "b", domain=MESH, offset="a")
    assert_same_fit(
        fit, ds.assign(z=ds.z - ds.a).srpde.fit("z", "b", domain=MESH), names=("field", "residual")
    )
    assert_close(fit.srpde.predict(ds).prediction, fit.fitted)


def test_counts_that_are_all_zero():
    ds = counts("poisson", time=2)
    ds.z[1] = 0
    ds.x[:5] = 2.5
    ds.z[:, :5] = 0
    with pytest.warns(UserWarning, match="1 are constant"):
        fit = fit_counts(
            ds,
            "poisson",
            domain=shapely.MultiPolygon([SQUARE, shapely.box(2, 0, 3, 1)]),
            resolution=0.2,
        )
    maps = fit.srpde.predict(ds, se=True)
    assert (
        (maps.prediction[1] == 0).all()
        and (maps.prediction[0, :5] == 0).all()
        and (maps.se[0, 5:] > 0).all()
    )
    assert fit.srpde.test(rng=0, terms="a").pvalue.fillna(2).values.ravel().tolist() == [1e-4, 2]


@pytest.mark.parametrize(
    ("family", "change", "message"),
    [
        ("poisson", lambda ds: ds.z.where(ds.x > 0.1, -1), "values of 'z' are negative"),
        ("poisson", lambda ds: ds.z / 2, "fractional.*offset="),
        ("binomial", lambda ds: ds.z + 1, "exceed their number of trials"),
        ("gamma", lambda ds: ds.z.where(ds.x > 0.1, 0), "0 or negative"),
        ("binomial", lambda ds: ds.trials * (ds.a > 0), "perfectly separated"),
    ],
)
def test_impossible_responses(family, change, message):
    ds = counts(family)
    with pytest.raises(ValueError, match=message):
        fit_counts(ds.assign(z=change(ds)), family)
    assert fit_counts(ds.assign(z=change(ds).chunk()), family).status.compute() in (7, 9)


def test_a_failure_to_converge_is_reported(monkeypatch):
    monkeypatch.setattr("xsrpde.regression.reweighting.Reweighting.run.__defaults__", (1,))
    with pytest.warns(UserWarning, match="did not converge"):
        assert fit_counts(counts("poisson"), "poisson", smoothing=1e-4).status == 8


def test_a_probability_far_from_the_data_has_a_possible_standard_error():
    ds = stations(200)
    chance = special.expit(3 * np.sin(5 * ds.x) * np.cos(5 * ds.y))
    ds["present"] = chance > np.random.default_rng(0).random(200)
    domain = shapely.box(0, 0, 3, 3)
    fit = ds.srpde.fit("present", family="binomial", domain=domain, resolution=0.3)
    assert 0.4 < fit.srpde.predict(resolution=0.15, se=True).se.max() <= 0.5
    assert fit.srpde.aggregate(shapely.box(1.5, 0, 3, 3)).se <= 0.5


@pytest.mark.parametrize(("logit", "spread"), [(0, 2.5), (-3, 4), (6, 20)])
def test_a_wide_standard_error_is_that_of_the_logit_normal(logit, spread):
    family = FAMILIES["binomial"]
    mean = special.expit(np.array([logit], float))
    draws = special.expit(np.random.default_rng(0).normal(logit, spread, 400_000))
    assert family.tempered(mean, family.slope(mean) * spread) == pytest.approx(draws.std(), 0.01)
    narrow = family.slope(mean) * 0.99
    assert family.tempered(mean, narrow) == narrow
