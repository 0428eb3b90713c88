"""`model=Mixed(...)`: many units, each with its own field, that share λ and some slopes."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from xsrpde.aliases import Labelled, Terms
from xsrpde.fits import held_out, residuals
from xsrpde.fits.model import FIELD_VERBS, Model, Work
from xsrpde.fits.parts import part
from xsrpde.fits.regions import AggregateOptions, Regions
from xsrpde.fits.reopened import Fit
from xsrpde.fits.residuals import Residuals
from xsrpde.fits.restoring import laid_out, with_coefficients_in_order
from xsrpde.fits.scales import check_transform, with_scale, with_typical_weight_of_one
from xsrpde.fits.screening import Stack
from xsrpde.fits.storage import description_of, read_coding, read_study
from xsrpde.fits.ugrid import read_mesh, stored_geometry
from xsrpde.inference.choice import EIGEN, MULTISCALE, ROBUST, SITE
from xsrpde.labelled.names import RANDOM, UNIT_POSITION
from xsrpde.labelled.observations import read_observations
from xsrpde.models.mixed.domains import UnitMeshes
from xsrpde.models.mixed.fitting import fit_mixed, refitted
from xsrpde.models.mixed.methods import MixedFlips, MixedWald
from xsrpde.models.mixed.stacks import as_ordinary, each_unit, site_spreads, unit_stacks
from xsrpde.models.mixed.study import (
    OWN_NAMES,
    MixedSettings,
    MixedStudy,
    prepare_mixed,
    random_columns,
)
from xsrpde.options import Mixed
from xsrpde.parallel.slices import Variables
from xsrpde.studies.arguments import FitOptions, parse_smoothing
from xsrpde.studies.prepare import check_response, with_options


class MixedModel(Model):
    kind = MixedSettings.kind
    noun = "a mixed fit"
    title = "Mixed-effects SR-PDE fit"
    tested_noun = "a mixed model"
    option = Mixed
    verbs = FIELD_VERBS
    methods = (*map(MixedFlips, (EIGEN, MULTISCALE, ROBUST, SITE)), MixedWald())
    chooser = MixedFlips(EIGEN)

    def prepare(
        self, data: Labelled, response: Any, covariates: Terms, options: FitOptions
    ) -> MixedStudy:
        options.refuse(["pool_smoothing"], "a mixed model")
        if not options.is_auto:
            options.refuse_estimates("a mixed model")
        smoothing = parse_smoothing(options.smoothing)
        observations = read_observations(
            data, response, covariates, (*OWN_NAMES, *options.own_names)
        )
        study = prepare_mixed(observations, options.inputs, options.model)
        study = with_options(study, options, smoothing)
        if study.coding.intercept:  # each unit has a level of its own
            random = ("intercept", *study.settings.random)
            study = replace(study, settings=replace(study.settings, random=random))
        check_response(study)
        check_transform(study)
        return _with_scale(with_typical_weight_of_one(study, [study.unit]), options.progress)

    def fit(self, study: MixedStudy, options: FitOptions) -> xr.Dataset:
        return fit_mixed(study, options.model, options.progress)

    def restore(self, result: xr.Dataset, verb: str) -> xr.Dataset:
        description = description_of(result, verb)
        settings = MixedSettings.read(description)
        coding = read_coding(description)
        random = [coding.columns[column] for column in random_columns(coding, settings.random)]
        fit = with_coefficients_in_order(result, verb, matrices=["unit_covariance"])
        fit = laid_out(fit, RANDOM, random, ("unit_coef", "unit_coef_se"))
        # A long table's rows, and the runs of a joined mesh, know their unit by its position.
        by_position = UNIT_POSITION in fit.variables and settings.unit in fit.dims
        if by_position and (np.diff(fit[UNIT_POSITION].values) < 0).any():
            return fit.sortby(UNIT_POSITION)
        return fit

    def read_study(self, restored: xr.Dataset, verb: str) -> MixedStudy:
        unit = MixedSettings.read(description_of(restored, verb)).unit
        study = MixedStudy.extending(read_study(restored, verb, MixedSettings, [unit]))
        if restored.sizes.get(unit) != study.settings.n_units:
            raise ValueError(
                f"This fit was cut along {unit!r}, which it needs whole. "
                "Select from the result instead."
            )
        if restored.sizes.get(RANDOM) != study.n_random:
            raise ValueError(f"This fit was cut along {RANDOM!r}, which it needs whole.")
        if unit in part(restored, "field").dims:  # the units share one mesh
            return study
        shores = shapely.get_parts(stored_geometry(restored, "unit_boundaries"))
        units = pd.Index(restored[unit].values)
        node_unit = units.get_indexer(pd.Index(part(restored, "node_unit").values))
        return replace(study, meshes=UnitMeshes(study.mesh, node_unit, shores))

    def each_field(self, fit: Fit, work: Work) -> xr.Dataset:
        return each_unit(fit, work)

    def stacks(self, fit: Fit) -> list[Stack]:
        return unit_stacks(fit, cast(MixedStudy, fit.study))

    def site_spreads(self, fit: Fit, progress: bool | None) -> xr.Variable:
        return site_spreads(fit, progress)

    def aggregate(self, result: xr.Dataset, options: AggregateOptions) -> xr.Dataset:
        if "node_unit" in result.variables:
            # A region need not touch every unit's domain, so it is checked against their union.
            Regions.read(options.regions, read_mesh(result))
            options = replace(options, quiet=True)
        return super().aggregate(result, options)

    def leave_one_out(self, result: xr.Dataset, progress: bool | None) -> xr.Dataset:
        fit = self.read(result, "leave_one_out")
        study = cast(MixedStudy, fit.study)
        by_unit = self.each_field(fit, lambda one: residuals.left_out(one, progress))
        left_out = study.as_given(by_unit["residual"].variable)
        return residuals.labelled_left_out(fit, left_out, list(study.others), progress)

    def independent(self, study: MixedStudy) -> list[Hashable]:
        return list(study.others)

    def unseen(self, study: MixedStudy, like: Fit, progress: bool | None) -> Variables:
        refit = refitted(_with_scale(study, progress), progress)
        found = each_unit(refit, lambda one: held_out.unseen(one, progress))
        return {str(name): study.as_given(values.variable) for name, values in found.items()}

    def residuals(self, result: xr.Dataset) -> Residuals:
        fit = self.read(result, "variogram")
        study = cast(MixedStudy, fit.study)
        stack = as_ordinary(fit, study)
        residual = study.as_stacked(fit.modelled_residual)
        if study.meshes is None:
            return Residuals.of_fit(Fit(stack, study.stack), residual)
        units = []
        for index in range(len(study.labels)):
            at = {study.unit: index}
            own = Fit(stack.isel(at), study.one_unit(index))
            units.append(Residuals.of_fit(own, residual.isel(at)))
        return replace(
            Residuals.of_field(study.stack, residual, fit.family), by_unit=(study.unit, units)
        )


def _with_scale(study: MixedStudy, progress: bool | None) -> MixedStudy:
    return with_scale(study, [study.unit], progress, lambda own: own.stacks)
