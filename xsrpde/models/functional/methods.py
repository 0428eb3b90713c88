"""The tests on a functional fit. Both permute whole residual curves between the stations."""

import math

import numpy as np
import xarray as xr

from xsrpde.arrays import Array, row
from xsrpde.fem.splines import Splines
from xsrpde.fits.hypotheses import TERM, Fitted, Request, Tested, labelled_test
from xsrpde.fits.parts import part
from xsrpde.inference.hypothesis import Resampler
from xsrpde.models.functional.core.curves import CurveDesign, standardise, usable_curves
from xsrpde.models.functional.core.freedman_lane import EqualVariance, FreedmanLane
from xsrpde.models.functional.study import CurveStudy
from xsrpde.parallel.compute import computed
from xsrpde.parallel.replicates import map_resampled
from xsrpde.parallel.slices import Output, Plan
from xsrpde.regression.status import Status

_SECONDS_PER_CURVE = 3e-8  # in one permutation
_VALUES_PER_REPLICATE = 4


class _CurveTest:
    """A subclass says what is tested, and whether there is a p-value at each time too."""

    name: str
    pointwise: bool

    def check(self, study: CurveStudy, request: Request) -> None:
        request.check_method(self.name, resamples=True)
        request.refuse_varying()
        if not request.is_of_no_effect:
            raise ValueError(
                f"{self.name!r} tests for any departure from no effect. "
                "Leave out null= and alternative=."
            )
        self._tested(study, request)

    def run(self, study: CurveStudy, fitted: Fitted, request: Request) -> xr.Dataset:
        fit = fitted()
        tested = self._tested(study, request)
        outputs = request.outputs(study.slices, len(tested), 0, resamples=True)
        coords = study.slice_coords()
        if self.pointwise:
            outputs["pointwise_pvalue"] = Output({TERM: len(tested), study.dim: len(study.times)})
        else:
            coords = coords.drop_dims([study.dim])
        coef = part(fit, "curve_coef")
        seconds = _SECONDS_PER_CURVE * math.prod(study.points.values()) * request.n_resamples
        values_held = _VALUES_PER_REPLICATE * request.n_resamples * len(tested)
        results = map_resampled(
            _prepare,
            {**study.inputs, "coef": coef, "status": part(fit, "status")},
            outputs,
            Plan(study.slices, study.points, seconds, values_held),
            request.replicates(),
            splines=study.splines,
            times=study.times,
            terms=[list(columns) for columns in tested.values()],
        )
        result = labelled_test(results, coords, request, self.name, tested)
        return result if coef.chunks is not None else computed(result, request.progress)

    def _tested(self, study: CurveStudy, request: Request) -> Tested:
        raise NotImplementedError


class FreedmanLaneTest(_CurveTest):
    """Whether a covariate's curve is zero."""

    name = "freedman-lane"
    pointwise = True

    def _tested(self, study: CurveStudy, request: Request) -> Tested:
        tested = request.tested(study.coding)
        if any(0 in columns for columns in tested.values()):
            raise ValueError(
                "Permuting curves cannot test the intercept. "
                "Look at its band, `coef_low` to `coef_high`."
            )
        return tested


class EqualVarianceTest(_CurveTest):
    """Whether the groups' curves vary equally. It tests no column of the design."""

    name = "equal-variance"
    pointwise = False

    def _tested(self, study: CurveStudy, request: Request) -> Tested:
        if len(study.settings.group_labels or ()) < 2 or request.terms is not None:
            raise ValueError(
                f"{self.name!r} compares two or more groups, and takes no terms=. "
                "Fit with Functional(dim, groups=...)."
            )
        return {str(study.settings.groups): ()}


def _prepare(
    splines: Splines,
    times: Array,
    terms: list[list[int]],
    coef: Array,
    design: Array,
    groups: Array,
    status: Array,
) -> list[Resampler | None]:
    # Times this root, a curve's coefficients are coordinates in an orthonormal basis.
    root = np.linalg.cholesky(splines.gram())
    basis_at_times = np.linalg.solve(root, splines.at(times).T)
    tests: list[Resampler | None] = [None] * len(status)
    for index in np.flatnonzero(status == Status.OK):
        own_design = row(design, index)
        rows, numbered = usable_curves(coef[index], own_design, row(groups, index))
        own_coef = coef[index, rows]
        curves = (own_coef - own_coef.mean(axis=0)) @ root
        # Sorted, so that the order of the user's stations does not change the draws.
        order = np.lexsort([curves[:, 0], numbered])
        scaled, _ = standardise(own_design[rows[order]])
        regression = CurveDesign(scaled, numbered[order])
        if terms[0]:
            tests[index] = FreedmanLane(regression, curves[order], terms, basis_at_times)
        else:
            tests[index] = EqualVariance(regression, curves[order])
    return tests
