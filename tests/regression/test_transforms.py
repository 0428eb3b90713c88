"""`transform=`, against a fit of the transformed values and a fine sum."""

import numpy as np
import pytest
import shapely
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from xsrpde import PDE, Mixed, SpaceTime
from xsrpde.regression.families import GAUSSIAN
from xsrpde.regression.outcomes import Belief, outcome_of

from helpers import SQUARE, assert_close, long_table, no_compute, raster, square_mesh, stations

MESH = square_mesh(0.15)
SCORES = np.linspace(-9, 9, 6001)
WEIGHTS = stats.norm.pdf(SCORES) / stats.norm.pdf(SCORES).sum()
FORWARD = {"none": lambda z: z, "sqrt": np.sqrt, "log": np.log}
BACKWARD = {"none": lambda y: y, "sqrt": lambda y: np.maximum(y, 0) ** 2, "log": np.exp}


def backward(name, shift, linear):
    return np.maximum(BACKWARD[name](linear) - shift, 0)


def mean_of(name, shift, centre, deviation):
    return (
        backward(
            name, shift, np.asarray(centre)[..., None] + np.asarray(deviation)[..., None] * SCORES
        )
        @ WEIGHTS
    )


def rain(n=120, **dims):
    ds = stations(n, noise=0.4, **dims)
    return ds.assign(z=np.maximum(np.exp(ds.z - ds.a / 2 + ds.b / 2) - 0.7, 0))


@given(
    kind=st.integers(0, 2),
    shift=st.sampled_from([0, 0.3]),
    centre=st.floats(-1, 3),
    spread=st.sampled_from([0.05, 0.6]),
    noise=st.sampled_from([0.3, 0.8]),
)
def test_the_way_back_is_a_fine_sum(kind, shift, centre, spread, noise):
    name = list(FORWARD)[kind]
    shift *= kind > 0
    outcome = outcome_of(GAUSSIAN, np.array([noise]), 1.0, 1.0, *np.array([[kind], [shift], [0]]))
    belief = Belief(np.array([[centre]]), np.array([[spread]]))
    new = backward(name, shift, centre + np.hypot(spread, noise) * SCORES)
    surface = mean_of(name, shift, centre + spread * SCORES[::20], noise)
    weights = WEIGHTS[::20] / WEIGHTS[::20].sum()

    def near(expected):
        return pytest.approx(expected, rel=2e-3, abs=1e-6)

    assert outcome.prediction(belief).item() == near(new @ WEIGHTS)
    assert outcome.se(belief, True).item() == near(np.sqrt((new - new @ WEIGHTS) ** 2 @ WEIGHTS))
    assert outcome.se(belief, False).item() == near(
        np.sqrt((surface - surface @ weights) ** 2 @ weights)
    )
    for threshold in (-1, 0, 0.5):
        above = outcome.exceedance(threshold, belief, True).item()
        assert above == pytest.approx((new > threshold) @ WEIGHTS, abs=2e-3)
    quantile = outcome.quantile(0.8, belief, False).item()
    assert quantile == near(mean_of(name, shift, centre + spread * stats.norm.ppf(0.8), noise))
    assert outcome.exceedance(quantile, belief, False).item() == near(0.2)
    assert outcome.exceedance(0, belief, False).item() == 1


