"""The study of a stack with a lasting pattern: its distinct sites, and its slices as tasks."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.caching import cached_property
from xsrpde.geometry.locate import Located, locate
from xsrpde.inference.repeats import site_numbers
from xsrpde.labelled.names import KNOWN_SITE, UNIT_POSITION
from xsrpde.labelled.observations import Observations
from xsrpde.labelled.times import as_days
from xsrpde.parallel.slices import Plan, Variables
from xsrpde.regression.known_sites import KnownSites
from xsrpde.solvers.costs import factorisation_seconds
from xsrpde.studies.arguments import Inputs
from xsrpde.studies.grouped import GroupedStudy, largest_unit, unit_codes, with_unit_dimension
from xsrpde.studies.prepare import check_names, placed_on_mesh, study_of
from xsrpde.studies.settings import FieldSettings

MODE = "lasting_mode"
#: The variables that hold each field's standard deviation, range and roughness.
ANOMALY_PART = ("anomaly_std", "correlation_range", "roughness")
LASTING_PART = ("lasting_std", "lasting_range", "lasting_roughness")
#: The names that such a fit adds to an ordinary one's.
OWN_NAMES = (
    *ANOMALY_PART,
    *LASTING_PART,
    *("lasting_field", "lasting_offset", "site_offset", "site_std"),
    *("lasting_root", "lasting_absorbed", "lasting_weight", "lasting_design"),
    *("lasting_site_x", "lasting_site_y", "slice_level", "slice_level_std", "slice_n_obs"),
    *(KNOWN_SITE, MODE, UNIT_POSITION),
)

# Up to these sizes, the lasting part is solved for with dense matrices, and exactly.
_DENSE_SITES = 2_500
_DENSE_IN_A_SLICE = 800
_DENSE_VALUES = 40_000_000  # sites times nodes

# A slice's cost errs on the high side, since every pass waits for its last batch.
_SPARSE_COST = 12  # in factorisations
_DENSE_SECONDS = (1e-3, 5e-10)  # for any slice, and times the cube of its observations


@dataclass(frozen=True, kw_only=True)
class AnomalySettings(FieldSettings):
    kind = "anomalies"

    #: The dimension along which the pattern lasts, or the label of a long table's rows.
    unit: Hashable
    n_units: int
    own_names: tuple[str, ...] = OWN_NAMES


@dataclass(frozen=True, kw_only=True)
class AnomalyStudy(GroupedStudy):
    settings: AnomalySettings
    #: A row for each distinct site, in the mesh's CRS.
    distinct_xy: Array
    seed: int = 0  # of the draws that stand for the lasting part's errors, at many sites

    @property
    def unit(self) -> Hashable:
        return self.settings.unit

    @property
    def variance_ceiling(self) -> xr.Variable:
        """There is none, as the fields' priors have their own."""
        return xr.Variable((), np.inf)

    def check_whole(self, verb: str) -> None:
        if self.stack.slices.get(self.unit) != self.settings.n_units:
            raise ValueError(
                f"This fit was cut along {self.unit!r}, which `{verb}` needs whole. "
                "Use the whole fit, or select before fitting."
            )

    @cached_property
    def known_sites(self) -> KnownSites:
        mesh = self.triangulation
        return KnownSites(mesh, locate(mesh, self.distinct_xy, np.inf))

    def numbers_at(self, places: Variables) -> xr.Variable:
        """Which of the distinct sites each place is, or -1."""
        triangle = places["triangle"]
        numbers = self.known_sites.numbers(triangle.values, places["barycentric"].values)
        return xr.Variable(triangle.dims, numbers)

    @cached_property
    def slice_inputs(self) -> Variables:
        """What `slices_of` takes."""
        return {
            **self.stack.inputs,
            "site": self.numbers_at(self.stack.places),
            "is_working": xr.Variable((), self.is_working),
        }

    @property
    def is_dense(self) -> bool:
        n_sites = len(self.distinct_xy)
        few_sites = n_sites <= _DENSE_SITES and n_sites * self.n_nodes <= _DENSE_VALUES
        return few_sites and self.stack.n_sites <= _DENSE_IN_A_SLICE

    def plan(self, progress: bool | None) -> Plan:
        """Of a pass over the slices."""
        stack = self.stack
        seconds = _SPARSE_COST * factorisation_seconds(self.n_nodes)
        if self.is_dense:
            seconds = _DENSE_SECONDS[0] + _DENSE_SECONDS[1] * stack.n_sites**3
        values = self.n_nodes + stack.n_sites * (len(self.coding.columns) + 4)
        return Plan(stack.slices, stack.points, seconds, values, progress=progress)

    @property
    def times(self) -> Array:
        """The slices' labels as numbers, or their positions if they are no times."""
        try:
            times = as_days(self.labels)
        except (TypeError, ValueError):
            times = np.array(np.nan)
        return times if np.isfinite(times).all() else np.arange(len(self.labels), dtype=float)


def prepare_anomalies(observations: Observations, inputs: Inputs, dim: Hashable) -> AnomalyStudy:
    check_names(observations, inputs)
    response = observations.response()
    is_dimension = dim in response.dims
    sites = inputs.sites(observations, (dim,) if is_dimension and response.ndim > 1 else ())
    if dim in sites.sizes:
        raise ValueError(
            f"The sites lie along {dim!r}. Anomalies needs a dimension beside those of space, "
            "or a variable that labels the rows of a table, such as the year."
        )
    codes, names = unit_codes(observations, dim, sites.sizes)
    if len(names) < 2:
        raise ValueError(
            f"{dim!r} has one value only, and Anomalies needs two or more. Leave model= out."
        )
    area = replace(inputs.area, most_sites=largest_unit(codes, sites))
    placed = placed_on_mesh(observations, sites, area)
    ordinary = study_of(observations, inputs, placed, codes)
    study = AnomalyStudy.extending(
        ordinary,
        settings=AnomalySettings(unit=dim, n_units=len(names)),
        distinct_xy=_distinct(ordinary.site_xy, placed.located),
    )
    return study if is_dimension else with_unit_dimension(study, codes, names)


def _distinct(xy: Array, located: Located) -> Array:
    """One row for each place on the mesh, in an order that does not depend on the user's."""
    rows = np.flatnonzero(located.triangle >= 0)
    site = site_numbers(*located.barycentric[rows].T, located.triangle[rows])
    _, first = np.unique(site, return_index=True)
    return xy[rows[first]]
