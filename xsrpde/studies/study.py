"""A study: everything that a fit is made from, in the same form whether fresh or reopened."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xsrpde.fem.assembly import Coefficients
from xsrpde.geometry.locate import Located, locate
from xsrpde.geometry.region import Region
from xsrpde.geometry.triangulation import Triangulation
from xsrpde.labelled.coordinates import Sites
from xsrpde.labelled.design import Coding, Term
from xsrpde.labelled.mesh import Mesh, region_of, triangulation_of
from xsrpde.labelled.rasters import Raster
from xsrpde.parallel.tasks import Shared
from xsrpde.regression import anisotropy
from xsrpde.regression.families import FAMILIES, GAUSSIAN, Family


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
    settings: Mapping[str, Any] = field(default_factory=dict)  # what JSON can hold
    known_places: Located | None = None

    @property
    def triangulation(self) -> Triangulation:
        return triangulation_of(self.mesh)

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

    @cached_property
    def places(self) -> dict[str, xr.Variable]:
        """Each site's triangle and barycentric weights."""
        xy = np.column_stack([self.site_x.values.ravel(), self.site_y.values.ravel()])
        triangle, barycentric = self.known_places or locate(self.triangulation, xy, np.inf)
        dims, shape = self.site_x.dims, self.site_x.shape
        return {
            "triangle": xr.Variable(dims, triangle.reshape(shape)),
            "barycentric": xr.Variable((*dims, "site_corner"), barycentric.reshape(*shape, 3)),
        }

    def over_sites(self, variable: xr.Variable) -> xr.Variable:
        others = {dim: size for dim, size in variable.sizes.items() if dim not in self.points}
        return variable.set_dims({**others, **self.points})

    @property
    def family(self) -> Family:
        return FAMILIES[self.settings.get("family", GAUSSIAN.name)]

    @property
    def generalized(self) -> bool:
        return self.family.reweights

    @property
    def shifted(self) -> bool:
        """Whether there is an offset that is simply taken from the response."""
        return "offset" in self.extras and not self.generalized

    @property
    def exposure(self) -> dict[str, xr.Variable]:
        """What a generalized model needs beside its `inputs`."""
        defaults = {"offset": 0.0, "trials": 1.0} if self.generalized else {}
        return {
            role: self.over_sites(self.extras.get(role, xr.Variable((), value)))
            for role, value in defaults.items()
        }

    @cached_property
    def inputs(self) -> dict[str, xr.Variable]:
        """The fields of a `Batch`."""
        return {
            **self.places,
            "response": self.response - self.extras["offset"] if self.shifted else self.response,
            "design": self.coding.design(self.covariates, self.points),
            "weights": self.over_sites(self.extras.get("weights", xr.Variable((), 1.0))),
        }

    @property
    def lazy(self) -> bool:
        variables = (self.response, *self.covariates.values(), *self.extras.values())
        return any(variable.chunks is not None for variable in variables)

    def slice_coords(self) -> xr.Dataset:
        return self.coords.drop_dims(list(self.points), errors="ignore")

    def with_terms(self, terms: tuple[Term, ...]) -> "Study":
        coding = replace(self.coding, terms=terms)
        random = {
            "random": [
                name for name in self.settings.get("random", ()) if name in coding.term_columns
            ]
        }
        covariates = {name: self.covariates[name] for name in coding.names}
        return replace(
            self, coding=coding, covariates=covariates, settings={**self.settings, **random}
        )

    def varies(self, name: str) -> bool:
        """Whether an input differs from slice to slice."""
        return any(self.slices.get(dim, 1) > 1 for dim in self.inputs[name].dims)

    def varies_along(self, name: str) -> list[Hashable]:
        """Where a covariate or the offset varied when it was fitted."""
        return self.settings.get("varies", {}).get(name, [])

    def isel(self, at: Mapping[Hashable, Any]) -> "Study":
        """The study at some of its slices."""

        def pick(variable: xr.Variable) -> xr.Variable:
            return variable.isel(at, missing_dims="ignore")

        def cropped(raster: Raster) -> Raster:
            return replace(raster, column=replace(raster.column, values=pick(raster.column.values)))

        response, moves = pick(self.response), bool(set(at) & set(self.site_x.dims))
        return replace(
            self,
            site_x=pick(self.site_x),
            site_y=pick(self.site_y),
            coords=self.coords.isel(at, missing_dims="ignore"),
            response=response,
            slices={dim: response.sizes[dim] for dim in self.slices if dim in response.dims},
            covariates={name: pick(values) for name, values in self.covariates.items()},
            rasters={name: cropped(raster) for name, raster in self.rasters.items()},
            extras={role: pick(values) for role, values in self.extras.items()},
            known_places=None if moves else self.known_places,
        )


def field_space(study: Study) -> Shared:
    """The mesh travels, and is assembled once where the tasks run."""
    return Shared(
        anisotropy.starting_space,
        study.triangulation,
        study.pde,
        study.settings.get("estimate", ()),
    )


def shape_names(study: Study) -> list[str]:
    """The variables that hold each slice's own, estimated operator."""
    return [
        name for part in study.settings.get("estimate", ()) for name in anisotropy.OUTPUTS[part]
    ]