@pytest.mark.parametrize("name", ["sqrt", "log"])
@pytest.mark.parametrize("options", [{}, {"offset": "b", "operator": PDE(advection=(1, 0))}])
@pytest.mark.filterwarnings("ignore:The map of")  # the offset is one that does not suit the data
def test_it_is_the_fit_of_the_transformed_values_brought_back(name, options):
    ds = rain()
    shift = 0.05 * ds.z.mean().item()
    options = {"domain": MESH, "weights": "w", **options}
    fit = ds.srpde.fit("z", "a", transform=name, **options)
    plain = ds.assign(z=FORWARD[name](ds.z + shift)).srpde.fit("z", "a", **options)
    assert fit.transform.flag_meanings.split()[fit.transform.item()] == name
    assert fit.transform_shift.item() == pytest.approx(shift)
    for variable in ("field", "coef", "coef_se", "residual_std"):
        assert_close(fit[variable], plain[variable], 1e-6)

    normal = plain.srpde.predict(ds, se=True, quantiles=0.9, noise=True)
    maps = fit.srpde.predict(ds, quantiles=0.9, noise=True)
    assert_close(maps.prediction, mean_of(name, shift, normal.prediction, normal.se), 1e-5)
    assert_close(maps.quantiles, backward(name, shift, normal.quantiles), 1e-6)
    assert_close(fit.fitted, maps.prediction)
    assert_close(fit.residual, ds.z - fit.fitted)
    for verb in (lambda own: own.test(rng=0).pvalue, lambda own: own.variogram(rng=0).semivariance):
        assert_close(verb(fit.srpde), verb(plain.srpde), 1e-5)


def test_leave_one_out_is_the_mean_that_the_others_predict():
    ds = rain(40)
    ds["z"] = ds.z + 2  # so that there is no shift to change
    options = {"domain": MESH, "smoothing": 0.01, "weights": "w"}
    fit = ds.srpde.fit("z", "a", transform="log", **options)
    others = ds.assign(z=np.log(ds.z)).isel(station=slice(1, None)).srpde.fit("z", "a", **options)
    normal = others.srpde.predict(ds.isel(station=[0]), se=True)
    variance = fit.residual_std**2 * (1 + (normal.se / others.residual_std) ** 2)
    assert_close(fit.srpde.leave_one_out().prediction[:1], np.exp(normal.prediction + variance / 2))


@pytest.mark.parametrize("name", FORWARD)
def test_auto_finds_the_scale_on_which_the_noise_is_even(name):
    ds = stations(600, noise=0.35)
    linear = ds.z - ds.a + ds.b / 2 + {"none": 2.5, "sqrt": 2, "log": 0}[name]
    fit = BACKWARD[name](linear).srpde.fit(domain=MESH, transform="auto")
    assert fit.transform.flag_meanings.split()[fit.transform.item()] == name
    assert fit.srpde.predict(quantiles=0.001, noise=True).quantiles.min() >= 0


def test_auto_leaves_negative_values_as_they_are():
    ds = stations()
    fit, plain = (ds.srpde.fit("z", domain=MESH, transform=own) for own in ("auto", None))
    assert "negative values" in fit.srpde.summary()
    for noise in (False, True):
        asked = {"se": True, "quantiles": 0.1, "thresholds": -1, "noise": noise}
        xr.testing.assert_allclose(fit.srpde.predict(**asked), plain.srpde.predict(**asked))


def test_a_named_transform_refuses_negative_values_with_their_count():
    ds = rain(day=2)
    ds.z[0, :3] = -1
    with pytest.raises(ValueError, match="3 values of 'z' are negative"):
        ds.srpde.fit("z", domain=MESH, transform="sqrt")
    lazy = ds.chunk().srpde.fit("z", domain=MESH, transform="sqrt")
    assert list(lazy.status.values) == [7, 0]
    assert list(lazy.srpde.cross_validate(np.arange(120) < 60).rmse.isnull().values) == [
        True,
        False,
    ]


def test_totals_and_draws_are_on_the_responses_scale():
    fit = rain().srpde.fit("z", domain=MESH, transform="log")
    west = shapely.box(0, 0, 0.3, 1)
    totals = fit.srpde.aggregate(west, quantiles=0.9, n_draws=400, rng=1)
    maps = fit.srpde.predict(resolution=0.01, se=True).sel(x=slice(0, 0.3))
    draws = fit.srpde.simulate(maps, n_draws=400, rng=1).prediction
    means = draws.mean(["x", "y"])
    assert_close(totals.prediction, [maps.prediction.mean()], 1e-3)
    assert_close(totals.expected, totals.prediction)
    assert_close(totals.se, [means.std(ddof=1)], 1e-2)
    assert_close(totals.quantiles, [[means.quantile(0.9)]], 1e-3)
    assert abs((draws.mean("draw") - maps.prediction) / maps.se).max() < 5 / np.sqrt(400)


