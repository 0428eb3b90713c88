import numpy as np
import pytest

from xsrpde import Mixed, SpaceTime

from helpers import Dense, assert_close, square_mesh, stations

MESH = square_mesh(0.15)
FEW = {"n_resamples": 99, "rng": 0}


def with_smooth(ds):
    return ds.assign(s=np.sin(2 * ds.x + ds.y) + ds.b / 20)


@pytest.mark.parametrize("weights", [None, "w"])
def test_confounding_is_the_dense_formula(weights):
    ds = with_smooth(stations())
    ds["a"] = ds.a + 3 * ds.s
    fit = ds.srpde.fit("z", ["a", "s"], domain=MESH, smoothing=0.01, weights=weights)
    dense = Dense(MESH, ds, [], 0.01, weights)
    rough = np.eye(80) - dense.hat
    for tested, other in ("as", "sa"):
        w, o = (dense.root * ds[name].values for name in (tested, other))
        kept = w @ rough @ w - (w @ rough @ o) ** 2 / (o @ rough @ o)
        _, total, _, _ = np.linalg.lstsq(np.column_stack([dense.root, o]), w)
        assert_close(fit.confounding.sel(covariate=tested), 1 - kept / total[0])


def test_alike_units_are_as_confounded_as_one_of_them():
    ds = with_smooth(stations(time=3))
    options = {"domain": MESH, "smoothing": 0.01}
    alone = ds.srpde.fit("z", ["a", "s"], **options).confounding[0]
    mixed = ds.srpde.fit("z", ["a", "s"], model=Mixed("time", "s"), **options)
    assert_close(mixed.confounding, alone)
    over_time = ds.srpde.fit("z", ["a", "s"], model=SpaceTime("time", 1.0), **options)
    assert_close(over_time.confounding, alone, 0.1)


def test_the_test_and_the_summaries_name_a_covariate_that_is_like_the_field():
    ds = with_smooth(stations(time=2))
    fit = ds.srpde.fit("z", ["a", "b"], domain=MESH)
    assert "like the field" not in fit.srpde.summary() + fit.srpde.test(**FEW).srpde.summary()

    fit = ds.srpde.fit("z", ["a", "s"], domain=MESH)
    said = "'s' is so like the field in 2 of 2 slices"
    with pytest.warns(UserWarning, match=said):
        fit.srpde.test(**FEW)
    lazy = fit.chunk(time=1)
    for result in (fit, lazy, lazy.srpde.test(**FEW)):
        assert said in " ".join(result.srpde.summary().split())
    # Neither of these warns.
    assert fit.srpde.test(terms="a", **FEW).confounding.max() < 0.5
    assert fit.srpde.test(method="block-sign-flip", **FEW).confounding.max() > 0.9
