"""Fitting with an operator that is learnt from the data, for any family.

A family's shape is that of its working least-squares problem, which is then made again from the fit
with that shape. `operator="auto"` searches on a coarse mesh. If that cannot follow the data, it
goes on in a few windows of the fit's own mesh.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xsrpde.arrays import Array, row
from xsrpde.geometry.windows import windows
from xsrpde.regression import anisotropy, least_squares, reweighting
from xsrpde.regression.engine_choice import Decomposition
from xsrpde.regression.families import Family
from xsrpde.regression.problem import Batch, Problem
from xsrpde.regression.shape_search import N_PARAMETERS, Found, search
from xsrpde.regression.shapes import OUTPUTS, Shape, first_shape, with_shape
from xsrpde.regression.site_variances import site_variances
from xsrpde.regression.smoothing import Smoothing, searches
from xsrpde.regression.space import FieldSpace
from xsrpde.regression.status import FITTED, Status

_EXPOSURE: tuple[str, ...] = ("offset", "trials")
_FAMILY_ROUNDS = 2
_MOST_PROBLEMS = 16  # with sites of their own, as each needs its own factorisations
_CROWDED = 0.15  # degrees of freedom for each node, above which a mesh hides the short scales
_WINDOWS = 4
_WINDOW_TRIANGLES = 3_000
_SEEN_RANGE = 0.5  # of a window's width; a window tells nothing of a longer range


@dataclass(frozen=True)
class Sample:
    """Some slices on a space, with what their family needs."""

    space: FieldSpace
    batch: Batch
    family: Family
    exposure: dict[str, Array]
    #: The same on a coarser mesh, if there is one to search on.
    coarse: "Sample | None" = None

    @classmethod
    def of(
        cls,
        space: FieldSpace,
        family: Family,
        coarse_space: FieldSpace | None = None,
        **arrays: Array,
    ) -> Self:
        """From what a task is sent."""
        exposure = {name: arrays.pop(name) for name in _EXPOSURE if name in arrays}
        if coarse_space is None:
            return cls(space, Batch(**arrays), family, exposure)
        triangle = arrays.pop("coarse_triangle")
        barycentric = arrays.pop("coarse_barycentric")
        batch = Batch(**arrays)
        coarse_batch = replace(batch, triangle=triangle, barycentric=barycentric)
        coarse = cls(coarse_space, coarse_batch, family, exposure)
        return cls(space, batch, family, exposure, coarse)

    def one(self, index: int) -> "Sample":
        at = np.array([index])
        exposure = {name: row(values, at) for name, values in self.exposure.items()}
        coarse = self.coarse and self.coarse.one(index)
        return Sample(self.space, self.batch.take(at), self.family, exposure, coarse)

    def fit(self, smoothing: Smoothing, shared: Decomposition | None = None) -> dict[str, Array]:
        if self.family.reweights:
            return reweighting.fit_batch(
                self.space, self.batch, smoothing, self.family, **self.exposure
            )
        return least_squares.fit_batch(self.space, self.batch, smoothing, shared)

    def working(self, shape: Shape, smoothing: Smoothing) -> Batch:
        """The least-squares data that stand for the slices, near their fits with this shape."""
        if not self.family.reweights:
            return self.batch
        space = with_shape(self.space, shape)
        return reweighting.working_batch(space, self.batch, smoothing, self.family, **self.exposure)

    def in_windows(self) -> "Sample":
        """The observations in a few parts of the mesh, which are pieces of a mesh of their own."""
        batch = self.batch
        occupied = np.broadcast_to(batch.triangle, batch.present.shape)[batch.present]
        mesh, new_triangle = windows(self.space.mesh, occupied, _WINDOWS, _WINDOW_TRIANGLES)
        triangle = np.where(batch.triangle >= 0, new_triangle[batch.triangle], -1)
        space = with_shape(FieldSpace(mesh), first_shape(self.space.mesh, OUTPUTS))
        return Sample(space, replace(batch, triangle=triangle), self.family, self.exposure)


def _problems(space: FieldSpace, batch: Batch) -> list[Problem]:
    """Of the slices that can be fitted."""
    problems = []
    valid = np.flatnonzero(~np.broadcast_to(batch.invalid, len(batch)))
    for members, problem in batch.problems(space, valid):
        usable = members[problem.status() == Status.OK]
        if len(usable):
            problems.append(batch.problem(problem.placement, usable, problem.rows))
    return problems


def _searched(
    samples: list[Sample], smoothing: Smoothing, near: Shape | None = None, keep_range: bool = False
) -> Found | None:
    family = samples[0].family
    given = None if searches(smoothing) else float(smoothing[0])
    found = None
    for _ in range(_FAMILY_ROUNDS if family.reweights else 1):
        problems = []
        for sample in samples:
            problems += _problems(sample.space, sample.working(near or {}, smoothing))
        if not problems:
            break
        problems = problems[:: math.ceil(len(problems) / _MOST_PROBLEMS)]
        found = search(problems, given, family, near, keep_range)
        near = found.shape
    return found


def auto_shape(samples: list[Sample], smoothing: Smoothing) -> Found | None:
    """One shape for all the samples' slices, or None if none of them can be fitted."""
    found = _searched([sample.coarse or sample for sample in samples], smoothing)
    if found is None or found.crowding < _CROWDED or not any(own.coarse for own in samples):
        return found
    close_up = [sample.in_windows() for sample in samples if sample.batch.present.any()]
    mesh = close_up[0].space.mesh
    width = np.sqrt(mesh.areas.sum() / (mesh.pieces.max() + 1))
    is_whole = len(mesh.nodes) == len(samples[0].space.mesh.nodes)
    keep_range = not is_whole and found.shape["correlation_range"] > _SEEN_RANGE * width
    return _searched(close_up, smoothing, found.shape, keep_range) or found