@pytest.mark.filterwarnings("ignore:Of 40 slices")
@pytest.mark.parametrize("pool", [False, True])
@pytest.mark.parametrize("covariates", [[], ["a"]])
def test_a_stack_with_gaps_and_dry_days(covariates, pool):
    ds = rain(60, day=40)
    ds["z"] = ds.z.where(np.random.default_rng(0).random(ds.z.shape) > 0.05)
    ds.z[0] = 0
    ds.z[1] = np.nan
    options = {"domain": MESH, "transform": "auto", "pool_smoothing": pool, "weights": "w"}
    fit = ds.srpde.fit("z", covariates, **options)
    assert_close(fit.fitted, fit.srpde.predict(ds.drop_dims("day")).prediction, 1e-6)
    assert abs(fit.fitted[0]).max() < 1e-12 and fit.fitted[1].isnull().all()
    if pool:
        assert np.ptp(fit.transform.values) == np.ptp(fit.transform_shift.values) == 0
    else:
        assert_close(
            fit.fitted[5], ds.isel(day=5).srpde.fit("z", covariates, **options).fitted, 1e-5
        )
    with no_compute():
        lazy = ds.assign(z=ds.z.variable.chunk({"day": 15})).srpde.fit("z", covariates, **options)
    assert_close(lazy.fitted, fit.fitted, 1e-5)


@pytest.mark.parametrize("table", [False, True])
def test_the_units_of_a_mixed_model_share_one(table):
    ds = long_table() if table else stations(u=3)
    options = {"domain": MESH, "model": Mixed("u", "a")}
    fit = ds.assign(z=np.exp(ds.z / 3 + 3)).srpde.fit("z", ["a", "b"], transform="auto", **options)
    plain = ds.assign(z=ds.z / 3 + 3).srpde.fit("z", ["a", "b"], **options)
    assert fit.transform.item() == 2 and fit.transform_shift == 0
    assert_close(fit.unit_coef, plain.unit_coef, 1e-5)
    maps = fit.srpde.predict(ds[["a", "b"]]).prediction
    assert_close(fit.fitted, maps.sel(u=ds.u) if table else maps)
    assert_close(fit.srpde.test(rng=0).statistic, plain.srpde.test(rng=0).statistic, 1e-5)


@pytest.mark.parametrize("pool", [False, True])
def test_each_fold_chooses_its_own(pool):
    z = rain(day=2).z
    options = {"domain": MESH, "transform": "auto", "operator": "auto", "pool_smoothing": pool}
    found = z.srpde.fit(**options).srpde.cross_validate(2, rng=0)
    held = found.fold == 0
    assert_close(
        found.prediction.where(held), z.where(~held).srpde.fit(**options).fitted.where(held), 1e-5
    )
    assert (found.coverage > 0.85).all()


def test_a_mean_that_uncertainty_blows_up_is_reported():
    far = shapely.box(0, 0, 6, 1)
    fit = rain().srpde.fit("z", domain=far, transform="log")
    with pytest.warns(UserWarning, match="grows where little is known.*operator='auto'"):
        fit.srpde.predict()


@pytest.mark.parametrize("operator", [None, "auto"])
def test_an_inlet_with_no_station_stays_in_the_range_of_the_data(operator):
    ds = rain()
    domain = SQUARE | shapely.box(1, 0.5, 1.3, 0.502) | shapely.box(1.3, 0.48, 1.34, 0.52)
    verbs = ds.srpde.fit("z", domain=domain, operator=operator, transform="sqrt").srpde
    inlet = {"x": [1.32], "y": [0.5]}
    maps = verbs.predict(inlet, se=True)
    assert 0 < maps.prediction < ds.z.max()
    draws = verbs.simulate(inlet, n_draws=2000, rng=0).prediction
    assert abs(draws.mean() - maps.prediction) < 4 * maps.se / np.sqrt(2000)


