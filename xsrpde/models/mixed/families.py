"""One mixed model with a family."""

from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.fits.reopened import Fit
from xsrpde.fits.working import reweighted
from xsrpde.models.mixed.flips import by_unit, places_by_unit
from xsrpde.models.mixed.solving import Found, labelled, solve_model
from xsrpde.models.mixed.stacks import site_spreads
from xsrpde.models.mixed.study import MixedStudy
from xsrpde.options import Mixed
from xsrpde.regression.families import NEVER
from xsrpde.regression.status import FITTED, Status


@dataclass
class _Steps:
    """The `GaussianFit` of a mixed model."""

    model: Mixed
    alone: bool
    progress: bool | None
    found: Found = field(default_factory=dict)
    #: Whether λ was at a bound when it was last chosen.
    status: Array = field(default_factory=lambda: np.zeros(1))

    def step(self, study: MixedStudy, dispersion: float, tune: bool) -> xr.Variable:
        if not tune:
            chosen = (float(self.found["smoothing"]),)
            study = replace(study, settings=replace(study.settings, smoothing=chosen))
        self.found = solve_model(study, self.model, self.alone, self.progress, dispersion)
        self.status = self.found["status"] if tune else self.status
        self._fit = Fit(xr.Dataset(labelled(study, [{**self.found, **study.shape}])), study)
        return self._fit["fitted"]

    def variances(self) -> xr.Variable:
        return (site_spreads(self._fit, self.progress) / self._fit["residual_std"]) ** 2


def solve_with_family(study: MixedStudy, model: Mixed, alone: bool, progress: bool | None) -> Found:
    n_units = len(study.labels)
    level_of_node = _levels(study)
    n_levels = max(level_of_node.max() + 1, 1)
    triangle, _ = places_by_unit(study)
    if study.areas is not None:
        triangle = by_unit(study, study.stack.point_places["triangle"])
    level = level_of_node[study.mesh.triangles[triangle, 0]]
    group = np.where((triangle >= 0) & (level >= 0), level + n_levels * np.c_[:n_units], -1)
    sizes = {study.unit: n_units, **study.stack.points}
    group_as_given = study.as_given(xr.Variable(tuple(sizes), group.reshape(*sizes.values())))

    steps = _Steps(model, alone, progress)
    result = reweighted(study, steps, group_as_given.fillna(-1).astype(int), n_units * n_levels)
    found = {**steps.found, **{name: own.values for name, own in result.variables.items()}}
    found["fitted"] = study.as_stacked(result.variables["fitted"]).transpose(*sizes).values
    if "field" not in found:
        return found
    found["gcv"] = found["n_obs"] * found["deviance"] / (found["n_obs"] - found["edf"]) ** 2
    status = np.where(found["status"] == Status.OK, steps.status, found["status"])
    if result.status != Status.OK:
        status = np.where(np.isin(status, FITTED), result.status, status)
    found["status"] = status
    _put_ends(found, study, result.ends.reshape(n_units, n_levels)[:, level_of_node])
    return found


def _levels(study: MixedStudy) -> Array:
    """For each node, which of a unit's free levels it has, or -1 if the penalty holds it."""
    pieces = study.supported.pieces
    if study.coding.intercept:
        return np.zeros(len(pieces), int)
    is_held = study.pde.reaction is not None or study.pde.dirichlet is not None
    return np.full(len(pieces), -1) if is_held else pieces


def _put_ends(found: Found, study: MixedStudy, end_of_node: Array) -> None:
    """Where a unit's values are all at one end of their range, so is its field."""
    fields = list(found["field"])
    for unit, ends in enumerate(end_of_node):
        if study.meshes is not None:
            ends = ends[study.meshes.runs(unit)[0]]
        fields[unit] = np.where(ends == 0, fields[unit], NEVER * ends)
        if ends.any() and found["status"][unit] == Status.EMPTY:
            found["status"][unit] = Status.CONSTANT
            found["unit_coef"][unit] = 0.0
            found["unit_covariance"][unit] = 0.0
    found["field"] = fields
