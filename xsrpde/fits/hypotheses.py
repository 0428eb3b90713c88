"""What every test shares: its arguments, and its labelled result."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xsrpde.fits.storage import stamped
from xsrpde.inference.adjust import adjusted, adjusted_by_maximum
from xsrpde.inference.hypothesis import Hypothesis
from xsrpde.labelled.design import COVARIATE, Coding, parse_terms
from xsrpde.labelled.names import labels
from xsrpde.limits import MAX_EIGEN_SIZE, MAX_RESAMPLES
from xsrpde.messages import check_choice, check_count, listing, suggestion
from xsrpde.options import BlockSignFlip, RandomShift
from xsrpde.parallel.replicates import Replicates, seed_from
from xsrpde.parallel.slices import Output, Sizes, Variables
from xsrpde.studies.study import Study

TERM, RESAMPLE = "term", "resample"
_KEPT_REPLICATES = 5_000_000  # in `null_distribution`, over all slices and terms
_FEWEST_KEPT = 100


METHODS = (
    "eigen-sign-flip",
    "sign-flip",
    "block-sign-flip",
    "wald",
    "sandwich",
    "speckman",
    "random-shift",
    "freedman-lane",
    "equal-variance",
)
_WITH_OPTIONS: dict[type, str] = {BlockSignFlip: "block-sign-flip", RandomShift: "random-shift"}
EIGEN, BLOCK = "eigen-sign-flip", "block-sign-flip"


def method_name(method: Any, allowed: tuple[str, ...], model: str) -> str:
    """The first of those that the model allows is its default."""
    name = allowed[0] if method is None else _WITH_OPTIONS.get(type(method), method)
    check_choice("method", name, METHODS)
    if name not in allowed:
        raise ValueError(f"method={name!r} does not apply to {model}. Use {listing(allowed)}.")
    return name


@dataclass(frozen=True)
class Request:
    """The arguments of `test`, checked."""

    terms: Any = None
    null: Any = 0.0
    joint: bool = False
    alternative: str = "two-sided"
    confidence_level: float = 0.95
    adjust: str | None = None
    n_resamples: int = 9999
    rng: Any = None
    progress: bool | None = None
    varying: Any = None

    def __post_init__(self) -> None:
        check_choice("alternative", self.alternative, ("two-sided", "greater", "less"))
        if self.adjust is not None:
            check_choice("adjust", self.adjust, ("holm", "fdr", "max"))
        if (
            not isinstance(self.confidence_level, float | np.floating)
            or not 0 < self.confidence_level < 1
        ):
            raise ValueError(
                f"confidence_level must be between 0 and 1, like 0.95, not {self.confidence_level!r}."
            )
        check_count("n_resamples", self.n_resamples)
        if self.n_resamples > MAX_RESAMPLES:
            raise ValueError(
                f"n_resamples={self.n_resamples:,} is over the limit of {MAX_RESAMPLES:,}."
            )

    def check_method(self, name: str, resamples: bool) -> None:
        if self.adjust == "max" and not resamples:
            raise ValueError(
                f"adjust='max' needs a method that resamples, and {name!r} does not. Use 'holm' or 'fdr'."
            )
        needed = int(np.ceil(1 / (1 - self.confidence_level) - 1e-9)) - 1
        if resamples and self.n_resamples < needed:
            raise ValueError(
                f"n_resamples={self.n_resamples} is too few ever to reject at the {1 - self.confidence_level:.3g} "
                f"level: the smallest p-value would be {1 / (self.n_resamples + 1):.3g}. Use at least {needed}."
            )

    def refuse_varying(self) -> None:
        if self.varying is not None:
            raise ValueError(
                "varying= applies to a fit with model=Mixed(unit, random=...). Here, use terms=."
            )

    def replicates(self, block: int = 1000) -> Replicates:
        return Replicates(self.n_resamples, seed_from(self.rng), block)

    def tested(self, coding: Coding) -> dict[str, tuple[int, ...]]:
        """The name and the columns of each test."""
        known = coding.term_columns
        if not coding.terms:
            raise ValueError(
                "The model has no covariates to test. Fit with some, as in fit('rain', ['elevation'])."
            )
        names = [
            ":".join(term)
            for term in (coding.terms if self.terms is None else parse_terms(self.terms, "terms"))
        ]
        known = {**{name: (column,) for column, name in enumerate(coding.columns)}, **known}
        spellings = {tuple(sorted(name.split(":"))): name for name in known}
        names = [
            name if name in known else spellings.get(tuple(sorted(name.split(":"))), name)
            for name in names
        ]
        for name in names or [""]:
            if name not in known:
                raise ValueError(
                    f"The term {name!r} is not in the model. {suggestion(name, coding.term_columns)}"
                )
        if self.joint:
            return {
                " + ".join(names): tuple(
                    dict.fromkeys(column for name in names for column in known[name])
                )
            }
        return {name: known[name] for name in names}

    def hypothesis(self, coding: Coding) -> Hypothesis:
        tested = self.tested(coding)
        if self.alternative != "two-sided" and (
            wide := [name for name, term in tested.items() if len(term) > 1]
        ):
            raise ValueError(
                f"{listing(wide)} has several coefficients, so it has no one side. Use alternative='two-sided', "
                f"or test one of {listing(coding.columns)}."
            )
        null = np.zeros(len(coding.columns))
        hypothesis = Hypothesis(
            tuple(tested.values()), null, self.alternative, self.confidence_level
        )
        null[hypothesis.columns] = self._null_values(
            [coding.columns[column] for column in hypothesis.columns]
        )
        return hypothesis

    def _null_values(self, names: list[str]) -> Any:
        values = self.null
        if isinstance(values, Mapping):
            if unknown := [name for name in values if name not in names]:
                raise ValueError(
                    f"null names {unknown[0]!r}, which is not tested. {suggestion(unknown[0], names)}"
                )
            values = [values.get(name, 0.0) for name in names]
        values = np.asarray(values)
        if (
            values.dtype.kind not in "iuf"
            or values.shape not in ((), (1,), (len(names),))
            or not np.isfinite(values).all()
        ):
            raise ValueError(
                f"null must be a number, or one for each of {listing(names)}; got {self.null!r}."
            )
        return values

    def outputs(
        self, slices: Sizes, n_terms: int, n_columns: int, resamples: bool
    ) -> dict[str, Output]:
        outputs = dict.fromkeys(("pvalue", "statistic"), Output({TERM: n_terms}))
        if n_columns:
            outputs.update(
                dict.fromkeys(("estimate", "ci_low", "ci_high"), Output({COVARIATE: n_columns}))
            )
        kept = min(
            self.n_resamples, _KEPT_REPLICATES // (n_terms * int(np.prod(list(slices.values()))))
        )
        if resamples and kept >= min(_FEWEST_KEPT, self.n_resamples):
            outputs["null_distribution"] = Output({TERM: n_terms, RESAMPLE: kept})
        if self.adjust == "max":
            outputs.update(
                extremity=Output({TERM: n_terms}), null_maximum=Output({RESAMPLE: self.n_resamples})
            )
        return outputs


def adjusted_pvalues(results: Variables, adjust: str) -> xr.Variable:
    """Over every slice and term together. For "max", takes its two helpers out of `results`."""
    pvalue = results["pvalue"]
    if adjust != "max":
        return _whole(adjusted, [pvalue], pvalue.dims, method=adjust)
    null = results.pop("null_maximum").fillna(-np.inf)
    largest = null.max([dim for dim in null.dims if dim != RESAMPLE])
    return _whole(adjusted_by_maximum, [results.pop("extremity"), largest], pvalue.dims)


def _whole(function: Any, arguments: list[xr.Variable], dims: Any, **options: Any) -> xr.Variable:
    arguments = [
        argument.chunk(-1) if argument.chunks is not None else argument for argument in arguments
    ]
    core = [argument.dims for argument in arguments]
    return xr.apply_ufunc(
        function,
        *arguments,
        input_core_dims=core,
        output_core_dims=[dims],
        kwargs=options,
        dask="parallelized",
        output_dtypes=[float],
    )


def labelled_test(
    results: Variables,
    coords: xr.Dataset,
    request: Request,
    method: str,
    terms: Any,
    columns: Any = (),
) -> xr.Dataset:
    if request.adjust is not None:
        results["pvalue_adjusted"] = adjusted_pvalues(results, request.adjust)
    results = {name: xr.Variable(values.dims, values.data) for name, values in results.items()}
    named = {
        TERM: labels(TERM, terms),
        **({COVARIATE: labels(COVARIATE, columns)} if columns else {}),
    }
    settings = {
        "method": method,
        "alternative": request.alternative,
        "confidence_level": request.confidence_level,
    }
    settings.update({"adjust": request.adjust} if request.adjust else {})
    return stamped(
        coords.assign(results).assign_coords(named).assign_attrs(settings), {"kind": "test"}
    )


def check_eigen_size(study: Study, others: str = f"{BLOCK!r} or 'wald'") -> None:
    n_obs = study.n_sites
    if min(n_obs, study.n_nodes) > MAX_EIGEN_SIZE and study.response.chunks is None:
        n_obs = int(
            (study.response.notnull() & study.site_x.notnull()).sum(list(study.points)).max()
        )
    if min(n_obs, study.n_nodes) > MAX_EIGEN_SIZE:
        coarser = 1.25 * study.triangulation.resolution * np.sqrt(study.n_nodes / MAX_EIGEN_SIZE)
        raise ValueError(
            f"The eigen sign-flip test needs at most {MAX_EIGEN_SIZE:,} observations or at most that many nodes, "
            f"and here are {n_obs:,} and {study.n_nodes:,}. Use method={others}, "
            f"or fit with resolution={coarser:.3g} or more."
        )
