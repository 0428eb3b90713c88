"""A study as a plain Dataset, and back. docs/format.md describes the layout."""

import json
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import pyproj
import shapely
import xarray as xr

from xsrpde.arrays import Geometry
from xsrpde.fem.assembly import Coefficients
from xsrpde.geometry.region import Region
from xsrpde.geometry.triangulation import Triangulation
from xsrpde.labelled.coordinates import Sites, find_sites
from xsrpde.labelled.crs import crs_from_attrs, differ, parse_crs, surface_of
from xsrpde.labelled.design import COVARIATE, Coding, Column
from xsrpde.labelled.mesh import Mesh, assemble_mesh, region_of, triangulation_of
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
from xsrpde.parallel.slices import Variables
from xsrpde.regression.status import Status
from xsrpde.studies.settings import FieldSettings
from xsrpde.studies.study import Study

FORMAT = 1
COVARIATE_TWIN = f"{COVARIATE}_2"  # the second dimension of a covariance matrix
STATUS_ATTRS = {
    "long_name": "what became of the fit",
    "flag_values": np.array(list(Status), np.int8),
    "flag_meanings": " ".join(status.name.lower() for status in Status),
}
_SITE_MAPPING = "observation_crs"
_PDE_DIMS = {
    "diffusion": (FACE, "pde_row", "pde_column"),
    "advection": (FACE, "pde_row"),
    "reaction": (FACE,),
    "forcing": (FACE,),
    "dirichlet": (NODE,),
}
_TOPOLOGY = {
    "cf_role": "mesh_topology",
    "topology_dimension": 2,
    "node_coordinates": f"{NODE}_x {NODE}_y",
    "face_node_connectivity": "mesh_face_nodes",
    "node_dimension": NODE,
    "face_dimension": FACE,
}


def stamped(result: xr.Dataset, description: Mapping[str, Any]) -> xr.Dataset:
    """The result with its format, and what it says of itself."""
    return result.assign_attrs(xsrpde_format=FORMAT, xsrpde_model=json.dumps(description))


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


def part(result: xr.Dataset, name: str) -> xr.Variable:
    """A variable that the result must have."""
    if name not in result.variables:
        raise ValueError(
            f"This fit has lost its variable {name!r}. Keep all of a fit's variables together."
        )
    return result.variables[name].to_base_variable()


def stored_crs(result: xr.Dataset, name: str = GRID_MAPPING) -> pyproj.CRS | None:
    return crs_from_attrs(result[name].attrs) if name in result.variables else None


def geometry_bytes(geometry: Geometry) -> np.ndarray:
    """Well-known binary, which every file format can hold as an array."""
    return np.frombuffer(geometry.wkb, np.uint8).copy()


def stored_geometry(result: xr.Dataset, name: str) -> Geometry:
    return shapely.from_wkb(part(result, name).values.astype(np.uint8).tobytes())


def with_coefficient_labels(fit: xr.Dataset, coding: Coding) -> xr.Dataset:
    dims = (COVARIATE, COVARIATE_TWIN)
    return fit.assign_coords({dim: labels(dim, coding.columns) for dim in dims})


def misfit(residual: xr.Variable, points: Collection[Hashable]) -> xr.Variable:
    """Stored so that a fit whose slices were averaged can be told from a true one."""
    total = (residual**2).sum(list(points))
    return xr.Variable(total.dims, total.data, {"long_name": "sum of the squared residuals"})


def with_mesh(result: xr.Dataset, mesh: Mesh) -> xr.Dataset:
    """Add the mesh, by the UGRID conventions, and the boundary."""
    x_attrs, y_attrs = _node_attrs(mesh)
    connectivity = {"cf_role": "face_node_connectivity", "start_index": 0}
    shore = geometry_bytes(region_of(mesh).polygon)
    # As coordinates, so that arithmetic on a fit leaves them alone.
    coords = {
        f"{NODE}_x": (NODE, mesh.nodes[:, 0].copy(), x_attrs),
        f"{NODE}_y": (NODE, mesh.nodes[:, 1].copy(), y_attrs),
        "mesh_face_nodes": ((FACE, "mesh_corner"), mesh.triangles.copy(), connectivity),
        "boundary_wkb": ("boundary_byte", shore, {"long_name": "boundary, as well-known binary"}),
    }
    result = result.assign_coords(coords).assign(mesh=xr.Variable((), np.int32(0), _TOPOLOGY))
    on_nodes = [name for name, variable in result.data_vars.items() if NODE in variable.dims]
    for name in on_nodes:
        result[name].attrs.update(mesh="mesh", location="node")
    result = with_grid_mapping(result, mesh.crs, [*on_nodes, f"{NODE}_x", f"{NODE}_y"])
    return result.assign_attrs(Conventions="CF-1.9 UGRID-1.0")


def _node_attrs(mesh: Mesh) -> tuple[dict[str, str], dict[str, str]]:
    if triangulation_of(mesh).surface.curved:
        return (
            {"standard_name": "longitude", "units": "degrees_east"},
            {"standard_name": "latitude", "units": "degrees_north"},
        )
    return (
        {"standard_name": "projection_x_coordinate"},
        {"standard_name": "projection_y_coordinate"},
    )


