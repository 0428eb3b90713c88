"""The units of a mixed model, each on its own domain."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, fields, replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.caching import cached_property
from xsrpde.fem.assembly import Coefficients
from xsrpde.geometry.locate import Located
from xsrpde.geometry.polygons import polygonal
from xsrpde.geometry.region import Region
from xsrpde.geometry.triangulation import Triangulation
from xsrpde.labelled.boundary import read_frame_if_path
from xsrpde.labelled.coordinates import Sites
from xsrpde.labelled.domain import DomainOptions, Placed, place
from xsrpde.labelled.mesh import Mesh, assemble_mesh, region_of, triangulation_of
from xsrpde.labelled.values import label_of
from xsrpde.messages import listing
from xsrpde.studies.long_table import SLOT


def domains_by_unit(domain: Any, unit: Hashable, labels: Array) -> list[Any] | None:
    """Each unit's rows of a frame that is indexed by unit; None for any other domain."""
    frame = read_frame_if_path(domain, "domain")
    if isinstance(frame, gpd.GeoDataFrame) and unit in frame.columns:
        frame = frame.set_index(unit)
    if not isinstance(frame, gpd.GeoDataFrame | gpd.GeoSeries):
        return None
    row_labels = np.array([label_of(label) for label in frame.index])
    wanted = [label_of(label) for label in pd.Index(labels)]
    lacking = sorted(set(wanted) - set(row_labels))
    # An index with another name counts only if it has every unit, and not merely by counting rows.
    if frame.index.name != unit and (lacking or isinstance(frame.index, pd.RangeIndex)):
        return None
    if lacking:
        raise ValueError(
            f"domain is indexed by {unit!r}, but has no row for {listing(lacking)}. Add them."
        )
    return [frame[row_labels == label] for label in wanted]


@dataclass(frozen=True)
class UnitMeshes:
    """One concatenated mesh, in which each unit has a run of nodes and of triangles."""

    whole: Mesh
    node_unit: Array
    boundaries: Array

    @classmethod
    def join(cls, meshes: list[Mesh]) -> "UnitMeshes":
        counts = np.array([len(mesh.nodes) for mesh in meshes])
        first_nodes = np.cumsum(counts) - counts
        nodes = np.vstack([mesh.nodes for mesh in meshes])
        triangles = np.vstack(
            [mesh.triangles + first for mesh, first in zip(meshes, first_nodes, strict=True)]
        )
        surface = triangulation_of(meshes[0]).surface
        boundaries = np.array([region_of(mesh).polygon for mesh in meshes], object)
        union = Region.of(polygonal(shapely.union_all(boundaries)), surface)
        joined = Triangulation(nodes, triangles.astype(np.int32), surface)
        whole = assemble_mesh(joined, meshes[0].crs, union)
        return cls(whole, np.repeat(np.arange(len(meshes)), counts), boundaries)

    @cached_property
    def _starts(self) -> tuple[Array, Array]:
        """Each unit's first node and first triangle, and one past the last unit's."""
        units = np.arange(len(self.boundaries) + 1)
        face_unit = self.node_unit[self.whole.triangles[:, 0]]
        return np.searchsorted(self.node_unit, units), np.searchsorted(face_unit, units)

    def runs(self, index: int) -> tuple[slice, slice]:
        """A unit's nodes and its triangles."""
        nodes, faces = self._starts
        return slice(nodes[index], nodes[index + 1]), slice(faces[index], faces[index + 1])

    def mesh(self, index: int) -> Mesh:
        nodes, faces = self.runs(index)
        whole = triangulation_of(self.whole)
        triangles = whole.triangles[faces] - np.int32(nodes.start)
        own = Triangulation(whole.nodes[nodes], triangles, whole.surface)
        return assemble_mesh(own, self.whole.crs, Region(self.boundaries[index], whole.surface))

    def pde(self, whole: Coefficients, index: int) -> Coefficients:
        nodes, faces = self.runs(index)
        own: dict[str, Any] = {}
        for item in fields(whole):
            values = getattr(whole, item.name)
            if isinstance(values, np.ndarray):
                own[item.name] = values[nodes if item.name == "dirichlet" else faces]
        return Coefficients(**own)


def place_by_unit(
    sites: Sites, codes: Array, domains: list[Any], options: DomainOptions, labels: Callable
) -> tuple[Placed, UnitMeshes]:
    """`codes` has each site's unit, in the order of `sites.xy()`, or -1 if it was not observed."""
    xy = np.full((len(codes), 2), np.nan)
    meshes = []
    crs = sites.crs
    outside = "drop" if sites.is_grid else options.outside
    axes = (sites.raw_x, sites.raw_y)
    flat = [
        xr.Variable(SLOT, axis.set_dims(sites.all_sizes).values.ravel(), axis.attrs)
        for axis in axes
    ]
    for index, domain in enumerate(domains):
        rows = np.flatnonzero(codes == index)
        if not len(rows):
            meshes.append(Mesh.from_boundary(domain, options.resolution, crs=crs))
            continue
        own_sites = Sites(flat[0][rows], flat[1][rows], crs)
        own_options = replace(options, domain=domain, outside=outside)
        placed = place(own_sites, own_options, lambda: xy, _of_rows(labels, rows))
        xy[rows] = placed.xy
        if sites.is_grid:  # placed as stations, cells just outside were snapped to the shore
            xy[rows[~region_of(placed.mesh).covers(placed.xy)]] = np.nan
        crs = placed.mesh.crs
        meshes.append(placed.mesh)
    joined = UnitMeshes.join(meshes)
    # The domains may overlap, so each unit locates its own sites later.
    unknown = Located(np.full(len(xy), -1, np.int32), np.zeros((len(xy), 3)))
    return Placed(joined.whole, sites.adopting(crs), xy, unknown), joined


def _of_rows(labels: Callable, rows: Array) -> Callable:
    return lambda at: labels(rows[at])
