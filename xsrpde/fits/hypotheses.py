"""What every test shares: its arguments, its interface and its labelled result."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import xarray as xr

from xsrpde.aliases import Seed, Terms
from xsrpde.arrays import Array
from xsrpde.fits.storage import stamped
from xsrpde.inference.adjust import adjusted, adjusted_by_maximum
from xsrpde.inference.choice import MULTISCALE, USED
from xsrpde.inference.hypothesis import Hypothesis
from xsrpde.labelled.design import COVARIATE, Coding, parse_terms
from xsrpde.labelled.names import labels
from xsrpde.limits import MAX_EIGEN_SIZE, MAX_RESAMPLES
from xsrpde.messages import check_choice, check_count, listing, suggestion
from xsrpde.options import BlockSignFlip, RandomShift
from xsrpde.parallel.replicates import Replicates, seed_from
from xsrpde.parallel.slices import Output, Sizes, Variables
from xsrpde.studies.study import Study

TERM = "term"
RESAMPLE = "resample"
USED_NAME = "method_used"
BLOCK = "block-sign-flip"
SHIFT = "random-shift"
WALD = "wald"

_WITH_OPTIONS: dict[type, str] = {BlockSignFlip: BLOCK, RandomShift: SHIFT}
_KEPT_REPLICATES = 5_000_000  # in `null_distribution`, over all slices and terms
_FEWEST_KEPT = 100
_COARSER_MARGIN = 1.25  # a mesh has more nodes than its edge length alone would give

#: The name of each test, and the columns of the design that it tests.
Tested = dict[str, tuple[int, ...]]
#: Gives the fit. On observations, the first call is what fits them.
Fitted = Callable[[], xr.Dataset]


@dataclass(frozen=True)
class Request:
    """The arguments of `test`, checked."""

    method: str | BlockSignFlip | RandomShift | None = None
    terms: Terms | None = None
    varying: Terms | None = None
    null: Any = 0.0
    joint: bool = False
    alternative: str = "two-sided"
    confidence_level: float = 0.95
    adjust: str | None = None
    n_resamples: int = 9999
    rng: Seed | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        check_choice("alternative", self.alternative, ("two-sided", "greater", "less"))
        if self.adjust is not None:
            check_choice("adjust", self.adjust, ("holm", "fdr", "max"))
        level = self.confidence_level
        if not isinstance(level, float | np.floating) or not 0 < level < 1:
            raise ValueError(f"confidence_level must be between 0 and 1, like 0.95, not {level!r}.")
        check_count("n_resamples", self.n_resamples)
        if self.n_resamples > MAX_RESAMPLES:
            raise ValueError(
                f"n_resamples={self.n_resamples:,} is over the limit of {MAX_RESAMPLES:,}."
            )

    @property
    def method_name(self) -> Any:
        """What `method` names, whether as text or as an object with options."""
        return _WITH_OPTIONS.get(type(self.method), self.method)

    @property
    def is_of_no_effect(self) -> bool:
        """Whether the test is for any departure from zero."""
        return self.alternative == "two-sided" and not np.any(self.null != 0)

    def check_method(self, name: str, resamples: bool) -> None:
        if self.adjust == "max" and not resamples:
            raise ValueError(
                f"adjust='max' needs a method that resamples, and {name!r} does not. "
                "Use 'holm' or 'fdr'."
            )
        # The smallest p-value is 1 / (n_resamples + 1), and it must reach the level.
        level = 1 - self.confidence_level
        needed = math.ceil(1 / level - 1e-9) - 1
        if resamples and self.n_resamples < needed:
            raise ValueError(
                f"n_resamples={self.n_resamples} is too few ever to reject at the {level:.3g} "
                f"level: the smallest p-value would be {1 / (self.n_resamples + 1):.3g}. "
                f"Use at least {needed}."
            )

    def refuse_varying(self) -> None:
        if self.varying is not None:
            raise ValueError(
                "varying= applies to a fit with model=Mixed(unit, random=...). Here, use terms=."
            )

    def replicates(self, block: int = 1000) -> Replicates:
        return Replicates(self.n_resamples, seed_from(self.rng), block)

    def tested(self, coding: Coding) -> Tested:
        if not coding.terms:
            raise ValueError(
                "The model has no covariates to test. Fit with some, "
                "as in fit('rain', ['elevation'])."
            )
        terms = coding.terms if self.terms is None else parse_terms(self.terms, "terms")
        # One level of a categorical covariate may be tested alone, by its column's name.
        single = {name: (column,) for column, name in enumerate(coding.columns)}
        known = {**single, **coding.term_columns}
        names = [_spelt_as_known(":".join(term), known) for term in terms]
        for name in names or [""]:
            if name not in known:
                raise ValueError(
                    f"The term {name!r} is not in the model. "
                    f"{suggestion(name, coding.term_columns)}"
                )
        if self.joint:
            columns = dict.fromkeys(column for name in names for column in known[name])
            return {" + ".join(names): tuple(columns)}
        return {name: known[name] for name in names}

    def hypothesis(self, coding: Coding) -> Hypothesis:
        tested = self.tested(coding)
        wide = [name for name, columns in tested.items() if len(columns) > 1]
        if wide and self.alternative != "two-sided":
            raise ValueError(
                f"{listing(wide)} has several coefficients, so it has no one side. "
                f"Use alternative='two-sided', or test one of {listing(coding.columns)}."
            )
        null = np.zeros(len(coding.columns))
        terms = tuple(tested.values())
        hypothesis = Hypothesis(terms, null, self.alternative, self.confidence_level)
        null[hypothesis.columns] = self._null_values(column_names(hypothesis, coding))
        return hypothesis

    def _null_values(self, names: list[str]) -> Array:
        given = self.null
        if isinstance(given, Mapping):
            for name in given:
                if name not in names:
                    raise ValueError(
                        f"null names {name!r}, which is not tested. {suggestion(name, names)}"
                    )
            given = [given.get(name, 0.0) for name in names]
        values = np.asarray(given)
        is_numeric = values.dtype.kind in "iuf" and np.isfinite(values).all()
        if not is_numeric or values.shape not in ((), (1,), (len(names),)):
            raise ValueError(
                f"null must be a number, or one for each of {listing(names)}; got {self.null!r}."
            )
        return values

    def outputs(
        self, slices: Sizes, n_terms: int, n_columns: int, resamples: bool
    ) -> dict[str, Output]:
        """What the task that tests a slice gives back."""
        per_term = Output({TERM: n_terms})
        outputs = {"pvalue": per_term, "statistic": per_term}
        if n_columns:
            per_column = Output({COVARIATE: n_columns})
            outputs.update(estimate=per_column, ci_low=per_column, ci_high=per_column)
        n_tests = n_terms * math.prod(slices.values())
        kept = min(self.n_resamples, _KEPT_REPLICATES // n_tests)
        if resamples and kept >= min(_FEWEST_KEPT, self.n_resamples):
            outputs["null_distribution"] = Output({TERM: n_terms, RESAMPLE: kept})
        if self.adjust == "max":
            outputs["extremity"] = per_term
            outputs["null_maximum"] = Output({RESAMPLE: self.n_resamples})
        return outputs


class Method(Protocol):
    """One test. A model lists those that it has, and `study` is that model's own kind."""

    @property
    def name(self) -> str:
        """What `method=` calls it."""

    def check(self, study: Any, request: Request) -> None:
        """Refuse all that can be refused, before any fitting."""

    def run(self, study: Any, fitted: Fitted, request: Request) -> xr.Dataset:
        """The labelled result. A test that needs no fit of the whole model never calls `fitted`."""


