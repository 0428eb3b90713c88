"""The model with anomalies as one Gaussian process over all the observations."""

import numpy as np
import xarray as xr
from scipy import special
from scipy.optimize import brentq

from helpers import dense_basis, dense_matrices, square_mesh


def field_covariance(mesh, deviation, correlation_range, roughness):
    """Between the nodes, for a two-scale field that has this deviation in the open plane."""
    ratio = max(roughness, 1 + 1e-6)
    at_range = np.sqrt(8) * special.k1(np.sqrt(8))

    def excess(scaled):
        return (special.k0(scaled) - special.k0(ratio * scaled)) / np.log(ratio) - at_range

    first = (brentq(excess, 0.1, 3) / correlation_range) ** 2
    second = first * ratio**2
    mass, stiffness = dense_matrices(mesh)
    penalty = (stiffness + first * mass) @ np.linalg.solve(mass, stiffness + second * mass)
    in_the_open = np.log(ratio) / (2 * np.pi * (second - first))
    return deviation**2 / in_the_open * np.linalg.inv(penalty)


def simulated(n=30, days=12, seed=0, missing=0.2, mesh=None, survey=False):
    """A stack, or a survey's table, with a lasting covariate `a` and a changing one, `b`."""
    rng = np.random.default_rng(seed)
    mesh = mesh or square_mesh(0.125)
    x, y = rng.uniform(size=(2, days if survey else 1, n))
    basis = dense_basis(mesh, x.ravel(), y.ravel()).reshape(len(x), n, -1)

    def fields(count, *part):
        root = np.linalg.cholesky(field_covariance(mesh, *part))
        return (basis @ (root @ rng.normal(size=(count, len(root), 1))))[..., 0]

    a = rng.normal(size=x.shape) + np.zeros((days, 1))
    b = rng.normal(size=(days, n))
    w = rng.uniform(0.5, 2, (days, n))
    lasting = fields(1, 1.0, 0.5, 1) + (0 if survey else 0.4) * rng.normal(size=n)
    level = 5 + np.sin(np.arange(days) / 3)[:, None]
    noise = 0.3 * rng.normal(size=(days, n)) / np.sqrt(w)
    z = lasting + level + fields(days, 0.6, 0.4, 1) + a - b / 2 + noise
    z[rng.uniform(size=z.shape) < missing] = np.nan
    values = {"z": z, "a": a, "b": b, "w": w}
    if survey:
        coords = {"x": x, "y": y, "day": np.arange(days).repeat(n)}
        return xr.Dataset(
            {name: ("row", own.ravel()) for name, own in values.items()},
            {name: ("row", own.ravel()) for name, own in coords.items()},
        )
    coords = {"x": ("station", x[0]), "y": ("station", y[0]), "day": np.arange(days)}
    ds = xr.Dataset({name: (("day", "station"), own) for name, own in values.items()}, coords)
    return ds.assign(a=ds.a[0].drop_vars("day"))


def as_rows(ds):
    """A frame with a row for each day and place."""
    return ds.to_dataframe(["day", *(set(ds.dims) - {"day"})] if "day" in ds.dims else None)


class DenseAnomalies:
    """Universal kriging, at the variances and ranges of a fit."""

    def __init__(self, fit, ds, covariates=("a", "b"), noise=None):
        """`noise` is each row's variance, if it is not the fit's over the weight `w`."""
        self.mesh = fit.srpde.mesh
        self.covariates = list(covariates)
        self.days = fit.day.values
        self.of_sites = fit.site_std.item() ** 2
        lasting = (fit[f"lasting_{name}"].item() for name in ("std", "range", "roughness"))
        anomaly = (fit[name].item() for name in ("anomaly_std", "correlation_range", "roughness"))
        self.of_lasting = field_covariance(self.mesh, *lasting)
        self.of_anomaly = field_covariance(self.mesh, *anomaly)

        rows = self.rows = as_rows(ds).reset_index().dropna(subset="z")
        noise = fit.residual_std.item() ** 2 / rows.w if noise is None else noise
        self.precision = np.linalg.inv(self.covariance(rows, rows) + np.diag(noise))
        self.design = self.fixed(rows)
        self.fixed_covariance = np.linalg.inv(self.design.T @ self.precision @ self.design)
        self.estimates = self.fixed_covariance @ self.design.T @ self.precision @ rows.z.values
        self.residual = rows.z.values - self.design @ self.estimates
        self.coef = self.estimates[: len(covariates)]
        self.coef_se = np.sqrt(np.diag(self.fixed_covariance))[: len(covariates)]

    def fixed(self, rows):
        return np.column_stack([rows[self.covariates], rows.day.values[:, None] == self.days])

    def covariance(self, first, second):
        left, right = (dense_basis(self.mesh, own.x, own.y) for own in (first, second))
        same_day, same_place = (
            first[name].values[:, None] == second[name].values for name in ("day", "x")
        )
        lasting = left @ self.of_lasting @ right.T + self.of_sites * same_place
        return lasting + same_day * (left @ self.of_anomaly @ right.T)

    def predict(self, ds):
        """The mean and the covariance, over days and then places."""
        new = as_rows(ds).reset_index()
        across = self.covariance(new, self.rows)
        kriging = across @ self.precision
        left = self.fixed(new) - kriging @ self.design
        mean = self.fixed(new) @ self.estimates + kriging @ self.residual
        of_fixed = left @ self.fixed_covariance @ left.T
        return mean, self.covariance(new, new) - kriging @ across.T + of_fixed

    @property
    def reml(self):
        """-2 log restricted likelihood, up to a constant."""
        determinants = (
            np.linalg.slogdet(own)[1] for own in (self.precision, self.fixed_covariance)
        )
        return self.residual @ self.precision @ self.residual - sum(determinants)
