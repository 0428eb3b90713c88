import geopandas as gpd
import numpy as np
import pytest
import shapely
import xarray as xr
from scipy.special import k1

from xsrpde import PDE
from xsrpde.fem.assembly import Coefficients
from xsrpde.geometry.locate import locate
from xsrpde.regression.anisotropy import full_reml
from xsrpde.regression.placement import Placement
from xsrpde.regression.problem import Problem
from xsrpde.regression.space import FieldSpace

from helpers import (
    Dense,
    assert_close,
    assert_same_fit,
    dense_basis,
    dense_matrices,
    raster,
    square_mesh,
    stations,
)


def exact(x, y):
    return np.exp(x) * np.sin(2 * y) + 1


def forcing(x, y):
    """L of `exact`, for K = 1 + x, b = (1, -y) and c = 2."""
    wave = exact(x, y) - 1
    return (3 * (1 + x) - 1) * wave + wave - 2 * y * np.exp(x) * np.cos(2 * y) + 2 * exact(x, y)


def test_a_manufactured_solution_converges_at_second_order():
    ds = stations(30)
    ds["z"] = exact(ds.x, ds.y) + 2 * ds.a
    operator = PDE(lambda x, y: 1 + x, lambda x, y: (1, -y), 2, forcing, exact)
    errors = []
    for resolution in (0.1, 0.05, 0.025):
        fit = ds.srpde.fit(
            "z", "a", domain=square_mesh(resolution), operator=operator, smoothing=1.0
        )
        errors.append(np.sqrt(((fit.field - exact(fit.mesh_node_x, fit.mesh_node_y)) ** 2).mean()))
    assert np.log2(errors[0] / errors[2]) / 2 > 1.8
    assert fit.coef.item() == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize("pinned", [False, True])
def test_forcing_and_dirichlet_values_minimise_the_functional(pinned):
    ds = stations()
    mesh = square_mesh()
    mass, stiffness = dense_matrices(mesh)
    x = mesh.nodes[:, 0]
    free = x > (1e-9 if pinned else -1)
    operator = PDE(
        forcing=3, dirichlet=(lambda x, y: np.where(x < 1e-9, 0.5 + y, np.nan)) if pinned else None
    )
    values = np.where(free, 0, 0.5 + mesh.nodes[:, 1])
    root = 0.1 * np.linalg.inv(np.linalg.cholesky(mass[np.ix_(free, free)]))
    basis = dense_basis(mesh, ds.x, ds.y)
    rows = np.block(
        [
            [ds.a.values[:, None], basis[:, free]],
            [np.zeros((free.sum(), 1)), root @ stiffness[np.ix_(free, free)]],
        ]
    )
    solution = np.linalg.lstsq(
        rows, np.r_[ds.z - basis @ values, root @ (3 * mass.sum(axis=1) - stiffness @ values)[free]]
    )[0]
    fit = ds.srpde.fit("z", "a", domain=mesh, operator=operator, smoothing=0.01)
    assert_close(fit.coef, solution[:1])
    assert_close(fit.field[free], solution[1:])
    assert_close(fit.field[~free], values[~free])
    if pinned:
        assert fit.srpde.predict(ds.assign(x=0 * ds.x, a=0 * ds.a), se=True).se.max() < 1e-8


def test_constants_functions_and_rasters_agree():
    ds = stations()
    fits = [
        ds.srpde.fit("z", "a", domain=square_mesh(), operator=operator)
        for operator in (
            PDE(lambda x, y: 1 + x, (1, lambda x, y: y), 0.5, lambda x, y: x),
            PDE(
                raster(lambda x, y: 1 + x),
                (1, raster(lambda x, y: y)),
                raster(lambda x, y: 0 * x + 0.5),
                raster(lambda x, y: x),
            ),
            PDE(
                lambda x, y: (1 + x)[:, None, None] * np.eye(2),
                xr.concat([raster(lambda x, y: 1 + 0 * x), raster(lambda x, y: y)], "component"),
                lambda x, y: 0.5,
                lambda x, y: x,
            ),
        )
    ]
    assert_same_fit(fits[1], fits[0], 1e-6)
    assert_same_fit(fits[2], fits[0], 1e-6)


def test_a_current_in_another_crs_is_turned():
    """At 90° E on the north polar stereographic plane, east is along +y."""
    ds = stations()
    ds = ds.assign_coords(x=1e6 + 1e3 * ds.x, y=1e3 * ds.y)
    east = raster(lambda x, y: 1e-3 + 0 * x, bounds=(80, 70, 100, 89)).rename(x="lon", y="lat")
    shore = gpd.GeoSeries([shapely.box(1e6, 0, 1e6 + 1e3, 1e3)], crs=3995)
    fit = ds.srpde.fit("z", domain=shore, resolution=200, operator=PDE(advection=(east, 0)))
    assert_close(fit.pde_advection.mean("mesh_face"), [0, 1e-3], 2e-3)


