"""A mesh and its boundary as variables of a Dataset, by the UGRID conventions, and back."""

import numpy as np
import pyproj
import shapely
import xarray as xr

from xsrpde.arrays import Array, Geometry
from xsrpde.fits.long_names import CONVENTIONS
from xsrpde.fits.parts import once, part, stored_crs
from xsrpde.geometry.region import Region
from xsrpde.geometry.triangulation import Triangulation
from xsrpde.labelled.crs import surface_of
from xsrpde.labelled.mesh import Mesh, assemble_mesh, region_of
from xsrpde.labelled.names import FACE, NODE, with_grid_mapping

_FACE_NODES = "mesh_face_nodes"
_CORNER = "mesh_corner"
_TOPOLOGY = {
    "cf_role": "mesh_topology",
    "topology_dimension": 2,
    "node_coordinates": f"{NODE}_x {NODE}_y",
    "face_node_connectivity": _FACE_NODES,
    "node_dimension": NODE,
    "face_dimension": FACE,
}


def geometry_bytes(geometry: Geometry) -> Array:
    """Well-known binary, as signed bytes, because classic netCDF has no others."""
    return np.frombuffer(geometry.wkb, np.int8).copy()


def stored_geometry(result: xr.Dataset, name: str) -> Geometry:
    return shapely.from_wkb(part(result, name).values.astype(np.uint8).tobytes())


def with_mesh(result: xr.Dataset, mesh: Mesh) -> xr.Dataset:
    x_attrs, y_attrs = _node_attrs(mesh.crs)
    shore = geometry_bytes(region_of(mesh).polygon)
    # As coordinates, so that arithmetic on a fit leaves them alone.
    coords = {
        f"{NODE}_x": (NODE, mesh.nodes[:, 0].copy(), x_attrs),
        f"{NODE}_y": (NODE, mesh.nodes[:, 1].copy(), y_attrs),
        _FACE_NODES: _connectivity(mesh),
        "boundary_wkb": ("boundary_byte", shore, {"long_name": "boundary, as well-known binary"}),
    }
    result = result.assign_coords(coords).assign(mesh=xr.Variable((), np.int32(0), _TOPOLOGY))
    on_nodes = [name for name, variable in result.data_vars.items() if NODE in variable.dims]
    for name in on_nodes:
        result[name].attrs.update(mesh="mesh", location="node")
    result = with_grid_mapping(result, mesh.crs, [*on_nodes, f"{NODE}_x", f"{NODE}_y"])
    return result.assign_attrs(Conventions=f"{CONVENTIONS} UGRID-1.0")


def _connectivity(mesh: Mesh) -> xr.Variable:
    attrs = {"cf_role": "face_node_connectivity", "start_index": 0}
    # xugrid cannot write back a file that lists this among its coordinates. xarray leaves out of
    # that list what a CF attribute names, and this attribute means nothing to a mesh's readers.
    encoding = {"part_node_count": _FACE_NODES}
    return xr.Variable((FACE, _CORNER), mesh.triangles.copy(), attrs, encoding)


def _node_attrs(crs: pyproj.CRS | None) -> tuple[dict[str, str], dict[str, str]]:
    if crs is not None and crs.is_geographic:
        if crs.is_derived:  # as with a rotated pole
            return (
                {"standard_name": "grid_longitude", "units": "degrees"},
                {"standard_name": "grid_latitude", "units": "degrees"},
            )
        return (
            {"standard_name": "longitude", "units": "degrees_east"},
            {"standard_name": "latitude", "units": "degrees_north"},
        )
    units = {}
    if crs is not None:
        metres = crs.axis_info[0].unit_conversion_factor
        units["units"] = "m" if metres == 1 else f"{metres:.15g} m"
    return (
        {"standard_name": "projection_x_coordinate", **units},
        {"standard_name": "projection_y_coordinate", **units},
    )


def read_mesh(result: xr.Dataset) -> Mesh:
    crs = stored_crs(result)
    axes = [once(result, f"{NODE}_{axis}", (NODE,)) for axis in "xy"]
    stored_dims = part(result, _FACE_NODES).dims
    corner = _CORNER if _CORNER in stored_dims else stored_dims[-1]  # xugrid renames it
    corners = once(result, _FACE_NODES, (FACE, corner))
    if corners is None or any(axis is None for axis in axes):
        raise ValueError(
            "This result was joined from fits on different meshes. Call the verb on each fit, "
            "or give them all one `Mesh` as their domain."
        )
    nodes = np.column_stack([np.ravel(axis) for axis in axes])  # type: ignore[arg-type]
    # Opened from a file, the connectivity is no coordinate, so `fit * 2` doubles it. Every node is
    # in a triangle, so their ranks are still their numbers.
    numbers, ranks = np.unique(corners, return_inverse=True)
    if len(numbers) != len(nodes):
        raise ValueError(
            f"This fit was cut along {NODE!r} or {FACE!r}, but its mesh must stay whole."
        )
    triangles = ranks.reshape(corners.shape).astype(np.int32)
    surface = surface_of(crs)
    region = Region(stored_geometry(result, "boundary_wkb"), surface)
    return assemble_mesh(Triangulation(nodes, triangles, surface), crs, region)
