"""Fits that were joined with `xr.concat` keep their own answers, or are refused."""

import numpy as np
import pytest
import xarray as xr

from xsrpde import PDE, Functional, Mesh

from helpers import SQUARE, assert_close, raster, square_mesh, stations

SMALL = {"domain": square_mesh(0.25), "smoothing": 0.01}


def join(fits, dim="run", **options):
    options = {"data_vars": "all", "coords": "different", "compat": "equals", **options}
    return xr.concat(fits, dim, **options)


def maps(fit, **options):
    return fit.srpde.predict(resolution=0.2, **options)


@pytest.fixture(scope="module")
def ds():
    data = stations()
    return data.assign(count=("station", np.random.default_rng(1).poisson(20, 80)))


@pytest.mark.parametrize(
    "options",
    [
        ({"operator": PDE(1.0)}, {"operator": PDE(30.0)}),
        ({}, {"operator": PDE(reaction=5.0)}),
        ({"operator": PDE(advection=(1, 0))}, {}),
        ({}, {"weights": "w"}),
    ],
    ids=["two diffusions", "second has a reaction", "first has a flow", "second has weights"],
)
def test_other_operators_keep_their_maps_but_have_no_errors(ds, options):
    fits = [ds.srpde.fit("z", "x", **own, **SMALL) for own in options]
    joined = join(fits)
    assert_close(maps(joined).prediction, [maps(fit).prediction for fit in fits])
    for verb in (
        lambda: maps(joined, se=True),
        lambda: joined.srpde.aggregate(SQUARE),
        lambda: joined.srpde.test(method="random-shift"),
    ):
        with pytest.raises(ValueError, match="joined from fits that differ in their operator"):
            verb()


def test_a_fit_taken_back_out_has_its_own_operator(ds):
    fits = [ds.srpde.fit("z", operator=own, **SMALL) for own in (PDE(30.0), None, PDE(2.0))]
    for run, fit in enumerate(fits):
        assert_close(maps(join(fits).isel(run=run), se=True).se, maps(fit, se=True).se)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({}, {"family": "poisson"}),
        ({"family": "poisson"}, {}),
        ({"family": "poisson"}, {"family": "gamma"}),
        ({"covariates": "x"}, {"covariates": "y"}),
        ({}, {"offset": "w"}),
    ],
)
def test_other_models_are_refused_even_after_selecting(ds, first, second):
    fits = [ds.srpde.fit("count", **own, **SMALL) for own in (first, second)]
    joined = join(fits, join="outer")
    for result in (joined, joined.isel(run=1)):
        for verb in (maps, lambda fit: fit.srpde.summary(), lambda fit: fit.srpde.plot()):
            with pytest.raises(ValueError, match="joined from fits that differ in their family"):
                verb(result)


def test_other_models_are_refused_along_a_dimension_that_they_have(ds):
    days = [ds.assign(count=ds["count"].expand_dims(time=[day])) for day in range(2)]
    fits = [
        day.srpde.fit("count", family=family, **SMALL)
        for day, family in zip(days, ("poisson", "gamma"), strict=True)
    ]
    joined = join(fits, "time", data_vars="minimal", coords="minimal", compat="override")
    with pytest.raises(ValueError, match="joined from fits"):
        maps(joined)


@pytest.mark.parametrize("families", [("gaussian", "poisson"), ("poisson", "gaussian")])
def test_files_with_no_code_are_told_apart_by_their_deviance(ds, families):
    fits = [ds.srpde.fit("count", family=family, **SMALL) for family in families]
    with pytest.raises(ValueError, match="joined from fits"):
        maps(join([fit.drop_vars("observation_model") for fit in fits]))


def test_other_responses_and_smoothings_join(ds):
    fits = [ds.srpde.fit("z", **SMALL), ds.srpde.fit("count", domain=SMALL["domain"])]
    assert_close(maps(join(fits), se=True).se, [maps(fit, se=True).se for fit in fits])


def test_rasters_on_other_grids_are_asked_for_again(ds):
    grids = [raster(np.hypot, bounds=(west, 0, west + 1.1, 1)) for west in (-0.09, -0.08)]
    fits = [ds.srpde.fit("z", "h", rasters={"h": grid}, **SMALL) for grid in grids]
    with pytest.raises(ValueError, match="Pass rasters="):
        maps(join(fits))
    expected = [maps(fit, rasters={"h": grids[0]}).prediction for fit in fits]
    assert_close(maps(join(fits), rasters={"h": grids[0]}).prediction, expected)


def test_other_meshes_and_other_knots_are_refused(ds):
    mesh = SMALL["domain"]
    meshes = [mesh, Mesh(mesh.nodes * 1.1, mesh.triangles)]
    with pytest.raises(ValueError, match="different meshes"):
        fits = [ds.srpde.fit("z", domain=own).drop_vars("boundary_wkb") for own in meshes]
        maps(join(fits))
    series = stations(20, time=9)
    knots = ([0, 2, 4, 8], [0, 4, 6, 8])
    curves = [series.srpde.fit("z", model=Functional("time", knots=own)) for own in knots]
    with pytest.raises(ValueError, match="joined from fits"):
        join(curves).srpde.predict()
