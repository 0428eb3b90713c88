"""What the verbs on a result share: its study, and its slices rebuilt inside a task.

A fit stores no factorisation. A verb that needs one rebuilds it from the observations and the
stored λ, which takes a small part of the time that choosing λ did.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from xsrpde.arrays import Array, Sparse, row
from xsrpde.caching import cached_property
from xsrpde.fits.parts import part
from xsrpde.fits.results import without_absent
from xsrpde.labelled.names import NODE
from xsrpde.parallel.compute import computed
from xsrpde.parallel.slices import Plan, Variables
from xsrpde.parallel.tasks import Shared
from xsrpde.regression.draws import Streams, departures
from xsrpde.regression.errors import Errors
from xsrpde.regression.families import NEVER, Family
from xsrpde.regression.fitted_slice import FittedSlice, Modes, fitted_slices, shared_modes
from xsrpde.regression.known_sites import KnownSites
from xsrpde.regression.problem import Batch
from xsrpde.regression.shapes import OUTPUTS, Shapes
from xsrpde.regression.skew import leaning
from xsrpde.regression.space import FieldSpace
from xsrpde.regression.status import FITTED, Status
from xsrpde.solvers.costs import factorisation_seconds, prefers_spectral
from xsrpde.solvers.selected import products_on_entries
from xsrpde.studies.scale import LINEAR
from xsrpde.studies.study import Study, field_space, shape_names

_STATE = ("smoothing", "status", "residual_std", "n_obs")
_TINY = 1e-300


@dataclass(frozen=True)
class Fit:
    """A result and the study that it was made from."""

    data: xr.Dataset
    study: Study
    known_space: Shared | None = None

    def __getitem__(self, name: str) -> xr.Variable:
        values = part(self.data, name)
        if name in ("coef", "coef_covariance") and self.study.lacking is not None:
            # A column that a slice left out is stored as NaN, and adds nothing to a map.
            return without_absent(self.study, {name: values}, 0.0)[name]
        return values

    @property
    def lazy(self) -> bool:
        return self["field"].chunks is not None

    @cached_property
    def space(self) -> Shared:
        return self.known_space or field_space(self.study)

    @cached_property
    def errors(self) -> Shared:
        """An `ErrorsOf`. A model whose slices are not independent brings its own."""
        return Shared(partial, _refitted_errors, self.space)

    @property
    def error_inputs(self) -> Variables:
        """What `errors` takes."""
        return {**self.inputs, "coef_covariance": self["coef_covariance"]}

    @property
    def known_sites(self) -> KnownSites | None:
        """The sites that keep an offset of their own, in a model that has such offsets."""
        return None

    @property
    def inputs(self) -> Variables:
        """What `Refitted` takes."""
        inputs = dict(self.study.inputs)
        if self.study.generalized:
            inputs.update(self._last_step())
        inputs.update({name: self[name] for name in (*_STATE, *shape_names(self.study))})
        if self.study.scale:
            inputs["variance_ceiling"] = self.study.variance_ceiling
        return inputs

    @property
    def used(self) -> xr.Variable:
        """Where there is an observation that the fit took in."""
        used = self["residual"].notnull() & (self.study.inputs["weights"] > 0)
        return used & (self.study.extras.get("trials", 1) > 0)

    @property
    def linear(self) -> xr.Variable:
        """`fitted`, before a transform is undone."""
        return self[LINEAR] if self.study.scale else self["fitted"]

    @property
    def per_trial(self) -> xr.Variable:
        """A family's `fitted`, for one trial."""
        trials = self.study.exposure["trials"]
        return self["fitted"] / trials.where(trials != 0)

    @property
    def predictor(self) -> xr.Variable:
        """A family's linear predictor at each site, without the offset."""
        family = self.study.family
        return family.link(family.inside(self.per_trial)) - self.study.exposure["offset"]

    @property
    def modelled_residual(self) -> xr.Variable:
        """`residual`, on the scale that was fitted."""
        return self.study.modelled - self.linear if self.study.scale else self["residual"]

    @property
    def noise(self) -> Variables:
        """What `outcome_of` takes. A model with no errors for its field has none to give."""
        if "residual_std" not in self.data:
            return {"residual_std": xr.Variable((), np.nan)}
        return {"residual_std": self["residual_std"], **self.study.scale, **self.family_shape}

    @property
    def family_shape(self) -> Variables:
        name = self.study.family.shape_name
        return {"family_shape": self[name]} if name else {}

    @property
    def family(self) -> Family:
        """With each slice's shape."""
        family = self.study.family
        return family.shaped(self[family.shape_name]) if family.shape_name else family

    @property
    def skew(self) -> xr.Variable:
        """The family's, at each site."""
        return self.family.skew(self.per_trial)

    def _last_step(self) -> Variables:
        """A generalized fit is the least-squares fit of its last step's response and weights."""
        study = self.study
        trials = study.exposure["trials"]
        trials = trials.where(trials != 0)
        response, weights = self.family.working(study.response / trials, self["fitted"] / trials)
        # Pieces whose counts are all at one end, such as all zeros, were left out.
        triangle = study.point_places["triangle"]
        node = triangle.copy(data=study.mesh.triangles[triangle.values, 0])
        left_out = (abs(self["field"]) >= NEVER).isel({NODE: node})
        return {
            "response": (response - study.exposure["offset"]).where(~left_out),
            "weights": weights * trials * study.inputs["weights"],
        }

    def plan(self, factorisations: float, values: int = 0, progress: bool | None = False) -> Plan:
        """For a task that costs so many factorisations a slice, and holds so many values."""
        study = self.study
        seconds = factorisations * factorisation_seconds(study.n_nodes)
        return Plan(study.slices, study.points, seconds, values, progress=progress)

    def modes(self, needed: bool = False) -> Shared | None:
        """One decomposition for the slices with no gaps, if they need it or would gain by it."""
        study = self.study
        sites_differ = study.varies("weights") or study.varies("triangle")
        smoothers_differ = study.generalized or bool(shape_names(study))
        if study.n_slices == 1 or sites_differ or smoothers_differ:
            return None
        weights = study.inputs["weights"]
        n_whole = study.n_slices
        if not study.lazy:
            present = study.present
            ever = present.any(list(study.slices))
            weights = weights.where(ever)
            n_whole = int((present == ever).all(list(study.points)).sum())
        pays = prefers_spectral(study.n_sites, study.n_nodes, n_whole // 2, False)
        if n_whole < 2 or not (needed or pays):
            return None
        weights = weights.transpose(..., *study.points)
        places = study.places
        return Shared(shared_modes, self.space, places["triangle"], places["barycentric"], weights)

    def settled(self, result: xr.Dataset, progress: bool | None) -> xr.Dataset:
        """A verb's result: lazy if the fit is, and otherwise in memory."""
        return result if self.lazy else computed(result, progress)


class Refitted:
    """Inside a task: iterates over the slices that have estimates, each with its position."""

    def __init__(
        self, space: FieldSpace, arrays: dict[str, Array], modes: Modes | None = None
    ) -> None:
        self.space = space
        self.arrays = arrays
        self.modes = modes
        self.batch = Batch.among(arrays)
        self.constant = arrays["status"] == Status.CONSTANT

    def __len__(self) -> int:
        return len(self.arrays["status"])

    def __iter__(self) -> Iterator[tuple[int, FittedSlice]]:
        chosen = np.flatnonzero(np.isin(self.arrays["status"], FITTED))
        for index, fitted in self._rebuilt(chosen):
            if fitted.problem.n_obs != row(self.arrays["n_obs"], index):
                raise ValueError(
                    "This fit's observations were changed after fitting. "
                    "Change the data, and fit again."
                )
            yield index, fitted

    def _rebuilt(self, chosen: Array) -> Iterator[tuple[int, FittedSlice]]:
        smoothing = self.arrays["smoothing"]
        estimated = [name for names in OUTPUTS.values() for name in names if name in self.arrays]
        if not estimated:
            yield from fitted_slices(self.space, self.batch, smoothing, chosen, self.modes)
            return
        space_with = Shapes(self.space)

        def shape_of(index: int) -> dict[str, float]:
            return {name: float(row(self.arrays[name], index)) for name in estimated}

        for shape, alike in itertools.groupby(chosen, shape_of):  # a pooled fit has one
            yield from fitted_slices(space_with(shape), self.batch, smoothing, np.array([*alike]))

    def blank(self, *shape: int) -> Array:
        """NaN for every slice."""
        return np.full((len(self), *shape), np.nan)

    def variance(self, index: int) -> float:
        """σ², the variance of the noise."""
        return float(self.arrays["residual_std"][index] ** 2)

    def shrinking(self, index: int, fitted: FittedSlice) -> Array:
        """For each node, the factor that keeps the field's deviation within its ceiling."""
        n_nodes = len(self.space.mesh.nodes)
        if "variance_ceiling" not in self.arrays:
            return np.ones(n_nodes)
        variance = np.maximum(self.variance(index) * fitted.inverse[:n_nodes], _TINY)
        ceiling = row(self.arrays["variance_ceiling"], index)
        return np.sqrt(np.minimum(variance, ceiling) / variance)

    def inverse_gram(self, index: int, fitted: FittedSlice, coef_covariance: Array) -> Array:
        """(WᵀΛW)⁻¹, from the stored fit: the units of a mixed model share their slopes."""
        scaled = row(coef_covariance, index) * np.outer(fitted.scales, fitted.scales)
        return scaled / max(self.variance(index), _TINY)


@dataclass(frozen=True)
class _RefittedErrors:
    """The `Errors` of an ordinary slice."""

    slices: Refitted
    index: int
    fitted: FittedSlice

    @property
    def _covariance(self) -> Array:
        return self.slices.arrays["coef_covariance"][self.index]

    def on_mesh(self) -> dict[str, Array]:
        shrinking = self.slices.shrinking(self.index, self.fitted)
        on_entries = products_on_entries(self.slices.space.mesh, shrinking[:, None])
        inverse = self.slices.variance(self.index) * self.fitted.inverse * on_entries
        return {"inverse": inverse, "absorbed": self.fitted.covariate_fields()}

    def variances(self, functionals: Sparse, means: Array) -> Array:
        from_field = self.slices.variance(self.index) * self.fitted.functional_variance(functionals)
        return from_field + self.fitted.coefficient_variance(functionals, means, self._covariance)

    def departures(self, streams: Streams, numbers: Array, is_shared: Array) -> dict[str, Array]:
        fitted = self.fitted
        shrinking = self.slices.shrinking(self.index, fitted)
        deviation = np.sqrt(self.slices.variance(self.index)) * shrinking
        field, coef = departures(fitted, deviation, self._covariance, is_shared, streams, numbers)
        # A piece that was left out of the fit stays as it is: unknown, or at the end of its range.
        field[:, fitted.problem.placement.unobserved_nodes(fitted.problem.rows)] = 0.0
        return {"field": field, "coef": coef}

    def shift(self, skew: Array) -> dict[str, Array]:
        """A unit of a mixed model counts only its own pull on the shared slopes."""
        fitted = self.fitted
        problem = fitted.problem
        inverse_gram = self.slices.inverse_gram(self.index, fitted, self._covariance[None])
        variance = self.slices.variance(self.index) * fitted.leverage(inverse_gram)
        response = problem.root * leaning(skew[problem.rows], variance / problem.weights)
        coef = inverse_gram @ (response @ fitted.rough[:, :-1]) / fitted.scales
        field = fitted.space.nodal(fitted.fields(response[:, None]).T)[0]
        field -= coef @ fitted.covariate_fields()
        field[problem.placement.unobserved_nodes(problem.rows)] = 0.0
        return {"field": field, "coef": coef}


def _refitted_errors(space: FieldSpace, arrays: dict[str, Array]) -> Iterator[tuple[int, Errors]]:
    slices = Refitted(space, arrays)
    for index, fitted in slices:
        yield index, _RefittedErrors(slices, index, fitted)