def _spelt_as_known(name: str, known: Iterable[str]) -> str:
    """An interaction is the same whichever of its covariates comes first."""
    if name in known:
        return name
    spellings = {tuple(sorted(other.split(":"))): other for other in known}
    return spellings.get(tuple(sorted(name.split(":"))), name)


def column_names(hypothesis: Hypothesis, coding: Coding) -> list[str]:
    return [coding.columns[column] for column in hypothesis.columns]


def largest_eigen() -> int:
    return MAX_EIGEN_SIZE


def check_eigen_size(study: Study, others: str = f"{MULTISCALE!r}, {BLOCK!r} or {WALD!r}") -> None:
    """The test decomposes a dense matrix, as wide as the fewer of the observations and nodes."""
    n_obs = study.n_sites
    if min(n_obs, study.n_nodes) > MAX_EIGEN_SIZE and study.response.chunks is None:
        n_obs = int(study.present.sum(list(study.points)).max())
    if min(n_obs, study.n_nodes) > MAX_EIGEN_SIZE:
        resolution = study.triangulation.resolution
        coarser = _COARSER_MARGIN * resolution * np.sqrt(study.n_nodes / MAX_EIGEN_SIZE)
        raise ValueError(
            f"The eigen sign-flip test needs at most {MAX_EIGEN_SIZE:,} observations or at most "
            f"that many nodes, and here are {n_obs:,} and {study.n_nodes:,}. Use method={others}, "
            f"or fit with resolution={coarser:.3g} or more."
        )


