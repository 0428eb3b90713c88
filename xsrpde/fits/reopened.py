"""What the verbs on a result share: its study, and its slices rebuilt inside a task."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xsrpde.arrays import Array, Sparse, row
from xsrpde.fits.restoring import as_fitted, guarded
from xsrpde.fits.storage import part, read_study
from xsrpde.labelled.names import NODE
from xsrpde.parallel.compute import computed
from xsrpde.parallel.slices import Plan, Variables
from xsrpde.parallel.tasks import Shared
from xsrpde.regression.anisotropy import OUTPUTS, Shapes
from xsrpde.regression.families import NEVER
from xsrpde.regression.fitted_slice import FittedSlice, Modes, fitted_slices, shared_modes
from xsrpde.regression.problem import Batch
from xsrpde.regression.space import FieldSpace
from xsrpde.regression.status import FITTED, Status
from xsrpde.solvers.costs import factorisation_seconds, prefers_spectral
from xsrpde.studies.study import Study, field_space, shape_names

_STATE = ("smoothing", "status", "residual_std", "n_obs")


@dataclass(frozen=True)
class Fit:
    data: xr.Dataset
    study: Study

    @classmethod
    def read(cls, data: Any, verb: str, uncertain: bool = True) -> "Fit":
        """`uncertain` is whether the verb needs more than the estimates, which alone survive averaging."""
        data = as_fitted(data, verb)
        study = read_study(data, verb)
        return cls(guarded(data) if uncertain else data, study)

    def __getitem__(self, name: str) -> xr.Variable:
        return part(self.data, name)

    @property
    def lazy(self) -> bool:
        return self["field"].chunks is not None

    @cached_property
    def space(self) -> Shared:
        return field_space(self.study)

    @property
    def inputs(self) -> Variables:
        """What `Refitted` takes."""
        return {
            **self.study.inputs,
            **self._working(),
            **{name: self[name] for name in (*_STATE, *shape_names(self.study))},
        }

    def _working(self) -> Variables:
        """A generalized fit is the least-squares fit of its last step."""
        study = self.study
        if not study.generalized:
            return {}
        offset, trials = (
            study.exposure["offset"],
            study.exposure["trials"].where(study.exposure["trials"] != 0),
        )
        mean = self["fitted"] / trials
        response, weights = study.family.working(study.response / trials, mean)
        # Pieces whose counts are all at one end were left out.
        ended = (abs(self["field"]) >= NEVER).isel({NODE: self._first_corner})
        return {
            "response": (response - offset).where(~ended),
            "weights": weights * trials * study.inputs["weights"],
        }

    @property
    def _first_corner(self) -> xr.Variable:
        triangle = self.study.places["triangle"]
        return triangle.copy(data=self.study.mesh.triangles[triangle.values, 0])

    def plan(self, factorisations: float, values: int = 0, progress: bool | None = False) -> Plan:
        study = self.study
        seconds = factorisations * factorisation_seconds(study.n_nodes)
        return Plan(study.slices, study.points, seconds, values, progress=progress)

    def modes(self, needed: bool = False) -> Shared | None:
        """One decomposition for the slices with no gaps, if they need it or are many enough to gain by it."""
        study = self.study
        if (
            study.n_slices == 1
            or study.varies("weights")
            or study.varies("triangle")
            or shape_names(study)
            or study.generalized
        ):
            return None
        weights, count = study.inputs["weights"], study.n_slices
        if not study.lazy:
            present = study.response.notnull() & study.site_x.notnull()
            ever = present.any(list(study.slices))
            weights, count = (
                weights.where(ever),
                int((present == ever).all(list(study.points)).sum()),
            )
        if count < 2 or not (
            needed or prefers_spectral(study.n_sites, study.n_nodes, count // 2, False)
        ):
            return None
        places = (study.places[name] for name in ("triangle", "barycentric"))
        return Shared(shared_modes, self.space, *places, weights.transpose(..., *study.points))

    def settled(self, result: xr.Dataset, progress: bool | None, lazy: bool = False) -> xr.Dataset:
        return result if lazy or self.lazy else computed(result, progress)


class Refitted:
    """Inside a task: the slices of a fit that have estimates."""

    def __init__(
        self, space: FieldSpace, arrays: dict[str, Array], modes: Modes | None = None
    ) -> None:
        self.space, self.arrays, self.modes = space, arrays, modes
        self.batch = Batch(**{item.name: arrays[item.name] for item in fields(Batch)})
        self.constant = arrays["status"] == Status.CONSTANT

    def __len__(self) -> int:
        return len(self.arrays["status"])

    def blank(self, *shape: int) -> Array:
        return np.full((len(self), *shape), np.nan)

    def variance(self, index: int) -> float:
        return float(self.arrays["residual_std"][index] ** 2)

    def functional_variance(
        self, index: int, fitted: FittedSlice, functionals: Sparse, means: Array, covariance: Array
    ) -> Array:
        """Of `ψᵀf + wᵀβ`, for each row ψ of `functionals` and w of `means`."""
        left = means - functionals @ fitted.covariate_fields().T
        return self.variance(index) * fitted.functional_variance(functionals) + (
            left @ covariance * left
        ).sum(axis=1)

    def _slices(self, chosen: Array) -> Iterator[tuple[int, FittedSlice]]:
        smoothing, names = (
            self.arrays["smoothing"],
            [name for part in OUTPUTS.values() for name in part if name in self.arrays],
        )
        if not names:
            yield from fitted_slices(self.space, self.batch, smoothing, chosen, self.modes)
            return
        shapes = Shapes(self.space)
        for at in chosen[:, None]:
            yield from fitted_slices(
                shapes({name: self.arrays[name][at[0]] for name in names}),
                self.batch,
                smoothing,
                at,
            )

    def __iter__(self) -> Iterator[tuple[int, FittedSlice]]:
        chosen = np.flatnonzero(np.isin(self.arrays["status"], FITTED))
        for index, fitted in self._slices(chosen):
            if fitted.problem.n_obs != row(self.arrays["n_obs"], index):
                raise ValueError(
                    "This fit's observations were changed after fitting. Change the data, and fit again."
                )
            yield index, fitted