def common_shape(smoothing: Smoothing, *samples: Sample) -> Shape:
    """`auto_shape`, with the first shape where there is nothing to learn from."""
    found = auto_shape(list(samples), smoothing)
    return first_shape(samples[0].space.mesh, OUTPUTS) if found is None else found.shape


def _own_shape(
    sample: Sample, smoothing: Smoothing, estimate: Collection[str]
) -> tuple[Shape, bool]:
    """For one slice, and whether the search converged. It is empty if there is nothing to fit."""
    if "roughness" in estimate:
        found = auto_shape([sample], smoothing)
        return ({}, True) if found is None else (found.shape, found.converged)
    shape: Shape = {}
    converged = True
    for _ in range(_FAMILY_ROUNDS if sample.family.reweights else 1):
        batch = sample.working(shape, smoothing)
        if _problems(sample.space, batch):
            known_scale = not sample.family.has_dispersion
            shape, converged = anisotropy.learn(
                sample.space, batch, smoothing, estimate, known_scale
            )
    return shape, converged


def _allow_for_learning(results: dict[str, Array]) -> None:
    """Parameters that are learnt from a slice suit it better than they will suit new data.

    Akaike's final prediction error says by how much. On simulated fields, it is the factor by which
    the squared errors of prediction exceed their variances.
    """
    n_obs = results["n_obs"][0]
    factor = (n_obs + N_PARAMETERS) / max(n_obs - N_PARAMETERS, N_PARAMETERS)
    results["residual_std"] *= np.sqrt(factor)
    results["coef_covariance"] *= factor


def fit_each(
    sample: Sample, smoothing: Smoothing, estimate: Collection[str], with_variances: bool
) -> dict[str, Array]:
    """Like `Sample.fit`, with an operator of its own for each slice."""
    names = [name for part in estimate for name in OUTPUTS[part]]
    found = []
    for index in range(len(sample.batch)):
        one = sample.one(index)
        shape, converged = _own_shape(one, smoothing, estimate)
        one = replace(one, space=with_shape(one.space, shape))
        results = one.fit(smoothing)
        if "roughness" in estimate and not one.family.reweights:
            _allow_for_learning(results)
        if with_variances:
            results["variance"] = site_variances(one.space, one.batch, results)
        if not converged and results["status"][0] in FITTED:
            results["status"][0] = Status.NOT_CONVERGED
        found.append({**results, **{name: np.array([shape.get(name, np.nan)]) for name in names}})
    return {name: np.concatenate([own[name] for own in found]) for name in found[0]}
