"""`density`, and `predict` and `aggregate` on its result."""

from typing import Any

import numpy as np
import xarray as xr

from xsrpde.arrays import Array, Sparse
from xsrpde.fits.maps import place_target
from xsrpde.fits.regions import AREA, REGION, Regions
from xsrpde.fits.storage import STATUS_ATTRS, description_of, part, read_mesh, stamped, with_mesh
from xsrpde.geometry.locate import Located, basis_matrix, interpolate
from xsrpde.labelled.crs import area_unit
from xsrpde.labelled.events import Events, Where, read_events
from xsrpde.labelled.mesh import Mesh, region_of, triangulation_of
from xsrpde.labelled.names import NODE, carried_coords, with_grid_mapping
from xsrpde.labelled.targets import read_target
from xsrpde.messages import check_choice, check_count, listing, warn
from xsrpde.models.density.core import ESTIMATORS, LOG_ZERO, Estimator, best_trial, fold_losses
from xsrpde.parallel.compute import computed, map_tasks
from xsrpde.parallel.replicates import seed_from
from xsrpde.parallel.slices import Output, Plan, map_slices
from xsrpde.parallel.tasks import Shared
from xsrpde.regression.folds import assign_folds, heaped_share, heaps
from xsrpde.regression.smoothing import Smoothing, searches
from xsrpde.regression.space import FieldSpace
from xsrpde.regression.status import Status
from xsrpde.studies.arguments import parse_smoothing
from xsrpde.studies.covariates import POINT_BLOCK

_NODES = (1_500, 4_000, 3.0)  # by default: cross-validation takes some 200 factorisations
_HEAPED = 0.15  # the share of events in heaps that is worth a warning


def _unit(mesh: Mesh) -> tuple[float, str | None]:
    """The area that a density is stated for, in the mesh's own lengths, and its name."""
    return (1e6, "km2") if triangulation_of(mesh).surface.curved else (1.0, area_unit(mesh.crs))


def density(
    obj: Any,
    by: Any,
    where: Where,
    method: str,
    smoothing: Any,
    n_folds: int,
    rng: Any,
    progress: bool | None,
) -> xr.Dataset:
    check_choice("method", method, ESTIMATORS)
    check_count("n_folds", n_folds, 2)
    smoothing, seed = parse_smoothing(smoothing, ("cv",)), seed_from(0 if rng is None else rng)
    return _density(read_events(obj, by, where, _NODES), method, smoothing, n_folds, seed, progress)


def _density(
    events: Events,
    method: str,
    smoothing: Smoothing,
    n_folds: int,
    seed: int,
    progress: bool | None,
) -> xr.Dataset:
    mesh, counts = (
        events.placed.mesh,
        np.bincount(events.group + 1, minlength=len(events.names) + 1)[1:],
    )
    space = FieldSpace(triangulation_of(mesh))
    estimator, basis = (
        ESTIMATORS[method](space),
        basis_matrix(triangulation_of(mesh), events.placed.located)[:, space.penalty.free],
    )
    folds = (
        {index: _folds(events, index, n_folds, seed) for index in np.flatnonzero(counts).tolist()}
        if searches(smoothing)
        else {}
    )
    usable = [
        index
        for index in np.flatnonzero(counts).tolist()
        if not folds or folds[index][0].max() == n_folds - 1
    ]
    if not usable:
        raise ValueError(
            f"There are too few distinct events for {n_folds} folds. Pass a number as smoothing."
        )
    own = {index: basis[events.rows(index)] for index in usable}
    trials = {
        index: estimator.trials(counts[index])
        if isinstance(smoothing, str)
        else np.sort(smoothing)[::-1]
        for index in usable
    }
    chosen, losses = {index: trials[index][0] for index in usable}, {}
    if folds:
        parts = {
            index: Shared(tuple, (own[index], folds[index][0], trials[index])) for index in usable
        }
        jobs = [Shared(_job, parts[index], fold) for index in usable for fold in range(n_folds)]
        losses = dict(
            zip(
                usable,
                np.reshape(
                    map_tasks(_fold, jobs, estimator, progress=progress), (len(usable), n_folds, -1)
                ).mean(axis=1),
            )
        )
        chosen = {
            index: best_trial(trials[index], losses[index], isinstance(smoothing, str))
            for index in usable
        }
    jobs_done = map_tasks(
        _estimate,
        [(own[index].sum(axis=0), chosen[index]) for index in usable],
        estimator,
        progress=progress,
    )
    result = _labelled(
        events,
        counts,
        dict(zip(usable, jobs_done)),
        chosen,
        trials,
        losses,
        isinstance(smoothing, str),
    )
    _report(
        events,
        result["status"].values.ravel(),
        max((share for _, share in folds.values()), default=0.0),
    )
    return stamped(
        with_mesh(result, mesh),
        {
            "kind": "density",
            "method": method,
            "smoothing": "cv" if folds else None,
            "response": "events",
        },
    )


