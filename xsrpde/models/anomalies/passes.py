"""Running the core's passes over one model's slices, and its search over the pilot's blocks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xsrpde.arrays import Array
from xsrpde.caching import cached_property
from xsrpde.models.anomalies.core import passes
from xsrpde.models.anomalies.core.ladder import Ladder
from xsrpde.models.anomalies.core.likelihood import Block
from xsrpde.models.anomalies.core.pilot import Choice, chosen_blocks
from xsrpde.models.anomalies.core.priors import Field, Part
from xsrpde.models.anomalies.core.search import Scales
from xsrpde.models.anomalies.core.slices import slices_of
from xsrpde.models.anomalies.study import AnomalyStudy
from xsrpde.parallel.passes import Passes
from xsrpde.parallel.tasks import Shared
from xsrpde.parallel.totals import all_kept, kept, total_over_slices
from xsrpde.regression.placement import Placement
from xsrpde.regression.shape_search import span_of
from xsrpde.regression.status import Status

_FEWEST_REPEATS = 0.1  # of the visits, for the sites' offsets to be told from the noise
_RIDGE = 1e-6  # of one observation's information on a slope


@dataclass
class Stack:
    """One model's slices."""

    study: AnomalyStudy
    space: Shared
    progress: bool | None

    def total(
        self, work: Callable[..., dict[str, Any]], at: Array | None = None, **arguments: Any
    ) -> dict[str, Any]:
        """One of the core's passes, over all the slices or those `at` some positions."""
        study = self.study
        inputs = study.slice_inputs
        plan = study.plan(self.progress)
        if at is not None:
            chosen = {study.unit: at}
            inputs = {name: own.isel(chosen, missing_dims="ignore") for name, own in inputs.items()}
            plan = replace(plan, slices={study.unit: len(at)})
        if "field" not in arguments:  # it solves nothing
            plan = replace(plan, seconds=0.0)
        return total_over_slices(_pass, inputs, plan, work=work, names=list(inputs), **arguments)

    def field(self, part: Part) -> Shared:
        return Shared(Field, self.space, self.study.known_sites, part, self.study.is_dense)

    @cached_property
    def survey(self) -> dict[str, Array]:
        found = self.total(passes.survey, n_sites=len(self.study.known_sites))
        return {name: np.asarray(values) for name, values in found.items()}

    @property
    def usable(self) -> Array:
        return np.flatnonzero(self.survey["status"] == Status.OK)

    @property
    def n_obs(self) -> int:
        return int(self.survey["n_obs"][self.usable].sum())

    @property
    def degrees(self) -> int:
        """Of freedom: the observations, less the levels and the slopes."""
        return self.n_obs - len(self.usable) - len(self.study.coding.columns)

    @property
    def seen(self) -> Array:
        """The sites that have an observation."""
        return np.flatnonzero(self.survey["visits"])

    @cached_property
    def placement(self) -> Placement:
        return Placement(self.space.value, self.study.known_sites.located)

    @cached_property
    def scales(self) -> Scales:
        edge = self.study.triangulation.resolution
        span = max(span_of(self.placement, self.seen), edge)
        n_visits = self.survey["visits"].sum()
        return Scales(
            span=span,
            edge=edge,
            near=max(span / np.sqrt(n_visits / len(self.usable)), edge),
            near_in_all=max(span / np.sqrt(len(self.seen)), edge),
            weight=self.survey["site_weights"].sum() / self.n_obs,
            sites_repeat=bool(n_visits - len(self.seen) >= _FEWEST_REPEATS * n_visits),
        )

    def pilot(self) -> list[tuple[Choice, Shared]]:
        """Its blocks, each with its `Ladder`, which is kept where the tasks run."""
        choices = chosen_blocks(self.placement.centres, self.survey["visits"], self.usable)
        space = kept(self.space)
        bases = (self.placement.basis[choice.sites] for choice in choices)
        ladders = [Shared(Ladder, space, basis, self.scales.longest_range) for basis in bases]
        return list(zip(choices, all_kept(ladders, self.progress), strict=True))

    def each_block(self, pilot: list[tuple[Choice, Shared]]) -> Passes:
        """The pilot's slices are read once, for all the passes of a search."""
        is_wanted = np.zeros(len(self.study.known_sites), bool)
        is_wanted[np.concatenate([choice.sites for choice, _ in pilot])] = True
        positions = np.unique(np.concatenate([choice.slices for choice, _ in pilot]))
        extracted = self.total(passes.extract, positions, is_wanted=is_wanted)["slices"]
        slice_at = dict(zip(positions, extracted, strict=True))

        ridge = _RIDGE * np.diag(self.survey["plain"])[:-1] / self.n_obs
        blocks = []
        for (sites, at), ladder in pilot:
            own = [slice_at[position] for position in at]
            own = [one.where(np.isin(one.site, sites)) for one in own]
            blocks.append(Shared(Block, ladder, sites, own, ridge))
        return Passes(blocks, [1] * len(blocks), self.progress)


def _pass(work: Callable[..., dict[str, Any]], names: list[str], **given: Any) -> dict[str, Any]:
    """`names` are those of the slices' own arrays."""
    arrays = {name: given.pop(name) for name in names}
    return work(slices_of(arrays), **given)
