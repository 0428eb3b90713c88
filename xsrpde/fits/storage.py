"""A study as a plain Dataset, and back. docs/format.md describes the layout."""

import json
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import shapely
import xarray as xr

from xsrpde.fem.assembly import Coefficients
from xsrpde.fits.identity import SITE_MAPPING, with_identity
from xsrpde.fits.long_names import described
from xsrpde.fits.parts import once, part, stored_crs
from xsrpde.fits.ugrid import geometry_bytes, read_mesh, stored_geometry, with_mesh
from xsrpde.labelled.coordinates import Sites, find_sites
from xsrpde.labelled.crs import differ, parse_crs
from xsrpde.labelled.design import COVARIATE, Coding, Column
from xsrpde.labelled.names import (
    FACE,
    GRID_MAPPING,
    MISFIT,
    NODE,
    carried_coords,
    is_reserved,
    is_result,
    labels,
    with_grid_mapping,
)
from xsrpde.labelled.rasters import RASTER_DIMS, Grid, Raster
from xsrpde.parallel.slices import Sizes, Variables
from xsrpde.regression.families import FAMILIES, GAUSSIAN
from xsrpde.regression.shapes import OUTPUTS
from xsrpde.regression.status import Status
from xsrpde.studies.areas import POLYGON, Areas
from xsrpde.studies.scale import SCALE_ATTRS, SCALE_NAMES
from xsrpde.studies.settings import FieldSettings
from xsrpde.studies.study import Study

FORMAT = 3
COVARIATE_TWIN = f"{COVARIATE}_2"  # the second dimension of a covariance matrix
STATUS_ATTRS = {
    "long_name": "what became of the fit",
    "flag_values": np.array(list(Status), np.int8),
    "flag_meanings": " ".join(status.name.lower() for status in Status),
}
_POLYGONS = "observation_polygons"
_PDE_DIMS = {
    "diffusion": (FACE, "pde_row", "pde_column"),
    "advection": (FACE, "pde_row"),
    "reaction": (FACE,),
    "forcing": (FACE,),
    "dirichlet": (NODE,),
}


def stamped(result: xr.Dataset, description: Mapping[str, Any]) -> xr.Dataset:
    """The result with its format, and what it says of itself."""
    stamp = {"xsrpde_format": _format_of(description), "xsrpde_model": json.dumps(description)}
    return described(result).assign_attrs(stamp)


def _format_of(description: Mapping[str, Any]) -> int:
    """The earliest whose readers understand the result."""
    family = FAMILIES[description.get("family", GAUSSIAN.name)]
    family_is_new = family.shape_name or (family.reweights and description["kind"] == "mixed")
    has_polygons = POLYGON in description.get("extras", ())
    has_splines = "knots" in description.get("coding", {})
    if description["kind"] == "anomalies" or family_is_new or has_splines or has_polygons:
        return 3
    estimate = description.get("estimate", ())
    is_new = "roughness" in estimate or (estimate and family.reweights)
    return 2 if is_new or description.get("transform") else 1


def description_of(result: Any, verb: str) -> dict[str, Any]:
    """What a result says of itself, or an error if `verb` was called on something else."""
    if not is_result(result):
        raise ValueError(
            f"`{verb}` works on the Dataset that `fit` returns, and this object has no "
            "'xsrpde_format' attribute. Fit first, and keep the whole result with its attributes."
        )
    if int(result.attrs["xsrpde_format"]) > FORMAT:
        raise ValueError(
            f"This result has format {result.attrs['xsrpde_format']}, and this version of xsrpde "
            f"reads formats up to {FORMAT}. Upgrade xsrpde."
        )
    return json.loads(result.attrs["xsrpde_model"])


def column_labels(dim: str, columns: Collection[str]) -> xr.Variable:
    """With no columns these are numbers, because xvec cannot encode an empty array of objects."""
    return labels(dim, columns) if len(columns) else xr.Variable(dim, np.empty(0))


def with_coefficient_labels(fit: xr.Dataset, coding: Coding) -> xr.Dataset:
    dims = (COVARIATE, COVARIATE_TWIN)
    return fit.assign_coords({dim: column_labels(dim, coding.columns) for dim in dims})


def misfit(residual: xr.Variable, points: Collection[Hashable]) -> xr.Variable:
    """Stored so that a fit whose slices were averaged can be told from a true one."""
    total = (residual**2).sum(list(points))
    return xr.Variable(total.dims, total.data, {"long_name": "sum of the squared residuals"})