def read_mesh(result: xr.Dataset) -> Mesh:
    crs = stored_crs(result)
    nodes = np.column_stack([part(result, f"{NODE}_{axis}").values.ravel() for axis in "xy"])
    corners = part(result, "mesh_face_nodes").transpose(..., "mesh_corner")
    triangles = corners.values.astype(np.int32)
    if triangles.max() + 1 != len(nodes):
        raise ValueError(
            f"This fit was cut along {NODE!r} or {FACE!r}, but its mesh must stay whole."
        )
    surface = surface_of(crs)
    region = Region(stored_geometry(result, "boundary_wkb"), surface)
    return assemble_mesh(Triangulation(nodes, triangles, surface), crs, region)


def write_study(study: Study, results: Mapping[str, xr.Variable]) -> xr.Dataset:
    """The results, with all that later verbs need beside them."""
    # The inputs are copied, so that changing the user's data later does not change the fit.
    inputs = _input_variables(study, results["residual"])
    variables = {name: values.copy(deep=False) for name, values in results.items()}
    variables.update({name: values.copy(values.chunks is None) for name, values in inputs.items()})
    fit = with_coefficient_labels(study.coords.assign(variables), study.coding)
    fit["status"].attrs.update(STATUS_ATTRS)
    fit = with_mesh(fit, study.mesh)
    fit = _with_sites_crs(fit, study)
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
    }
    return stamped(fit, description)


def _input_variables(study: Study, residual: xr.Variable) -> Variables:
    variables = {
        "observed": study.response,
        "site_x": study.site_x,
        "site_y": study.site_y,
        MISFIT: misfit(residual, study.points),
    }
    for role, values in study.extras.items():
        variables[f"observation_{role}"] = values
    # Covariates are numbered, because a user's name may be one that no file format can hold.
    for index, name in enumerate(study.coding.names):
        values = study.covariates[name]
        attrs = {"long_name": name}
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
    mapping = _SITE_MAPPING if apart else GRID_MAPPING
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


def _read_raster(fit: xr.Dataset, key: str) -> Raster:
    cell_dims = (f"{key}_row", f"{key}_column")
    stored = part(fit, key).transpose(..., *cell_dims)
    values = xr.Variable((*stored.dims[:-2], *RASTER_DIMS), stored.data)
    levels = json.loads(stored.attrs["levels"])
    column = Column(values, None if levels is None else tuple(levels))
    x, y = (_fixed(part(fit, f"{key}_{axis}"), cell_dims).values for axis in "xy")
    crs = parse_crs(stored.attrs["source_crs"] or None)
    return Raster(column, Grid(x, y, crs), {})


def _fixed(variable: xr.Variable, dims: tuple[str, ...]) -> xr.Variable:
    """The variable over `dims` alone. Concatenating fits repeats it along others."""
    first = variable.isel({dim: 0 for dim in variable.dims if dim not in dims})
    return first.transpose(*dims, missing_dims="ignore").compute()


def sizes_description(sizes: Mapping[Hashable, int]) -> list[tuple[str, int]]:
    return [(str(dim), size) for dim, size in sizes.items()]


def coding_description(coding: Coding) -> dict[str, Any]:
    return {"terms": coding.terms, "levels": coding.levels, "intercept": coding.intercept}


def read_coding(description: Mapping[str, Any]) -> Coding:
    coding = description["coding"]
    return Coding(tuple(map(tuple, coding["terms"])), coding["levels"], coding["intercept"])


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
    rasters = {
        name: _read_raster(fit, f"raster_{index}")
        for index, name in enumerate(coding.names)
        if f"raster_{index}" in fit
    }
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
        settings=settings.read(description),
    )


def _check_whole(fit: xr.Dataset, sizes: Mapping[str, int]) -> None:
    for dim, size in sizes.items():
        if fit.sizes.get(dim, 0) != size:
            raise ValueError(
                f"This fit was cut along {dim!r}, which it needs whole. "
                "Select there before fitting."
            )


def _read_operator(fit: xr.Dataset) -> Coefficients:
    stored = {
        name: _fixed(part(fit, f"pde_{name}"), dims).values
        for name, dims in _PDE_DIMS.items()
        if f"pde_{name}" in fit
    }
    return Coefficients(**stored)


def _read_sites(
    fit: xr.Dataset, names: list[str], points: Mapping[Hashable, int], on_the_mesh: Sites
) -> Sites:
    """In the user's own coordinates, if the fit still has them."""
    claimed = tuple(dim for dim in on_the_mesh.all_sizes if dim not in points)
    if len(names) != 2 or not all(name in fit.variables for name in names):
        return Sites(on_the_mesh.raw_x, on_the_mesh.raw_y, on_the_mesh.crs, (), claimed)
    crs = stored_crs(fit, _SITE_MAPPING if _SITE_MAPPING in fit.variables else GRID_MAPPING)
    axes = xr.Dataset({name: part(fit, name) for name in names})
    return find_sites(axes, x=names[0], y=names[1], crs=crs, claimed=claimed)
