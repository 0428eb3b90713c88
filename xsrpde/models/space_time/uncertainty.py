"""The standard errors and the draws of a space-time fit, in the forms that the verbs take.

The times share one field, so a task rebuilds the system of all of them, for one slice of the other
dimensions. It answers for the times that are wanted.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import scipy.sparse as sp
import xarray as xr

from xsrpde.arrays import Array, Sparse, blocks
from xsrpde.fem.splines import Splines
from xsrpde.fits.draws import DRAW, Sampling, numbered
from xsrpde.fits.regions import REGION
from xsrpde.fits.reopened import Fit
from xsrpde.labelled.design import COVARIATE
from xsrpde.labelled.names import NODE
from xsrpde.labelled.times import SPLINE, as_days, check_in_range
from xsrpde.limits import MAX_MAP_VALUES
from xsrpde.models.space_time.core.posterior import Pairs, Posterior
from xsrpde.models.space_time.core.problem import SpaceTimeProblem
from xsrpde.models.space_time.fitting import inputs_over_time, over_times
from xsrpde.models.space_time.study import SpaceTimeStudy
from xsrpde.parallel.slices import Output, Plan, Variables, map_slices, stacked
from xsrpde.regression.draws import Streams
from xsrpde.regression.space import FieldSpace
from xsrpde.regression.status import FITTED, Status

#: A map's standard errors are as exact as so many draws would make them: to 7 % at worst.
MAP_DRAWS = 100

_GROUP_VALUES = 25_000_000  # of the draws that one task makes
_STATE = ("smoothing", "time_smoothing", "residual_std", "status", "n_obs", "coef_covariance")
_PAIR = "mesh_node_or_edge"
_CUT = (
    "This fit was cut, joined or changed after fitting, and its standard errors and draws need "
    "every observation that it was made from. Use the whole fit, and pass time= or select from "
    "the result."
)


def is_whole(fit: Fit) -> bool:
    """Whether it has all its times. A lazy fit's observations are counted later, in the tasks."""
    study = cast(SpaceTimeStudy, fit.study)
    dim = study.dim
    if dim not in study.slices or any(dim in fit[name].dims for name in (*_STATE, "spline_coef")):
        return False
    times = as_days(study.coords[dim].values)
    if len(np.unique(times)) < len(times):
        return False
    if fit.lazy:
        return True
    counted = fit.used.sum([dim, *study.points])
    return not ((counted != fit["n_obs"]) & fit["residual_std"].notnull()).any()


@dataclass(frozen=True)
class Uncertainty:
    """Of a whole fit, at some times, in days."""

    fit: Fit
    wanted: Array
    sampling: Sampling
    progress: bool | None

    def __post_init__(self) -> None:
        if not is_whole(self.fit):
            raise ValueError(_CUT)

    @property
    def _study(self) -> SpaceTimeStudy:
        return cast(SpaceTimeStudy, self.fit.study)

    def of_map(self) -> Variables:
        """As `maps.uncertainty` gives it."""
        study = self._study
        nodes = np.arange(study.n_nodes)
        first, second = np.vstack([np.column_stack([nodes, nodes]), study.triangulation.edges]).T
        self._check_size(len(first))
        found = self._moments(Pairs(sp.eye_array(len(nodes), format="csr"), first, second), NODE)
        return {**found, "covariance": self.fit["coef_covariance"]}

    def of_regions(self, functionals: Sparse, means: xr.Variable) -> xr.Variable:
        """The standard error of `ψᵀf + wᵀβ`, for each row ψ of `functionals` and w of `means`."""
        study = self._study
        regions = np.arange(functionals.shape[0])
        inputs = self._moments(Pairs(functionals, regions, regions), REGION)
        inputs.update(means=means, covariance=self.fit["coef_covariance"])
        plan = Plan({**study.slices, study.dim: len(self.wanted)}, values=len(regions))
        return map_slices(_regional_se, inputs, {"se": Output({REGION: len(regions)})}, plan)["se"]

    def draws(self, lazy: bool) -> Variables:
        """As `drawn_estimates` gives them. Many draws make a graph."""
        study = self._study
        self._check_size(study.n_nodes)
        per_draw = study.n_nodes * max(len(self.wanted), study.splines.size)
        groups = list(blocks(self.sampling.count, _GROUP_VALUES / per_draw))
        estimates = {
            "spline_coef": self.fit["spline_coef"].transpose(..., SPLINE, NODE),
            "coef": self.fit["coef"],
        }
        if lazy or len(groups) > 1:
            estimates["spline_coef"] = estimates["spline_coef"].chunk()

        parts = []
        for group in groups:
            numbers = np.arange(group.start, group.stop)
            drawn = {DRAW: len(numbers)}
            outputs = {
                "field": Output({**drawn, study.dim: len(self.wanted), NODE: study.n_nodes}),
                "coef": Output({**drawn, COVARIATE: len(study.coding.columns)}),
            }
            parts.append(self._map(_draws, estimates, outputs, numbers=numbers))
        return {name: xr.Variable.concat([part[name] for part in parts], DRAW) for name in outputs}

    def _check_size(self, per_time: int) -> None:
        n_slices = 1 if self.fit.lazy else math.prod(self._study.others.values())
        if n_slices * len(self.wanted) * per_time > MAX_MAP_VALUES:
            raise ValueError(
                f"The uncertainty at {len(self.wanted):,} times would not fit in memory. "
                "Ask for fewer times in one call."
            )

    def _moments(self, pairs: Pairs, quantity: str) -> Variables:
        study = self._study
        times = {study.dim: len(self.wanted)}
        absorbed = {COVARIATE: len(study.coding.columns), quantity: pairs.functionals.shape[0]}
        outputs = {
            "inverse": Output({**times, _PAIR: len(pairs.first)}),
            "absorbed": Output({**times, **absorbed}),
        }
        return self._map(_moments, {}, outputs, pairs=pairs, n_draws=self.sampling.count)

    def _map(
        self,
        work: Callable[..., dict[str, Array]],
        more: Variables,
        outputs: dict[str, Output],
        **options: Any,
    ) -> Variables:
        """Run `work` on each slice of the other dimensions."""
        study = self._study
        own = study.coords[study.dim].values
        inputs = inputs_over_time(study)
        observed = list(inputs)
        timed = [name for name, values in inputs.items() if study.dim in values.dims]
        inputs.update({name: self.fit[name] for name in _STATE})
        return map_slices(
            _with_posterior,
            {**inputs, **more, "stream": numbered(study.others)},
            outputs,
            Plan(study.others, study.points, seconds=np.inf, progress=self.progress),
            space=self.fit.space,
            job=_Job(
                work,
                options,
                outputs,
                observed,
                timed,
                times=check_in_range(own, study.splines.breaks, own),
                splines=study.splines,
                wanted=self.wanted,
                seed=self.sampling.seed,
            ),
        )


