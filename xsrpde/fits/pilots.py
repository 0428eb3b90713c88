"""Cheaper versions of a study, on which its operator or its transform is chosen."""

import math
from collections.abc import Collection, Hashable
from dataclasses import replace
from typing import Any

from xsrpde.arrays import spread_over
from xsrpde.geometry.windows import coarser
from xsrpde.labelled.mesh import assemble_mesh
from xsrpde.parallel.slices import Call, Plan, Variables, make_call
from xsrpde.parallel.tasks import Shared
from xsrpde.regression.families import Family
from xsrpde.regression.learning import Sample, common_shape
from xsrpde.regression.space import FieldSpace
from xsrpde.studies.study import Study, field_space

_COARSE_NODES = 1_500
MOST_SLICES = 32  # that a choice for a whole stack is made on


def on_coarse_mesh(study: Study) -> Study | None:
    """For `operator="auto"`, which has no coefficients that belong to the study's own mesh."""
    if not study.settings.is_auto or study.areas is not None:
        return None
    triangles = study.places["triangle"].values
    mesh = coarser(study.triangulation, _COARSE_NODES, triangles[triangles >= 0])
    if mesh is None:
        return None
    return replace(study, mesh=assemble_mesh(mesh, study.mesh.crs, study.region), known_places=None)


def some_slices(study: Study, dims: Collection[Hashable]) -> Study:
    """A few of the slices along these dimensions."""
    chosen = {}
    most = MOST_SLICES
    for number, dim in enumerate(sorted(dims, key=study.slices.__getitem__)):
        chosen[dim] = spread_over(study.slices[dim], math.ceil(most ** (1 / (len(dims) - number))))
        most = math.ceil(most / len(chosen[dim]))
    return study.isel(chosen)


def learning_inputs(study: Study) -> tuple[Variables, Shared | None]:
    """The arrays that `Sample.of` takes, and its coarse space."""
    inputs = {**study.inputs, **study.exposure}
    coarse = on_coarse_mesh(study)
    if coarse is None:
        return inputs, None
    inputs.update({f"coarse_{name}": values for name, values in coarse.places.items()})
    return inputs, field_space(coarse)


def shared_shape(parts: list[tuple[Study, Shared]]) -> Shared:
    """One shape for all the slices of some studies, each of which comes with its space."""
    samples = []
    for study, space in parts:
        study = some_slices(study, study.slices)
        inputs, coarse_space = learning_inputs(study)
        folding = make_call(dict, inputs, Plan(study.slices, study.points), {})
        samples.append(
            Shared(_sample, space, study.family, coarse_space, folding, *inputs.values())
        )
    return Shared(common_shape, parts[0][0].settings.smoothing, *samples)


def _sample(
    space: FieldSpace, family: Family, coarse_space: FieldSpace | None, folding: Call, *arrays: Any
) -> Sample:
    folded, _ = folding(*arrays)
    return Sample.of(space, family, coarse_space, **folded)