def _adjusted_pvalues(results: Variables, adjust: str) -> xr.Variable:
    """Over every slice and term together. For "max", takes its two helpers out of `results`."""
    pvalue = results["pvalue"]
    if adjust != "max":
        return _on_whole_arrays(adjusted, [pvalue], method=adjust)
    null = results.pop("null_maximum").fillna(-np.inf)
    largest = null.max([dim for dim in null.dims if dim != RESAMPLE])
    return _on_whole_arrays(adjusted_by_maximum, [results.pop("extremity"), largest])


def _on_whole_arrays(
    function: Callable[..., Array], arguments: list[xr.Variable], **options: Any
) -> xr.Variable:
    """A result shaped like the first argument, and lazy if any of them is."""
    whole = [item if item.chunks is None else item.chunk(-1) for item in arguments]
    return xr.apply_ufunc(
        function,
        *whole,
        input_core_dims=[item.dims for item in whole],
        output_core_dims=[whole[0].dims],
        kwargs=options,
        dask="parallelized",
        output_dtypes=[float],
    )


def _method_flags(results: Variables, method: str) -> xr.Variable:
    """Which test ran for each slice and term. `method` did, unless the tasks say otherwise."""
    pvalue = results["pvalue"]
    codes = results.get(USED_NAME, xr.full_like(pvalue, USED.index(method)))
    flags = codes.where(pvalue.notnull(), 0).astype(np.int8)
    flags.attrs = {
        "flag_values": np.arange(len(USED), dtype=np.int8),
        "flag_meanings": " ".join(USED),
    }
    return flags


def with_usual_method(result: xr.Dataset) -> xr.Dataset:
    """A computed result, whose attribute `method` names the test that ran most often."""
    if USED_NAME not in result or result[USED_NAME].chunks is not None:
        return result
    counts = np.bincount(result[USED_NAME].values.ravel())
    if not counts[1:].any():
        return result
    return result.assign_attrs(method=USED[1 + counts[1:].argmax()])


def labelled_test(
    results: Variables,
    coords: xr.Dataset,
    request: Request,
    method: str,
    terms: Iterable[str],
    columns: Sequence[str] = (),
) -> xr.Dataset:
    settings = {
        "method": method,
        "alternative": request.alternative,
        "confidence_level": request.confidence_level,
    }
    if request.adjust is not None:
        results["pvalue_adjusted"] = _adjusted_pvalues(results, request.adjust)
        settings["adjust"] = request.adjust
    bare = {name: xr.Variable(values.dims, values.data) for name, values in results.items()}
    if request.method is None:
        bare[USED_NAME] = _method_flags(bare, method)
    names = {TERM: labels(TERM, terms)}
    if columns:
        names[COVARIATE] = labels(COVARIATE, columns)
    result = coords.assign(bare).assign_coords(names).assign_attrs(settings)
    return stamped(result, {"kind": "test"})
