"""A study as a plain Dataset, and back. docs/format.md describes the layout."""

import json
from collections.abc import Collection, Hashable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import shapely
import xarray as xr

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
from xsrpde.regression.status import Status
from xsrpde.studies.study import Study

FORMAT = 1
KINDS = {
    "field": "an ordinary fit",
    "mixed": "a mixed fit",
    "space-time": "a space-time fit",
    "functional": "a functional fit",
    "density": "a density",
    "compare": "a comparison",
    "test": "the result of a test",
    "select": "a selection",
    "variogram": "a variogram",
}
_SITE_MAPPING = "observation_crs"
_PDE_DIMS = {
    "diffusion": (FACE, "pde_row", "pde_column"),
    "advection": (FACE, "pde_row"),
    "reaction": (FACE,),
    "forcing": (FACE,),
    "dirichlet": (NODE,),
}
STATUS_ATTRS = {
    "long_name": "what became of the fit",
    "flag_values": np.array(list(Status), np.int8),
    "flag_meanings": " ".join(status.name.lower() for status in Status),
}


def stamped(result: xr.Dataset, description: Mapping[str, Any]) -> xr.Dataset:
    return result.assign_attrs(xsrpde_format=FORMAT, xsrpde_model=json.dumps(description))


def description_of(result: Any, verb: str) -> dict[str, Any]:
    """What a result says of itself, or an error if `verb` was called on something else."""
    if not is_result(result):
        raise ValueError(
            f"`{verb}` works on the Dataset that `fit` returns, and this object has no 'xsrpde_format' "
            "attribute. Fit first, and keep the whole result with its attributes."
        )
    if int(result.attrs["xsrpde_format"]) > FORMAT:
        raise ValueError(
            f"This result has format {result.attrs['xsrpde_format']}, and this version of xsrpde reads "
            f"formats up to {FORMAT}. Upgrade xsrpde."
        )
    return json.loads(result.attrs["xsrpde_model"])


def kind_of(result: Any, verb: str, kinds: Collection[str]) -> str:
    """The kind of a result, or an error if the verb does not apply to it."""
    if (kind := description_of(result, verb)["kind"]) not in kinds:
        others = ", ".join(KINDS[name] for name in kinds)
        raise ValueError(f"`{verb}` does not apply to {KINDS[kind]}. It works on {others}.")
    return kind


def part(result: xr.Dataset, name: str) -> xr.Variable:
    if name not in result.variables:
        raise ValueError(
            f"This fit has lost its variable {name!r}. Keep all of a fit's variables together."
        )
    return result.variables[name].to_base_variable()


def with_coefficient_labels(fit: xr.Dataset, coding: Coding) -> xr.Dataset:
    return fit.assign_coords(
        {dim: labels(dim, coding.columns) for dim in (COVARIATE, f"{COVARIATE}_2")}
    )


def misfit(residual: xr.Variable, points: Collection[Hashable]) -> xr.Variable:
    total = (residual**2).sum(list(points))
    return xr.Variable(total.dims, total.data, {"long_name": "sum of the squared residuals"})


def with_mesh(result: xr.Dataset, mesh: Mesh) -> xr.Dataset:
    """Add the mesh, as UGRID, and the boundary."""
    curved = triangulation_of(mesh).surface.curved
    standard = (
        ("longitude", "latitude")
        if curved
        else ("projection_x_coordinate", "projection_y_coordinate")
    )
    units = [{"units": f"degrees_{way}"} if curved else {} for way in ("east", "north")]
    coords = {
        f"{NODE}_{axis}": xr.Variable(
            NODE, mesh.nodes[:, k].copy(), {"standard_name": standard[k], **units[k]}
        )
        for k, axis in enumerate("xy")
    }
    connectivity = {"cf_role": "face_node_connectivity", "start_index": 0}
    coords["mesh_face_nodes"] = xr.Variable(
        (FACE, "mesh_corner"), mesh.triangles.copy(), connectivity
    )
    shore = np.frombuffer(region_of(mesh).polygon.wkb, np.uint8).copy()
    coords["boundary_wkb"] = xr.Variable(
        "boundary_byte", shore, {"long_name": "boundary, as well-known binary"}
    )
    topology = {
        "cf_role": "mesh_topology",
        "topology_dimension": 2,
        "node_coordinates": f"{NODE}_x {NODE}_y",
        "face_node_connectivity": "mesh_face_nodes",
        "node_dimension": NODE,
        "face_dimension": FACE,
    }
    result = result.assign_coords(coords).assign(mesh=xr.Variable((), np.int32(0), topology))
    on_nodes = [name for name, variable in result.data_vars.items() if NODE in variable.dims]
    for name in on_nodes:
        result[name].attrs.update(mesh="mesh", location="node")
    result = with_grid_mapping(result, mesh.crs, [*on_nodes, f"{NODE}_x", f"{NODE}_y"])
    return result.assign_attrs(Conventions="CF-1.9 UGRID-1.0")


