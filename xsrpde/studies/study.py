"""A study: everything that a fit is made from, in the same form whether fresh or reopened.

The response's dimensions are of two kinds. The `points` say where an observation is: one dimension
of stations, or the two of a grid. All the others are the `slices`, and each slice has its own fit.
"""

import math
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.caching import cached_property
from xsrpde.fem.assembly import Coefficients
from xsrpde.geometry.locate import Located, locate
from xsrpde.geometry.region import Region
from xsrpde.geometry.triangulation import Triangulation
from xsrpde.labelled.coordinates import Sites
from xsrpde.labelled.design import Coding, Term
from xsrpde.labelled.mesh import Mesh, region_of, triangulation_of
from xsrpde.labelled.rasters import Raster
from xsrpde.parallel.chunks import Chunks
from xsrpde.parallel.memory import check_memory
from xsrpde.parallel.slices import Plan, Variables
from xsrpde.parallel.tasks import Shared
from xsrpde.regression import shapes
from xsrpde.regression.families import FAMILIES, Family
from xsrpde.regression.space import FieldSpace
from xsrpde.regression.transforms import MOST_VARIANCE
from xsrpde.studies.areas import POLYGON, Areas
from xsrpde.studies.lacking import Lacking
from xsrpde.studies.scale import FLOOR, KIND, on_scale
from xsrpde.studies.settings import FieldSettings


