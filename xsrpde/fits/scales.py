"""`transform=`: choosing the scale on which a study is fitted, and coming back from it."""

from collections.abc import Callable, Collection, Hashable
from dataclasses import replace
from typing import cast

import numpy as np
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.fits.pilots import on_coarse_mesh, some_slices
from xsrpde.fits.sharing import planned
from xsrpde.messages import warn
from xsrpde.parallel.compute import computed
from xsrpde.parallel.slices import Output, map_slices
from xsrpde.regression.engine_choice import Decomposition
from xsrpde.regression.problem import Batch
from xsrpde.regression.smoothing import Smoothing
from xsrpde.regression.space import FieldSpace
from xsrpde.regression.transform_choice import transform_scores
from xsrpde.regression.transforms import Transform
from xsrpde.studies.prepare import AnyStudy
from xsrpde.studies.scale import FLOOR, KIND, SHIFT
from xsrpde.studies.study import Study, field_space

_SHIFT = 0.05  # of the mean; it keeps zeros, and values near them, from weighing without bound
_WILD = 5  # times the largest observation
_TRIAL = "transform_trial"
_SCORING_COST = 6  # in fits
_FAR_WEIGHT = 3.0


def check_transform(study: Study) -> None:
    """Lazy values are checked inside the tasks, where a slice that fails gets a status."""
    transform = study.settings.transform
    if transform is None:
        return
    if transform == "auto":
        pde = study.pde
        if "offset" in study.extras or pde.forcing is not None or pde.dirichlet is not None:
            raise ValueError(
                "An offset, a forcing and Dirichlet values are on the transformed scale, so they "
                "do not apply to transform='auto'. Name the transform."
            )
    if study.lazy:
        return
    negative = study.response.where(_used(study)) < 0
    if transform != "auto" and negative.any():
        raise ValueError(
            f"{int(negative.sum()):,} values of {study.name!r} are negative, and "
            f"transform={transform!r} needs 0 or more. Mask them, or use transform='auto', "
            "which leaves such data as it is."
        )


def with_typical_weight_of_one(study: AnyStudy, pooled: Collection[Hashable]) -> AnyStudy:
    """With a transform, the map is the mean of an observation of weight 1, so that must be typical.

    Weights that are far from 1, such as inverse variances, are divided by their geometric mean.
    """
    weights = study.extras.get("weights")
    if weights is None or study.settings.transform is None:
        return study
    logs = np.log(weights.where((weights > 0) & (weights < np.inf)))
    within = [dim for dim in weights.dims if dim in study.points or dim in pooled]
    typical = np.exp(logs.sum(within) / logs.count(within).clip(min=1))
    is_far = (typical > _FAR_WEIGHT) | (typical < 1 / _FAR_WEIGHT)
    if not isinstance(study.settings.smoothing, str) and is_far.chunks is None and is_far.any():
        raise ValueError(
            "With a transform, the map is the mean of an observation of weight 1, and these "
            "weights are far from 1. Divide both them and `smoothing` by a typical weight."
        )
    return replace(study, extras={**study.extras, "weights": weights / typical.where(is_far, 1.0)})


def warn_if_one_is_no_typical_weight(study: Study) -> None:
    """A new observation has the weight 1, which among populations is a single person."""
    weights = study.extras.get("weights")
    if weights is None or weights.chunks is not None:
        return
    positive = weights.values[(weights.values > 0) & (weights.values < np.inf)]
    has_own_noise = not study.generalized or study.family.has_dispersion
    if has_own_noise and len(positive):
        least, most = positive.min(), positive.max()
        if least > _FAR_WEIGHT or most < 1 / _FAR_WEIGHT:
            warn(
                f"noise=True describes an observation of weight 1, but the fit's weights are from "
                f"{least:.3g} to {most:.3g}. Divide them by a typical one, and fit again."
            )