@pytest.mark.parametrize(
    "operator", [PDE([[2, 1], [1, 2]], (1, 0), 0.1, 2, 1.5), PDE("estimate", reaction="estimate")]
)
def test_a_saved_fit_keeps_its_operator(operator, tmp_path):
    ds = stations(time=2)
    fit = ds.srpde.fit("z", ["a", "b"], domain=square_mesh(), operator=operator)
    fit.to_netcdf(tmp_path / "fit.nc")
    reopened = xr.load_dataset(tmp_path / "fit.nc")
    assert_close(reopened.srpde.test(method="wald").estimate, fit.coef.sel(covariate=["a", "b"]))
    assert_close(
        reopened.isel(time=1).srpde.predict(ds, se=True).se, fit.srpde.predict(ds, se=True).se[1]
    )


def test_reml_across_operators_equals_the_dense_likelihood():
    ds = stations()
    mesh = square_mesh()
    scores = []
    located = locate(mesh._core, np.column_stack([ds.x, ds.y]))
    design = ds.a.values[None, :, None]
    for diffusion, smoothing in ((1.0, 0.04), (2.0, 0.01), (1.0, 0.5)):
        space = FieldSpace(
            mesh._core, Coefficients(np.tile(diffusion * np.eye(2), (len(mesh.triangles), 1, 1)))
        )
        scores.append(
            full_reml(
                Problem(
                    Placement(space, located), np.arange(80), np.ones(80), ds.z.values[None], design
                ),
                smoothing,
            )
        )
    assert scores[1] == pytest.approx(scores[0], abs=1e-7)  # the same penalty, written two ways
    assert scores[2] - scores[0] == pytest.approx(
        Dense(mesh, ds, ["a"], 0.5).reml - Dense(mesh, ds, ["a"], 0.04).reml
    )


def test_the_anisotropy_and_range_of_a_matern_field_are_recovered():
    ds = stations(900)
    rng = np.random.default_rng(0)
    along, across = (
        ds.x * np.cos(angle) + ds.y * np.sin(angle) for angle in np.radians([120, 210])
    )
    distance = np.hypot(
        np.subtract.outer(along.values, along.values) / 2**0.5,
        np.subtract.outer(across.values, across.values) * 2**0.5,
    )
    scaled = np.sqrt(8) / 0.2 * distance + 1e-10
    ds["z"] = (
        10
        + ds.x * 0
        + np.linalg.cholesky(scaled * k1(scaled) + 0.01 * np.eye(900)) @ rng.normal(size=900)
    )
    fit = ds.srpde.fit(
        "z",
        domain=shapely.box(0, 0, 1, 1),
        buffer=0.1,
        resolution=0.03,
        operator=PDE("estimate", reaction="estimate"),
    )
    assert fit.anisotropy_angle.item() == pytest.approx(120, abs=8)
    assert fit.anisotropy_ratio.item() == pytest.approx(4, rel=0.4)
    assert fit.correlation_range.item() == pytest.approx(0.2, rel=0.3)
    assert abs(fit.coef.sel(covariate="intercept") - 10) < 3 * fit.coef_se


@pytest.mark.parametrize(
    ("operator", "message"),
    [
        (PDE([[1, 2], [2, 1]]), "not symmetric positive definite"),
        (PDE([[1, 0.5], [0, 1]]), "not symmetric positive definite"),
        (PDE(lambda x, y: x - 0.5), "positive definite at .* places"),
        (
            PDE(reaction=raster(lambda x, y: np.where(x > 0.6, np.nan, 1))),
            "reaction is missing.*holes",
        ),
        (PDE(reaction=-1), "negative"),
        (PDE(advection=1), "two components"),
        (PDE(dirichlet=np.nan), "NaN on the whole boundary"),
    ],
)
def test_bad_coefficients(operator, message):
    with pytest.raises(ValueError, match=message):
        stations().srpde.fit("z", domain=square_mesh(), operator=operator)


def test_strong_advection_is_stabilised():
    """The solution is 0 but for a thin layer at the outflow. Unstabilised, it swings far below."""
    ends = PDE(
        1e-3, (1, 0), dirichlet=lambda x, y: np.select([x < 1e-9, x > 1 - 1e-9], [0, 1], np.nan)
    )
    with pytest.warns(UserWarning, match="advection is too strong"):
        fit = stations().srpde.fit("z", domain=square_mesh(0.05), operator=ends, smoothing=1e12)
    assert fit.field.min() > -0.3 and abs(fit.field[fit.mesh_node_x < 0.7]).max() < 0.02
