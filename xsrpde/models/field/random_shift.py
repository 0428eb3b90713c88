"""`test` by random shifts. It needs a study, but no fit of the whole model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import cKDTree

from xsrpde.arrays import Array, row
from xsrpde.fits.hypotheses import Request, labelled_test
from xsrpde.fits.reporting import check_design, collinearity_error, slice_problem
from xsrpde.geometry.sampling import regular_step
from xsrpde.geometry.shifts import Shifter
from xsrpde.geometry.surface import Surface
from xsrpde.inference import nuisance
from xsrpde.inference.random_shift import RandomShifts, fewest_sites
from xsrpde.inference.shifted_maps import GridMap, ScatteredMap, ShiftedMap
from xsrpde.labelled.rasters import RASTER_DIMS, Grid
from xsrpde.messages import listing, warn
from xsrpde.options import RandomShift
from xsrpde.parallel.compute import computed
from xsrpde.parallel.replicates import map_resampled
from xsrpde.parallel.slices import Plan
from xsrpde.parallel.tasks import Shared
from xsrpde.regression.problem import Batch, Problem
from xsrpde.regression.smoothing import Smoothing
from xsrpde.regression.space import FieldSpace
from xsrpde.regression.status import Status
from xsrpde.solvers.costs import sparse_seconds
from xsrpde.studies.study import Study, field_space

NAME = "random-shift"
_BLOCK = 250
_UNCOVERED = 0.01  # the share of the domain that a raster may miss, along the shore


@dataclass(frozen=True)
class Setup:
    """What the tasks share. For each tested term: its column, and the grid of its raster if it has one."""

    method: RandomShift
    alternative: str
    smoothing: Smoothing
    shifter: Shifter
    xy: Array
    crs: Any
    columns: list[int]
    grids: list[Grid | None]
    lattice: (
        tuple[tuple[int, ...], Array] | None
    )  # the shape and steps of sites that are a regular grid


def is_random_shift(method: Any) -> bool:
    return isinstance(method, RandomShift) or (isinstance(method, str) and method == NAME)


def shift_test(study: Study, method: Any, request: Request) -> xr.Dataset:
    method = method if isinstance(method, RandomShift) else RandomShift()
    tested = _check_request(study, method, request)
    xy = np.column_stack([study.site_x.values.ravel(), study.site_y.values.ravel()])
    lattice = _lattice(study)
    shifter = Shifter(
        study.region,
        method.correction == "torus",
        method.radius,
        0 if lattice else len(xy) * request.n_resamples,
    )
    _check_shifts(shifter, xy[~np.isnan(xy[:, 0])])
    inputs, grids = dict(study.inputs), []
    for index, name in enumerate(tested):
        raster = study.rasters.get(name)
        if raster is not None and not _is_own_grid(study, raster.grid):
            _check_cover(study, name)
            values = raster.column.values
            inputs[f"raster_{index}"] = xr.Variable(
                (*values.dims[:-2], *(f"{dim}_{index}" for dim in RASTER_DIMS)), values.data
            )
        grids.append(raster.grid if raster is not None and f"raster_{index}" in inputs else None)
    smoothing = study.settings["smoothing"]
    smoothing = smoothing if isinstance(smoothing, str) or len(smoothing) == 1 else "reml"
    columns = [own[0] for own in tested.values()]
    setup = Setup(
        method, request.alternative, smoothing, shifter, xy, study.mesh.crs, columns, grids, lattice
    )
    space = field_space(study)
    _check_data(study, space)
    seconds = len(tested) * (
        sparse_seconds(study.n_nodes, True) + 1e-7 * study.n_sites * request.n_resamples
    )
    plan = Plan(
        study.slices,
        study.points,
        seconds,
        2 * request.n_resamples * len(tested),
        progress=request.progress,
    )
    outputs = request.outputs(study.slices, len(tested), 0, True)
    results = map_resampled(
        _prepare, inputs, outputs, plan, request.replicates(_BLOCK), space=space, setup=setup
    )
    result = labelled_test(results, study.slice_coords(), request, NAME, tested).assign_attrs(
        shift_statistic=method.statistic
    )
    return result if study.lazy else computed(result, request.progress)


def _check_request(
    study: Study, method: RandomShift, request: Request
) -> dict[str, tuple[int, ...]]:
    request.check_method(NAME, True)
    request.refuse_varying()
    if request.joint or np.any(request.null != 0):
        raise ValueError(
            "A random-shift test is of one covariate having no effect. Leave out joint= and null=."
        )
    if request.alternative != "two-sided" and method.statistic == "distance-covariance":
        raise ValueError(
            "Distance covariance has no direction. Use alternative='two-sided', or another statistic."
        )
    if study.settings.get("estimate"):
        raise ValueError(
            "A random-shift test cannot estimate the operator. Pass its values in PDE(...)."
        )
    if study.generalized:
        raise ValueError(
            f"{NAME!r} does not apply to family={study.family.name!r}. Use a sign-flip test, or leave family out."
        )
    tested = request.tested(study.coding)
    numeric = [
        term[0]
        for term in study.coding.terms
        if len(term) == 1 and study.coding.levels_of(term[0]) is None
    ]
    if others := [name for name in tested if name not in numeric]:
        raise ValueError(
            f"{listing(others)} is categorical or an interaction, and only a numeric covariate can be shifted. "
            f"Keep it as a nuisance with terms={numeric}, or test it with method='eigen-sign-flip'."
        )
    return tested


def _check_data(study: Study, space: Shared) -> None:
    if study.lazy or study.n_slices > 1:
        return check_design(study, space)
    problem = slice_problem(study, space)
    if problem.status()[0] == Status.COLLINEAR_COVARIATES:
        raise collinearity_error(study, problem)


def _check_shifts(shifter: Shifter, xy: Array) -> None:
    if shifter.torus:
        if not shifter.is_rectangle:
            raise ValueError(
                "The torus correction needs a rectangle, and this domain is none. Use correction='variance'."
            )
        return
    rng = np.random.default_rng(0)
    pilot, sample = (
        shifter.draw(rng, 200),
        xy[rng.choice(len(xy), min(len(xy), 200), replace=False)],
    )
    kept = shifter.sources(sample, pilot)[1].reshape(len(pilot), -1).mean(axis=1) * len(xy)
    usable = np.mean(kept >= fewest_sites(len(xy)))
    if usable < 0.02:
        raise ValueError(
            f"Hardly any shift of up to {shifter.radius:.3g} leaves enough sites inside this thin domain. "
            "Pass a smaller RandomShift(radius=...), or use method='eigen-sign-flip'."
        )
    if usable < 0.5 or max(shifter.radius, shifter.sides.min() / 2) < 0.05 * shifter.sides.max():
        warn(
            f"The domain is thin: shifts are at most {shifter.radius:.3g} long, and {1 - usable:.0%} of them leave too "
            "few sites and are drawn again. The random-shift test is weak here; consider method='eigen-sign-flip'."
        )


def _lattice(study: Study) -> tuple[tuple[int, ...], Array] | None:
    sites = study.sites
    if not sites.is_rectilinear or sites.crs != study.mesh.crs or min(sites.sizes.values()) < 2:
        return None
    steps = [regular_step(axis.values) for axis in (sites.x, sites.y)]
    return None if None in steps else (tuple(sites.sizes.values()), np.array(steps))


def _is_own_grid(study: Study, grid: Grid) -> bool:
    sites = study.sites
    return sites.is_grid and all(
        np.array_equal(a.values, b, equal_nan=True)
        for a, b in ((sites.x, grid.x), (sites.y, grid.y))
    )


def _check_cover(study: Study, name: str) -> None:
    raster, core = study.rasters[name], study.triangulation
    centres, values = core.surface.coordinates(core.centroids), raster.column.values
    inside = study.region.covers(centres)
    known = (
        np.zeros(values.shape[-2:])
        if values.chunks
        else np.where(values.notnull().any(list(raster.slices)), 0, np.nan)
    )
    missing = np.average(
        np.isnan(raster.grid.sample(known, centres[inside], study.mesh.crs)),
        weights=core.areas[inside],
    )
    if missing > (0.5 if study.settings.get("default_domain") else _UNCOVERED):
        raise ValueError(
            f"The raster {name!r} does not cover the domain: it misses {missing:.0%} of it, and shifts read it "
            "everywhere. Extend or fill the raster, shrink the domain, or leave it out to use the nearest station."
        )


def _prepare(space: FieldSpace, setup: Setup, **arrays: Array) -> list[RandomShifts | None]:
    rasters = [arrays.pop(f"raster_{index}", None) for index in range(len(setup.columns))]
    batch = Batch(**arrays)
    tests: list[RandomShifts | None] = [None] * len(batch)
    for members, problem in batch.problems(
        space, np.flatnonzero(~np.broadcast_to(batch.invalid, len(batch)))
    ):
        for index in members[problem.status() == Status.OK]:
            sources = [None if values is None else row(values, index) for values in rasters]
            maps = [
                _map(setup, problem, batch, index, *own)
                for own in zip(setup.columns, setup.grids, sources)
            ]
            tests[index] = RandomShifts(
                maps, setup.shifter, setup.method.statistic, setup.alternative
            )
    return tests


def _map(
    setup: Setup,
    problem: Problem,
    batch: Batch,
    index: int,
    column: int,
    grid: Grid | None,
    raster: Any,
) -> ShiftedMap:
    method, rows, design = setup.method, problem.rows, row(batch.design, index)
    others, tested = np.delete(design[rows], column, axis=1), design[:, column]
    residual = nuisance.residual(
        problem,
        row(batch.response, index)[rows],
        others,
        tested[rows],
        method.nuisance,
        method.theta,
        setup.smoothing,
    )
    used = problem.placement.usable
    if setup.lattice is not None:
        tested = tested if grid is None else grid.nearest(raster, setup.xy, setup.crs)
        return _grid_map(setup, rows, residual, np.where(used, tested, np.nan), used)
    if grid is not None:
        read: Callable[[Array], Array] = partial(grid.nearest, raster, crs=setup.crs)
    else:
        known, surface = used & ~np.isnan(tested), setup.shifter.region.surface
        read = partial(
            _nearest_site, cKDTree(surface.embed(setup.xy[known])), tested[known], surface
        )
    return ScatteredMap(method.statistic, setup.shifter, setup.xy[rows], residual, read)


def _nearest_site(tree: Any, values: Array, surface: Surface, xy: Array) -> Array:
    return values[tree.query(surface.embed(xy))[1]]


def _grid_map(setup: Setup, rows: Array, residual: Array, covariate: Array, used: Array) -> GridMap:
    assert setup.lattice is not None
    (shape, steps), full = setup.lattice, np.full(len(used), np.nan)
    full[rows] = residual
    window = np.ix_(*(np.arange(at.min(), at.max() + 1) for at in np.nonzero(used.reshape(shape))))
    return GridMap(
        setup.method.statistic,
        setup.shifter,
        steps,
        full.reshape(shape)[window],
        covariate.reshape(shape)[window],
    )
