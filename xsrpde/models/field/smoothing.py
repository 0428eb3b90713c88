"""The criterion that chooses λ: summed over a stack to pool it, or traced round its minimum."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.fits.reopened import Fit, Refitted
from xsrpde.parallel.slices import Output, Plan, map_slices
from xsrpde.parallel.tasks import Shared
from xsrpde.regression import least_squares, reweighting
from xsrpde.regression.engine_choice import Decomposition, engine_for
from xsrpde.regression.families import Family
from xsrpde.regression.problem import Batch
from xsrpde.regression.search import WINDOW_SIZE, window_minimum, window_points
from xsrpde.regression.smoothing import Smoothing, bound_status
from xsrpde.regression.space import FieldSpace
from xsrpde.regression.status import Status
from xsrpde.studies.settings import Settings
from xsrpde.studies.study import Study

_SCAN_SIZE = 24
_TRACED_STEPS = np.linspace(-5, 5, 21)  # of log λ


@dataclass(frozen=True)
class Choice:
    """What each slice fits with, and the status of a good fit: a pooled λ may be at a bound."""

    smoothing: Smoothing
    status: int = Status.OK


def pooled_smoothing(study: Study, space: Shared, shared: Shared | None, plan: Plan) -> Shared:
    """The `Choice` of one λ for all slices: the minimum of the sum of their criteria.

    A coarse scan finds the valley, and a window of close values its lowest point. Each of those
    passes over the slices is one stage of a graph, so that a lazy stack stays lazy.
    """
    smoothing = study.settings.smoothing

    def total_score(log_smoothing: Shared, count: int) -> xr.Variable:
        results = map_slices(
            _score,
            {**study.inputs, **study.exposure},
            {"scores": Output({"trial": count})},
            plan,
            space=space,
            smoothing=smoothing,
            shared=shared,
            log_smoothing=log_smoothing,
            family=study.family,
        )
        return results["scores"].sum(list(study.slices))

    if not isinstance(smoothing, str):
        scores = total_score(Shared(np.log, smoothing), len(smoothing))
        return Shared(_best_listed, smoothing, scores)
    weights = study.inputs["weights"]
    if study.family.shape_name:
        weights = weights * study.family.working(1.0, study.response.mean())[1]
    elif not study.family.has_dispersion:  # the working weight of a count is about its mean
        weights = weights * study.response.mean()
    mean_weight = weights.where((weights > 0) & (weights < np.inf)).mean()
    scan = Shared(_scan, space, study.n_sites, mean_weight)
    window = Shared(_window, scan, total_score(scan, _SCAN_SIZE))
    return Shared(_minimum, scan, window, total_score(window, WINDOW_SIZE))


def _score(
    space: FieldSpace,
    smoothing: Smoothing,
    shared: Decomposition | None,
    log_smoothing: Array,
    family: Family,
    **arrays: Array,
) -> dict[str, Array]:
    if family.reweights:
        offset = arrays.pop("offset")
        trials = arrays.pop("trials")
        batch = Batch(**arrays)
        scores = reweighting.score_batch(
            space, batch, smoothing, log_smoothing, family, offset, trials
        )
    else:
        scores = least_squares.score_batch(space, Batch(**arrays), smoothing, shared, log_smoothing)
    return {"scores": scores}


def _best_listed(values: tuple[float, ...], scores: Array) -> Choice:
    best = values[int(scores.argmin())]
    return Choice((best,))


def _scan(space: FieldSpace, n_sites: int, mean_weight: Array) -> Array:
    total_weight = n_sites * float(np.nan_to_num(mean_weight, nan=1.0))
    low, high = space.log_bounds(n_sites, total_weight)
    return np.linspace(low, high, _SCAN_SIZE)


def _window(scan: Array, scores: Array) -> Array:
    return window_points(scan, scores[None])[0]


def _minimum(scan: Array, window: Array, scores: Array) -> Choice:
    found = window_minimum(window[None], scores[None])
    best = float(np.exp(found[0]))
    return Choice((best,), int(bound_status(found, scan[0], scan[-1])[0]))


def criterion_name(settings: Settings) -> str:
    if isinstance(settings.smoothing, str):
        return settings.smoothing
    # A list is searched by GCV. One value was never searched, so show the default criterion.
    return "gcv" if len(settings.smoothing) > 1 else "reml"


def criterion_curve(fit: Fit) -> tuple[str, Array, Array]:
    """For one slice: the criterion's name, values of λ, and the criterion above its least there."""
    study = fit.study
    name = criterion_name(study.settings)
    log_smoothing = np.log(float(fit["smoothing"])) + _TRACED_STEPS
    outputs = {"scores": Output({"trial": len(log_smoothing)})}
    plan = fit.plan(0)
    options = {"space": fit.space, "log_smoothing": log_smoothing}
    if study.generalized:
        inputs = {**study.inputs, **study.exposure}
        found = map_slices(
            _score,
            inputs,
            outputs,
            plan,
            smoothing=name,
            shared=None,
            family=study.family,
            **options,
        )
    else:
        found = map_slices(_score_as_fitted, fit.inputs, outputs, plan, name=name, **options)
    scores = found["scores"].values
    return name, np.exp(log_smoothing), scores - scores.min()


def _score_as_fitted(
    space: FieldSpace, name: str, log_smoothing: Array, **arrays: Array
) -> dict[str, Array]:
    """With the slice's own operator, if it estimated one."""
    _, fitted = next(iter(Refitted(space, arrays)))
    problem = fitted.problem
    first = np.array([0])
    columns, _ = problem.columns(first)
    curve = engine_for(problem, first, name, None).curve(columns)
    criterion = least_squares.response_criterion(problem, curve, name)
    return {"scores": criterion(log_smoothing[None])}
