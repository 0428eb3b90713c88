"""What a fit says when its map should not be trusted: gross outliers, and maps that stray."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from xsrpde.arrays import Array
from xsrpde.fits.screening import Stack, unravelled
from xsrpde.labelled.domain import station_labels
from xsrpde.labelled.values import label_of
from xsrpde.parallel.slices import Variables
from xsrpde.regression import outliers
from xsrpde.regression.excursions import excesses, wrongly_negative
from xsrpde.regression.outliers import Outlier
from xsrpde.regression.transforms import Scale
from xsrpde.studies.scale import SCALE_NAMES
from xsrpde.studies.study import Study

_MOST_JUDGED = 3  # slices, each of which is fitted once more
_MOST_NAMED = 5  # observations


def trouble_notes(
    stacks: Sequence[Stack], screened: Sequence[Variables] | None = None
) -> dict[str, str]:
    """A note for each kind of trouble. A lazy fit brings its stacks' `screened`, computed."""
    if screened is None:
        screened = [stack.screened() for stack in stacks]
    slices = _Slices(stacks, screened)
    notes = {"outliers": _outlier_note(slices)}
    # A source or a sink may rightly take the field anywhere.
    forcing = slices.study.pde.forcing
    if forcing is None or not forcing.any():
        notes["out of range"] = _range_note(slices)
        notes["negative"] = _negative_note(slices)
    return {kind: note for kind, note in notes.items() if note}


class _Slices:
    """The slices of all the stacks, end to end, with what the screen found in each."""

    def __init__(self, stacks: Sequence[Stack], screened: Sequence[Variables]) -> None:
        self._stacks = stacks
        self._starts = np.cumsum([0, *(stack.study.n_slices for stack in stacks)])
        self.study = stacks[0].given
        flat = [_flattened(own, stack.study) for stack, own in zip(stacks, screened, strict=True)]
        self.found = {name: np.concatenate([own[name] for own in flat]) for name in flat[0]}
        if self.study.scale:
            for name in ("least", "greatest", "lowest", "highest"):
                self.found[name] = self._scale(slice(None)).backward(self.found[name])
        if stacks[0].borrows:  # a day seen through a gap in the clouds has a small range
            self.found["least"][:] = np.fmin.reduce(self.found["least"])
            self.found["greatest"][:] = np.fmax.reduce(self.found["greatest"])

    def __len__(self) -> int:
        return int(self._starts[-1])

    def _scale(self, chosen: int | slice) -> Scale:
        return Scale(*(self.found[name][chosen] for name in SCALE_NAMES))

    def _stack_of(self, index: int) -> tuple[Stack, int]:
        """A slice's stack, and its index there."""
        number = int(np.searchsorted(self._starts, index, side="right")) - 1
        return self._stacks[number], index - self._starts[number]

    def judged(self, index: int) -> list[Outlier]:
        stack, within = self._stack_of(index)
        found = stack.judged(within, {name: values[index] for name, values in self.found.items()})
        if not self.study.scale:
            return found
        scale = self._scale(index)
        brought_back = []
        for one in found:
            observed, predicted = scale.backward(np.array([one.observed, one.predicted]))
            brought_back.append(one._replace(observed=observed, predicted=predicted))
        return brought_back

    def _position(self, index: int, site: int = 0) -> dict[Hashable, int]:
        """In the user's data."""
        stack, within = self._stack_of(index)
        return stack.as_given({**stack.position(within), **unravelled(site, stack.study.points)})

    def which(self, index: int) -> str:
        """A slice's labels, to follow what is said of it."""
        coords = self.study.coords
        labels = []
        for dim, position in self._position(index).items():
            if dim not in self.study.points:
                label = coords[dim].values[position] if dim in coords.coords else position
                labels.append(f"{dim}={_text(label)}")
        return f" at {', '.join(labels)}" if labels else ""

    def site(self, index: int, site: int) -> str:
        """An observation's label and place."""
        sites = self.study.sites
        at = self._position(index, site)
        x, y = (axis.isel(at, missing_dims="ignore").values for axis in (sites.raw_x, sites.raw_y))
        place = f"x={x:.6g}, y={y:.6g}"
        if sites.is_grid:
            return f"the cell at {place}"
        (dim,) = sites.sizes
        label = at[dim]
        if dim in self.study.coords.dims:
            position = [at[own] for own in sites.all_sizes]
            flat = np.ravel_multi_index(position, tuple(sites.all_sizes.values()))
            label = station_labels(self.study.coords, sites)(np.array([flat]))[0]
        return f"{dim} {_text(label)!r} ({place})"

    def end(self, index: int, name: str) -> str:
        """The value and the place of a map's "lowest" or "highest" point."""
        stack, _ = self._stack_of(index)
        value = self.study.family.mean(self.found[name][index])
        x, y = stack.study.mesh.nodes[stack.nodes[self.found[f"{name}_node"][index]]]
        return f"{value:.4g} near x={x:.6g}, y={y:.6g}"

    def data_range(self) -> tuple[Array, Array]:
        """Of each slice. Dirichlet values count as data."""
        least = self.found["least"]
        greatest = self.found["greatest"]
        dirichlet = self.study.pde.dirichlet
        if dirichlet is None or np.isnan(dirichlet).all():
            return least, greatest
        pinned = self.study.family.mean(dirichlet)
        return np.minimum(least, np.nanmin(pinned)), np.maximum(greatest, np.nanmax(pinned))

    def tally(self, troubled: Array) -> str:
        count = np.count_nonzero(troubled)
        return (
            f" That is the worst of {count:,} such slices, in {len(self):,}." if count > 1 else ""
        )