def write_study(study: Study, results: Mapping[str, xr.Variable]) -> xr.Dataset:
    """The results, with all that later verbs need beside them."""
    # The inputs are copied, so that changing the user's data later does not change the fit.
    inputs = _input_variables(study, results["residual"], results["n_obs"].sizes)
    variables = {name: values.copy(deep=False) for name, values in results.items()}
    variables.update({name: values.copy(values.chunks is None) for name, values in inputs.items()})
    fit = with_coefficient_labels(study.coords.assign(variables), study.coding)
    fit["status"].attrs.update(STATUS_ATTRS)
    fit = with_mesh(fit, study.mesh)
    fit = _with_sites_crs(fit, study)
    if study.areas is not None:
        polygons = geometry_bytes(shapely.GeometryCollection(list(study.areas.polygons)))
        attrs = {"long_name": "observed polygons, as well-known binary"}
        fit = fit.assign_coords({_POLYGONS: (f"{_POLYGONS}_byte", polygons, attrs)})
    sites = {
        "names": [str(name) for name in study.sites.names],
        "sizes": sizes_description(study.points),
    }
    description = {
        "extras": list(study.extras),
        **study.settings.described(),
        "response": study.name,
        "coding": coding_description(study.coding),
        "sites": sites,
        "varies": _varying(study),
        "raster_levels": {
            name: own.column.levels for name, own in study.rasters.items() if own.column.levels
        },
        "operator": [name for name in _PDE_DIMS if f"pde_{name}" in fit],
    }
    return with_identity(stamped(fit, description))


def _input_variables(study: Study, residual: xr.Variable, slices: Sizes) -> Variables:
    variables = {
        "observed": study.response,
        "site_x": study.site_x,
        "site_y": study.site_y,
        MISFIT: misfit(residual, study.points),
    }
    for role, values in study.extras.items():
        variables[f"observation_{role}"] = values
    for name, values in study.scale.items():
        on_slices = values.set_dims(slices)
        variables[name] = xr.Variable(on_slices.dims, on_slices.data, SCALE_ATTRS[name])
    # Covariates are numbered, because a user's name may be one that no file format can hold.
    for index, name in enumerate(study.coding.names):
        values = study.covariates[name]
        attrs = {"long_name": name}
        if name in study.covariate_units:
            attrs["units"] = study.covariate_units[name]
        variables[f"covariate_values_{index}"] = xr.Variable(values.dims, values.data, attrs)
        if name in study.rasters:
            variables.update(_raster_variables(study.rasters[name], f"raster_{index}", name))
    for name, dims in _PDE_DIMS.items():
        coefficient = getattr(study.pde, name)
        if coefficient is not None:
            variables[f"pde_{name}"] = xr.Variable(dims, coefficient)
    return variables


def _with_sites_crs(fit: xr.Dataset, study: Study) -> xr.Dataset:
    """The observations keep their own CRS, under a second name if it is not the mesh's."""
    sites = study.sites
    apart = differ(sites.crs, study.mesh.crs) or sites.factor != 1
    mapping = SITE_MAPPING if apart else GRID_MAPPING
    on_sites = [name for name in ("fitted", "residual", "observed") if name in fit]
    return with_grid_mapping(fit, sites.crs, on_sites, sites.factor, mapping)


def _varying(study: Study) -> dict[str, list[str]]:
    """The dimensions of the slices along which each covariate, and the offset, vary."""
    dims = {}
    for name, values in study.covariates.items():
        dims[name] = set(values.dims)
        if name in study.rasters:
            dims[name].update(study.rasters[name].slices)
    if "offset" in study.extras:
        dims[study.settings.offset or "offset"] = set(study.extras["offset"].dims)
    return {name: [str(dim) for dim in study.slices if dim in own] for name, own in dims.items()}


def _raster_variables(raster: Raster, key: str, name: str) -> Variables:
    row = f"{key}_row"
    column = f"{key}_column"
    grid = raster.grid
    attrs = {
        "long_name": name,
        "levels": json.dumps(raster.column.levels),
        "source_crs": grid.crs.to_wkt() if grid.crs else "",
    }
    return {
        key: xr.Variable((*raster.slices, row, column), raster.column.values.data, attrs),
        f"{key}_x": xr.Variable(column if grid.x.ndim == 1 else (row, column), grid.x),
        f"{key}_y": xr.Variable(row if grid.y.ndim == 1 else (row, column), grid.y),
    }


def _read_raster(fit: xr.Dataset, key: str) -> Raster | None:
    """None if there is none, or if fits were joined whose rasters are on different grids."""
    if key not in fit:
        return None
    cell_dims = (f"{key}_row", f"{key}_column")
    stored = part(fit, key).transpose(..., *cell_dims)
    values = xr.Variable((*stored.dims[:-2], *RASTER_DIMS), stored.data)
    levels = json.loads(stored.attrs["levels"])
    column = Column(values, None if levels is None else tuple(levels))
    x, y = (once(fit, f"{key}_{axis}", cell_dims) for axis in "xy")
    if x is None or y is None or np.isnan(x).all():
        return None
    crs = parse_crs(stored.attrs["source_crs"] or None)
    return Raster(column, Grid(x, y, crs), {})


def sizes_description(sizes: Mapping[Hashable, int]) -> list[tuple[str, int]]:
    return [(str(dim), size) for dim, size in sizes.items()]


def coding_description(coding: Coding) -> dict[str, Any]:
    described = {"terms": coding.terms, "levels": coding.levels, "intercept": coding.intercept}
    return {**described, "knots": coding.knots} if coding.knots else described


