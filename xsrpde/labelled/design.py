"""From named covariates to the columns of a design matrix."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import mul
from typing import Any

import numpy as np
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.labelled.values import as_codes, as_numbers, is_categorical
from xsrpde.limits import MAX_LEVELS
from xsrpde.messages import listing

COVARIATE = "covariate"
Term = tuple[str, ...]


@dataclass(frozen=True)
class Column:
    """A covariate's numbers or, if it has `levels`, each value's position among them."""

    values: xr.Variable
    levels: tuple[str, ...] | None = None

    @classmethod
    def read(cls, variable: xr.Variable, name: str, categorical: bool | None = None) -> "Column":
        if is_categorical(variable) if categorical is None else categorical:
            return cls(*as_codes(variable))
        return cls(as_numbers(variable, name))

    def found_levels(self, used: xr.Variable | None = None) -> tuple[str, ...]:
        assert self.levels is not None
        codes = np.unique((self.values if used is None else self.values.where(used)).values)
        return tuple(self.levels[int(code)] for code in codes[~np.isnan(codes)])

    def recoded(self, levels: tuple[str, ...]) -> "Column":
        """Coded by `levels`. Any other label becomes missing."""
        assert self.levels is not None
        position = {level: index for index, level in enumerate(levels)}
        lookup = np.array([*(position.get(level, np.nan) for level in self.levels), np.nan])
        codes = xr.apply_ufunc(
            _looked_up,
            self.values,
            kwargs={"lookup": lookup},
            dask="parallelized",
            output_dtypes=[float],
        )
        return Column(codes, levels)


def _looked_up(codes: Array, lookup: Array) -> Array:
    return lookup[np.nan_to_num(codes, nan=-1).astype(int)]


def parse_terms(covariates: Any, argument: str = "covariates") -> tuple[Term, ...]:
    """A name, or a sequence of names and of tuples of names (interactions)."""
    if covariates is None:
        return ()
    plain = isinstance(covariates, Iterable) and not isinstance(covariates, str | xr.DataArray)
    terms = (
        tuple(tuple(item) if isinstance(item, tuple) else (item,) for item in covariates)
        if plain
        else ()
    )
    terms = terms if plain else ((covariates,),)
    if not all(term and all(isinstance(name, str) for name in term) for term in terms):
        raise TypeError(
            f"{argument} must be names of variables, or tuples of names for interactions."
        )
    repeated = [
        ":".join(term) for i, term in enumerate(terms) if sorted(term) in map(sorted, terms[:i])
    ]
    if repeated:
        raise ValueError(
            f"{argument} lists {listing(repeated)} twice, which is collinear. List each once."
        )
    return terms


@dataclass(frozen=True)
class Coding:
    """The model's terms, and the levels of its categorical covariates. The first level is the baseline."""

    terms: tuple[Term, ...] = ()
    levels: Mapping[str, tuple[str, ...]] | Any = None
    intercept: bool = False

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(name for term in self.terms for name in term))

    def levels_of(self, name: str) -> tuple[str, ...] | None:
        return tuple(self.levels[name]) if self.levels and name in self.levels else None

    def _factors(self, term: Term, name: str) -> list[tuple[str, int | None]]:
        levels = self.levels_of(name)
        if levels is None:
            return [(name, None)]
        # With no term for the baseline to fall back on, every level needs a column of its own.
        rest = sorted(other for other in term if other != name)
        has_baseline = not rest or rest in map(sorted, self.terms)
        return [(name, code) for code in range(has_baseline, len(levels))]

    @cached_property
    def _products(self) -> list[tuple[str, tuple[tuple[str, int | None], ...]]]:
        """Each column's term, and the factors whose product it is."""
        products = [
            (":".join(term), factors)
            for term in self.terms
            for factors in itertools.product(*(self._factors(term, name) for name in term))
        ]
        return [("intercept", ())] * self.intercept + products

    @property
    def columns(self) -> list[str]:
        def label(name: str, code: int | None) -> str:
            return name if code is None else f"{name}[{self.levels[name][code]}]"

        return [
            ":".join(label(*factor) for factor in factors) or term
            for term, factors in self._products
        ]

    @property
    def term_columns(self) -> dict[str, tuple[int, ...]]:
        terms = [term for term, _ in self._products]
        return {term: tuple(i for i, other in enumerate(terms) if other == term) for term in terms}

    def design(self, values: Mapping[str, xr.Variable], sizes: Mapping[Any, int]) -> xr.Variable:
        """The columns along `COVARIATE`, over `sizes` and whatever else the covariates vary along."""

        def factor(name: str, code: int | None) -> xr.Variable:
            return values[name] if code is None else (values[name] == code) + 0.0 * values[name]

        if not self._products:
            return xr.Variable((*sizes, COVARIATE), np.empty((*sizes.values(), 0)))
        one = xr.Variable((), 1.0)
        columns = [
            reduce(mul, [factor(*pair) for pair in factors] or [one])
            for _, factors in self._products
        ]
        sizes = {**{dim: n for column in columns for dim, n in column.sizes.items()}, **sizes}
        stacked = xr.Variable.concat([column.set_dims(sizes) for column in columns], COVARIATE)
        return stacked.transpose(..., COVARIATE)


def code_columns(
    terms: tuple[Term, ...], columns: Mapping[str, Column], used: xr.Variable
) -> tuple[Coding, dict[str, xr.Variable]]:
    """The coding, with only the levels that the `used` observations have, and the values under it."""
    levels, values = {}, {}
    for name, column in columns.items():
        if column.levels is not None:
            levels[name] = column.found_levels(used)
            _check_levels(name, levels[name])
            column = column.recoded(levels[name])
        values[name] = column.values
    return Coding(terms, levels), values


def _check_levels(name: str, levels: tuple[str, ...]) -> None:
    if len(levels) < 2:
        state = (
            f"constant: its only category is {listing(levels)}" if levels else "missing everywhere"
        )
        raise ValueError(f"The covariate {name!r} is {state}. Leave it out.")
    if len(levels) > MAX_LEVELS:
        raise ValueError(
            f"The covariate {name!r} is text with {len(levels):,} categories ({listing(levels, 3)}), and the "
            f"limit is {MAX_LEVELS}. If it holds numbers, convert it; otherwise merge categories."
        )
