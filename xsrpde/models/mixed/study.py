"""A mixed model's study: made from the arguments, and seen unit by unit.

The units are a dimension of the response, or a label on the rows of a long table. They share one
mesh, or each has its own. The study hides which, and gives the core its units in batches.
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from xsrpde.arrays import Array, blocks
from xsrpde.labelled.coordinates import Sites
from xsrpde.labelled.design import COVARIATE, Coding, Term, parse_terms
from xsrpde.labelled.domain import Placed, station_labels
from xsrpde.labelled.names import RANDOM, UNIT_POSITION
from xsrpde.labelled.observations import Observations
from xsrpde.messages import suggestion
from xsrpde.models.mixed.core.problem import MixedProblem
from xsrpde.models.mixed.core.units import Units
from xsrpde.models.mixed.domains import UnitMeshes, domains_by_unit, place_by_unit
from xsrpde.options import Mixed
from xsrpde.parallel.passes import Passes
from xsrpde.parallel.slices import Call, Plan, Sizes, Variables, make_call
from xsrpde.parallel.tasks import Shared
from xsrpde.regression.problem import Batch
from xsrpde.regression.shapes import Shape, with_shape
from xsrpde.regression.space import FieldSpace
from xsrpde.solvers.costs import factorisation_seconds
from xsrpde.studies.arguments import Inputs
from xsrpde.studies.grouped import GroupedStudy, largest_unit, unit_codes, with_unit_dimension
from xsrpde.studies.prepare import check_names, placed_on_mesh, study_of
from xsrpde.studies.settings import FieldSettings
from xsrpde.studies.study import Study, field_space

ITERATION = "iteration"
#: The names that a mixed fit adds to an ordinary one's.
OWN_NAMES = (
    *("unit_coef", "unit_coef_se", "unit_covariance", "unit_n_obs", "node_unit", "unit_boundaries"),
    *("functional", "relative_residual", "n_iterations", "converged"),
    *(RANDOM, ITERATION, UNIT_POSITION, "unit_boundary_byte"),
)
# In factorisations, for each pass. They err on the high side, since every pass waits for its
# last batch, and small batches keep the workers even.
_COST_OF_A_UNIT = 12
_COST_OF_A_LIKE_UNIT = 0.3  # units with the same sites and weights share a factorisation


@dataclass(frozen=True, kw_only=True)
class MixedSettings(FieldSettings):
    kind = "mixed"

    unit: Hashable
    #: The terms whose slopes differ between units.
    random: tuple[str, ...]
    n_units: int
    solver: str
    own_names: tuple[str, ...] = OWN_NAMES


def random_columns(coding: Coding, random: Iterable[str]) -> list[int]:
    return [column for term in random for column in coding.term_columns[term]]


@dataclass(frozen=True, kw_only=True)
class MixedStudy(GroupedStudy):
    settings: MixedSettings
    meshes: UnitMeshes | None = None  # if each unit has its own domain
    shape: Shape = field(default_factory=dict)  # of one model's operator, once it is learnt

    @property
    def unit(self) -> Hashable:
        return self.settings.unit

    @property
    def n_random(self) -> int:
        return len(random_columns(self.coding, self.settings.random))

    @property
    def order(self) -> Array:
        """The design's columns as the core takes them: the random ones first."""
        random = random_columns(self.coding, self.settings.random)
        shared = [column for column in range(len(self.coding.columns)) if column not in random]
        return np.array(random + shared, int)

    def with_terms(self, terms: tuple[Term, ...]) -> Self:
        study = super().with_terms(terms)
        random = tuple(name for name in self.settings.random if name in study.coding.term_columns)
        return replace(study, settings=replace(self.settings, random=random))

    def one_unit(self, index: int) -> Study:
        """A unit on its own mesh, as an ordinary study."""
        assert self.meshes is not None
        return replace(
            self.stack.isel({self.unit: index}),
            mesh=self.meshes.mesh(index),
            pde=self.meshes.pde(self.pde, index),
            known_places=None,
        )

    @property
    def stacks(self) -> list[Study]:
        """The ordinary studies that hold the units: one for each mesh."""
        if self.meshes is None:
            return [self.stack]
        return [self.one_unit(index) for index in range(len(self.labels))]

    def _space(self, stack: Study) -> Shared:
        return Shared(with_shape, field_space(stack), self.shape)

    def problem(self, progress: bool | None) -> MixedProblem:
        """The core's problem, whose passes over the units are Dask tasks."""
        n_units = len(self.labels)
        if self.meshes is None:
            batches, sizes = self._batches_on_one_mesh()
        else:
            batches = [self._batch(self._space(unit), unit.inputs, {}) for unit in self.stacks]
            sizes = [1] * n_units
        return MixedProblem(Passes(batches, sizes, progress), self.n_random)

    def _batches_on_one_mesh(self) -> tuple[list[Shared], list[int]]:
        stack = self.stack
        sites_differ = stack.varies("triangle") or stack.varies("weights")
        may_differ = sites_differ or stack.lazy or stack.response.isnull().any()
        cost = _COST_OF_A_UNIT if may_differ else _COST_OF_A_LIKE_UNIT
        plan = Plan({}, stack.points, factorisation_seconds(stack.n_nodes) * cost, stack.n_nodes)
        space = self._space(stack)
        batches = []
        sizes = []
        for run in blocks(len(self.labels), plan.batch):
            inputs = {
                name: values.isel({self.unit: run}, missing_dims="ignore")
                for name, values in stack.inputs.items()
            }
            sizes.append(run.stop - run.start)
            batches.append(self._batch(space, inputs, {self.unit: sizes[-1]}))
        return batches, sizes

    def _batch(self, space: Shared, inputs: Variables, slices: Sizes) -> Shared:
        inputs = {**inputs, "design": inputs["design"].isel({COVARIATE: self.order})}
        as_batch = make_call(Batch, inputs, Plan(slices, self.stack.points), {})
        return Shared(_units, space, as_batch, self.n_random, *inputs.values())


