"""What a model is to the verbs. Each folder of models/ has one subclass.

The defaults serve any model whose fit can be seen as a stack of ordinary ones, each with a field
on a mesh and its coefficients. Such a model says how in `each_field`, and inherits the verbs.
"""

from collections.abc import Callable, Hashable
from typing import Any, ClassVar

import xarray as xr

from xsrpde.aliases import Labelled, Terms
from xsrpde.fits import aggregation, maps, residuals, simulation
from xsrpde.fits.held_out import unseen
from xsrpde.fits.hypotheses import Method
from xsrpde.fits.laplace import warn_if_too_wide
from xsrpde.fits.maps import PredictOptions
from xsrpde.fits.regions import AggregateOptions
from xsrpde.fits.reopened import Fit
from xsrpde.fits.residuals import Residuals
from xsrpde.fits.restoring import guarded, with_coefficients_in_order
from xsrpde.fits.scales import warn_if_one_is_no_typical_weight
from xsrpde.fits.screening import Stack
from xsrpde.fits.simulation import SimulateOptions
from xsrpde.fits.storage import check_operator, description_of, read_study
from xsrpde.parallel.compute import computed
from xsrpde.parallel.slices import Variables
from xsrpde.studies.arguments import FitOptions

Work = Callable[[Fit], xr.Dataset]

#: The verbs of a model that has a field, with errors.
FIELD_VERBS = frozenset(
    [
        "predict",
        "aggregate",
        "simulate",
        "test",
        "leave_one_out",
        "cross_validate",
        "variogram",
        "mesh",
    ]
)


class Model:
    """It has no state. A study is a `Study`, or the model's own kind of one."""

    #: Stored in a result, to find the model again.
    kind: ClassVar[str]
    #: What messages call its result, and what a summary does.
    noun: ClassVar[str]
    title: ClassVar[str]
    #: What the refusal of a test's method calls it, if not by its `noun`.
    tested_noun: ClassVar[str | None] = None
    #: The class of the `model=` argument that asks for it, if `fit` is its verb.
    option: ClassVar[type | None] = None
    #: Those that apply to its result.
    verbs: ClassVar[frozenset[str]]
    #: Its tests, by name.
    methods: ClassVar[tuple[Method, ...]] = ()
    #: What chooses among them for `method=None`. Without one, the first is taken.
    chooser: ClassVar[Method | None] = None
    #: Whether it can predict a slice that has no observations.
    fills_slices: ClassVar[bool] = False

    def prepare(self, data: Labelled, response: Any, covariates: Terms, options: FitOptions) -> Any:
        """The study, after every check that can be made before fitting."""
        raise NotImplementedError

    def fit(self, study: Any, options: FitOptions) -> xr.Dataset:
        raise NotImplementedError

    def restore(self, result: xr.Dataset, verb: str) -> xr.Dataset:
        """The result, with a user's sort or squeeze undone."""
        return with_coefficients_in_order(result, verb)

    def read_study(self, restored: xr.Dataset, verb: str) -> Any:
        return read_study(restored, verb)

    def read(self, result: xr.Dataset, verb: str, uncertain: bool = True) -> Fit:
        """`uncertain` is whether the verb needs more than the estimates.

        Those alone still hold after a user has averaged the slices.
        """
        restored = self.restore(result, verb)
        study = self.read_study(restored, verb)
        if uncertain:
            check_operator(restored, verb)
        return Fit(guarded(restored) if uncertain else restored, study)

    def each_field(self, fit: Fit, work: Work) -> xr.Dataset:
        """What `work` gives for the fit, seen as a stack of ordinary ones."""
        return work(fit)

    def stacks(self, fit: Fit) -> list[Stack]:
        """The fit, as the search for outliers and stray maps takes it."""
        return [Stack(fit, fit.study)]

    def site_spreads(self, fit: Fit, progress: bool | None) -> xr.Variable:
        """The standard error of the linear predictor at each site."""
        return computed(unseen(fit, progress, seen_too=True), progress)["spread"].variable

    def warn_if_too_wide(self, fit: Fit, progress: bool | None) -> None:
        warn_if_too_wide(fit, lambda: self.site_spreads(fit, progress).compute())

    def predict(self, result: xr.Dataset, options: PredictOptions) -> xr.Dataset:
        # With a transform, the map itself depends on its uncertainty.
        transformed = bool(description_of(result, "predict").get("transform"))
        fit = self.read(result, "predict", uncertain=options.uncertain or transformed)
        target = maps.resolve_target(fit, options)
        if options.time is not None:
            raise ValueError(
                "time= applies to a space-time or a functional fit. "
                "Here, select a slice: fit.sel(time=...)."
            )
        if options.levels or (options.se and options.noise):
            self.warn_if_too_wide(fit, options.progress)
        if options.noise and options.uncertain:
            warn_if_one_is_no_typical_weight(fit.study)
        return self.each_field(fit, lambda one: maps.predict(one, target, options))

    def simulate(self, result: xr.Dataset, options: SimulateOptions) -> xr.Dataset:
        fit = self.read(result, "simulate")
        target = maps.resolve_target(fit, options.where)
        self.warn_if_too_wide(fit, options.where.progress)
        if options.where.noise:
            warn_if_one_is_no_typical_weight(fit.study)
        return self.each_field(fit, lambda one: simulation.simulate(one, target, options))

    def independent(self, study: Any) -> list[Hashable]:
        """The dimensions along which each slice has a model of its own."""
        return list(study.slices)

    def unseen(self, study: Any, like: Fit, progress: bool | None) -> Variables:
        """Fit the study as `like` was fitted, in silence, and give its `held_out.unseen`."""
        raise NotImplementedError

    def aggregate(self, result: xr.Dataset, options: AggregateOptions) -> xr.Dataset:
        fit = self.read(result, "aggregate")
        if options.levels:
            self.warn_if_too_wide(fit, options.progress)
        return self.each_field(fit, lambda one: aggregation.aggregate(one, options))

    def leave_one_out(self, result: xr.Dataset, progress: bool | None) -> xr.Dataset:
        fit = self.read(result, "leave_one_out")
        left_out = residuals.left_out(fit, progress)["residual"].variable
        return residuals.labelled_left_out(fit, left_out, list(fit.study.slices), progress)

    def residuals(self, result: xr.Dataset) -> Residuals:
        """For the variogram."""
        fit = self.read(result, "variogram")
        return Residuals.of_fit(fit, fit.modelled_residual)