def read_mesh(result: xr.Dataset) -> Mesh:
    crs = crs_from_attrs(result[GRID_MAPPING].attrs) if GRID_MAPPING in result.variables else None
    nodes = np.column_stack([part(result, f"{NODE}_{axis}").values.ravel() for axis in "xy"])
    triangles = (
        part(result, "mesh_face_nodes").transpose(..., "mesh_corner").values.astype(np.int32)
    )
    if triangles.max() + 1 != len(nodes):
        raise ValueError(
            f"This fit was cut along {NODE!r} or {FACE!r}, but its mesh must stay whole."
        )
    polygon = shapely.from_wkb(part(result, "boundary_wkb").values.astype(np.uint8).tobytes())
    surface = surface_of(crs)
    return assemble_mesh(Triangulation(nodes, triangles, surface), crs, Region(polygon, surface))


def write_study(study: Study, results: Mapping[str, xr.Variable]) -> xr.Dataset:
    """The results, with all that later verbs need beside them."""
    variables = {
        **results,
        "observed": study.response,
        "site_x": study.site_x,
        "site_y": study.site_y,
    }
    variables[MISFIT] = misfit(results["residual"], study.points)
    variables.update({f"observation_{role}": values for role, values in study.extras.items()})
    for index, name in enumerate(study.coding.names):
        variables[f"covariate_values_{index}"] = xr.Variable(
            study.covariates[name].dims, study.covariates[name].data, {"long_name": name}
        )
        if name in study.rasters:
            variables.update(_raster_variables(study.rasters[name], f"raster_{index}", name))
    for name, dims in _PDE_DIMS.items():
        if (values := getattr(study.pde, name)) is not None:
            variables[f"pde_{name}"] = xr.Variable(dims, values)
    own = {
        name: variable.copy(deep=variable.chunks is None and name not in results)
        for name, variable in variables.items()
    }
    fit = with_coefficient_labels(study.coords.assign(own), study.coding)
    fit["status"].attrs.update(STATUS_ATTRS)
    fit = with_mesh(fit, study.mesh)
    sites = study.sites
    apart = differ(sites.crs, study.mesh.crs) or sites.factor != 1
    on_sites = [name for name in ("fitted", "residual", "observed") if name in fit]
    fit = with_grid_mapping(
        fit, sites.crs, on_sites, sites.factor, _SITE_MAPPING if apart else GRID_MAPPING
    )
    coding = coding_description(study.coding)
    layout = {
        "names": [str(name) for name in sites.names],
        "sizes": [[str(d), n] for d, n in sites.sizes.items()],
    }
    facts = {"response": study.name, "coding": coding, "sites": layout, "varies": _varying(study)}
    return stamped(fit, {**study.settings, **facts})


def _varying(study: Study) -> dict[str, list[str]]:
    """The slices along which each covariate and the offset vary. Selecting a slice would hide them."""
    dims = {name: set(values.dims) for name, values in study.covariates.items()}
    dims.update(
        {
            name: dims[name] | set(raster.slices)
            for name, raster in study.rasters.items()
            if name in dims
        }
    )
    if "offset" in study.extras:
        dims[study.settings.get("offset") or "offset"] = set(study.extras["offset"].dims)
    return {name: [str(dim) for dim in study.slices if dim in own] for name, own in dims.items()}


def _raster_variables(raster: Raster, key: str, name: str) -> dict[str, xr.Variable]:
    row, column, grid = f"{key}_row", f"{key}_column", raster.grid
    attrs = {"long_name": name, "levels": json.dumps(raster.column.levels)}
    attrs["source_crs"] = grid.crs.to_wkt() if grid.crs else ""
    return {
        key: xr.Variable((*raster.slices, row, column), raster.column.values.data, attrs),
        f"{key}_x": xr.Variable(column if grid.x.ndim == 1 else (row, column), grid.x),
        f"{key}_y": xr.Variable(row if grid.y.ndim == 1 else (row, column), grid.y),
    }


