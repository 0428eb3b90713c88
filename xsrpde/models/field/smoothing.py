"""One λ for all the slices of a stack: the minimum of the sum of their criteria."""

import numpy as np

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
from xsrpde.studies.study import Study

_SCAN = 24
_STEPS = np.linspace(-5, 5, 21)  # of log λ


def pooled_smoothing(
    study: Study, space: Shared, shared: Shared | None, smoothing: Smoothing, plan: Plan
) -> Shared:
    """Each pass over the slices is one stage of a graph, so that a lazy stack stays lazy."""

    def total(points: Shared, count: int) -> object:
        outputs = {"scores": Output({"trial": count})}
        options = {
            "space": space,
            "smoothing": smoothing,
            "shared": shared,
            "points": points,
            "family": study.family,
        }
        return map_slices(_score, {**study.inputs, **study.exposure}, outputs, plan, **options)[
            "scores"
        ].sum(list(study.slices))

    if not isinstance(smoothing, str):
        return Shared(_best_listed, smoothing, total(Shared(np.log, smoothing), len(smoothing)))
    weights = study.inputs["weights"]
    if not study.family.has_dispersion:  # about their working weights
        weights = weights * study.response.mean()
    scan = Shared(
        _scan, space, study.n_sites, weights.where((weights > 0) & (weights < np.inf)).mean()
    )
    window = Shared(_window, scan, total(scan, _SCAN))
    return Shared(_minimum, scan, window, total(window, WINDOW_SIZE))


def _score(
    space: FieldSpace,
    smoothing: Smoothing,
    shared: Decomposition | None,
    points: Array,
    family: Family,
    **arrays: Array,
) -> dict[str, Array]:
    if "trials" in arrays:
        offset, trials = arrays.pop("offset"), arrays.pop("trials")
        return {
            "scores": reweighting.score_batch(
                space, Batch(**arrays), smoothing, points, family, offset, trials
            )
        }
    return {"scores": least_squares.score_batch(space, Batch(**arrays), smoothing, shared, points)}


def _best_listed(values: tuple[float, ...], scores: Array) -> tuple[Smoothing, int]:
    return (values[int(scores.argmin())],), Status.OK


def _scan(space: FieldSpace, n_sites: int, mean_weight: Array) -> Array:
    low, high = space.log_bounds(n_sites, n_sites * float(np.nan_to_num(mean_weight, nan=1.0)))
    return np.linspace(low, high, _SCAN)


def _window(scan: Array, scores: Array) -> Array:
    return window_points(scan, scores[None])[0]


def _minimum(scan: Array, window: Array, scores: Array) -> tuple[Smoothing, int]:
    found = window_minimum(window[None], scores[None])
    return (float(np.exp(found[0])),), int(bound_status(found, scan[0], scan[-1])[0])


def criterion_curve(fit: Fit) -> tuple[str, Array, Array]:
    """For one slice: the criterion's name, values of λ, and the criterion above its least value there."""
    study, chosen = fit.study, fit.study.settings["smoothing"]
    name = chosen if isinstance(chosen, str) else "reml" if len(chosen) == 1 else "gcv"
    points = np.log(float(fit["smoothing"])) + _STEPS
    inputs = {**study.inputs, **study.exposure} if study.generalized else fit.inputs
    options = {"space": fit.space, "name": name, "points": points, "family": study.family}
    scores = map_slices(
        _trace, inputs, {"scores": Output({"trial": len(points)})}, fit.plan(0), **options
    )["scores"].values
    return name, np.exp(points), scores - scores.min()


def _trace(
    space: FieldSpace, name: str, points: Array, family: Family, **arrays: Array
) -> dict[str, Array]:
    if "trials" in arrays:
        offset, trials = arrays.pop("offset"), arrays.pop("trials")
        return {
            "scores": reweighting.score_batch(
                space, Batch(**arrays), name, points, family, offset, trials
            )
        }
    problem, first = next(iter(Refitted(space, arrays)))[1].problem, np.array([0])
    curve = engine_for(problem, first, name, None).curve(problem.columns(first)[0])
    return {"scores": least_squares.response_criterion(problem, curve, name)(points[None])}
