from unittest.mock import Mock

import numpy as np
import pytest
import shapely
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq, minimize_scalar

from xsrpde.regression.search import Trial, walk

from helpers import SQUARE, Dense, assert_close, assert_same_fit, square_mesh, stations


@given(
    seed=st.integers(0, 10_000),
    n=st.integers(10, 300),
    power=st.floats(-5, 1),
    weights=st.sampled_from([None, "w"]),
)
def test_a_fit_equals_the_dense_formula(seed, n, power, weights):
    ds = stations(n, seed)
    fit = ds.srpde.fit("z", ["a", "b"], domain=square_mesh(), smoothing=10**power, weights=weights)
    dense = Dense(square_mesh(), ds, ["a", "b"], 10**power, weights)
    assert_same_fit(fit, dense, 1e-7)
    assert_close(fit.residual, dense.residual / dense.root, 1e-7)


@pytest.mark.parametrize("criterion", ["reml", "gcv"])
@pytest.mark.parametrize("n", [60, 900])
def test_the_chosen_smoothing_minimises_the_dense_criterion(criterion, n):
    ds = stations(n)
    mesh = square_mesh()
    fit = ds.srpde.fit("z", ["a", "b"], domain=mesh, smoothing=criterion, weights="w")
    best = minimize_scalar(
        lambda at: Dense(mesh, ds, ["a", "b"], np.exp(at), "w")[criterion],
        bounds=(-12, 0),
        options={"xatol": 1e-6},
    )
    assert fit.smoothing.item() == pytest.approx(np.exp(best.x), rel=1e-4)


def test_a_list_is_chosen_from_by_gcv():
    ds = stations()
    values = [1e-6, 1e-4, 1e-3, 1e-1, 10]
    scores = [Dense(square_mesh(), ds, ["a"], value).gcv for value in values]
    assert (
        ds.srpde.fit("z", "a", domain=square_mesh(), smoothing=values).smoothing
        == values[np.argmin(scores)]
    )


def test_the_slope_of_the_misfit_saves_trials():
    """The eigenvalues rise with their rank, as they do on a surface."""
    roughness = np.arange(1, 5001) ** 2.0
    squares = (1 + 1e5 / roughness) * np.random.default_rng(0).chisquare(1, 5000)

    def trial(at):
        left = 1 - 1 / (1 + np.exp(at) * roughness)
        log_det = -np.log(left).sum()
        slope = 5000 * (1 - left**2 @ squares / (left @ squares))
        return Trial(5000 * np.log(left @ squares) + log_det, log_det, slope)

    def slope_of_score(at):
        return trial(at).misfit_slope - (1 / (1 + np.exp(at) * roughness)).sum()

    sloped = Mock(wraps=trial)
    plain = Mock(wraps=lambda at: Trial(trial(at).score))
    for criterion in (sloped, plain):
        for start in np.linspace(-14, -8, 13):
            found = walk(criterion, -25, 5, start, rough=-16.0)
            assert found == pytest.approx(brentq(slope_of_score, -20, -5), abs=4e-6)
    assert sloped.call_count < plain.call_count


def test_the_walk_finds_a_deeper_valley_at_small_smoothing():
    def criterion(at):
        return Trial(min(30 * (at - 1) ** 2, 30 * (at + 9.3) ** 2 - 500))

    assert walk(criterion, -14, 8, start=0.0, rough=-10.0) == pytest.approx(-9.3, abs=1e-4)


def test_status_says_when_smoothing_is_at_a_bound():
    ds = stations(40)
    flags = lambda fit: fit.status.flag_meanings.split()[fit.status.item()]  # noqa: E731
    assert (
        flags(ds.assign(z=np.cos(np.pi * ds.x)).srpde.fit("z", domain=square_mesh()))
        == "smoothing_at_lower_bound"
    )
    pairs = xr.concat([ds.assign(z=ds.a), ds.assign(z=-ds.a)], "station")
    assert flags(pairs.srpde.fit("z", domain=square_mesh())) == "smoothing_at_upper_bound"


def test_categories_and_interactions_are_their_indicator_columns():
    ds = stations(120)
    ds["soil"] = ("station", np.resize(["sand", "clay", "loam"], 120))
    fit = ds.srpde.fit("z", ["a", "soil", ("a", "soil")], domain=square_mesh(), smoothing=0.01)
    assert list(fit.covariate) == ["a", "soil[loam]", "soil[sand]", "a:soil[loam]", "a:soil[sand]"]
    by_hand = ds.assign(
        c=ds.soil == "loam",
        d=ds.soil == "sand",
        e=ds.a * (ds.soil == "loam"),
        f=ds.a * (ds.soil == "sand"),
    )
    assert_same_fit(fit, Dense(square_mesh(), by_hand, list("acdef"), 0.01))
    assert_close(fit.srpde.predict(ds.isel(station=[2])).prediction, fit.fitted[2:3])
    with pytest.raises(ValueError, match="'peat'.*not seen"):
        fit.srpde.predict(ds.assign(soil=ds.soil.where(ds.a > 0, "peat")))


def test_an_interaction_without_its_main_effect_has_a_slope_for_each_level():
    ds = stations().assign(soil=("station", np.resize(["sand", "clay"], 80)))
    fit = ds.srpde.fit("z", ["b", ("a", "soil")], domain=square_mesh())
    assert fit.coef.sel(covariate=["a:soil[clay]", "a:soil[sand]"]).values == pytest.approx(
        [1, 1], abs=0.15
    )


def test_pieces_are_independent_and_one_without_data_is_nan():
    ds = stations()
    domain = shapely.MultiPolygon([SQUARE, shapely.box(2, 0, 3, 1)])
    with pytest.warns(UserWarning, match="islands.*no observations"):
        fit = ds.srpde.fit("z", ["a", "b"], domain=domain, resolution=0.1)
    np.testing.assert_array_equal(fit.field.isnull(), fit.mesh_node_x > 1.5)
    mesh = fit.srpde.mesh
    near = mesh.nodes[:, 0] < 1.5
    alone = type(mesh)(
        mesh.nodes[near], (np.cumsum(near) - 1)[mesh.triangles[near[mesh.triangles[:, 0]]]]
    )
    assert_same_fit(fit.isel(mesh_node=near), ds.srpde.fit("z", ["a", "b"], domain=alone), 1e-5)


def test_a_grid_equals_its_cells_as_stations():
    rng = np.random.default_rng(0)
    grid = xr.DataArray(
        rng.normal(size=(9, 7)), {"x": np.linspace(0, 1, 9), "y": np.linspace(1, 0, 7)}, name="z"
    )
    grid[2, 3] = np.nan
    fit = grid.srpde.fit(domain=square_mesh(), smoothing=0.01)
    cells = grid.stack(cell=["x", "y"]).dropna("cell").reset_index("cell").to_dataset()
    assert_same_fit(fit, Dense(square_mesh(), cells, [], 0.01))
    assert fit.fitted.dims == ("x", "y") and fit.n_obs == 62
    assert_close(fit.srpde.predict().prediction.T, fit.fitted)
