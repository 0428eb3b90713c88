"""`compare`: whether point patterns differ, and where.

Each group's events are counted in a cell round each node, and the groups' labels are permuted.
"""

import itertools
import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xsrpde.aliases import Labelled
from xsrpde.arrays import Array
from xsrpde.fits.hypotheses import RESAMPLE, Request
from xsrpde.fits.storage import stamped
from xsrpde.fits.ugrid import with_mesh
from xsrpde.geometry.locate import Located, nearest_corner
from xsrpde.inference.adjust import adjusted
from xsrpde.inference.two_sample import STATISTICS, TwoSample
from xsrpde.labelled.events import Events, Where, read_events
from xsrpde.labelled.mesh import triangulation_of
from xsrpde.labelled.names import NODE, labels
from xsrpde.labelled.values import label_of
from xsrpde.messages import check_choice, listing, suggestion
from xsrpde.parallel.compute import computed
from xsrpde.parallel.replicates import resample_each
from xsrpde.parallel.slices import Output, Plan

PAIR = "pair"

# The fewest cells, the most, and the number for each event: cells that hold 0 or 1 have no power.
_CELLS = (25, 400, 1 / 8)
_MAX_PAIRS = 300
_MOST_KEPT = 100_000  # replicates, in `null_distribution`


def compare(
    data: Labelled,
    by: Hashable,
    where: Where,
    statistic: str,
    pair: Any,
    area_weighted: bool,
    request: Request,
) -> xr.Dataset:
    check_choice("statistic", statistic, (*STATISTICS, "combined"))
    request.check_method(statistic, resamples=True)
    events = read_events(data, by, where, _CELLS)
    mesh = events.placed.mesh
    pairs = _pairs(events, pair)
    counts = _cell_counts(events)
    if empty := [events.names[group] for group in np.unique(pairs) if not counts[group].any()]:
        raise ValueError(
            f"The group {listing(empty)} is empty inside the domain. "
            "Name the groups to compare with pair=."
        )
    areas = triangulation_of(mesh).node_areas
    weights = areas / areas.mean() if area_weighted else np.ones(len(areas))
    tests = [
        TwoSample(counts[first], counts[second], weights, statistic) for first, second in pairs
    ]
    outputs = {
        "pvalue": Output(),
        "statistic": Output(),
        "null_distribution": Output({RESAMPLE: min(request.n_resamples, _MOST_KEPT)}),
        "cell_pvalue": Output({NODE: len(areas)}),
        "difference": Output({NODE: len(areas)}),
    }
    found = resample_each(tests, outputs, Plan({PAIR: len(pairs)}), request.replicates())
    result = _adjusted_over_pairs(computed(xr.Dataset(found), request.progress))
    result["difference"].attrs["long_name"] = "standardised excess of the first group"
    names = [" vs ".join(label_of(events.names[group]) for group in own) for own in pairs]
    result = with_mesh(result.assign_coords({PAIR: labels(PAIR, names)}), mesh)
    result = result.assign_attrs(method=statistic)
    return stamped(result, {"kind": "compare", "by": str(events.dim)})


def _pairs(events: Events, pair: Any) -> list[tuple[int, ...]]:
    """The positions of the two groups in each comparison."""
    names = [label_of(name) for name in events.names]
    if len(names) < 2:
        raise ValueError(
            f"{events.dim!r} has one group only, {listing(names)}, so there is nothing to compare."
        )
    if pair is None:
        if math.comb(len(names), 2) > _MAX_PAIRS:
            raise ValueError(
                f"{len(names)} groups make too many pairs. Name those that matter with pair=."
            )
        return list(itertools.combinations(range(len(names)), 2))
    wanted = np.array(pair, object)
    in_twos = wanted.ndim in (1, 2) and wanted.shape[-1] == 2
    if not in_twos or (wanted[..., 0] == wanted[..., 1]).any():
        raise ValueError(
            f"pair must name two different groups, like {tuple(names[:2])}, or list such pairs."
        )
    for name in map(label_of, wanted.flat):
        if name not in names:
            raise ValueError(f"{events.dim!r} has no group {name!r}. {suggestion(name, names)}")
    return [tuple(names.index(label_of(name)) for name in own) for own in wanted.reshape(-1, 2)]


def _cell_counts(events: Events) -> Array:
    """Of shape (group, node)."""
    mesh = triangulation_of(events.placed.mesh)
    used = events.group >= 0
    triangle, barycentric = events.placed.located
    cell = nearest_corner(mesh, Located(triangle[used], barycentric[used]))
    shape = (len(events.names), len(mesh.nodes))
    flat = np.ravel_multi_index((events.group[used], cell), shape)
    return np.bincount(flat, minlength=math.prod(shape)).reshape(shape)


def _adjusted_over_pairs(result: xr.Dataset) -> xr.Dataset:
    """By Holm's method for the patterns, and by Bonferroni's for their cells."""
    pvalue = result["pvalue"]
    cell_pvalue = (result["cell_pvalue"] * result.sizes[PAIR]).clip(max=1)
    return result.assign(
        pvalue_adjusted=pvalue.copy(data=adjusted(pvalue.values, "holm")),
        cell_pvalue=cell_pvalue.assign_attrs(long_name="p-value, adjusted over cells and pairs"),
    )