def _flattened(screened: Variables, study: Study) -> Mapping[str, Array]:
    flat = {}
    for name, variable in screened.items():
        values = variable.transpose(*study.slices, ...).values
        flat[name] = values.reshape(study.n_slices, *values.shape[len(study.slices) :])
    return flat


def _text(label: object) -> str:
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    return label_of(label)


def _outlier_note(slices: _Slices) -> str:
    score = slices.found["score"]
    worst = outliers.worst_by_site(score, slices.found["worst_site"])
    suspect, limit = outliers.limits(slices.study.family, score[worst], len(slices))
    suspected = worst[score[worst] > suspect]
    gross = []
    for index in suspected[:_MOST_JUDGED]:
        gross += [(index, outlier) for outlier in slices.judged(index) if outlier.score > limit]
    if not gross:
        return ""

    cases = [
        f"{slices.site(index, outlier.site)}{slices.which(index)} has {outlier.observed:.6g} "
        f"where the others predict {outlier.predicted:.4g}"
        for index, outlier in gross[:_MOST_NAMED]
    ]
    if len(gross) > _MOST_NAMED:
        cases.append(f"and there are at least {len(gross) - _MOST_NAMED} more")
    what = "a gross outlier, which distorts" if len(gross) == 1 else "gross outliers, which distort"
    note = f"{slices.study.name!r} has {what} the map: {'; '.join(cases)}."
    if np.count_nonzero(score > suspect) > len(suspected[:_MOST_JUDGED]):
        note += " Only the worst slices were examined, so others may have more."
    note += " Correct a wrong value, or mask it with `where`, and fit again."
    if not slices.study.generalized and not slices.study.scale:
        note += f" If it is right, {_skewed_cure(slices.study)}, or use a family."
    return note


def _range_note(slices: _Slices) -> str:
    study = slices.study
    found = slices.found
    least, greatest = slices.data_range()
    ends = (found["lowest"], found["highest"])
    with np.errstate(all="ignore"):  # a range may be empty, or end at 0
        below, above = excesses(study.family, ends, (least, greatest), found["count"])
    excess = np.maximum(below, above)
    index = int(excess.argmax())
    if excess[index] <= 1:
        return ""

    end = slices.end(index, "highest" if above[index] >= below[index] else "lowest")
    rates = study.generalized and "offset" in study.extras
    scale = " (both at an offset of 0)" if rates else ""
    cure = "Cut the domain back to where there are observations, or use a larger `smoothing`."
    if study.settings.takes_auto and not study.settings.is_auto:
        both = "" if study.generalized or study.scale else " and transform='auto'"
        cure = f"With operator='auto'{both}, a map levels off away from the data. Or {cure.lower()}"
    if study.pde.reaction is not None and study.pde.reaction.any():
        cure = f"A reaction draws the field to 0, so give the data's level as offset=. {cure}"
    return (
        f"The map of {study.name!r}{slices.which(index)} reaches {end}, far outside its data's "
        f"range of {found['least'][index]:.4g} to {found['greatest'][index]:.4g}{scale}."
        f"{slices.tally(excess > 1)} {cure}"
    )


def _negative_note(slices: _Slices) -> str:
    if slices.study.generalized:
        return ""
    found = slices.found
    troubled = wrongly_negative(found["negative"], found["lowest"], *slices.data_range())
    # What is negative in one slice may rightly be so in another.
    if not troubled.any() or (found["least"] < 0).any():
        return ""
    index = int(np.where(troubled, found["negative"], 0).argmax())
    return (
        f"The map of {slices.study.name!r}{slices.which(index)} is negative over "
        f"{found['negative'][index]:.0%} of its area, down to {slices.end(index, 'lowest')}, "
        f"although no observation is.{slices.tally(troubled)} If it cannot be negative, "
        f"{_skewed_cure(slices.study)}. There is also family='poisson' for counts, "
        "'binomial' for presences, and 'tweedie' or 'gamma' for amounts."
    )


def _skewed_cure(study: Study) -> str:
    if study.settings.takes_auto:
        return "fit with transform='auto' and operator='auto'"
    return "fit the response's logarithm"