@dataclass(frozen=True)
class Study:
    mesh: Mesh
    sites: Sites  # as the user gave them
    site_x: xr.Variable  # in the mesh's CRS, and NaN where a site is not used
    site_y: xr.Variable
    coords: xr.Dataset  # the user's coordinates
    name: str
    response: xr.Variable  # with its units and long name
    slices: Mapping[Hashable, int]
    coding: Coding = Coding()
    covariates: Mapping[str, xr.Variable] = field(default_factory=dict)
    rasters: Mapping[str, Raster] = field(default_factory=dict)
    extras: Mapping[str, xr.Variable] = field(default_factory=dict)  # weights and the like
    pde: Coefficients = Coefficients()
    settings: FieldSettings = field(default_factory=FieldSettings)
    scale: Mapping[str, xr.Variable] = field(default_factory=dict)  # with a transform
    known_places: Located | None = None  # saves locating the sites a second time
    offset_is_known: bool = True  # it is not between the times of a space-time fit
    covariate_units: Mapping[str, str] = field(default_factory=dict)  # for figures
    areas: Areas | None = None  # if some observations are means over polygons
    slices_are_apart: bool = False  # so that one of them may lack a category

    @classmethod
    def extending(cls, study: "Study", **own: Any) -> Self:
        """A model's own kind of study, from an ordinary one and the fields that differ."""
        inherited = {item.name: getattr(study, item.name) for item in fields(Study)}
        return cls(**{**inherited, **own})

    @property
    def triangulation(self) -> Triangulation:
        return triangulation_of(self.mesh)

    @property
    def supported(self) -> Triangulation:
        """The triangulation, with the polygons that are observed."""
        return self.triangulation if self.areas is None else self.areas.supported

    @property
    def region(self) -> Region:
        return region_of(self.mesh)

    @property
    def points(self) -> dict[Hashable, int]:
        return self.sites.sizes

    @property
    def n_slices(self) -> int:
        return math.prod(self.slices.values())

    @property
    def n_nodes(self) -> int:
        return len(self.mesh.nodes)

    @cached_property
    def n_sites(self) -> int:
        """How many sites are on the mesh, in the slice that has most."""
        return int(self.site_x.notnull().sum(list(self.points)).max())

    @property
    def site_xy(self) -> Array:
        """A row for each site, in the mesh's CRS."""
        return np.column_stack([self.site_x.values.ravel(), self.site_y.values.ravel()])

    @property
    def present(self) -> xr.Variable:
        """Where the response has a value at a site on the mesh."""
        return self.response.notnull() & self.site_x.notnull()

    @cached_property
    def places(self) -> Variables:
        """As a `Placement` takes them, with a polygon's number in place of a triangle's."""
        places = self.point_places
        if self.areas is None:
            return places
        polygon = self.extras[POLYGON].fillna(-1).astype(int).compute()
        as_triangle = len(self.mesh.triangles) + polygon
        return {**places, "triangle": places["triangle"].where(polygon < 0, as_triangle)}

    @cached_property
    def point_places(self) -> Variables:
        """Each site's triangle, and its weights on that triangle's corners."""
        located = self.known_places
        if located is None:
            located = locate(self.triangulation, self.site_xy, np.inf)
        dims = self.site_x.dims
        shape = self.site_x.shape
        barycentric = located.barycentric.reshape(*shape, 3)
        return {
            "triangle": xr.Variable(dims, located.triangle.reshape(shape)),
            "barycentric": xr.Variable((*dims, "site_corner"), barycentric),
        }

    def over_sites(self, variable: xr.Variable) -> xr.Variable:
        """The variable, repeated along any of the points' dimensions that it lacks."""
        others = {dim: size for dim, size in variable.sizes.items() if dim not in self.points}
        chunks = self._blocks([variable])
        if chunks is not None and variable.chunks is None:
            variable = variable.chunk({dim: chunks.get(dim, -1) for dim in variable.dims})
        return variable.set_dims({**others, **self.points})

    def _blocks(self, variables: Collection[xr.Variable], n_columns: int = 1) -> Chunks | None:
        """The chunks in which to spell out, at every site, what varies along a lazy stack.

        None if the whole will do: the study is in memory, or all slices have the same values.
        """
        if not self.lazy or not any(self._differs_by_slice(item) for item in variables):
            return None
        n_values = n_columns * math.prod(self.points.values())
        chunks = Plan(self.slices, values=n_values).chunks([self.response, *variables])
        whole_points = {dim: (size,) for dim, size in self.points.items()}
        return {**chunks, **whole_points}

    def _extra(self, role: str, default: float) -> xr.Variable:
        return self.over_sites(self.extras.get(role, xr.Variable((), default)))

    @property
    def family(self) -> Family:
        return FAMILIES[self.settings.family]

    @property
    def generalized(self) -> bool:
        return self.family.reweights

    @property
    def shifted(self) -> bool:
        """Whether there is an offset that is simply taken from the response."""
        return "offset" in self.extras and not self.generalized

    @property
    def exposure(self) -> Variables:
        """What a generalized model needs beside its `inputs`."""
        if not self.generalized:
            return {}
        return {"offset": self._extra("offset", 0.0), "trials": self._extra("trials", 1.0)}

    @cached_property
    def modelled(self) -> xr.Variable:
        """The response on the scale that is fitted."""
        return (
            on_scale("forward", self.scale, self.response) if KIND in self.scale else self.response
        )

    @cached_property
    def inputs(self) -> Variables:
        """The fields of a `Batch`, which is what a task fits."""
        response = self.modelled
        if self.shifted:
            response = response - self.extras["offset"]
        chunks = self._blocks(self.covariates.values(), len(self.coding.columns))
        return {
            **self.places,
            "response": response,
            "design": self.coding.design(self.covariates, self.points, chunks),
            "weights": self._extra("weights", 1.0),
            **({} if self.lacking is None else {"absent": self.lacking.absent}),
        }

    @cached_property
    def lacking(self) -> Lacking | None:
        if not self.slices_are_apart or not any(map(self.coding.levels_of, self.coding.names)):
            return None
        used = self.present
        for values in self.covariates.values():
            used = used & values.notnull()
        for role, values in self.extras.items():
            used = used & (values > 0 if role in ("weights", "trials") else values.notnull())
        plan = Plan(self.slices, self.points)
        return Lacking.of(self.coding, dict(self.covariates), used, plan)

    @property
    def variance_ceiling(self) -> xr.Variable:
        """For each slice, the most that the field's variance may be, under a transform."""
        values = self.inputs["response"]
        values = values.where(self.site_x.notnull() & (abs(values) < np.inf))
        points = list(self.points)
        count = values.count(points).clip(min=1)
        deviations = values - values.sum(points) / count
        ceiling = MOST_VARIANCE * (deviations**2).sum(points) / count
        return ceiling.where(self.scale[FLOOR] == 0, np.inf)  # data that is left as it is has none

    @property
    def lazy(self) -> bool:
        variables = (self.response, *self.covariates.values(), *self.extras.values())
        return any(variable.chunks is not None for variable in variables)

    def slice_coords(self) -> xr.Dataset:
        return self.coords.drop_dims(list(self.points), errors="ignore")

    def with_terms(self, terms: tuple[Term, ...]) -> Self:
        """The study with some of its covariates only."""
        coding = replace(self.coding, terms=terms)
        covariates = {name: self.covariates[name] for name in coding.names}
        return replace(self, coding=coding, covariates=covariates)

    def varies(self, name: str) -> bool:
        """Whether one of the `inputs` differs from slice to slice."""
        return self._differs_by_slice(self.inputs[name])

    def _differs_by_slice(self, variable: xr.Variable) -> bool:
        return any(self.slices.get(dim, 1) > 1 for dim in variable.dims)

    def varies_along(self, name: str) -> list[Hashable]:
        """Where a covariate or the offset varied when it was fitted."""
        return self.settings.varies.get(name, [])

    def isel(self, at: Mapping[Hashable, Any]) -> Self:
        """The study at some of its slices."""

        def pick(variable: xr.Variable) -> xr.Variable:
            return variable.isel(at, missing_dims="ignore")

        def picked_raster(raster: Raster) -> Raster:
            column = replace(raster.column, values=pick(raster.column.values))
            return replace(raster, column=column)

        response = pick(self.response)
        sites_move = bool(set(at) & set(self.site_x.dims))
        return replace(
            self,
            site_x=pick(self.site_x),
            site_y=pick(self.site_y),
            coords=self.coords.isel(at, missing_dims="ignore"),
            response=response,
            slices={dim: response.sizes[dim] for dim in self.slices if dim in response.dims},
            covariates={name: pick(values) for name, values in self.covariates.items()},
            rasters={name: picked_raster(raster) for name, raster in self.rasters.items()},
            extras={role: pick(values) for role, values in self.extras.items()},
            scale={name: pick(values) for name, values in self.scale.items()},
            known_places=None if sites_move else self.known_places,
        )


def field_space(study: Study) -> Shared:
    """The study's `FieldSpace`. The mesh travels, and is assembled once where the tasks run."""
    estimate = study.settings.estimate
    n_obs = study.n_slices * study.n_sites
    return Shared(_space, study.supported, study.pde, estimate, n_obs)


def _space(
    mesh: Triangulation, pde: Coefficients, estimate: Collection[str], n_obs: int
) -> FieldSpace:
    check_memory(len(mesh.nodes))
    return shapes.starting_space(mesh, pde, estimate, n_obs)


def shape_names(study: Study) -> list[str]:
    """The variables that hold each slice's own, estimated operator."""
    return [name for part in study.settings.estimate for name in shapes.OUTPUTS[part]]