def _read_raster(fit: xr.Dataset, key: str) -> Raster:
    own = (f"{key}_row", f"{key}_column")
    stored = part(fit, key).transpose(..., *own)
    values = xr.Variable((*stored.dims[:-2], *RASTER_DIMS), stored.data)
    x, y = (_fixed(part(fit, f"{key}_{axis}"), own).values for axis in "xy")
    levels = json.loads(stored.attrs["levels"])
    return Raster(
        Column(values, levels and tuple(levels)),
        Grid(x, y, parse_crs(stored.attrs["source_crs"] or None)),
        {},
    )


def _fixed(variable: xr.Variable, dims: Any) -> xr.Variable:
    """The variable over `dims` alone. Concatenating fits repeats it along others."""
    first = variable.isel({dim: 0 for dim in variable.dims if dim not in dims})
    return first.transpose(*dims, missing_dims="ignore").compute()


def coding_description(coding: Coding) -> dict[str, Any]:
    return {"terms": coding.terms, "levels": coding.levels, "intercept": coding.intercept}


def read_coding(description: Mapping[str, Any]) -> Coding:
    coding = description["coding"]
    return Coding(tuple(map(tuple, coding["terms"])), coding["levels"], coding["intercept"])


def read_study(fit: xr.Dataset, verb: str) -> Study:
    description = description_of(fit, verb)
    coding, mesh, response = read_coding(description), read_mesh(fit), part(fit, "observed")
    points = dict(description["sites"]["sizes"])
    cut = [
        dim
        for dim, size in {**points, COVARIATE: len(coding.columns)}.items()
        if fit.sizes.get(dim, 0) != size
    ]
    if cut:
        raise ValueError(
            f"This fit was cut along {cut[0]!r}, which it needs whole. Select there before fitting."
        )
    slices = {dim: size for dim, size in response.sizes.items() if dim not in points}
    site_x, site_y = (part(fit, f"site_{axis}").transpose(..., *points).compute() for axis in "xy")
    ours = [name for name in fit.coords if is_reserved(name, description.get("own_names", ()))]
    attrs = {key: response.attrs[key] for key in ("units", "long_name") if key in response.attrs}
    pde = {f.name: f"pde_{f.name}" for f in fields(Coefficients) if f"pde_{f.name}" in fit}
    names = list(enumerate(coding.names))
    return Study(
        mesh=mesh,
        sites=_read_sites(
            fit, description["sites"]["names"], points, Sites(site_x, site_y, mesh.crs)
        ),
        site_x=site_x,
        site_y=site_y,
        coords=carried_coords(fit.drop_vars(ours), [*response.dims, description.get("unit")]),
        name=description["response"],
        response=xr.Variable(response.dims, response.data, attrs),
        slices=slices,
        coding=coding,
        covariates={name: part(fit, f"covariate_values_{index}") for index, name in names},
        rasters={
            name: _read_raster(fit, f"raster_{index}")
            for index, name in names
            if f"raster_{index}" in fit
        },
        extras={role: part(fit, f"observation_{role}") for role in description["extras"]},
        pde=Coefficients(
            **{name: _fixed(part(fit, key), _PDE_DIMS[name]).values for name, key in pde.items()}
        ),
        settings=description,
    )


def _read_sites(
    fit: xr.Dataset, names: list[str], points: Mapping[Hashable, int], fallback: Sites
) -> Sites:
    claimed = tuple(dim for dim in fallback.all_sizes if dim not in points)
    if len(names) != 2 or not all(name in fit.variables for name in names):
        return Sites(fallback.raw_x, fallback.raw_y, fallback.crs, (), claimed)
    mapping = _SITE_MAPPING if _SITE_MAPPING in fit.variables else GRID_MAPPING
    crs = crs_from_attrs(fit[mapping].attrs) if mapping in fit.variables else None
    axes = xr.Dataset({name: fit.variables[name].to_base_variable() for name in names})
    return find_sites(axes, x=names[0], y=names[1], crs=crs, claimed=claimed)
