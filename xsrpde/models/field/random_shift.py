"""`test` by random shifts. It needs a study, but no fit of the whole model.

The other covariates' effects are taken out of the response. If the tested covariate matters, what
is left agrees with its map better than with copies of that map that were moved at random.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyproj
import xarray as xr
from scipy.spatial import cKDTree

from xsrpde.arrays import Array, row
from xsrpde.fits.hypotheses import SHIFT, Fitted, Request, Tested, labelled_test
from xsrpde.fits.reporting import check_design, collinearity_error, slice_problem
from xsrpde.geometry.sampling import regular_step
from xsrpde.geometry.shifts import Shifter
from xsrpde.geometry.surface import Surface
from xsrpde.inference import nuisance
from xsrpde.inference.choice import EIGEN
from xsrpde.inference.random_shift import RandomShifts, fewest_sites
from xsrpde.inference.shifted_maps import GridMap, ScatteredMap, ShiftedMap
from xsrpde.labelled.rasters import RASTER_DIMS, Grid
from xsrpde.messages import listing, warn
from xsrpde.options import RandomShift
from xsrpde.parallel.compute import computed
from xsrpde.parallel.replicates import map_resampled
from xsrpde.parallel.slices import Plan, Variables
from xsrpde.parallel.tasks import Shared
from xsrpde.regression.problem import Batch, Problem
from xsrpde.regression.smoothing import Smoothing
from xsrpde.regression.space import FieldSpace
from xsrpde.regression.status import Status
from xsrpde.solvers.costs import sparse_seconds
from xsrpde.studies.study import Study, field_space

_SHIFTS_IN_BLOCK = 250
_SECONDS_PER_LOOKUP = 1e-7  # of the covariate, at one shifted site
_UNCOVERED = 0.01  # the share of the domain that a raster may miss, along the shore
_UNCOVERED_OF_DEFAULT = 0.5  # a default domain is padded beyond the data
_PILOT_SIZE = 200  # shifts, and sites
_HOPELESS = 0.02  # the share of the shifts that leave enough sites
_WEAK = 0.5
_THIN = 0.05  # the longest shift, over the domain's length


class Lattice(NamedTuple):
    """Sites that are a regular grid, on which a shift is a whole number of cells."""

    shape: tuple[int, ...]
    steps: Array


@dataclass(frozen=True)
class Setup:
    """What the tasks share."""

    method: RandomShift
    alternative: str
    smoothing: Smoothing
    shifter: Shifter
    xy: Array
    crs: pyproj.CRS | None
    columns: list[int]  # of each tested covariate
    grids: list[Grid | None]  # of its raster, if it has one
    lattice: Lattice | None


class ShiftTest:
    name = SHIFT

    def check(self, study: Study, request: Request) -> None:
        request.check_method(SHIFT, True)
        request.refuse_varying()
        if request.joint or np.any(request.null != 0):
            raise ValueError(
                "A random-shift test is of one covariate having no effect. "
                "Leave out joint= and null=."
            )
        has_direction = _options(request).statistic != "distance-covariance"
        if request.alternative != "two-sided" and not has_direction:
            raise ValueError(
                "Distance covariance has no direction. "
                "Use alternative='two-sided', or another statistic."
            )
        if study.settings.estimate and not study.settings.is_auto:
            raise ValueError(
                "A random-shift test cannot estimate the operator. Pass its values in PDE(...)."
            )
        if study.areas is not None:
            raise ValueError(
                f"{SHIFT!r} does not apply to polygons, which cannot be shifted as points are. "
                "Leave method= out."
            )
        if study.generalized:
            raise ValueError(
                f"{SHIFT!r} does not apply to family={study.family.name!r}. "
                "Use a sign-flip test, or leave family out."
            )
        _check_numeric(study, request.tested(study.coding))

    def run(self, study: Study, fitted: Fitted, request: Request) -> xr.Dataset:
        if study.settings.is_auto:  # the field only helps to take the other covariates out
            settings = replace(study.settings, estimate=(), smoothing="reml")
            study = replace(study, settings=settings, coding=replace(study.coding, intercept=False))
        study = replace(study, slices_are_apart=False)  # its nuisance models need every column
        tested = request.tested(study.coding)
        setup, rasters = _setup(study, tested, request)
        space = field_space(study)
        _check_data(study, space)
        shifting = _SECONDS_PER_LOOKUP * study.n_sites * request.n_resamples
        seconds = len(tested) * (sparse_seconds(study.n_nodes, True) + shifting)
        values_held = 2 * request.n_resamples * len(tested)
        results = map_resampled(
            _prepare,
            {**study.inputs, **rasters},
            request.outputs(study.slices, len(tested), 0, True),
            Plan(study.slices, study.points, seconds, values_held, progress=request.progress),
            request.replicates(_SHIFTS_IN_BLOCK),
            space=space,
            setup=setup,
        )
        result = labelled_test(results, study.slice_coords(), request, SHIFT, tested)
        result = result.assign_attrs(shift_statistic=setup.method.statistic)
        return result if study.lazy else computed(result, request.progress)


def _options(request: Request) -> RandomShift:
    return request.method if isinstance(request.method, RandomShift) else RandomShift()


def _check_numeric(study: Study, tested: Tested) -> None:
    coding = study.coding
    main_effects = [term[0] for term in coding.terms if len(term) == 1]
    numeric = [name for name in main_effects if name not in {*(coding.levels or ()), *coding.knots}]
    if others := [name for name in tested if name not in numeric]:
        raise ValueError(
            f"{listing(others)} is categorical, a spline or an interaction, and only a numeric "
            f"covariate can be shifted. Keep it as a nuisance with terms={numeric}, "
            f"or test it with method={EIGEN!r}."
        )


def _setup(study: Study, tested: Tested, request: Request) -> tuple[Setup, Variables]:
    """What the tasks share, and the rasters that they read."""
    method = _options(request)
    xy = study.site_xy
    lattice = _lattice(study)
    n_lookups = 0 if lattice else len(xy) * request.n_resamples
    shifter = Shifter(study.region, method.correction == "torus", method.radius, n_lookups)
    _check_shifts(shifter, xy[~np.isnan(xy[:, 0])])
    rasters = {}
    grids: list[Grid | None] = []
    for index, name in enumerate(tested):
        raster = study.rasters.get(name)
        if raster is None or _is_own_grid(study, raster.grid):
            grids.append(None)
            continue
        _check_cover(study, name)
        values = raster.column.values
        cell_dims = [f"{dim}_{index}" for dim in RASTER_DIMS]  # two rasters differ in size
        rasters[f"raster_{index}"] = xr.Variable((*values.dims[:-2], *cell_dims), values.data)
        grids.append(raster.grid)
    smoothing = study.settings.smoothing
    if not isinstance(smoothing, str) and len(smoothing) > 1:
        smoothing = "reml"
    setup = Setup(
        method=method,
        alternative=request.alternative,
        smoothing=smoothing,
        shifter=shifter,
        xy=xy,
        crs=study.mesh.crs,
        columns=[columns[0] for columns in tested.values()],
        grids=grids,
        lattice=lattice,
    )
    return setup, rasters


def _check_data(study: Study, space: Shared) -> None:
    if study.lazy or study.n_slices > 1:
        check_design(study, space)
        return
    problem = slice_problem(study, space)
    if problem.status()[0] == Status.COLLINEAR_COVARIATES:
        raise collinearity_error(study, problem)


def _check_shifts(shifter: Shifter, xy: Array) -> None:
    """Try some shifts, to see whether they leave enough sites inside the domain."""
    if shifter.torus:
        if not shifter.is_rectangle:
            raise ValueError(
                "The torus correction needs a rectangle, and this domain is none. "
                "Use correction='variance'."
            )
        return
    rng = np.random.default_rng(0)
    shifts = shifter.draw(rng, _PILOT_SIZE)
    sample = xy[rng.choice(len(xy), min(len(xy), _PILOT_SIZE), replace=False)]
    _, inside = shifter.sources(sample, shifts)
    n_kept = inside.reshape(len(shifts), -1).mean(axis=1) * len(xy)
    usable = np.mean(n_kept >= fewest_sites(len(xy)))
    if usable < _HOPELESS:
        raise ValueError(
            f"Hardly any shift of up to {shifter.radius:.3g} leaves enough sites inside this thin "
            f"domain. Pass a smaller RandomShift(radius=...), or use method={EIGEN!r}."
        )
    reach = max(shifter.radius, shifter.sides.min() / 2)
    if usable < _WEAK or reach < _THIN * shifter.sides.max():
        warn(
            f"The domain is thin: shifts are at most {shifter.radius:.3g} long, and "
            f"{1 - usable:.0%} of them leave too few sites and are drawn again. "
            f"The random-shift test is weak here; consider method={EIGEN!r}."
        )


def _lattice(study: Study) -> Lattice | None:
    sites = study.sites
    if not sites.is_rectilinear or sites.crs != study.mesh.crs or min(sites.sizes.values()) < 2:
        return None
    steps = [regular_step(axis.values) for axis in (sites.x, sites.y)]
    if None in steps:
        return None
    return Lattice(tuple(sites.sizes.values()), np.array(steps))


def _is_own_grid(study: Study, grid: Grid) -> bool:
    sites = study.sites
    return (
        sites.is_grid
        and np.array_equal(sites.x.values, grid.x, equal_nan=True)
        and np.array_equal(sites.y.values, grid.y, equal_nan=True)
    )


def _check_cover(study: Study, name: str) -> None:
    raster = study.rasters[name]
    mesh = study.triangulation
    values = raster.column.values
    # A raster of 0 where there is a value and NaN elsewhere. A lazy one is judged by its extent.
    known = np.zeros(values.shape[-2:])
    if not values.chunks:
        known[~values.notnull().any(list(raster.slices)).values] = np.nan
    centres = mesh.surface.coordinates(mesh.centroids)
    inside = study.region.covers(centres)
    unknown = np.isnan(raster.grid.sample(known, centres[inside], study.mesh.crs))
    missing = np.average(unknown, weights=mesh.areas[inside])
    allowed = _UNCOVERED_OF_DEFAULT if study.settings.default_domain else _UNCOVERED
    if missing > allowed:
        raise ValueError(
            f"The raster {name!r} does not cover the domain: it misses {missing:.0%} of it, and "
            "shifts read it everywhere. Extend or fill the raster, shrink the domain, or leave it "
            "out to use the nearest station."
        )


def _prepare(space: FieldSpace, setup: Setup, **arrays: Array) -> list[RandomShifts | None]:
    rasters = [arrays.pop(f"raster_{term}", None) for term in range(len(setup.columns))]
    batch = Batch(**arrays)
    valid = np.flatnonzero(~np.broadcast_to(batch.invalid, len(batch)))
    statistic = setup.method.statistic
    tests: list[RandomShifts | None] = [None] * len(batch)
    for members, problem in batch.problems(space, valid):
        for index in members[problem.status() == Status.OK]:
            maps = [
                _shifted_map(setup, problem, batch, index, term, raster)
                for term, raster in enumerate(rasters)
            ]
            tests[index] = RandomShifts(maps, setup.shifter, statistic, setup.alternative)
    return tests


def _shifted_map(
    setup: Setup, problem: Problem, batch: Batch, index: int, term: int, raster: Array | None
) -> ShiftedMap:
    """One slice's residuals, and how to read one covariate wherever a shift lands."""
    method = setup.method
    rows = problem.rows
    column = setup.columns[term]
    design = row(batch.design, index)
    tested = design[:, column]
    others = np.delete(design[rows], column, axis=1)
    response = row(batch.response, index)[rows]
    residual = nuisance.residual(
        problem, response, others, tested[rows], method.nuisance, method.theta, setup.smoothing
    )
    used = problem.placement.usable
    grid = setup.grids[term]
    read: Callable[[Array], Array] | None = None
    if grid is not None and raster is not None:
        read = partial(grid.nearest, row(raster, index), crs=setup.crs)
    if setup.lattice is not None:
        covariate = tested if read is None else read(setup.xy)
        return _grid_map(setup, setup.lattice, rows, residual, covariate, used)
    if read is None:
        # Interpolating would make the shifted copy smoother than the covariate, and the test wrong.
        known = used & ~np.isnan(tested)
        surface = setup.shifter.region.surface
        tree = cKDTree(surface.embed(setup.xy[known]))
        read = partial(_nearest_site, tree, tested[known], surface)
    return ScatteredMap(method.statistic, setup.shifter, setup.xy[rows], residual, read)


def _nearest_site(tree: cKDTree, values: Array, surface: Surface, xy: Array) -> Array:
    _, nearest = tree.query(surface.embed(xy))
    return values[nearest]


def _grid_map(
    setup: Setup, lattice: Lattice, rows: Array, residual: Array, covariate: Array, used: Array
) -> GridMap:
    """Both as images, cropped to the cells inside the domain."""
    residual_image = np.full(len(used), np.nan)
    residual_image[rows] = residual
    covariate_image = np.where(used, covariate, np.nan)
    inside = np.nonzero(used.reshape(lattice.shape))
    window = np.ix_(*(np.arange(cells.min(), cells.max() + 1) for cells in inside))
    return GridMap(
        setup.method.statistic,
        setup.shifter,
        lattice.steps,
        residual_image.reshape(lattice.shape)[window],
        covariate_image.reshape(lattice.shape)[window],
    )