def _folds(events: Events, index: int, n_folds: int, seed: int) -> tuple[Array, float]:
    core = triangulation_of(events.placed.mesh)
    heap = heaps(
        core.surface.embed(events.placed.xy[events.rows(index)]), core.areas.sum(), core.resolution
    )
    return assign_folds(heap, n_folds, np.random.default_rng(seed)), heaped_share(heap)


def _job(group: tuple[Sparse, Array, Array], fold: int) -> tuple[Sparse, Array, Array]:
    basis, folds, trials = group
    return basis, folds == fold, trials


def _fold(job: tuple[Sparse, Array, Array], estimator: Estimator) -> Array:
    return fold_losses(estimator, *job)


def _estimate(job: tuple[Array, float], estimator: Estimator) -> tuple[Array, bool]:
    estimate, converged = next(estimator.path(job[0], np.array([job[1]]), 1e-9))
    return estimator.density(estimate), converged


def _labelled(
    events: Events,
    counts: Array,
    found: dict,
    chosen: dict,
    trials: dict,
    losses: dict,
    bounded: bool,
) -> xr.Dataset:
    """The dictionaries are by group, and lack those that have too few events."""

    def gathered(values: dict, *own: str) -> xr.Variable:
        blank = np.full(np.shape(next(iter(values.values()))), np.nan)
        stack = np.array([values.get(index, blank) for index in range(len(counts))], float)
        return (
            xr.Variable(own, stack[0])
            if events.dim is None
            else xr.Variable((events.dim, *own), stack)
        )

    status = dict(enumerate(np.where(counts, Status.TOO_FEW_OBSERVATIONS, Status.EMPTY)))
    for index, (_, converged) in found.items():
        ends = {
            trials[index][0]: Status.SMOOTHING_AT_UPPER_BOUND,
            trials[index][-1]: Status.SMOOTHING_AT_LOWER_BOUND,
        }
        status[index] = (
            (ends.get(chosen[index], Status.OK) if bounded else Status.OK)
            if converged
            else Status.NOT_CONVERGED
        )
    scale, unit = _unit(events.placed.mesh)
    n_obs, nodal = (
        gathered(dict(enumerate(counts))).astype(np.int64),
        scale * gathered({k: v[0] for k, v in found.items()}, NODE),
    )
    result = events.coords().assign(
        density=nodal, intensity=nodal * n_obs, smoothing=gathered(chosen), n_obs=n_obs
    )
    result["status"] = gathered(status).astype(np.int8)
    result["status"].attrs.update(STATUS_ATTRS)
    for name, long_name in (("density", "probability density"), ("intensity", "expected events")):
        result[name].attrs = {
            "long_name": long_name if unit else f"{long_name} per unit area",
            **({"units": f"{unit[:-1]}-2"} if unit else {}),
        }
    return (
        result.assign(cv_smoothing=gathered(trials, "trial"), cv_loss=gathered(losses, "trial"))
        if losses
        else result
    )


