"""A user's polygons as integrals over the mesh, and as points that stand for them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr

from xsrpde.aliases import Polygons, Rasters
from xsrpde.arrays import Array, Geometry, Sparse
from xsrpde.fits.draws import Sampling
from xsrpde.fits.levels import Levels
from xsrpde.fits.reopened import Fit
from xsrpde.geometry.overlay import Overlay
from xsrpde.labelled.boundary import read_boundary, read_frame_if_path
from xsrpde.labelled.coordinates import Sites
from xsrpde.labelled.crs import check_adoption, extent
from xsrpde.labelled.mesh import Mesh, region_of, triangulation_of
from xsrpde.labelled.names import labels, working_name
from xsrpde.labelled.targets import Target
from xsrpde.messages import check_choice, listing, warn
from xsrpde.studies.covariates import target_covariates
from xsrpde.studies.plausibility import Survey

REGION = working_name("region")
AREA = working_name("area")
POINT = working_name("point")

_POINTS_IN_DOMAIN = 100_000  # the least fineness of the points that stand for a region
_POINTS_IN_REGION = 2_500  # in a small one, unless there are very many
_POINTS_IN_ALL_REGIONS = 2_000_000
_FEWEST_POINTS = 16


@dataclass(frozen=True)
class AggregateOptions:
    """As the accessor's `aggregate` describes them."""

    regions: Polygons
    how: str | None = None
    rasters: Rasters | None = None
    progress: bool | None = None
    levels: Levels = Levels()
    #: For a total that is not linear in the field.
    sampling: Sampling = Sampling(0, 0)
    #: Whether regions may lie outside the boundary without a word.
    quiet: bool = False

    def __post_init__(self) -> None:
        if self.how:
            check_choice("how", self.how, ("mean", "sum"))

    def refuse_distributions(self, model: str) -> None:
        if self.levels:
            raise ValueError(f"quantiles= and thresholds= do not apply to {model}. Leave them out.")


@dataclass(frozen=True)
class Regions:
    """A user's polygons, clipped to the boundary."""

    overlay: Overlay
    polygons: list[Geometry]
    index: xr.Variable

    @classmethod
    def read(cls, source: Polygons, mesh: Mesh, quiet: bool = False) -> "Regions":
        frame = read_frame_if_path(source, "regions")
        boundary = read_boundary(frame, "regions", keep_empty=True)
        domain = region_of(mesh).polygon.bounds
        if boundary.crs is None:
            check_adoption(boundary.bounds, "regions", domain, mesh.crs, "fit")
        elif mesh.crs is None:
            check_adoption(domain, "fit", boundary.bounds, boundary.crs, "regions")
        overlay = Overlay(triangulation_of(mesh), region_of(mesh))
        polygons = [
            overlay.clip(boundary.row(number, mesh.crs, mesh.nodes))
            for number in range(len(boundary.rows))
        ]
        index = frame.index if isinstance(frame, pd.DataFrame | pd.Series) else pd.RangeIndex(1)
        outside = np.array([polygon.is_empty for polygon in polygons])
        if outside.all() and not quiet:
            raise ValueError(
                "The regions do not overlap the domain. "
                f"They span {extent(boundary.bounds, boundary.crs)}; "
                f"the domain spans {extent(domain, mesh.crs)}. Check their CRS."
            )
        if outside.any() and not quiet:
            warn(
                f"The regions {listing(index[outside])} are outside the boundary, "
                "so their results are NaN."
            )
        if index.dtype.kind in "iufM":  # numbers and dates
            return cls(overlay, polygons, xr.Variable(REGION, index.to_numpy()))
        return cls(overlay, polygons, labels(REGION, index))

    def basis_integrals(self) -> Sparse:
        """For each region, the integral of each node's basis function. A row sums to the area."""
        overlay = self.overlay
        rows = [overlay.basis_integral(*overlay.nodes(polygon)) for polygon in self.polygons]
        return sp.vstack(rows).tocsr()

    def fine_nodes(
        self, domain: Geometry, fineness: int = _POINTS_IN_DOMAIN
    ) -> tuple[Array, Sparse]:
        """Points, and for each region the area that each point stands for."""
        n_regions = len(self.polygons)
        affordable = _POINTS_IN_ALL_REGIONS // n_regions
        per_region = max(min(_POINTS_IN_REGION, affordable), _FEWEST_POINTS)
        parts = []
        for polygon in self.polygons:
            cell_area = min(polygon.area / per_region, domain.area / fineness)
            parts.append(self.overlay.fine_nodes(polygon, np.sqrt(cell_area)))
        xy = np.vstack([own_xy for own_xy, _ in parts])
        areas = np.concatenate([own_areas for _, own_areas in parts])
        owner = np.repeat(np.arange(n_regions), [len(own_xy) for own_xy, _ in parts])
        return xy, sp.csr_array((areas, (owner, np.arange(len(xy)))), shape=(n_regions, len(xy)))


def averaging(weights: Sparse) -> Sparse:
    """Rows that sum to 1. An empty row stays empty."""
    totals = weights.sum(axis=1)
    return (sp.diags_array(1 / np.where(totals > 0, totals, 1)) @ weights).tocsr()


def point_target(xy: Array, mesh: Mesh) -> Target:
    x, y = (xr.Variable(POINT, axis) for axis in xy.T)
    return Target(xr.Dataset(), Sites(x, y, mesh.crs))


def design_at(fit: Fit, target: Target, rasters: Rasters | None) -> xr.Variable:
    covariates = target_covariates(fit.study, target, rasters).values
    dims = {dim for values in covariates.values() for dim in values.dims}
    if extra := dims - {*fit.study.slices, POINT}:
        raise ValueError(
            f"A raster varies along {listing(extra)}, and the fit does not. Select from it first."
        )
    if all(values.chunks is None for values in covariates.values()):
        survey = Survey.of(fit.study, covariates, [], xr.Variable((), True))
        survey.report(survey.variables)
    return fit.study.coding.design(covariates, target.sites.sizes)


def linear_predictor(basis: Sparse, field: Array, design: Array, coef: Array) -> Array:
    return (basis @ field.T).T + (design @ coef[..., None])[..., 0]


def labelled_areas(areas: Array, unit: str | None) -> xr.Variable:
    attrs = {"long_name": "area inside the boundary"}
    if unit:
        attrs["units"] = unit
    return xr.Variable(REGION, areas, attrs)
