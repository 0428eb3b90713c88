"""`test` on the coefficients of an ordinary fit."""

from dataclasses import replace
from functools import partial
from typing import Any

import xarray as xr

from xsrpde.arrays import Array
from xsrpde.fits.hypotheses import (
    BLOCK,
    EIGEN,
    Request,
    check_eigen_size,
    labelled_test,
    method_name,
)
from xsrpde.fits.reopened import Fit, Refitted
from xsrpde.inference import wald
from xsrpde.inference.block_sign_flip import BlockSignFlips
from xsrpde.inference.hypothesis import Hypothesis
from xsrpde.inference.sign_flip import Scores, SignFlips, eigen_scores, plain_scores
from xsrpde.messages import warn
from xsrpde.options import MIN_BLOCKS, BlockSignFlip
from xsrpde.parallel.replicates import map_resampled
from xsrpde.parallel.slices import Output, Plan, map_slices
from xsrpde.regression.families import Family
from xsrpde.regression.fitted_slice import Modes
from xsrpde.regression.reweighting import Counts, counts_of
from xsrpde.regression.reweighting import at_null as fit_at_null
from xsrpde.regression.space import FieldSpace
from xsrpde.solvers.costs import decomposition_seconds
from xsrpde.studies.study import Study

FLIPS = (EIGEN, "sign-flip", BLOCK)
NORMAL = {"wald": wald.wald, "sandwich": wald.sandwich, "speckman": wald.speckman}


def check_test(study: Study, method: Any, request: Request) -> str:
    """The method's name. All that can be refused is refused here, before any fitting."""
    name = method_name(method, (*FLIPS, *NORMAL), "this fit")
    request.check_method(name, name in FLIPS)
    request.refuse_varying()
    request.hypothesis(study.coding)
    if name == EIGEN:
        check_eigen_size(study)
    if name == BLOCK and study.n_sites < max(MIN_BLOCKS, getattr(method, "n_blocks", None) or 0):
        raise ValueError(
            f"{study.n_sites} observations are too few for the blocks. Use fewer blocks, or {EIGEN!r}."
        )
    return name


def coefficient_test(fit: Fit, method: Any, request: Request) -> xr.Dataset:
    study = fit.study
    name, hypothesis = check_test(study, method, request), request.hypothesis(study.coding)
    outputs = request.outputs(
        study.slices, len(hypothesis.terms), len(hypothesis.columns), name in FLIPS
    )
    shared: dict[str, Any] = {
        "space": fit.space,
        "modes": fit.modes(name == EIGEN),
        "hypothesis": hypothesis,
        "method": name,
    }
    plan = _plan(fit, name, request)
    if name == BLOCK:
        outputs["n_blocks"], shared["method"] = (
            Output(),
            method if isinstance(method, BlockSignFlip) else BlockSignFlip(),
        )
    if name in NORMAL:
        results = map_slices(_normal, fit.inputs, outputs, plan, **shared)
    else:
        raw = (
            {"observed": study.response, "prior": study.inputs["weights"], **study.exposure}
            if study.generalized
            else {}
        )
        inputs = {**fit.inputs, **raw}
        results = map_resampled(
            _flips, inputs, outputs, plan, request.replicates(), family=study.family, **shared
        )
    columns = [study.coding.columns[column] for column in hypothesis.columns]
    result = labelled_test(
        results, fit.study.slice_coords(), request, name, request.tested(study.coding), columns
    )
    result = fit.settled(result, request.progress)
    if name == BLOCK and not fit.lazy and (result["n_blocks"] < MIN_BLOCKS).any():
        warn(
            f"The observations lie near too few nodes to make {MIN_BLOCKS} blocks, so the test cannot reject. "
            "Refine the mesh."
        )
    return result


def _plan(fit: Fit, name: str, request: Request) -> Plan:
    study = fit.study
    plan = fit.plan(
        1, request.n_resamples * 3 * len(study.coding.columns) * (name in FLIPS), request.progress
    )
    gaps = not fit.lazy and int(fit["n_obs"].min()) < int(fit["n_obs"].max())
    if name == EIGEN and gaps:
        return replace(plan, seconds=decomposition_seconds(study.n_sites, study.n_nodes))
    return plan


def _normal(
    space: FieldSpace, modes: Modes | None, hypothesis: Hypothesis, method: str, **arrays: Array
) -> dict[str, Array]:
    slices = Refitted(space, arrays, modes)
    results = {name: slices.blank(len(hypothesis.terms)) for name in ("pvalue", "statistic")}
    results.update(
        {name: slices.blank(len(hypothesis.columns)) for name in ("estimate", "ci_low", "ci_high")}
    )
    for index, fitted in slices:
        estimate, covariance = wald.in_user_units(
            fitted, *NORMAL[method](fitted, slices.variance(index))
        )
        for name, values in wald.normal_test(estimate, covariance, hypothesis).items():
            results[name][index] = values
    return results


def _flips(
    space: FieldSpace,
    modes: Modes | None,
    hypothesis: Hypothesis,
    method: str | BlockSignFlip,
    family: Family,
    **arrays: Array,
) -> list[SignFlips | None]:
    slices, scores = (
        Refitted(space, arrays, modes),
        eigen_scores if method == EIGEN else plain_scores,
    )
    tests: list[SignFlips | None] = [None] * len(slices)
    for index, fitted in slices:
        own = scores(fitted)
        at_null = None
        if "observed" in arrays:
            raw = replace(slices.batch, response=arrays["observed"], weights=arrays["prior"])
            counts = counts_of(
                family,
                fitted.problem.placement,
                fitted.problem.rows,
                index,
                raw,
                arrays["offset"],
                arrays["trials"],
            )
            at_null = partial(_scores_at_null, scores, counts, fitted.smoothing, hypothesis.null)
        arguments = own.all_terms(hypothesis, at_null), own.estimate, hypothesis
        tests[index] = (
            BlockSignFlips(*arguments, fitted, method.n_blocks)
            if isinstance(method, BlockSignFlip)
            else SignFlips(*arguments)
        )
    return tests


def _scores_at_null(
    scores: Any, counts: Counts, smoothing: float, null: Array, columns: list[int]
) -> Scores:
    return scores(fit_at_null(counts, smoothing, columns, null))