@dataclass(frozen=True)
class _Job:
    """What every task of one verb is sent."""

    work: Callable[..., dict[str, Array]]
    options: Mapping[str, Any]
    outputs: Mapping[str, Output]
    #: The names of the inputs that make a Batch, and of those among them that vary in time.
    observed: list[str]
    timed: list[str]
    times: Array
    splines: Splines
    wanted: Array
    seed: int


@dataclass(frozen=True)
class _Slice:
    """Inside a task: one slice of the fit. A constant one has no uncertainty, and no posterior."""

    job: _Job
    stored: Mapping[str, Array]
    posterior: Posterior | None

    @property
    def streams(self) -> Streams:
        stream = int(self.stored["stream"])
        return Streams(self.job.seed, stream, stream)

    @property
    def splines_at_wanted(self) -> Array:
        return self.job.splines.at(self.job.wanted)


def _with_posterior(space: FieldSpace, job: _Job, **arrays: Array) -> dict[str, Array]:
    observations = {name: arrays.pop(name) for name in job.observed}
    stored = {name: values[0] for name, values in arrays.items()}
    if stored["status"] not in (*FITTED, Status.CONSTANT):
        return stacked([{}], job.outputs)

    problem = SpaceTimeProblem(space, over_times(observations, job.timed), job.times, job.splines)
    if problem.n_obs != stored["n_obs"]:
        raise ValueError(_CUT)
    posterior = None
    if stored["status"] != Status.CONSTANT:
        posterior = Posterior(problem, float(stored["smoothing"]), float(stored["time_smoothing"]))
    found = job.work(_Slice(job, stored, posterior), **job.options)
    return {name: values[None] for name, values in found.items()}


def _moments(one: _Slice, pairs: Pairs, n_draws: int) -> dict[str, Array]:
    """The pairs' covariances given the slopes, and what each quantity absorbs of each covariate."""
    if one.posterior is None:
        outputs = one.job.outputs
        return {name: np.zeros(tuple(output.sizes.values())) for name, output in outputs.items()}
    covariances = one.posterior.covariances(pairs, one.job.wanted, one.streams, n_draws)
    fields = one.posterior.covariate_fields()
    absorbed = np.empty((len(one.job.wanted), len(fields), pairs.functionals.shape[0]))
    for column, field in enumerate(fields):
        absorbed[:, column] = one.splines_at_wanted @ (pairs.functionals @ field.T).T
    return {"inverse": one.stored["residual_std"] ** 2 * covariances, "absorbed": absorbed}


def _regional_se(
    inverse: Array, absorbed: Array, means: Array, covariance: Array
) -> dict[str, Array]:
    unabsorbed = means - absorbed.transpose(0, 2, 1)
    from_coefficients = (unabsorbed @ covariance * unabsorbed).sum(axis=2)
    return {"se": np.sqrt(np.maximum(inverse + from_coefficients, 0))}


def _draws(one: _Slice, numbers: Array) -> dict[str, Array]:
    stored = one.stored
    fields = np.repeat(stored["spline_coef"][None], len(numbers), axis=0).astype(float)
    coefs = np.repeat(stored["coef"][None], len(numbers), axis=0).astype(float)
    if one.posterior is not None:
        of_field, scores = one.posterior.departures(one.streams, numbers)
        fields += stored["residual_std"] * of_field
        if stored["coef_covariance"].any():
            of_coef = scores @ np.linalg.cholesky(stored["coef_covariance"]).T
            coefs += of_coef
            # What a larger coefficient explains, the field gives up.
            fields -= np.tensordot(of_coef, one.posterior.covariate_fields(), 1)
    return {"field": one.splines_at_wanted @ fields, "coef": coefs}
