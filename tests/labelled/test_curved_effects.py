"""`Spline` as a covariate."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from xsrpde import Anomalies, Functional, Mixed, SpaceTime, Spline

from helpers import Dense, assert_close, raster, square_mesh, stations

MESH = square_mesh(0.2)


def curved(n=120, **dims):
    ds = stations(n, **dims)
    return ds.assign(z=ds.z - ds.a + np.sin(1.5 * ds.a))


def truncated_powers(values, knots):
    """Another basis of the natural cubic splines with these knots, but for the constant."""

    def cubic(knot):
        past = np.maximum(values - knot, 0) ** 3 - np.maximum(values - knots[-1], 0) ** 3
        return past / (knots[-1] - knot)

    curves = [cubic(knot) - cubic(knots[-2]) for knot in knots[:-2]]
    return {f"s{number}": own for number, own in enumerate([values, *curves])}


@given(df=st.integers(1, 7), shift=st.sampled_from([0, 2000]))
def test_the_fit_equals_that_of_another_natural_basis(df, shift):
    ds = curved()
    knots = np.quantile(ds.a, np.linspace(0, 1, df + 1))
    basis = truncated_powers(ds.a, knots)
    dense = Dense(MESH, ds.assign(basis), list(basis), 0.01)
    fit = ds.assign(a=ds.a + shift).srpde.fit("z", Spline("a", df), domain=MESH, smoothing=0.01)
    assert_close(fit.residual, dense.residual, 1e-7)

    new = stations(30, seed=1)
    new["a"] = np.clip(1.5 * new.a, knots[0] - 0.5, knots[-1] + 0.5)  # some are beyond the knots
    rows = dense.rows(new.assign(truncated_powers(new.a, knots)))
    maps = fit.srpde.predict(new.assign(a=new.a + shift), se=True)
    assert_close(maps.prediction, rows @ dense.solution, 1e-7)
    assert_close(maps.se, dense.se(rows), 1e-6)


def test_a_saved_fit_keeps_its_knots_and_reads_a_raster(tmp_path):
    depth = raster(lambda x, y: np.sin(40 * x) + np.cos(50 * y), 101, 101)
    ds = stations(200)
    ds["z"] = ds.z - ds.a + ds.b / 2 + depth.interp(x=ds.x, y=ds.y).variable ** 2
    fit = ds.srpde.fit("z", [Spline("depth")], domain=MESH, rasters={"depth": depth})
    assert fit.residual_std < 0.25 and fit.attrs["xsrpde_format"] == 3
    fit.to_netcdf(tmp_path / "fit.nc")
    reopened = xr.load_dataset(tmp_path / "fit.nc")
    assert_close(reopened.srpde.predict(ds.drop_vars("z")).prediction, fit.fitted, 1e-6)
    with pytest.warns(UserWarning, match="spline is extrapolated"):
        reopened.srpde.predict(resolution=0.1, rasters={"depth": 4.0})


@pytest.mark.parametrize(
    "model", [None, Mixed("time", Spline("a")), Anomalies("time"), SpaceTime("time")]
)
@pytest.mark.filterwarnings("ignore:The covariate .* is so like the field")
def test_it_is_one_term_of_every_model_and_its_curve_is_drawn(model):
    ds = curved(time=4)
    fit = ds.srpde.fit("z", [Spline("a"), "b"], domain=MESH, model=model)
    result = fit.srpde.test(n_resamples=199, rng=0)
    assert result.term.values.tolist() == ["a", "b"] and (result.pvalue < 0.05).all()
    assert fit.srpde.test(terms=Spline("a"), n_resamples=19).sizes["covariate"] == 4
    curve, line = (fit.isel(time=0) if model is None else fit).srpde.plot("effects")
    values, effect = curve.get_data()
    error = effect - np.sin(1.5 * values) + np.sin(1.5 * ds.a).mean().item()
    assert np.abs(error[np.abs(values) < 1.5]).max() < 0.2
    assert np.polyfit(*line.get_data(), 1)[0] == pytest.approx(-0.5, abs=0.06)


def test_curves_take_a_spline():
    ds = curved(time=8)
    fit = ds.srpde.fit("z", [Spline("a", 3)], model=Functional("time"))
    assert fit.sizes["covariate"] == 4
    assert_close(fit.srpde.predict(ds).prediction.transpose(*fit.fitted.dims), fit.fitted, 1e-8)


def test_select_drops_or_keeps_a_spline_whole():
    ds = curved().assign(idle=("station", np.random.default_rng(5).normal(size=120)))
    chosen = ds.srpde.select("z", [Spline("a"), "b", Spline("idle")], domain=MESH, rng=0)
    assert chosen.selected.to_series().to_dict() == {"a": True, "b": True, "idle": False}


def test_a_lazy_covariate_and_an_interaction():
    ds = curved(time=2).assign(soil=("station", np.resize(["clay", "sand"], 120)))
    terms = [Spline("a", 2), "soil", (Spline("a", 2), "soil")]
    fit = ds.srpde.fit("z", terms, domain=MESH)
    assert fit.sizes["covariate"] == 5
    assert_close(ds.chunk(time=1).srpde.fit("z", terms, domain=MESH).coef, fit.coef, 1e-6)
    assert len(fit.isel(time=0).srpde.plot("effects")) == 2


def test_a_very_common_value_does_not_take_two_knots():
    ds = curved()
    fit = ds.assign(a=ds.a.clip(min=0.3)).srpde.fit("z", Spline("a"), domain=MESH)
    assert fit.coef_se.notnull().all() and len(set(fit.covariate.values)) == 4


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ([Spline("few")], "needs more than 4 distinct values"),
        ([Spline("soil")], "needs numbers"),
        ([Spline("a"), ("a", "b")], "a Spline in one term"),
        ([Spline("a"), "a"], "twice"),
        ([Spline("depth")], "depth"),
    ],
)
def test_a_spline_that_cannot_be_made_is_explained(terms, message):
    ds = curved().assign(few=("station", np.arange(120) % 3), soil=("station", ["a", "b"] * 60))
    with pytest.raises((ValueError, KeyError), match=message):
        ds.srpde.fit("z", terms, domain=MESH)


def test_bad_options_are_refused():
    for df in (0, 2.5, 1000):
        with pytest.raises((ValueError, TypeError), match="df"):
            Spline("a", df)
    with pytest.raises(ValueError, match="a spline or an interaction"):
        curved().srpde.test("z", Spline("a"), domain=MESH, method="random-shift")