def test_a_station_alone_on_an_islet_does_not_sway_the_choice():
    ds = rain()
    ds["z"] = ds.z + 0.7
    ds = ds.assign_coords(x=ds.x.where(ds.station > 0, 1.51), y=ds.y.where(ds.station > 0, 0.01))
    domain = SQUARE | shapely.box(1.5, 0, 1.52, 0.02)
    fit = ds.srpde.fit("z", domain=domain, operator="auto", transform="auto")
    assert fit.transform > 0
    with pytest.warns(UserWarning, match="1 of the observations cannot be predicted"):
        assert fit.srpde.leave_one_out().rmse < ds.z.std()


def test_an_outlier_is_named_on_the_responses_scale():
    ds = rain()
    ds.z[7] = 1e5
    with pytest.warns(UserWarning, match="station '7'.* has 100000 where"):
        ds.srpde.fit("z", domain=MESH, transform="sqrt")


def test_weights_far_from_one_are_brought_to_it():
    ds = rain()
    options = {"domain": MESH, "transform": "log", "weights": "w"}
    near = ds.assign(w=ds.w / stats.gmean(ds.w)).srpde.fit("z", **options)
    for far in (ds.assign(w=1e4 * ds.w), ds.assign(w=ds.w / 50).chunk()):
        assert_close(far.srpde.fit("z", **options).fitted, near.fitted, 1e-5)
    with pytest.raises(ValueError, match="Divide both them and `smoothing`"):
        ds.assign(w=1e4 * ds.w).srpde.fit("z", smoothing=1, **options)


@pytest.mark.filterwarnings("ignore:Of 3 slices")
@pytest.mark.parametrize("pool", [False, True])
@pytest.mark.parametrize("name", [None, "auto", "sqrt", "log"])
def test_a_constant_slice_never_exceeds_its_value(name, pool):
    z = rain(day=3).z + 2
    z[0], z[1] = 0, 3
    verbs = z.srpde.fit(domain=MESH, transform=name, pool_smoothing=pool).srpde
    results = [verbs.predict(thresholds=[0, 3], noise=noise) for noise in (False, True)]
    for result in (*results, verbs.aggregate(SQUARE, thresholds=[0, 3], n_draws=5)):
        assert result.exceedance[0].max() == result.exceedance[1, 1].max() == 0
    assert (verbs.cross_validate(2, rng=0).coverage[:2] == 1).all()


@pytest.mark.parametrize("options", [{}, {"transform": "log"}, {"family": "gamma"}])
def test_totals_refuse_a_raster_of_scenarios(options):
    ds = rain()
    fit = ds.assign(z=ds.z + 1).srpde.fit("z", "a", domain=MESH, **options)
    with pytest.raises(ValueError, match="varies along 'scenario'"):
        fit.srpde.aggregate(SQUARE, rasters={"a": raster(np.hypot).expand_dims(scenario=2)})


def test_fits_with_and_without_one_are_not_read_as_one_model():
    fits = [rain().srpde.fit("z", domain=MESH, transform=own) for own in ("log", "sqrt")]
    joined = xr.concat(fits, "k", data_vars="all").srpde.predict(resolution=0.3)
    assert_close(joined.prediction[1], fits[1].srpde.predict(resolution=0.3).prediction)
    with pytest.raises(ValueError, match="joined from fits that differ"):
        plain = stations(120).srpde.fit("z", domain=MESH)
        xr.concat([plain, fits[0]], "k", data_vars="all").srpde.predict()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": "Log"}, "Did you mean 'log'"),
        ({"transform": "log", "family": "gamma"}, "link of its own"),
        ({"transform": "auto", "offset": "a"}, "Name the transform"),
        ({"transform": "auto", "operator": PDE(dirichlet=1)}, "Name the transform"),
        ({"transform": "log", "model": SpaceTime("day")}, "does not apply to a space-time"),
    ],
)
def test_what_it_does_not_apply_to_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        rain(day=4).srpde.fit("z", domain=SQUARE, **options)
