"""Telling the user what went wrong with a fit: an error for a lone slice, a warning for a stack."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.fits.dispersion import dispersion_notes
from xsrpde.fits.reopened import Fit
from xsrpde.fits.screening import Stack
from xsrpde.fits.trouble import trouble_notes
from xsrpde.labelled.fills import plausible_range
from xsrpde.labelled.names import NODE
from xsrpde.messages import listing, warn
from xsrpde.parallel.slices import Plan, make_call
from xsrpde.parallel.tasks import Shared
from xsrpde.regression.problem import SPARE_OBSERVATIONS, Batch, Problem
from xsrpde.regression.status import FITTED, Status
from xsrpde.studies.study import Study

_NEARLY_ALL = 0.9  # of the mesh's degrees of freedom
_STATES = {
    Status.EMPTY: "are empty",
    Status.TOO_FEW_OBSERVATIONS: "have too few observations",
    Status.CONSTANT: "are constant",
    Status.COLLINEAR_COVARIATES: "have constant or collinear covariates",
    Status.INVALID_VALUES: "have invalid values",
    Status.NOT_CONVERGED: "did not converge",
    Status.SEPARATION: "are perfectly separated",
}


def slice_problem(
    study: Study, space: Shared, index: int = 0, response: xr.Variable | None = None
) -> Problem:
    """One slice, by its flat index, as the tasks see it."""
    at = {}
    if study.slices:
        position = np.unravel_index(index, tuple(study.slices.values()))
        at = dict(zip(study.slices, position, strict=True))
    inputs = {**study.inputs, "response": study.response if response is None else response}
    inputs = {name: values.isel(at, missing_dims="ignore") for name, values in inputs.items()}
    as_batch = make_call(Batch, inputs, Plan({}, study.points), {})
    batch, _ = as_batch(*(values.values for values in inputs.values()))
    _, problem = next(batch.problems(space.value, np.array([0])))
    return problem


def collinearity_error(study: Study, problem: Problem) -> ValueError:
    columns = np.array(study.coding.columns)
    flat = columns[problem.flat_columns[0]]
    if len(flat):
        where = " on each piece of the domain" if problem.null_dim > 1 else ""
        return ValueError(
            f"The covariate {listing(flat)} is constant{where}, and the field already carries the "
            "intercept. Leave it out."
        )
    return ValueError(
        f"The covariates {listing(columns[problem.collinear_columns()])} are collinear: "
        "one follows from the others and a constant. Leave one out."
    )


def check_design(study: Study, space: Shared) -> None:
    """A design that no slice could use is a mistake in the call, even if the response is lazy."""
    if not study.coding.columns:
        return
    for name in ("design", "weights"):
        if study.inputs[name].chunks is not None or study.varies(name):
            return
    # Any response will do that is in memory and has a value at every site on the mesh.
    problem = slice_problem(replace(study, slices_are_apart=False), space, response=study.site_x)
    if problem.status()[0] == Status.COLLINEAR_COVARIATES:
        raise collinearity_error(study, problem)


def report(fit: xr.Dataset, study: Study, space: Shared) -> None:
    status = fit["status"].values.ravel()
    if not np.isin(status, (*FITTED, Status.CONSTANT)).any():
        _refuse(fit, study, space, status)
    notes = [
        *status_notes(status),
        *_lacking_notes(study),
        *mesh_notes(fit, study),
        *dispersion_notes(fit, study),
    ]
    warn_once([*notes, *map_notes([Stack(Fit(fit, study), study)])])


def _lacking_notes(study: Study) -> list[str]:
    notes = []
    for name, has_level in (study.lacking.has_level if study.lacking else {}).items():
        levels = np.array(study.coding.levels_of(name))
        lacks = ~has_level.values.reshape(-1, len(levels))
        if lacks.any():
            notes.append(
                f"{lacks.any(axis=1).sum():,} of {len(lacks):,} slices lack the category "
                f"{listing(levels[lacks.any(axis=0)])} of {name!r}, so its coefficient is NaN "
                "there, as are their maps where it occurs."
            )
        if lacks[:, 0].any():
            notes.append(
                f"Without the baseline {listing(levels[:1])}, a slice's first category takes its "
                "place: that one's coefficient is NaN, and the others are measured from it."
            )
    return notes


def map_notes(stacks: Sequence[Stack]) -> list[str]:
    """About gross outliers and maps that stray."""
    notes = list(trouble_notes(stacks).values())
    return [] if notes and _warned_of_a_code(stacks[0].given) else notes


def _warned_of_a_code(study: Study) -> bool:
    """Whether reading the response showed a code for missing data, which explains the rest."""
    if study.response.chunks is not None:
        return False
    values = study.response.where(study.site_x.notnull()).values.ravel()
    return plausible_range(values) != (np.nanmin(values), np.nanmax(values))


def warn_once(notes: list[str]) -> None:
    """All that there is to say about a call, in one warning."""
    if notes:
        warn(" ".join(notes))


def _refuse(fit: xr.Dataset, study: Study, space: Shared, status: Array) -> None:
    """No slice could be fitted. A stack is still returned, unless its covariates are to blame."""
    collinear = np.flatnonzero(status == Status.COLLINEAR_COVARIATES)
    if len(collinear):
        raise collinearity_error(study, slice_problem(study, space, collinear[0]))
    if len(status) > 1:
        return
    refuse_separation(status, study)
    if status[0] == Status.INVALID_VALUES:
        raise ValueError(
            f"{study.name!r}, a covariate or a weight has infinite or impossible values. Mask them."
        )
    raise ValueError(
        f"There are too few observations of {study.name!r}: {fit['n_obs'].item()} remain inside "
        "the domain once missing values are left out. A fit needs one for each covariate and each "
        f"piece of the domain, and {SPARE_OBSERVATIONS} more."
    )


def refuse_separation(status: Array | xr.Variable, study: Study) -> None:
    if (status == Status.SEPARATION).any():
        raise ValueError(
            f"{study.name!r} is perfectly separated: the covariates, or a piece of the domain, "
            "predict it with certainty, so the estimate is infinite. Leave that covariate out, "
            "or merge its categories."
        )


def status_notes(status: Array) -> list[str]:
    if len(status) == 1:
        if status[0] != Status.NOT_CONVERGED:
            return []
        return ["The fit did not converge. Use a larger `smoothing`, or fewer covariates."]
    counts = []
    for flag, state in _STATES.items():
        if count := np.count_nonzero(status == flag):
            counts.append(f"{count:,} {state}")
    if not counts:
        return []
    return [
        f"Of {len(status):,} slices, {', '.join(counts)}. "
        "See `status`; the others are not affected."
    ]


def island_notes(field: xr.DataArray, study: Study) -> list[str]:
    """About pieces of the domain that have no data."""
    blank = field.isnull()
    islands = blank & ~blank.all(NODE)  # a slice that failed is blank everywhere
    if not islands.any():
        return []
    nodes = islands.any([dim for dim in islands.dims if dim != NODE]).values
    pieces = np.unique(study.triangulation.pieces[nodes])
    x, y = study.mesh.nodes[nodes][0]
    where = " in some slices" if field.ndim > 1 else ""
    return [
        f"{len(pieces)} pieces of the domain (islands) have no observations{where}, "
        f"so the map is NaN there; the first is near x={x:.6g}, y={y:.6g}."
    ]


def mesh_notes(fit: xr.Dataset, study: Study) -> list[str]:
    """About islands with no data, and a mesh that is too coarse."""
    notes = island_notes(fit["field"], study)
    n_known = fit["field"].count(NODE)
    exhausted = (fit["edf"] > _NEARLY_ALL * n_known) & (fit["n_obs"] > n_known) & (n_known > 0)
    if exhausted.any():
        notes.append(
            f"The fit uses nearly all the freedom of its {study.n_nodes:,} nodes, so the mesh is "
            f"too coarse for the data. Use a resolution below {study.triangulation.resolution:.3g}."
        )
    return notes
