import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import shapely
import xarray as xr
from distributed import Client
from scipy import stats

from xsrpde import Mixed

from helpers import (
    SQUARE,
    assert_close,
    assert_same_fit,
    dense_basis,
    dense_penalty,
    raster,
    square_mesh,
    stations,
    stop_a_worker_during,
    unrelated_raster,
)

MESH = square_mesh(0.2)
SOLVERS = {"direct": 1e-8, "iterative": 1e-6}
NAMES = ("field", "coef", "coef_se", "unit_coef", "unit_coef_se", "edf", "residual_std", "gcv")


@pytest.mark.parametrize("solver", SOLVERS)
def test_reference(notch, solver):
    data = pd.read_csv(notch.folder / "units.csv").to_xarray()
    expected = notch.expected["mixed"]
    fit = data.srpde.fit(
        "z",
        ["w1", "w2"],
        domain=notch.mesh,
        model=Mixed("unit", ["w1"], solver),
        smoothing=expected["smoothing"],
    )
    for name in ("field", "coef", "unit_coef"):
        assert_close(fit[name].squeeze(), expected[name], SOLVERS[solver])


def table(sizes=(40, 25, 70), spread=0.3):
    units = []
    for index, size in enumerate(sizes):
        unit = stations(size, index)
        smooth = unit.b + 3 * unit.x
        units.append(
            unit.assign(
                z=unit.z + index * (spread * unit.a + unit.y) - 1.5 * unit.x,
                b=smooth,
                year=("station", [2000 + index] * size),
            )
        )
    return xr.concat(units, "station").isel(
        station=np.random.default_rng(0).permutation(sum(sizes))
    )


class Monolithic:
    """All units in one dense system, with `a` random and `b` shared."""

    def __init__(self, ds, smoothing):
        years = np.unique(ds.year)
        m = len(years)
        self.member = ds.year.values[:, None] == years
        root = np.sqrt(ds.w.values)
        basis = dense_basis(MESH, ds.x, ds.y)
        self.rows = np.hstack(
            [
                self.member * ds.a.values[:, None],
                ds.b.values[:, None],
                *(basis * own[:, None] for own in self.member.T),
            ]
        )
        columns = self.rows * root[:, None]
        z = ds.z.values * root
        system = columns.T @ columns + scipy.linalg.block_diag(
            np.zeros((m + 1, m + 1)), *[smoothing * dense_penalty(MESH)] * m
        )
        self.inverse = np.linalg.inv(system)
        self.estimator = self.inverse @ columns.T
        self.solution = self.estimator @ z
        self.hat = columns @ self.estimator
        self.residual = (z - self.hat @ z) / root
        self.edf = np.trace(self.hat)
        self.field = self.solution[m + 1 :].reshape(m, -1)
        self.residual_std = np.sqrt(ds.w.values @ self.residual**2 / (len(z) - self.edf))
        self.gcv = len(z) * self.residual_std**2 / (len(z) - self.edf)
        self.mean = scipy.linalg.block_diag(np.full((1, m), 1 / m), 1)
        self.deviations = np.c_[np.eye(m) - 1 / m, np.zeros(m)]
        self.slopes = self.solution[: m + 1]
        covariance = self.residual_std**2 * self.inverse[: m + 1, : m + 1]
        self.coef = self.mean @ self.slopes
        self.coef_se = np.sqrt(np.diag(self.mean @ covariance @ self.mean.T))
        self.unit_coef = (self.deviations @ self.slopes)[:, None]
        self.unit_coef_se = np.sqrt(np.diag(self.deviations @ covariance @ self.deviations.T))[
            :, None
        ]
        determinant = np.linalg.slogdet(system)[1] - m * (len(MESH.nodes) - 1) * np.log(smoothing)
        self.reml = (len(z) - 2 * m - 1) * np.log(z @ (z - self.hat @ z)) + determinant

    def __getitem__(self, name):
        return getattr(self, name)


def fit_table(ds=None, model=None, **options):
    options = {"domain": MESH, "weights": "w", "smoothing": 0.01, **options}
    return (table() if ds is None else ds).srpde.fit(
        "z", ["a", "b"], model=model or Mixed("year", "a"), **options
    )


