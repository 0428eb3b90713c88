"""A fit with anomalies, as a stack whose slices have errors that they partly share."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, cast

import numpy as np
import xarray as xr

from xsrpde.arrays import Array, row
from xsrpde.caching import cached_property
from xsrpde.fits.draws import IS_SHARED, OWN_STREAM, SHARED_STREAM, numbered
from xsrpde.fits.reopened import Fit
from xsrpde.fits.screening import Stack
from xsrpde.fits.storage import COVARIATE_TWIN
from xsrpde.fits.working import last_step
from xsrpde.labelled.design import COVARIATE
from xsrpde.labelled.names import KNOWN_SITE
from xsrpde.models.anomalies.core.errors import Stored, Uncertainty, slice_errors
from xsrpde.models.anomalies.core.priors import Part, Variances
from xsrpde.models.anomalies.study import ANOMALY_PART, LASTING_PART, MODE, AnomalyStudy
from xsrpde.parallel.slices import Output, Plan, Variables, map_slices
from xsrpde.parallel.tasks import Shared
from xsrpde.regression.errors import blank_errors
from xsrpde.regression.known_sites import KnownSites
from xsrpde.regression.space import FieldSpace
from xsrpde.regression.status import Status
from xsrpde.solvers.costs import SOLVES_PER_FACTORISATION, factorisation_seconds
from xsrpde.studies.scale import LINEAR

_VARIANCE_COST = 4  # in passes over the slices


@dataclass(frozen=True, kw_only=True)
class SliceStack(Fit):
    """`data` and `study` are those of an ordinary stack."""

    whole: Fit

    @classmethod
    def of(cls, fit: Fit) -> Self:
        study = cast(AnomalyStudy, fit.study)
        slices = study.stack.slices
        # A constant slice is certain, and the lasting part has no say in it.
        varies = fit["status"] != Status.CONSTANT
        variables = {
            name: fit[name].where(varies, 0.0).transpose(*slices, ...)
            for name in ("coef", "coef_covariance", "residual_std", "site_std")
        }
        if name := study.family.shape_name:
            variables[name] = fit[name]
        variables["site_offset"] = fit["lasting_offset"]
        if not varies.all():
            variables["site_offset"] = fit["lasting_offset"].where(varies, 0.0)
        variables.update(
            {
                "field": fit["field"],
                "status": fit["status"],
                OWN_STREAM: numbered(slices),
                SHARED_STREAM: numbered(study.others),
                IS_SHARED: xr.Variable(COVARIATE, np.ones(len(study.coding.columns), bool)),
            }
        )
        return cls(xr.Dataset(variables), study.stack, fit.known_space, whole=fit)

    @property
    def _study(self) -> AnomalyStudy:
        return cast(AnomalyStudy, self.whole.study)

    @property
    def known_sites(self) -> KnownSites:
        return self._study.known_sites

    @cached_property
    def models(self) -> Shared:
        """An `Uncertainty` for each independent model, or None if it has no fit."""
        stored = [stored_part(self.whole, at) for at in self._study.positions()]
        return Shared(_models, self.space, self.known_sites, stored, self._study.is_dense)

    @cached_property
    def errors(self) -> Shared:
        return Shared(partial, slice_errors, self.models)

    @property
    def error_inputs(self) -> Variables:
        return {
            **cast(AnomalyStudy, last_step(self.whole)).slice_inputs,
            "model": self[SHARED_STREAM],
            "status": self["status"],
            "n_obs": self.whole["slice_n_obs"],
            "slice_level_std": self.whole["slice_level_std"],
        }

    @property
    def skew(self) -> xr.Variable:
        return self._study.as_stacked(self.whole.skew)

    def plan(self, factorisations: float, values: int = 0, progress: bool | None = False) -> Plan:
        """Each column of the lasting part's root adds a solve."""
        n_solves = self.whole.data.sizes[MODE]
        plan = super().plan(factorisations, values, progress)
        solving = factorisation_seconds(self.study.n_nodes) * n_solves / SOLVES_PER_FACTORISATION
        return replace(plan, seconds=plan.seconds + solving)

    def site_variances(self, progress: bool | None) -> xr.Variable:
        """Of the linear predictor at each site, observed or not."""
        plan = self._study.plan(progress)
        plan = replace(plan, seconds=_VARIANCE_COST * plan.seconds)
        outputs = {"variance": Output(per_point=True)}
        found = map_slices(_at_sites, self.error_inputs, outputs, plan, models=self.models)
        return found["variance"]


def stored_part(fit: Fit, at: dict[Any, int]) -> Stored | None:
    """Of the model `at` a position, or None if it has no fit."""

    def own(name: str, *dims: str) -> Array:
        return fit[name].isel(at, missing_dims="ignore").transpose(*dims).values.astype(float)

    deviation = float(own("residual_std"))
    if not deviation > 0:
        return None

    def part(names: tuple[str, ...]) -> Part:
        spread, *scales = (float(own(name)) for name in names)
        return Part((spread / deviation) ** 2, *scales)

    of_sites = (float(own("site_std")) / deviation) ** 2
    return Stored(
        variances=Variances(part(ANOMALY_PART), part(LASTING_PART), of_sites),
        deviation=deviation,
        coef_covariance=own("coef_covariance", COVARIATE, COVARIATE_TWIN) / deviation**2,
        root=own("lasting_root", KNOWN_SITE, MODE),
        absorbed=own("lasting_absorbed", KNOWN_SITE, COVARIATE),
        site_weights=own("lasting_weight", KNOWN_SITE),
        mean_design=own("lasting_design", COVARIATE),
    )


def _models(
    space: FieldSpace, sites: KnownSites, stored: list[Stored | None], dense: bool
) -> list[Uncertainty | None]:
    return [None if own is None else Uncertainty(space, sites, own, dense) for own in stored]


def _at_sites(models: list[Uncertainty | None], **arrays: Array) -> dict[str, Array]:
    variance = blank_errors(arrays["status"], arrays["site"].shape[1])
    for index, errors in slice_errors(models, arrays):
        site = row(arrays["site"], index)
        rows = np.flatnonzero(site >= 0)
        variance[index, rows] = errors.at_sites(site[rows], row(arrays["design"], index)[rows])
    return {"variance": variance}


def screened_stacks(fit: Fit) -> list[Stack]:
    """For the search for outliers, and for maps that stray."""
    study = cast(AnomalyStudy, fit.study)
    variables = {name: fit[name] for name in ("field", "status")}
    variables[LINEAR if study.scale else "fitted"] = study.as_stacked(fit.linear)
    return [Stack(Fit(xr.Dataset(variables), study.stack), study, study.given_position)]
