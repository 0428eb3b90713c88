"""One model: its ranges and variances, its lasting part, and then each slice's own parts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.fits.storage import COVARIATE_TWIN
from xsrpde.labelled.design import COVARIATE
from xsrpde.labelled.names import KNOWN_SITE, NODE
from xsrpde.messages import listing
from xsrpde.models.anomalies.core import passes
from xsrpde.models.anomalies.core.estimates import Climate, slice_estimates
from xsrpde.models.anomalies.core.iteration import N_DRAWS, MeanProblem, solve_by_iteration
from xsrpde.models.anomalies.core.lasting import Solved, solve_exactly
from xsrpde.models.anomalies.core.levels import filled_levels
from xsrpde.models.anomalies.core.pilot import Choice
from xsrpde.models.anomalies.core.priors import Field, Variances
from xsrpde.models.anomalies.core.search import Found, Search
from xsrpde.models.anomalies.core.smoothers import SparseSmoother
from xsrpde.models.anomalies.passes import Stack
from xsrpde.models.anomalies.study import ANOMALY_PART, LASTING_PART, MODE, AnomalyStudy
from xsrpde.parallel.blas import one_blas_thread
from xsrpde.parallel.slices import Output, Variables, map_slices
from xsrpde.parallel.tasks import Shared
from xsrpde.parallel.totals import kept
from xsrpde.regression.least_squares import confounding
from xsrpde.regression.problem import CollinearError, dependent_columns
from xsrpde.regression.status import Status

FEWEST_DEGREES = 10  # of freedom: more than there are ranges and variances


def lasting_sizes(study: AnomalyStudy) -> dict[str, dict[str, int]]:
    """The dimensions of each variable that a model has once."""
    n_columns = len(study.coding.columns)
    columns = {COVARIATE: n_columns}
    sites = {KNOWN_SITE: len(study.distinct_xy)}
    n_modes = len(study.distinct_xy) if study.is_dense else N_DRAWS
    return {
        "coef": columns,
        "coef_covariance": {**columns, COVARIATE_TWIN: n_columns},
        "confounding": columns,
        "lasting_field": {NODE: study.n_nodes},
        **{name: {} for name in (*ANOMALY_PART, *LASTING_PART, "site_std", "residual_std")},
        "lasting_offset": sites,
        "lasting_root": {**sites, MODE: n_modes},
        "lasting_absorbed": {**sites, **columns},
        "lasting_weight": sites,
        "lasting_design": columns,
    }


class Tuning:
    """The ranges and variances, and their fields. A family's steps choose them again and again."""

    def __init__(self, smooth: bool = False) -> None:
        self._smooth = smooth
        self._pilot: list[tuple[Choice, Shared]] = []

    def choose(self, stack: Stack, noise: float | None) -> None:
        is_first = not self._pilot
        if is_first:
            self._pilot = stack.pilot()
        search = Search(stack.each_block(self._pilot), stack.scales, noise, self._smooth)
        starts = search.first_points() if is_first else [search.revived(self.found.point)]
        self.found: Found = search.run(starts)
        self.anomaly = kept(stack.field(self.found.variances.anomaly))
        self.lasting: Field = stack.field(self.found.variances.lasting).value


def solved_model(
    stack: Stack, tuning: Tuning, noise: float | None = None, tune: bool = True
) -> Variables:
    """The variables of one model. Those of its slices are lazy, if they are many.

    `noise` is its variance, if that is known.
    """
    study = stack.study
    status = stack.survey["status"].copy()
    if len(stack.usable) < 2 or stack.degrees < FEWEST_DEGREES:
        status[np.isin(status, (Status.OK, Status.CONSTANT))] = Status.TOO_FEW_OBSERVATIONS
        lasting: dict[str, Any] = {}
        by_slice = _blank_slices(study)
    else:
        _check_design(stack)
        with one_blas_thread(whole_job=True):
            if tune:
                tuning.choose(stack, noise)
            solution = _Solution.of(stack, tuning)
            climate = solution.climate()
        if not solution.converged:
            status[stack.usable] = Status.NOT_CONVERGED
        lasting = solution.variables(climate, noise)
        by_slice = solution.by_slice(climate)

    results = {
        name: xr.Variable(
            tuple(sizes), np.broadcast_to(lasting.get(name, np.nan), [*sizes.values()])
        )
        for name, sizes in lasting_sizes(study).items()
    }
    return {
        **by_slice,
        **results,
        "n_obs": xr.Variable((), stack.survey["n_obs"].sum()),
        "slice_n_obs": xr.Variable((study.unit,), stack.survey["n_obs"]),
        "status": xr.Variable((study.unit,), status.astype(np.int8)),
    }


def _slice_outputs(study: AnomalyStudy) -> dict[str, Output]:
    return {
        "field": Output({NODE: study.n_nodes}),
        "fitted": Output(per_point=True),
        "slice_level": Output(),
    }


