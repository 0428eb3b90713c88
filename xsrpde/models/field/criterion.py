"""The criterion that chose λ, traced round its minimum."""

import numpy as np

from xsrpde.arrays import Array
from xsrpde.fits.reopened import Fit, Refitted
from xsrpde.parallel.slices import Output, map_slices
from xsrpde.regression import least_squares as regression
from xsrpde.regression import reweighting as generalized
from xsrpde.regression.engine_choice import engine_for
from xsrpde.regression.families import Family
from xsrpde.regression.problem import Batch
from xsrpde.regression.space import FieldSpace

_STEPS = np.linspace(-5, 5, 21)  # of log λ


def criterion_curve(fit: Fit) -> tuple[str, Array, Array]:
    """For one slice: the criterion's name, values of λ, and the criterion above its least value there."""
    study, chosen = fit.study, fit.study.settings["smoothing"]
    name = chosen if isinstance(chosen, str) else "reml" if len(chosen) == 1 else "gcv"
    points = np.log(float(fit["smoothing"])) + _STEPS
    inputs = {**study.inputs, **study.exposure} if study.generalized else fit.inputs
    options = {"space": fit.space, "name": name, "points": points, "family": study.family}
    scores = map_slices(_score, inputs, {"scores": Output({"trial": len(points)})}, fit.plan(0), **options)[
        "scores"
    ].values
    return name, np.exp(points), scores - scores.min()


def _score(space: FieldSpace, name: str, points: Array, family: Family, **arrays: Array) -> dict[str, Array]:
    if "trials" in arrays:
        offset, trials = arrays.pop("offset"), arrays.pop("trials")
        return {"scores": generalized.score_batch(space, Batch(**arrays), name, points, family, offset, trials)}
    problem, first = next(iter(Refitted(space, arrays)))[1].problem, np.array([0])
    curve = engine_for(problem, first, name, None).curve(problem.columns(first)[0])
    return {"scores": regression.response_criterion(problem, curve, name)(points[None])}
