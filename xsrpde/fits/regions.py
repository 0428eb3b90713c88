"""A user's polygons as integrals over the mesh, and as points that stand for them."""

from dataclasses import dataclass, replace

import pandas as pd
import shapely
import xarray as xr

from xsrpde.aliases import Polygons, Rasters
from xsrpde.arrays import Array, Sparse
from xsrpde.fits.draws import Sampling
from xsrpde.fits.levels import Levels
from xsrpde.fits.reopened import Fit
from xsrpde.geometry.overlay import Overlay
from xsrpde.labelled.boundary import read_boundary, read_frame_if_path, with_short_ways
from xsrpde.labelled.coordinates import Sites
from xsrpde.labelled.crs import check_adoption, extent, surface_of
from xsrpde.labelled.mesh import Mesh, region_of, triangulation_of
from xsrpde.labelled.names import labels, working_name
from xsrpde.labelled.targets import Target
from xsrpde.messages import check_choice, listing, warn
from xsrpde.studies.covariates import target_covariates
from xsrpde.studies.plausibility import Survey

REGION = working_name("region")
AREA = working_name("area")
POINT = working_name("point")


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
    polygons: Array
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
        if surface_of(mesh.crs if boundary.crs is None else boundary.crs).curved:
            boundary = replace(boundary, rows=with_short_ways(boundary.rows))
        overlay = Overlay(triangulation_of(mesh), region_of(mesh))
        polygons = overlay.clip_each(boundary.rows_in(mesh.crs, mesh.nodes))
        index = frame.index if isinstance(frame, pd.DataFrame | pd.Series) else pd.RangeIndex(1)
        outside = shapely.is_empty(polygons)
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
