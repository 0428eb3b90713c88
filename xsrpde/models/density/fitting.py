"""`density`: estimating each group's density, with its smoothing chosen by cross-validation."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xsrpde.aliases import Labelled, Seed, SmoothingLike
from xsrpde.arrays import Array, Sparse
from xsrpde.fits.identity import with_identity
from xsrpde.fits.reporting import warn_once
from xsrpde.fits.storage import STATUS_ATTRS, stamped
from xsrpde.fits.ugrid import with_mesh
from xsrpde.geometry.locate import basis_matrix
from xsrpde.labelled.crs import area_unit
from xsrpde.labelled.events import Events, Where, read_events
from xsrpde.labelled.mesh import Mesh, triangulation_of
from xsrpde.labelled.names import NODE
from xsrpde.messages import check_choice, check_count, listing
from xsrpde.models.density.core import ESTIMATORS, Estimator, best_trial, fold_losses
from xsrpde.parallel.compute import map_tasks
from xsrpde.parallel.memory import check_memory
from xsrpde.parallel.replicates import seed_from
from xsrpde.parallel.tasks import Shared
from xsrpde.regression.folds import assign_folds, heaped_share, heaps
from xsrpde.regression.smoothing import searches
from xsrpde.regression.space import FieldSpace
from xsrpde.regression.status import Status
from xsrpde.studies.arguments import parse_smoothing

KIND = "density"

# The default mesh: the fewest nodes, the most, and the number for each event. It is coarser than
# a fit's, because cross-validation takes some 200 factorisations.
_NODES = (1_500, 4_000, 3.0)
_HEAPED = 0.15  # the share of events in heaps that is worth a warning
_TOLERANCE = 1e-9
_STATES = {
    Status.EMPTY: "is empty inside the domain, so its density is NaN",
    Status.TOO_FEW_OBSERVATIONS: (
        "has too few distinct events to cross-validate, so its density is NaN"
    ),
    Status.NOT_CONVERGED: "did not converge; use a larger smoothing",
}


@dataclass
class _Group:
    """One group of events, and what has been found for it so far."""

    n_events: int
    basis: Sparse
    status: Status
    folds: Array | None = None
    heaped: float = 0.0
    trials: Array | None = None
    losses: Array | None = None
    smoothing: float | None = None
    density: Array | None = None


def stated_area(mesh: Mesh) -> tuple[float, str | None]:
    """The area that a density is stated for, in the mesh's own lengths, and its name."""
    if triangulation_of(mesh).surface.curved:
        return 1e6, "km2"
    return 1.0, area_unit(mesh.crs)


def density(
    data: Labelled,
    by: Hashable | None,
    where: Where,
    method: str,
    smoothing: SmoothingLike,
    n_folds: int,
    rng: Seed | None,
    progress: bool | None,
) -> xr.Dataset:
    check_choice("method", method, ESTIMATORS)
    check_count("n_folds", n_folds, 2)
    asked = parse_smoothing(smoothing, ("cv",))
    automatic = isinstance(asked, str)
    seed = seed_from(0 if rng is None else rng)
    events = read_events(data, by, where, _NODES)
    check_memory(len(events.placed.mesh.nodes))
    space = FieldSpace(triangulation_of(events.placed.mesh))
    estimator = ESTIMATORS[method](space)

    groups = _groups(events, space, n_folds if searches(asked) else None, seed)
    usable = [group for group in groups if group.status == Status.OK]
    if not usable:
        raise ValueError(
            f"There are too few distinct events for {n_folds} folds. Pass a number as smoothing."
        )
    for group in usable:
        group.trials = estimator.trials(group.n_events) if automatic else np.sort(asked)[::-1]
        group.smoothing = group.trials[0]
    if searches(asked):
        _cross_validate(usable, estimator, n_folds, automatic, progress)
    _estimate(usable, estimator, automatic, progress)

    result = _labelled(events, groups)
    _report(events, groups)
    description = {
        "kind": KIND,
        "method": method,
        "smoothing": "cv" if searches(asked) else None,
        "response": "events",
    }
    return with_identity(stamped(with_mesh(result, events.placed.mesh), description))


def _groups(events: Events, space: FieldSpace, n_folds: int | None, seed: int) -> list[_Group]:
    mesh = space.mesh
    basis = basis_matrix(mesh, events.placed.located)[:, space.penalty.free]
    groups = []
    for index in range(len(events.names)):
        rows = events.rows(index)
        own = basis[rows]
        n_events = own.shape[0]
        group = _Group(n_events, own, Status.OK if n_events else Status.EMPTY)
        if n_events and n_folds is not None:
            points = mesh.surface.embed(events.placed.xy[rows])
            heap = heaps(points, mesh.areas.sum(), mesh.resolution)
            group.heaped = heaped_share(heap)
            group.folds = assign_folds(heap, n_folds, np.random.default_rng(seed))
            if group.folds.max() != n_folds - 1:
                group.status = Status.TOO_FEW_OBSERVATIONS
        groups.append(group)
    return groups


