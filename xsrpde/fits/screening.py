"""A fit's slices, screened for outliers and for maps that stray: a few numbers for each.

They come from the fit's own variables, so a reopened fit has them too, and a lazy one lazily.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xsrpde.arrays import Array, blocks, row
from xsrpde.caching import cached_property
from xsrpde.fits.reopened import Fit
from xsrpde.geometry.locate import Located
from xsrpde.geometry.triangulation import Triangulation
from xsrpde.labelled.names import NODE
from xsrpde.parallel.slices import (
    Output,
    Plan,
    Variables,
    make_call,
    map_slices,
    run_here,
    unfolded,
)
from xsrpde.parallel.tasks import is_lazy
from xsrpde.regression import outliers
from xsrpde.regression.excursions import NodeEffects, extremes
from xsrpde.regression.families import Family
from xsrpde.regression.outliers import Outlier, Sample
from xsrpde.regression.problem import Batch
from xsrpde.regression.shapes import with_shape
from xsrpde.regression.smoothing import Smoothing
from xsrpde.regression.status import FITTED
from xsrpde.studies.study import Study, shape_names

_OUTPUTS = {
    **dict.fromkeys(("score", "least", "greatest", "lowest", "highest", "negative"), Output()),
    **dict.fromkeys(("count", "worst_site", "lowest_node", "highest_node"), Output(dtype=np.int64)),
    "suspects": Output({"suspect_site": outliers.MOST_SUSPECTS}, dtype=np.int32),
}
_BLOCK_VALUES = 200_000  # few enough to stay in the processor's cache
_BUFFERED = 1.02  # a mesh that is this much larger than its domain has nodes outside it
# Up to these sizes a search for λ takes a moment. Beyond them the fit's own λ has to do.
_SEARCHED_SITES = 2000
_SEARCHED_NODES = 5000


@dataclass(frozen=True)
class Stack:
    """A fit, or a part of one, seen as a stack of ordinary fits."""

    fit: Fit
    #: The study as the user gave it, whose labels the messages use.
    given: Study
    #: From a position among the stack's slices and sites to one in the user's data.
    as_given: Callable[[dict[Hashable, int]], dict[Hashable, int]] = dict

    @property
    def study(self) -> Study:
        return self.fit.study

    @property
    def borrows(self) -> bool:
        """Whether each slice's map borrows from the others."""
        return "time_smoothing" in self.fit.data or "smoothing" not in self.fit.data

    @cached_property
    def nodes(self) -> Array:
        """Those on the map, which a buffer's are not."""
        study = self.study
        every = np.arange(study.n_nodes)
        if study.triangulation.areas.sum() < _BUFFERED * study.region.area:
            return every
        inside = every[study.region.covers(study.mesh.nodes)]
        return inside if len(inside) else every

    def screened(self) -> Variables:
        """What `outliers.screen` and `extremes` find, the data's range, and what `judge` needs."""
        study = self.study
        inputs = {
            **_observations(study),
            **study.point_places,
            "fitted": self.fit.linear,
            "field": self.fit["field"].transpose(..., NODE),
            "status": self.fit["status"],
        }
        shared = {
            "mesh": study.triangulation,
            "nodes": self.nodes,
            "family": study.family,
            "has_effects": bool(study.coding.columns) or study.shifted,
        }
        plan = Plan(study.slices, study.points, values=study.n_nodes)
        if any(is_lazy(values) for values in inputs.values()):
            found = map_slices(_screen, inputs, _OUTPUTS, plan, **shared)
        else:  # sending the fit to the workers would take longer than screening it
            call = make_call(_screen, inputs, plan, shared)
            found = unfolded(run_here(call, inputs, shared), _OUTPUTS, plan)
        for name in shape_names(study):
            found[name] = self.fit[name].set_dims(study.slices)
        smoothing = xr.Variable((), np.nan) if self.borrows else self.fit["smoothing"]
        found["smoothing"] = smoothing.set_dims(study.slices)
        found.update({name: values.set_dims(study.slices) for name, values in study.scale.items()})
        return found

    def position(self, index: int) -> dict[Hashable, int]:
        """Of a slice, from its flat index."""
        return unravelled(index, self.study.slices)

    def judged(self, index: int, screened: Mapping[str, Any]) -> list[Outlier]:
        """One slice's suspects. This reads its observations, and computes no lazy fit again."""
        study = self.study.isel(self.position(index))
        plan = Plan({}, study.points)
        batch = _called(Batch, study.inputs, plan)
        observations = _called(dict, _observations(study), plan)
        sample = _sample(study.family, batch.present, **observations)

        space = self.fit.space.value
        if names := shape_names(study):
            space = with_shape(space, {name: screened[name] for name in names})
        space = space.for_few(sample.count[0])
        # An outlier misleads the choice of λ, so it is chosen again where that is cheap. The λ of
        # a slice that borrows means something else.
        is_small = sample.count[0] <= _SEARCHED_SITES and study.n_nodes <= _SEARCHED_NODES
        smoothing: Smoothing = (float(screened["smoothing"]),)
        if is_small or self.borrows:
            smoothing = "reml"
        suspects = screened["suspects"]
        with np.errstate(all="ignore"):
            return outliers.judge(space, batch, sample, suspects[suspects >= 0], smoothing)


