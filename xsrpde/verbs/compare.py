"""`compare`: whether point patterns differ, and where."""

import itertools
from typing import Any

import numpy as np
import xarray as xr

from xsrpde.fits.hypotheses import RESAMPLE, Request
from xsrpde.fits.storage import stamped, with_mesh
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
_CELLS = (
    25,
    400,
    1 / 8,
)  # the fewest, the most, and for each event: cells that hold 0 or 1 have no power
_MAX_PAIRS = 300


def _pairs(events: Events, pair: Any) -> list[tuple[int, ...]]:
    names = [label_of(name) for name in events.names]
    if len(names) < 2:
        raise ValueError(
            f"{events.dim!r} has one group only, {listing(names)}, so there is nothing to compare."
        )
    if pair is None:
        if len(names) * (len(names) - 1) / 2 > _MAX_PAIRS:
            raise ValueError(
                f"{len(names)} groups make too many pairs. Name those that matter with pair=."
            )
        return list(itertools.combinations(range(len(names)), 2))
    wanted = np.array(pair, object)
    if (
        wanted.ndim not in (1, 2)
        or wanted.shape[-1] != 2
        or (wanted[..., 0] == wanted[..., 1]).any()
    ):
        raise ValueError(
            f"pair must name two different groups, like {tuple(names[:2])}, or list such pairs."
        )
    for name in map(label_of, wanted.flat):
        if name not in names:
            raise ValueError(f"{events.dim!r} has no group {name!r}. {suggestion(name, names)}")
    return [tuple(names.index(label_of(name)) for name in own) for own in wanted.reshape(-1, 2)]


def compare(
    obj: Any,
    by: Any,
    where: Where,
    statistic: str,
    pair: Any,
    area_weighted: bool,
    request: Request,
) -> xr.Dataset:
    check_choice("statistic", statistic, (*STATISTICS, "combined"))
    request.check_method(statistic, True)
    events = read_events(obj, by, where, _CELLS)
    mesh, pairs, used = events.placed.mesh, _pairs(events, pair), events.group >= 0
    n_nodes, cell = (
        len(mesh.nodes),
        nearest_corner(
            triangulation_of(mesh), Located(*(part[used] for part in events.placed.located))
        ),
    )
    counts = np.bincount(
        events.group[used] * n_nodes + cell, minlength=len(events.names) * n_nodes
    ).reshape(-1, n_nodes)
    if empty := [events.names[index] for index in np.unique(pairs) if not counts[index].any()]:
        raise ValueError(
            f"The group {listing(empty)} is empty inside the domain. Name the groups to compare with pair=."
        )
    weights = (
        triangulation_of(mesh).node_areas / triangulation_of(mesh).node_areas.mean()
        if area_weighted
        else np.ones(n_nodes)
    )
    tests = [
        TwoSample(counts[first], counts[second], weights, statistic) for first, second in pairs
    ]
    outputs = {
        "pvalue": Output(),
        "statistic": Output(),
        "null_distribution": Output({RESAMPLE: min(request.n_resamples, 100_000)}),
    }
    outputs.update(dict.fromkeys(("cell_pvalue", "difference"), Output({NODE: n_nodes})))
    result = computed(
        xr.Dataset(resample_each(tests, outputs, Plan({PAIR: len(pairs)}), request.replicates())),
        request.progress,
    )
    result["pvalue_adjusted"] = result["pvalue"].copy(
        data=adjusted(result["pvalue"].values, "holm")
    )
    result["cell_pvalue"] = (
        (result["cell_pvalue"] * len(pairs))
        .clip(max=1)
        .assign_attrs(long_name="p-value, adjusted over cells and pairs")
    )
    result["difference"].attrs["long_name"] = "standardised excess of the first group"
    names = [" vs ".join(label_of(events.names[index]) for index in own) for own in pairs]
    result = with_mesh(result.assign_coords({PAIR: labels(PAIR, names)}), mesh).assign_attrs(
        method=statistic
    )
    return stamped(result, {"kind": "compare", "by": str(events.dim)})
