"""The tasks that fit the slices of an ordinary study."""

from collections.abc import Collection

import numpy as np

from xsrpde.arrays import Array
from xsrpde.fits.pilots import learning_inputs, shared_shape
from xsrpde.fits.results import fit_outputs
from xsrpde.fits.sharing import REWEIGHTING_COST, planned
from xsrpde.models.field.smoothing import Choice, pooled_smoothing
from xsrpde.parallel.slices import Output, Plan, Variables, map_slices
from xsrpde.parallel.tasks import Shared
from xsrpde.regression.engine_choice import Decomposition
from xsrpde.regression.families import Family
from xsrpde.regression.learning import Sample, fit_each
from xsrpde.regression.shapes import Shape, with_shape
from xsrpde.regression.site_variances import site_variances
from xsrpde.regression.smoothing import Smoothing, searches
from xsrpde.regression.space import FieldSpace
from xsrpde.regression.status import Status
from xsrpde.solvers.costs import sparse_seconds
from xsrpde.studies.study import Study, shape_names

_ESTIMATING_COST = 15  # in plain fits


def fit_results(
    study: Study, space: Shared, pool: bool, with_variances: bool, progress: bool | None
) -> Variables:
    """`with_variances` adds `site_variances`, for the Gaussian family."""
    outputs = {**fit_outputs(study), **dict.fromkeys(shape_names(study), Output())}
    if with_variances:
        outputs["variance"] = Output(per_point=True)
    if study.settings.estimate and not (pool and study.n_slices > 1):
        return _with_own_operators(study, space, outputs, progress)

    shape: Shape | Shared = {}
    if study.settings.estimate:
        shape = shared_shape([(study, space)])
        space = Shared(with_shape, space, shape)
    smoothing = study.settings.smoothing
    shared, plan = planned(study, space, progress)
    choice: Choice | Shared = Choice(smoothing)
    if pool and searches(smoothing):
        choice = pooled_smoothing(study, space, shared, plan)
    return map_slices(
        _fit,
        {**study.inputs, **study.exposure},
        outputs,
        plan,
        space=space,
        choice=choice,
        shared=shared,
        family=study.family,
        shape=shape,
        with_variances=with_variances,
    )


def _fit(
    space: FieldSpace,
    choice: Choice,
    shared: Decomposition | None,
    family: Family,
    shape: Shape,
    with_variances: bool,
    **arrays: Array,
) -> dict[str, Array]:
    sample = Sample.of(space, family, None, **arrays)
    results = sample.fit(choice.smoothing, shared)
    if with_variances:
        results["variance"] = site_variances(space, sample.batch, results, shared)
    status = results["status"]
    status[status == Status.OK] = choice.status
    return {**results, **{name: np.array([value]) for name, value in shape.items()}}


def _with_own_operators(
    study: Study, space: Shared, outputs: dict[str, Output], progress: bool | None
) -> Variables:
    inputs, coarse_space = learning_inputs(study)
    cost = _ESTIMATING_COST * (REWEIGHTING_COST if study.generalized else 1)
    seconds = cost * sparse_seconds(study.n_nodes, True)
    return map_slices(
        _learn,
        inputs,
        outputs,
        Plan(study.slices, study.points, seconds, study.n_nodes, progress=progress),
        space=space,
        coarse_space=coarse_space,
        family=study.family,
        smoothing=study.settings.smoothing,
        estimate=study.settings.estimate,
        with_variances="variance" in outputs,
    )


def _learn(
    space: FieldSpace,
    coarse_space: FieldSpace | None,
    family: Family,
    smoothing: Smoothing,
    estimate: Collection[str],
    with_variances: bool,
    **arrays: Array,
) -> dict[str, Array]:
    sample = Sample.of(space, family, coarse_space, **arrays)
    return fit_each(sample, smoothing, estimate, with_variances)
