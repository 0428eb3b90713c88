"""The units of a mixed model: as a dimension or as a label, on one domain or each on its own."""

from collections.abc import Hashable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

from xsrpde.arrays import Array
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
from xsrpde.studies.study import Study

SLOT = "observation_slot"


def domains_by_unit(domain: Any, unit: Hashable, labels: Array) -> list[Any] | None:
    """Each unit's rows of a frame that is indexed by unit; None for any other domain."""
    frame = read_frame_if_path(domain, "domain")
    if isinstance(frame, gpd.GeoDataFrame) and unit in frame.columns:
        frame = frame.set_index(unit)
    if not isinstance(frame, gpd.GeoDataFrame | gpd.GeoSeries):
        return None
    own, wanted = (
        np.array([label_of(label) for label in frame.index]),
        [label_of(label) for label in pd.Index(labels)],
    )
    lacking = sorted(set(wanted) - set(own))
    if frame.index.name != unit and (lacking or isinstance(frame.index, pd.RangeIndex)):
        return None
    if lacking:
        raise ValueError(
            f"domain is indexed by {unit!r}, but has no row for {listing(lacking)}. Add them."
        )
    return [frame[own == label] for label in wanted]


@dataclass(frozen=True)
class UnitMeshes:
    """One concatenated mesh, in which each unit has a run of nodes and of triangles."""

    whole: Mesh
    node_unit: Array
    boundaries: Array

    @classmethod
    def join(cls, meshes: list[Mesh]) -> "UnitMeshes":
        counts = [len(mesh.nodes) for mesh in meshes]
        triangles = np.vstack(
            [mesh.triangles + start for mesh, start in zip(meshes, np.cumsum([0, *counts]))]
        )
        surface, boundaries = (
            triangulation_of(meshes[0]).surface,
            np.array([region_of(mesh).polygon for mesh in meshes], object),
        )
        core = Triangulation(
            np.vstack([mesh.nodes for mesh in meshes]), triangles.astype(np.int32), surface
        )
        whole = assemble_mesh(
            core, meshes[0].crs, Region.of(polygonal(shapely.union_all(boundaries)), surface)
        )
        return cls(whole, np.repeat(np.arange(len(meshes)), counts), boundaries)

    @cached_property
    def _starts(self) -> tuple[Array, Array]:
        units = np.arange(len(self.boundaries) + 1)
        return np.searchsorted(self.node_unit, units), np.searchsorted(
            self.node_unit[self.whole.triangles[:, 0]], units
        )

    def runs(self, index: int) -> tuple[slice, slice]:
        nodes, faces = self._starts
        return slice(nodes[index], nodes[index + 1]), slice(faces[index], faces[index + 1])

    def mesh(self, index: int) -> Mesh:
        (nodes, faces), core = self.runs(index), triangulation_of(self.whole)
        own = Triangulation(
            core.nodes[nodes], core.triangles[faces] - np.int32(nodes.start), core.surface
        )
        return assemble_mesh(own, self.whole.crs, Region(self.boundaries[index], core.surface))

    def pde(self, whole: Coefficients, index: int) -> Coefficients:
        nodes, faces = self.runs(index)
        given = {
            item.name: values
            for item in fields(whole)
            if (values := getattr(whole, item.name)) is not None
        }
        return Coefficients(
            **{
                name: values[nodes if name == "dirichlet" else faces]
                for name, values in given.items()
            }
        )


def place_by_unit(
    sites: Sites, codes: Array, domains: list[Any], options: DomainOptions, labels: Any
) -> tuple[Placed, UnitMeshes]:
    """`codes` gives the unit of each site, in the order of `sites.xy()`, or -1 for one with no observation."""
    raw = [axis.set_dims(sites.all_sizes).values.ravel() for axis in (sites.raw_x, sites.raw_y)]
    xy, meshes, crs = np.full((len(codes), 2), np.nan), [], sites.crs
    for index, domain in enumerate(domains):
        rows = np.flatnonzero(codes == index)
        if not len(rows):
            meshes.append(Mesh.from_boundary(domain, options.resolution, crs=crs))
            continue
        x, y = (
            xr.Variable(SLOT, values[rows], axis.attrs)
            for values, axis in zip(raw, (sites.raw_x, sites.raw_y))
        )
        own = replace(options, domain=domain, outside="drop" if sites.is_grid else options.outside)
        placed = place(Sites(x, y, crs), own, lambda: xy, lambda at, rows=rows: labels(rows[at]))  # type: ignore[misc]
        inside = region_of(placed.mesh).covers(placed.xy)[:, None] if sites.is_grid else True
        xy[rows], crs = np.where(inside, placed.xy, np.nan), placed.mesh.crs
        meshes.append(placed.mesh)
    joined = UnitMeshes.join(meshes)
    unknown = Located(
        np.full(len(xy), -1, np.int32), np.zeros((len(xy), 3))
    )  # each unit locates its own
    return Placed(joined.whole, sites.adopting(crs), xy, unknown), joined


@dataclass(frozen=True)
class LongTable:
    """Rearranges the rows of a long table as (unit, slot), with NaN in the slots that a unit does not fill."""

    unit: Hashable
    dim: Hashable
    codes: Array  # -1 for a row with no unit
    n_units: int

    @cached_property
    def _slots(self) -> Array:
        return pd.Series(self.codes).groupby(self.codes).cumcount().to_numpy() * (self.codes >= 0)

    @cached_property
    def _rows(self) -> xr.Variable:
        rows, known = (
            np.full((self.n_units, self._slots.max() + 1), -1),
            np.flatnonzero(self.codes >= 0),
        )
        rows[self.codes[known], self._slots[known]] = known
        return xr.Variable((self.unit, SLOT), rows)

    def gather(self, variable: xr.Variable) -> xr.Variable:
        if self.dim not in variable.dims:
            return variable
        return variable.compute().isel({self.dim: self._rows}).where(self._rows >= 0)

    def scatter(self, variable: xr.Variable) -> xr.Variable:
        codes = xr.Variable(self.dim, self.codes)
        return (
            variable.compute()
            .isel({self.unit: codes, SLOT: xr.Variable(self.dim, self._slots)})
            .where(codes >= 0)
        )

    def as_stack(self, study: Study) -> Study:
        x, y, response = map(self.gather, (study.site_x, study.site_y, study.response))
        raw_x, raw_y = (
            xr.Variable(x.dims, self.gather(axis).data, axis.attrs)
            for axis in (study.sites.raw_x, study.sites.raw_y)
        )
        places = None
        if study.known_places is not None:
            rows = self._rows.values.ravel()
            places = Located(
                np.where(rows >= 0, study.known_places.triangle[rows], -1),
                study.known_places.barycentric[rows],
            )
        return replace(
            study,
            sites=replace(study.sites, raw_x=raw_x, raw_y=raw_y, claimed=(self.unit,)),
            site_x=x,
            site_y=y,
            coords=study.coords.drop_dims([self.dim], errors="ignore"),
            response=xr.Variable(response.dims, response.data, study.response.attrs),
            slices={**study.slices, self.unit: self.n_units},
            covariates={name: self.gather(values) for name, values in study.covariates.items()},
            extras={role: self.gather(values) for role, values in study.extras.items()},
            known_places=places,
        )