def warn_of_wild_mean(prediction: xr.DataArray, study: Study) -> None:
    """A skewed variable's mean grows with its uncertainty, which the fit's screen cannot see."""
    highest = prediction.max().item() if prediction.notnull().any() else 0.0
    greatest = float(abs(study.response).max())
    if highest > _WILD * greatest > 0:
        cure = "Cut" if study.settings.is_auto else "Fit with operator='auto', cut"
        warn(
            f"The map of {study.name!r} reaches {highest:.4g}, and its data only {greatest:.4g}. "
            "With a transform the map is a mean, which grows where little is known. "
            f"{cure} the domain back to the data, or map the median with quantiles=0.5."
        )


def _used(study: Study) -> xr.Variable:
    return study.present & (study.over_sites(study.extras.get("weights", xr.Variable((), 1))) > 0)


def with_scale(
    study: AnyStudy,
    pooled: Collection[Hashable],
    progress: bool | None,
    as_stacks: Callable[[AnyStudy], list[Study]] = lambda study: [study],
) -> AnyStudy:
    """The study with a scale for each slice. The slices along `pooled` share one.

    `as_stacks` gives the ordinary studies on which the transforms are tried.
    """
    name = study.settings.transform
    if name is None:
        return study
    kept = {dim: size for dim, size in study.slices.items() if dim not in pooled}
    within = [dim for dim in study.response.dims if dim not in kept]
    values = study.response.where(_used(study) & (abs(study.response) < np.inf))
    least = values.fillna(np.inf).min(within)
    mean = values.clip(min=0).sum(within) / values.count(within).clip(min=1)
    # A slice of zeros may have any shift.
    shift = (_SHIFT * mean).where(least < _SHIFT * mean, 0.0).where(mean > 0, 1.0)
    floor = xr.zeros_like(shift)

    if name == "auto":
        floor = floor.where(least >= 0, -np.inf)
        trial = replace(study, scale={SHIFT: shift, FLOOR: floor})
        first, *others = (_scores(stack, kept, progress) for stack in as_stacks(trial))
        kind = cast(xr.Variable, sum(others, first).argmin(_TRIAL))
    else:
        kind = xr.full_like(shift, Transform[name.upper()])
    scale = {
        KIND: kind.astype(np.int8),
        SHIFT: shift.where(kind != Transform.NONE, 0.0),
        FLOOR: floor,
    }
    found = xr.Dataset({key: own.transpose(*kept) for key, own in scale.items()})
    found = found if study.lazy else computed(found, progress)
    return replace(study, scale={key: found[key].variable for key in scale})


def _scores(stack: Study, kept: Collection[Hashable], progress: bool | None) -> xr.Variable:
    """Of each transform, summed over a sample of the slices that share one."""
    stack = some_slices(stack, [dim for dim in stack.slices if dim not in kept])
    scale = stack.scale
    # An operator that is still to be learnt has its first shape, for which a given λ is not meant.
    smoothing = "reml" if stack.settings.estimate else stack.settings.smoothing
    stack = replace(stack, scale={}, settings=replace(stack.settings, smoothing=smoothing))
    stack = on_coarse_mesh(stack) or stack
    space = field_space(stack)
    shared, plan = planned(stack, space, progress)
    found = map_slices(
        _score,
        {**stack.inputs, "shift": scale[SHIFT], "floor": scale[FLOOR]},
        {"scores": Output({_TRIAL: len(Transform)})},
        replace(plan, seconds=_SCORING_COST * plan.seconds),
        space=space,
        smoothing=smoothing,
        shared=shared,
    )
    return found["scores"].sum([dim for dim in stack.slices if dim not in kept])


def _score(
    space: FieldSpace,
    smoothing: Smoothing,
    shared: Decomposition | None,
    shift: Array,
    floor: Array,
    **arrays: Array,
) -> dict[str, Array]:
    return {"scores": transform_scores(space, Batch(**arrays), shift, floor, smoothing, shared)}