@pytest.mark.parametrize("solver", SOLVERS)
def test_unequal_units_equal_the_monolithic_solve(solver):
    fit = fit_table(model=Mixed("year", "a", solver))
    dense = Monolithic(table(), 0.01)
    assert_same_fit(fit, dense, SOLVERS[solver], NAMES)
    assert_close(fit.residual, dense.residual, SOLVERS[solver])


def test_the_record_of_the_iteration():
    fit = fit_table(model=Mixed("year", "a", "iterative"))
    dense = Monolithic(table(), 0.01)
    minimum = table().w.values @ dense.residual**2 + 0.01 * np.trace(
        dense.field @ dense_penalty(MESH) @ dense.field.T
    )
    assert fit.converged and fit.n_iterations > 3 and fit.relative_residual[-1] < 1e-8
    assert (
        fit.functional[-1].item() == pytest.approx(minimum)
        and (fit.functional.diff("iteration") < 1e-12).all()
    )
    with pytest.warns(UserWarning, match="did not converge in 2 sweeps"):
        assert not fit_table(model=Mixed("year", "a", "iterative", max_iterations=2)).converged


@pytest.mark.parametrize("criterion", ["reml", "gcv"])
def test_the_chosen_smoothing_is_the_dense_minimum(criterion):
    value = fit_table(smoothing=criterion).smoothing.item()
    scores = [Monolithic(table(), value * step)[criterion] for step in (0.999, 1, 1.001)]
    assert np.argmin(scores) == 1


def test_verbs_on_a_reopened_fit(tmp_path):
    ds = table()
    dense = Monolithic(table(), 0.01)
    fit_table().to_netcdf(tmp_path / "fit.nc")
    fit = xr.load_dataset(tmp_path / "fit.nc")
    maps = fit.srpde.predict(ds.drop_vars("year"), se=True).sel(year=ds.year)
    assert_close(maps.prediction, dense.rows @ dense.solution)
    assert_close(
        maps.se, dense.residual_std * np.sqrt((dense.rows @ dense.inverse * dense.rows).sum(axis=1))
    )
    assert_close(fit.srpde.leave_one_out().residual, dense.residual / (1 - np.diag(dense.hat)))
    covariance = dense.residual_std**2 * dense.estimator[:4] @ dense.estimator[:4].T
    assert_close(
        fit.srpde.test(method="wald").statistic,
        dense.coef / np.sqrt(np.diag(dense.mean @ covariance @ dense.mean.T)),
    )
    contrast = dense.deviations[:2]
    chi2 = (
        contrast
        @ dense.slopes
        @ np.linalg.solve(contrast @ covariance @ contrast.T, contrast @ dense.slopes)
    )
    assert_close(fit.srpde.test(varying="a", method="wald").pvalue, [stats.chi2.sf(chi2, 2)], 1e-7)
    assert "Deviations of each year" in fit.srpde.summary()
    assert_close(fit.srpde.plot()[0].get_ydata(), dense.slopes[:3])


def test_sign_flips_are_close_to_wald_and_find_a_varying_slope():
    fit = fit_table(table((200, 150, 300), spread=0), smoothing="auto")
    flips, wald = (fit.srpde.test(method=method, rng=0) for method in (None, "wald"))
    assert_close(flips.estimate, fit.coef)
    assert (flips.ci_high - flips.ci_low).values == pytest.approx(
        (wald.ci_high - wald.ci_low).values, rel=0.15
    )
    flips, wald = (fit.srpde.test(varying="a", method=method, rng=0) for method in (None, "wald"))
    assert flips.pvalue.item() == pytest.approx(wald.pvalue.item(), abs=0.05)
    assert fit_table().srpde.test(varying="a", rng=0, adjust="max").pvalue_adjusted < 0.01


def test_a_dimension_equals_a_long_table_and_other_dimensions_are_independent():
    wide = stations(50, year=3, depth=2)
    wide["z"] = wide.z.where(np.random.default_rng(0).uniform(size=wide.z.shape) > 0.1)
    fit = fit_table(wide.chunk(year=1))
    long = wide.isel(depth=1).stack(row=["year", "station"]).reset_index("row")
    assert_same_fit(fit.isel(depth=1), fit_table(long), names=NAMES)
    assert_close(
        fit.srpde.test(rng=0, null=[1, -0.5]).pvalue[1],
        fit_table(long).srpde.test(rng=0, null=[1, -0.5]).pvalue,
    )