def _cross_validate(
    groups: list[_Group], estimator: Estimator, n_folds: int, between: bool, progress: bool | None
) -> None:
    """One task for each fold of each group. `between` allows a smoothing between the trials."""
    jobs = []
    for group in groups:
        sent_once = Shared(tuple, (group.basis, group.folds, group.trials))
        jobs += [Shared(_fold_job, sent_once, fold) for fold in range(n_folds)]
    losses = map_tasks(_fold, jobs, estimator, progress=progress)
    mean_losses = np.reshape(losses, (len(groups), n_folds, -1)).mean(axis=1)
    for group, own in zip(groups, mean_losses, strict=True):
        assert group.trials is not None
        group.losses = own
        group.smoothing = best_trial(group.trials, own, between)


def _fold_job(group: tuple[Sparse, Array, Array], fold: int) -> tuple[Sparse, Array, Array]:
    basis, folds, trials = group
    return basis, folds == fold, trials


def _fold(job: tuple[Sparse, Array, Array], estimator: Estimator) -> Array:
    return fold_losses(estimator, *job)


def _estimate(
    groups: list[_Group], estimator: Estimator, bounded: bool, progress: bool | None
) -> None:
    """From all of each group's events. `bounded` is whether the trials' ends are the search's."""
    jobs = [(group.basis.sum(axis=0), group.smoothing) for group in groups]
    found = map_tasks(_density_of, jobs, estimator, progress=progress)
    for group, (nodal, converged) in zip(groups, found, strict=True):
        assert group.trials is not None
        group.density = nodal
        if not converged:
            group.status = Status.NOT_CONVERGED
        elif bounded and group.smoothing == group.trials[-1]:
            group.status = Status.SMOOTHING_AT_LOWER_BOUND
        elif bounded and group.smoothing == group.trials[0]:
            group.status = Status.SMOOTHING_AT_UPPER_BOUND


def _density_of(job: tuple[Array, float], estimator: Estimator) -> tuple[Array, bool]:
    counts, smoothing = job
    estimate, converged = next(estimator.path(counts, np.array([smoothing]), _TOLERANCE))
    return estimator.density(estimate), converged


def _by_group(events: Events, values: Sequence[Array | float | None], *dims: str) -> xr.Variable:
    """A value for each group, with NaN in the place of None."""
    example = next(value for value in values if value is not None)
    blank = np.full(np.shape(example), np.nan)
    stack = np.array([blank if value is None else value for value in values], float)
    if events.dim is None:
        return xr.Variable(dims, stack[0])
    return xr.Variable((events.dim, *dims), stack)


def _labelled(events: Events, groups: list[_Group]) -> xr.Dataset:
    scale, unit = stated_area(events.placed.mesh)
    n_obs = _by_group(events, [group.n_events for group in groups]).astype(np.int64)
    nodal = scale * _by_group(events, [group.density for group in groups], NODE)
    result = events.coords().assign(
        density=nodal,
        intensity=nodal * n_obs,
        smoothing=_by_group(events, [group.smoothing for group in groups]),
        n_obs=n_obs,
        status=_by_group(events, [group.status for group in groups]).astype(np.int8),
    )
    result["status"].attrs.update(STATUS_ATTRS)
    for name, long_name in (("density", "probability density"), ("intensity", "expected events")):
        if unit:
            result[name].attrs = {"long_name": long_name, "units": f"{unit[:-1]}-2"}
        else:
            result[name].attrs = {"long_name": f"{long_name} per unit area"}
    if any(group.losses is not None for group in groups):
        result["cv_smoothing"] = _by_group(events, [group.trials for group in groups], "trial")
        result["cv_loss"] = _by_group(events, [group.losses for group in groups], "trial")
    return result


def _report(events: Events, groups: list[_Group]) -> None:
    notes = []
    heaped = max(group.heaped for group in groups)
    if heaped > _HEAPED:
        notes.append(
            f"Up to {heaped:.0%} of the events lie in heaps far smaller than a mesh edge, as when "
            "recorded at a district's centre. Cross-validation keeps each heap together, so it "
            "does not drive the smoothing to nothing; but the map cannot show where those events "
            "really were."
        )
    status = np.array([group.status for group in groups])
    for flag, state in _STATES.items():
        if flag in status:
            notes.append(f"The group {listing(events.names[status == flag])} {state}.")
    warn_once(notes)