def read_coding(description: Mapping[str, Any]) -> Coding:
    coding = description["coding"]
    terms = tuple(map(tuple, coding["terms"]))
    return Coding(terms, coding["levels"], coding["intercept"], coding.get("knots", {}))


def read_covariates(fit: xr.Dataset, coding: Coding) -> Variables:
    return {name: part(fit, f"covariate_values_{index}") for index, name in enumerate(coding.names)}


def read_study(
    fit: xr.Dataset,
    verb: str,
    settings: type[FieldSettings] = FieldSettings,
    model_dims: Collection[Hashable] = (),
) -> Study:
    """What `write_study` wrote. `model_dims` keep their labels, even if the response lacks them."""
    description = description_of(fit, verb)
    coding = read_coding(description)
    mesh = read_mesh(fit)
    response = part(fit, "observed")
    points = dict(description["sites"]["sizes"])
    _check_whole(fit, {**points, COVARIATE: len(coding.columns)})
    site_x, site_y = (part(fit, f"site_{axis}").transpose(..., *points).compute() for axis in "xy")
    on_the_mesh = Sites(site_x, site_y, mesh.crs)
    own_names = description.get("own_names", ())
    ours = [name for name in fit.coords if is_reserved(name, own_names)]
    attrs = {key: response.attrs[key] for key in ("units", "long_name") if key in response.attrs}
    rasters = {}
    for index, name in enumerate(coding.names):
        raster = _read_raster(fit, f"raster_{index}")
        if raster is not None:
            rasters[name] = raster
    areas = None
    if POLYGON in description["extras"]:
        areas = Areas(mesh, shapely.get_parts(stored_geometry(fit, _POLYGONS)))
    return Study(
        mesh=mesh,
        sites=_read_sites(fit, description["sites"]["names"], points, on_the_mesh),
        site_x=site_x,
        site_y=site_y,
        coords=carried_coords(fit.drop_vars(ours), [*response.dims, *model_dims]),
        name=description["response"],
        response=xr.Variable(response.dims, response.data, attrs),
        slices={dim: size for dim, size in response.sizes.items() if dim not in points},
        coding=coding,
        covariates=read_covariates(fit, coding),
        rasters=rasters,
        extras={role: part(fit, f"observation_{role}") for role in description["extras"]},
        pde=_read_operator(fit),
        scale={name: part(fit, name) for name in SCALE_NAMES if description.get("transform")},
        settings=settings.read(description),
        areas=areas,
    )


def _check_whole(fit: xr.Dataset, sizes: Mapping[str, int]) -> None:
    for dim, size in sizes.items():
        if fit.sizes.get(dim, 0) != size:
            raise ValueError(
                f"This fit was cut along {dim!r}, which it needs whole. "
                "Select there before fitting."
            )


def _read_operator(fit: xr.Dataset) -> Coefficients:
    """A map does not need it, so what is wrong with it is left to `check_operator`."""
    stored: dict[str, Any] = {}
    for name, dims in _PDE_DIMS.items():
        values = once(fit, f"pde_{name}", dims) if f"pde_{name}" in fit else None
        # It is all NaN in a slice that was joined to a fit that has this coefficient.
        if values is not None and not np.isnan(values).all():
            stored[name] = values
    return Coefficients(**stored)


def check_operator(fit: xr.Dataset, verb: str) -> None:
    """Refuse a fit that could not be solved again as it was: its operator and its weights."""
    description = description_of(fit, verb)
    for name in description.get("operator", ()):
        part(fit, f"pde_{name}")
    stored = [name for name in _PDE_DIMS if f"pde_{name}" in fit]
    operators_differ = any(once(fit, f"pde_{name}", _PDE_DIMS[name]) is None for name in stored)
    estimated = [name for own in description.get("estimate", ()) for name in OUTPUTS[own]]
    others = {name for names in OUTPUTS.values() for name in names} - set(estimated)
    others -= set(description.get("own_names", ()))
    if POLYGON not in description.get("extras", ()):
        others.add(f"observation_{POLYGON}")
    if "weights" not in description.get("extras", ()):
        others.add("observation_weights")
    if operators_differ or any(fit[name].notnull().any() for name in others & set(fit.data_vars)):
        raise ValueError(
            "This result was joined from fits that differ in their operator, or in having "
            "weights, so it has no standard errors or tests. Call the verb on each fit, and join "
            "what it returns."
        )


def _read_sites(
    fit: xr.Dataset, names: list[str], points: Mapping[Hashable, int], on_the_mesh: Sites
) -> Sites:
    """In the user's own coordinates, if the fit still has them."""
    claimed = tuple(dim for dim in on_the_mesh.all_sizes if dim not in points)
    if len(names) != 2 or not all(name in fit.variables for name in names):
        return Sites(on_the_mesh.raw_x, on_the_mesh.raw_y, on_the_mesh.crs, (), claimed)
    crs = stored_crs(fit, SITE_MAPPING if SITE_MAPPING in fit.variables else GRID_MAPPING)
    axes = xr.Dataset({name: part(fit, name) for name in names})
    return find_sites(axes, x=names[0], y=names[1], crs=crs, claimed=claimed)