def test_no_random_slopes_and_no_covariates():
    ds = stations(50, year=3)
    fit = ds.srpde.fit("z", domain=MESH, model=Mixed("year", solver="iterative"))
    assert_close(fit.field, ds.srpde.fit("z", domain=MESH, pool_smoothing=True).field, 0.02)


@unrelated_raster
def test_a_domain_for_each_unit(tmp_path):
    ds = table()
    shift = xr.DataArray([0, 0.5, 5], {"year": [2000, 2001, 2002]}).sel(year=ds.year).values
    domains = gpd.GeoDataFrame(
        geometry=[shapely.box(x, 0, x + 1, 1) for x in (5, 0, 0.5)],
        index=pd.Index([2002, 2000, 2001], name="year"),
    )
    rasters = {name: raster(np.add, bounds=(0, 0, 6, 1)) for name in "ab"}
    fit_table(
        ds.assign_coords(x=ds.x + shift), domain=domains, resolution=0.2, rasters=rasters
    ).to_netcdf(tmp_path / "fit.nc")
    fit = xr.load_dataset(tmp_path / "fit.nc")
    common = fit_table(rasters=rasters)
    assert_same_fit(fit, common, 1e-7, NAMES[1:])
    assert_close(fit.field[fit.node_unit == 2001], common.field.sel(year=2001), 1e-7)
    maps = fit.srpde.predict(resolution=0.25, se=True)
    assert maps.se.sel(x=0.375, y=0.375).notnull().values.tolist() == [True, False, False]
    assert fit.srpde.aggregate(SQUARE).area.values.ravel() == pytest.approx([1, 0.5, 0])
    assert_close(
        fit.srpde.test(varying="a", method="wald").statistic,
        common.srpde.test(varying="a", method="wald").statistic,
        1e-6,
    )
    assert_close(fit.srpde.leave_one_out().residual, common.srpde.leave_one_out().residual, 1e-6)


def test_bad_input():
    ds = table()
    with pytest.raises(ValueError, match="one unit only"):
        fit_table(ds.sel(station=ds.year == 2000))
    with pytest.raises(ValueError, match="random has 'aa', which is not a covariate"):
        fit_table(model=Mixed("year", ["aa"]))
    with pytest.raises(ValueError, match="'a' is constant.*inside the year '2001'"):
        fit_table(ds.assign(a=ds.a.where(ds.year != 2001, 0.3)))
    with pytest.raises(ValueError, match="'b' is constant.*inside every year"):
        fit_table(ds.assign(b=ds.year * 0.1))
    with pytest.raises(ValueError, match="not among random"):
        fit_table().srpde.test(varying="b")
    with pytest.raises(ValueError, match="does not apply to a mixed model"):
        fit_table().srpde.test(method="speckman")
    with pytest.warns(UserWarning, match="year '2001' is empty"):
        fit = fit_table(ds.assign(z=ds.z.where(ds.year != 2001)))
    assert fit.status.values.tolist() == [0, 1, 0] and fit.field.sel(year=2001).isnull().all()
    assert_same_fit(
        fit.sel(year=[2000, 2002]), fit_table(ds.sel(station=ds.year != 2001)), names=NAMES
    )
    assert fit.srpde.test(varying="a", rng=0).pvalue < 0.01


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.slow
def test_a_cluster_gives_the_serial_result_and_survives_the_loss_of_a_worker(
    cluster, solver, monkeypatch
):
    ds = table([30] * 12)
    options = {"model": Mixed("year", "a", solver), "smoothing": "auto"}
    expected = fit_table(ds, **options)
    monkeypatch.setattr("xsrpde.parallel.slices._TASK_SECONDS", 0.006)
    assert_same_fit(
        stop_a_worker_during(cluster, lambda: fit_table(ds, **options)), expected, 1e-6, NAMES
    )
    with Client(cluster):
        spread = expected.srpde.test(varying="a", rng=0)
    assert_close(spread.statistic, expected.srpde.test(varying="a", rng=0).statistic)