def _blank_slices(study: AnomalyStudy) -> Variables:
    fitted = xr.full_like(study.stack.response, np.nan, float).transpose(study.unit, ...)
    level = fitted.isel(dict.fromkeys(study.stack.points, 0))
    field = level + xr.Variable(NODE, np.zeros(study.n_nodes))
    return {"field": field, "fitted": fitted, "slice_level": level, "slice_level_std": level}


def _check_design(stack: Stack) -> None:
    faults = dependent_columns(stack.survey["plain"][:-1, :-1])
    if faults.any():
        names = np.array(stack.study.coding.columns)[faults]
        raise CollinearError(
            f"The covariate {listing(names)} is constant, or collinear with the others, within "
            f"every {stack.study.unit}, so the slices' own levels absorb it. Leave it out."
        )


@dataclass(frozen=True)
class _Solution:
    stack: Stack
    variances: Variances
    anomaly: Shared  # its `Field`, kept for the passes
    lasting: Field
    solved: Solved
    converged: bool

    @classmethod
    def of(cls, stack: Stack, tuning: Tuning) -> "_Solution":
        variances, _, converged = tuning.found
        anomaly = tuning.anomaly
        lasting = tuning.lasting
        sums = stack.total(passes.sums, field=anomaly)["sums"]
        if lasting.covariance is not None:
            of_offsets = variances.offsets * np.eye(len(lasting.covariance))
            solved, _ = solve_exactly(sums, lasting.covariance + of_offsets)
            return cls(stack, variances, anomaly, lasting, solved, converged)

        def pulled(values: Array) -> Array:
            return stack.total(passes.pulled, field=anomaly, values=values)["pulled"]

        weights = stack.survey["site_weights"]
        mean = MeanProblem(anomaly.value, lasting, variances.offsets, weights, len(stack.usable))
        solved, settled = solve_by_iteration(sums, pulled, mean, N_DRAWS, stack.study.seed)
        return cls(stack, variances, anomaly, lasting, solved, converged and settled)

    def climate(self) -> Climate:
        estimates = self.solved.estimates
        sites = np.arange(len(estimates.values))
        weights = np.full(len(sites), 1 / self.variances.offsets)
        field = SparseSmoother(self.lasting, sites, weights).at_nodes(estimates.values[:, None])[
            :, 0
        ]
        offsets = estimates.values - self.lasting.sites.basis @ field
        if not self.stack.scales.sites_repeat:
            offsets[:] = 0.0
        field[self.stack.placement.unobserved_nodes(self.stack.seen)] = np.nan
        return Climate(estimates, field, offsets)

    def variables(self, climate: Climate, noise: float | None) -> dict[str, Any]:
        solved = self.solved
        survey = self.stack.survey
        noise = noise or max(solved.misfit, 0.0) / self.stack.degrees
        found = {
            "coef": climate.lasting.coef,
            "coef_covariance": noise * solved.coef_covariance,
            "confounding": confounding(self._covariance_without_fields(), solved.coef_covariance),
            "lasting_field": climate.field,
            "site_std": np.sqrt(noise * self.variances.site),
            "residual_std": np.sqrt(noise),
            "lasting_offset": climate.offsets,
            "lasting_root": solved.root,
            "lasting_absorbed": solved.fits[:, :-1],
            "lasting_weight": survey["site_weights"],
            "lasting_design": survey["design_total"] / survey["site_weights"].sum(),
        }
        for names, part in zip((ANOMALY_PART, LASTING_PART), self.variances[:2], strict=True):
            numbers = (np.sqrt(noise * part.variance), part.correlation_range, part.roughness)
            found.update(zip(names, numbers, strict=True))
        return found

    def _covariance_without_fields(self) -> Array:
        """Of β. The offsets stay, since they are noise to a test, and no rival to a covariate."""
        survey = self.stack.survey
        shrinking = self.variances.site / (1 + self.variances.site * survey["site_weights"])
        in_offsets = (survey["site_totals"].T * shrinking) @ survey["site_totals"]
        return np.linalg.inv(survey["plain"][:-1, :-1] - in_offsets)

    def by_slice(self, climate: Climate) -> Variables:
        stack = self.stack
        study = stack.study
        levels = np.zeros(len(study.labels))
        variance = np.zeros(len(study.labels))
        if (stack.survey["status"] == Status.EMPTY).any():
            known = stack.total(passes.levels, field=self.anomaly, lasting=climate.lasting)
            levels, variance = filled_levels(study.times, np.array(known["levels"]))
        # A lazy result outlives the cluster that kept the field, so it builds its own.
        field = stack.field(self.variances.anomaly) if study.lazy else self.anomaly
        results = map_slices(
            slice_estimates,
            {**study.slice_inputs, "slice_level": xr.Variable((study.unit,), levels)},
            _slice_outputs(study),
            study.plan(stack.progress),
            field=field,
            climate=climate,
        )
        return {**results, "slice_level_std": xr.Variable((study.unit,), np.sqrt(variance))}
