import numpy as np
import pandas as pd
import pytest
import shapely
import statsmodels.api as sm
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special
from scipy.optimize import minimize_scalar

from xsrpde.fits.dispersion import dispersion_notes, warn_of_dispersion
from xsrpde.fits.storage import read_study
from xsrpde.regression.families import FAMILIES

from helpers import (
    SQUARE,
    assert_close,
    assert_same_fit,
    dense_basis,
    dense_penalty,
    no_compute,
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
#: For data that is meant to be wild, of which a fit may have several things to say.
WILD = pytest.mark.filterwarnings("ignore::UserWarning")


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
    assert_close(fit.dispersion, glm.pearson_chi2 / glm.df_resid, 1e-6)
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


@pytest.mark.filterwarnings("ignore:The counts vary")  # round the map of the largest smoothing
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


def patchy(draw, n=100, slices=3):
    """`draw` takes a generator and a pattern from -1 to 1, and gives the response."""
    ds = stations(n)
    ds["pattern"] = np.sin(5 * ds.x) * np.cos(4 * ds.y)
    z = draw(np.random.default_rng(1), np.tile(ds.pattern, (slices, 1)))
    return ds.assign(z=(("time", "station"), z.astype(float)))


def skewed(shape, **sizes):
    return patchy(lambda rng, pattern: rng.gamma(shape, np.exp(3 * pattern) / shape), **sizes)


@WILD
@pytest.mark.parametrize(
    ("shape", "smoothing"), [(0.5, "reml"), (0.2, "reml"), (0.2, "gcv"), (0.2, 1e-7)]
)
def test_a_gamma_fit_of_skewed_amounts_solves_its_equations(shape, smoothing):
    ds = skewed(shape)
    fit = ds.srpde.fit("z", "a", domain=MESH, family="gamma", smoothing=smoothing)
    assert (fit.status != 8).all()
    score = (ds.z / fit.fitted - 1).values
    pull = fit.smoothing.values[:, None] * fit.field.values @ dense_penalty(MESH)
    np.testing.assert_allclose(score @ dense_basis(MESH, ds.x, ds.y), pull, atol=1e-5)
    np.testing.assert_allclose(score @ ds.a.values, 0, atol=1e-5)


@WILD
def test_a_gamma_fit_of_skewed_amounts_follows_the_truth():
    ds = skewed(0.5, slices=6)
    fit = ds.srpde.fit("z", domain=square_mesh(0.06), family="gamma")
    assert (fit.status == 0).all()
    assert (xr.corr(np.log(fit.fitted), ds.pattern, "station") > 0.7).all()


@WILD
def test_newton_steps_change_no_gamma_fit(monkeypatch):
    ds = counts("gamma")
    newton = fit_counts(ds, "gamma")
    gamma = type(FAMILIES["gamma"])
    monkeypatch.setattr(gamma, "newton", gamma.working)
    assert_same_fit(newton, fit_counts(ds, "gamma"), 1e-5)


@WILD
def test_a_gamma_fit_of_the_positive_catches_of_cod(shared):
    hauls = pd.read_csv(shared / "data" / "pacific_cod" / "hauls.csv").query("density > 0")
    fit = hauls.to_xarray().srpde.fit("density", x="X", y="Y", family="gamma")
    assert fit.status == 0
    assert hauls.density.min() < fit.fitted.min() < fit.fitted.max() < hauls.density.max()


@pytest.mark.parametrize("family", OPTIONS)
def test_the_noise_of_a_family_has_no_units(family):
    ds = counts(family)
    ds.z.attrs["units"] = "fish"
    fit = fit_counts(ds, family, smoothing=0.01)
    for name in ("residual_std", "dispersion"):
        assert list(fit[name].attrs) == ["long_name"]
        assert "dispersion" in fit[name].long_name
    assert fit.residual_std**2 == (pytest.approx(fit.dispersion.item()) if family == "gamma" else 1)


def negative_binomial(level, size):
    return lambda rng, pattern: rng.poisson(rng.gamma(size, np.exp(level + 1.5 * pattern) / size))


def beta_binomial(rng, pattern):
    chance = special.expit(2 * pattern)
    return rng.binomial(30, rng.beta(4 * chance, 4 * (1 - chance)))


def notes_of(fit):
    return dispersion_notes(fit, read_study(fit, "test"))


@WILD
@pytest.mark.parametrize(
    ("draw", "options"),
    [
        (negative_binomial(3, 1), {}),
        (negative_binomial(6, 10), {"domain": square_mesh(0.07)}),
        (negative_binomial(3, 1), {"smoothing": 0.01}),
        (negative_binomial(3, 1), {"smoothing": "gcv"}),
        (negative_binomial(3, 1), {"pool_smoothing": True}),
        (beta_binomial, {"family": "binomial", "trials": 30}),
    ],
    ids=["clumped", "hidden by the field", "fixed", "gcv", "pooled", "beta-binomial"],
)
def test_the_advised_weights_cure_overdispersion(draw, options):
    ds = patchy(draw)
    ds.z[2] = 0
    options = {"domain": MESH, "family": "poisson", **options}
    fit = ds.srpde.fit("z", **options)
    (note,) = notes_of(fit)
    assert "in 2 of 3 slices" in note and "weights=1 / fit.dispersion" in note
    again = ds.srpde.fit("z", weights=1 / fit.dispersion, **options)
    np.testing.assert_allclose(again.dispersion, 1, rtol=0.3)
    assert not notes_of(again)
    assert (xr.corr(again.fitted[:2], ds.pattern, "station") > 0.6).all()
    assert (again.fitted[2] == 0).all()


@WILD
@pytest.mark.parametrize("year", [2007, 2009, 2011, 2014, 2016, 2018, 2020, 2022])
@pytest.mark.slow
def test_the_advised_weights_cure_the_yelloweye_counts(shared, year):
    sets = pd.read_csv(shared / "data" / "yelloweye" / "yelloweye.csv")
    sets = sets[sets.year == year]
    ds = sets.assign(log_hooks=np.log(sets.hook_count)).to_xarray()
    options = {"x": "X", "y": "Y", "family": "poisson", "offset": "log_hooks", "resolution": 15}
    fit = ds.srpde.fit("catch_count", **options)
    again = ds.srpde.fit("catch_count", weights=1 / fit.dispersion, **options)
    assert notes_of(fit) and not notes_of(again)
    assert 0.8 < again.dispersion < 1.25
    assert again.edf > 15


@pytest.mark.parametrize(
    ("family", "draw"),
    [
        ("poisson", lambda rng, pattern: rng.poisson(np.exp(pattern - 2.5))),
        ("poisson", lambda rng, pattern: rng.poisson(np.exp(5 * pattern - 2))),
        ("poisson", lambda rng, pattern: rng.poisson(np.exp(pattern + 5))),
        ("binomial", lambda rng, pattern: rng.binomial(1, special.expit(6 * pattern))),
    ],
    ids=["sparse", "patchy", "large", "0/1"],
)
@WILD
def test_counts_that_follow_their_family_have_a_dispersion_near_1(family, draw):
    fit = patchy(draw, n=150).srpde.fit("z", domain=square_mesh(0.1), family=family)
    np.testing.assert_allclose(fit.dispersion, 1, atol=0.5)
    assert not notes_of(fit)


@WILD
def test_one_stray_count_does_not_make_the_dispersion():
    ds = stations(200)
    ds["z"] = ("station", np.random.default_rng(0).poisson(np.exp(14 * ds.x - 10)))
    ds.z[ds.x.argmin("station")] = 1
    fit = ds.srpde.fit("z", domain=MESH, family="poisson", offset=14 * ds.x)
    assert (fit.residual**2 / fit.fitted).mean() > 10
    assert 0.7 < fit.dispersion < 1.3


def test_counts_with_no_scatter_still_give_a_weight():
    ds = stations().assign(z=lambda ds: 0 * ds.z + 3)
    assert ds.srpde.fit("z", domain=MESH, family="poisson").dispersion == 1


@WILD
@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.floats(0.3, 30))
def test_the_dispersion_is_in_proportion_to_the_weights(weight):
    ds = patchy(negative_binomial(4, 1), slices=1)
    plain = ds.srpde.fit("z", domain=MESH, family="poisson")
    weighted = ds.srpde.fit("z", domain=MESH, family="poisson", weights=weight)
    assert weighted.dispersion.item() == pytest.approx(weight * plain.dispersion.item(), rel=0.25)
    assert "your weights divided by fit.dispersion" in notes_of(weighted)[0]


def test_only_wald_is_warned_of_the_dispersion(tmp_path):
    ds = patchy(negative_binomial(3, 1), slices=2)
    options = {"domain": MESH, "family": "poisson"}
    lazy = ds.chunk(time=1).srpde.fit("z", "a", **options)
    study = read_study(lazy, "test")
    with no_compute():
        warn_of_dispersion(lazy, study, "wald")
    lazy.to_netcdf(tmp_path / "fit.nc")
    with xr.open_dataset(tmp_path / "fit.nc") as stack:
        for fit in (stack, stack.isel(time=0)):
            study = read_study(fit, "test")
            with pytest.warns(UserWarning, match="counts vary.*Wald.*'eigen-sign-flip'"):
                warn_of_dispersion(fit, study, "wald")
            for method in ("eigen-sign-flip", "sandwich", "speckman"):
                warn_of_dispersion(fit, study, method)