def _units(space: FieldSpace, as_batch: Call, n_random: int, *arrays: Array) -> Units:
    batch, _ = as_batch(*arrays)
    return Units(space, batch, n_random)


def prepare_mixed(observations: Observations, inputs: Inputs, model: Mixed) -> MixedStudy:
    random = _random_terms(observations, model)
    check_names(observations, inputs)
    unit = model.unit
    response = observations.response()
    is_dimension = unit in response.dims
    sites = inputs.sites(observations, (unit,) if is_dimension else ())
    codes, names = unit_codes(observations, unit, sites.sizes)
    if len(names) < 2:
        raise ValueError(
            f"{unit!r} has one unit only, and a mixed model needs two or more. Leave model= out."
        )
    meshes = None
    domains = domains_by_unit(inputs.area.domain, unit, names)
    if domains is None:
        # The default mesh suits the largest unit, and not all the rows of a table together.
        area = replace(inputs.area, most_sites=largest_unit(codes, sites))
        placed = placed_on_mesh(observations, sites, area)
    elif sites.shapes is not None:
        raise ValueError(
            f"A domain for each {unit!r} does not apply to polygons. Pass one domain for all."
        )
    else:
        placed, meshes = _on_own_domains(observations.data, response, sites, codes, domains, inputs)
    settings = MixedSettings(unit=unit, random=random, n_units=len(names), solver=model.solver)
    ordinary = study_of(observations, inputs, placed, codes)
    study = MixedStudy.extending(ordinary, settings=settings, meshes=meshes)
    return study if is_dimension else with_unit_dimension(study, codes, names)


def _random_terms(observations: Observations, model: Mixed) -> tuple[str, ...]:
    terms = [":".join(term) for term in observations.terms]
    random = tuple(":".join(term) for term in parse_terms(model.random, "random"))
    for name in random:
        if name not in terms:
            raise ValueError(
                f"random has {name!r}, which is not a covariate. {suggestion(name, terms)}"
            )
    return random


def _on_own_domains(
    data: xr.Dataset,
    response: xr.Variable,
    sites: Sites,
    codes: xr.Variable,
    domains: list[Any],
    inputs: Inputs,
) -> tuple[Placed, UnitMeshes]:
    sizes = {**codes.sizes, **sites.all_sizes}
    if sites.all_sizes.keys() != sizes.keys():
        # Each unit gets a copy of the sites, so that it may use its own part of them.
        x, y = (
            xr.Variable(tuple(sizes), axis.set_dims(sizes).values, axis.attrs)
            for axis in (sites.raw_x, sites.raw_y)
        )
        sites = replace(sites, raw_x=x, raw_y=y)
    observed = response.notnull().any([dim for dim in response.dims if dim not in sizes])
    site_unit = codes.where(observed, -1).set_dims(sites.all_sizes).values.ravel()
    return place_by_unit(sites, site_unit, domains, inputs.area, station_labels(data, sites))