def unravelled(index: int, sizes: Mapping[Hashable, int]) -> dict[Hashable, int]:
    position = np.unravel_index(index, tuple(sizes.values()))
    return dict(zip(sizes, map(int, position), strict=True))


def _called(task: Callable[..., Any], inputs: Variables, plan: Plan) -> Any:
    result, _ = run_here(make_call(task, inputs, plan, {}), inputs, {})
    return result


def _observations(study: Study) -> Variables:
    defaults = {"weights": 1.0, "offset": 0.0, "trials": 1.0}
    extras = {
        role: study.over_sites(study.extras.get(role, xr.Variable((), default)))
        for role, default in defaults.items()
    }
    return {"observed": study.modelled, **extras}


def _sample(
    family: Family, used: Array, observed: Array, weights: Array, offset: Array, trials: Array
) -> Sample:
    used = used & (weights > 0) & (trials > 0) & ~np.isnan(offset)
    return Sample(family, np.where(used, observed, np.nan), weights, offset, trials)


def _screen(
    mesh: Triangulation, nodes: Array, family: Family, has_effects: bool, **arrays: Array
) -> dict[str, Array]:
    n_slices, n_sites = arrays["observed"].shape
    triangle = arrays.pop("triangle")
    barycentric = arrays.pop("barycentric")
    sites_move = len(triangle) > 1
    block_size = max(_BLOCK_VALUES // (n_sites + len(mesh.nodes)), 1)
    effects = None
    found = []
    for block in blocks(n_slices, 1 if sites_move else block_size):
        if has_effects and (effects is None or sites_move):
            located = Located(row(triangle, block.start), row(barycentric, block.start))
            effects = NodeEffects(mesh, located, nodes)
        own = {
            name: values[block] if len(values) > 1 else values for name, values in arrays.items()
        }
        with np.errstate(all="ignore"):  # gaps, zeros and failed slices go through the arithmetic
            found.append(_screen_block(mesh, nodes, family, effects, **own))
    return {name: np.concatenate([one[name] for one in found]) for name in _OUTPUTS}


def _screen_block(
    mesh: Triangulation,
    nodes: Array,
    family: Family,
    effects: NodeEffects | None,
    fitted: Array,
    field: Array,
    status: Array,
    **observations: Array,
) -> dict[str, Array]:
    used = np.isin(status, FITTED)[:, None] & ~np.isnan(fitted)
    sample = _sample(family, used, **observations)
    linear = field if len(nodes) == field.shape[1] else field.take(nodes, axis=1)
    if effects is not None:
        linear = linear + effects(sample, fitted, field)
    return {
        **outliers.screen(sample, fitted),
        **extremes(linear, mesh.node_areas[nodes]),
        "count": sample.count,
        "least": sample.least,
        "greatest": sample.greatest,
    }