def _report(events: Events, status: Array, heaped: float) -> None:
    notes = []
    if heaped > _HEAPED:
        notes.append(
            f"Up to {heaped:.0%} of the events lie in heaps far smaller than a mesh edge, as when recorded at a "
            "district's centre. Cross-validation keeps each heap together, so it does not drive the smoothing to "
            "nothing; but the map cannot show where those events really were."
        )
    for flags, state in (
        ([Status.EMPTY], "is empty inside the domain, so its density is NaN"),
        (
            [Status.TOO_FEW_OBSERVATIONS],
            "has too few distinct events to cross-validate, so its density is NaN",
        ),
        ([Status.NOT_CONVERGED], "did not converge; use a larger smoothing"),
    ):
        if (which := np.isin(status, flags)).any():
            notes.append(f"The group {listing(events.names[which])} {state}.")
    if notes:
        warn(" ".join(notes))


def _at(values: Array, mesh: Mesh, located: Located, method: str) -> Array:
    """The penalised estimate is linear between nodes in its logarithm, and the heat estimate in itself."""
    if method == "heat":
        return interpolate(triangulation_of(mesh), located, values)
    logs = interpolate(
        triangulation_of(mesh), located, np.log(np.maximum(values, np.exp(LOG_ZERO)))
    )
    return np.exp(logs) * ~(logs < LOG_ZERO + 1)


def _evaluate(
    values: Array, triangle: Array, barycentric: Array, mesh: Mesh, method: str
) -> dict[str, Array]:
    return {"density": _at(values, mesh, Located(triangle[0], barycentric[0]), method)}


def predict_density(
    result: xr.Dataset, target: Any, resolution: float | None, progress: bool | None
) -> xr.Dataset:
    mesh, slices = read_mesh(result), dict(result["status"].sizes)
    where = read_target(target, resolution, mesh)
    inputs = {"values": part(result, "density"), **place_target(where, mesh)}
    plan, method = (
        Plan(slices, where.sites.sizes, block=POINT_BLOCK),
        description_of(result, "predict")["method"],
    )
    values = map_slices(
        _evaluate, inputs, {"density": Output(per_point=True)}, plan, mesh=mesh, method=method
    )["density"]
    maps = {
        "prediction": values.copy(),
        "density": values,
        "intensity": values * part(result, "n_obs"),
    }
    for name, own in maps.items():
        attrs = result["intensity" if name == "intensity" else "density"].attrs
        own.attrs, own.encoding = (
            {key: attrs[key] for key in ("long_name", "units") if key in attrs},
            {"_FillValue": np.nan},
        )
    coords = carried_coords(result, slices)
    labelled = (
        where.coords.drop_vars(list(coords.coords), errors="ignore").merge(coords).assign(maps)
    )
    labelled = with_grid_mapping(labelled, where.sites.crs, maps, where.sites.factor)
    return labelled if where.chunks or inputs["values"].chunks else computed(labelled, progress)


def aggregate_density(result: xr.Dataset, source: Any, how: str) -> xr.Dataset:
    """The expected count in each polygon, or its mean intensity."""
    mesh, method, nodal = (
        read_mesh(result),
        description_of(result, "aggregate")["method"],
        part(result, "density").transpose(..., NODE),
    )
    regions = Regions.read(source, mesh)

    def integral(polygon: Any) -> Array:
        located, areas = regions.overlay.gauss_nodes(polygon)
        return np.stack(
            [
                _at(nodal.values, mesh, located, method) @ areas,
                np.full(nodal.shape[:-1], areas.sum()),
            ],
            axis=-1,
        )

    # The mesh's shore is simplified, so scale to the total inside the true one.
    (masses, areas), (scale, unit) = (
        np.moveaxis(np.stack([integral(polygon) for polygon in regions.polygons], axis=-2), -1, 0),
        _unit(mesh),
    )
    areas = xr.Variable(
        REGION, areas.reshape(-1, len(regions.polygons))[0] / scale, {"units": unit} if unit else {}
    )
    counts = xr.Variable(
        (*nodal.dims[:-1], REGION), masses / integral(region_of(mesh).polygon)[..., :1]
    ) * part(result, "n_obs")
    prediction = (counts if how == "sum" else counts / areas.where(areas > 0)).where(areas > 0)
    prediction.attrs = {"long_name": "expected events" if how == "sum" else "mean intensity"}
    return (
        carried_coords(result, nodal.dims[:-1])
        .assign({"prediction": prediction, AREA: areas})
        .assign_coords({REGION: regions.index})
    )
