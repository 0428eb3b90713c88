"""From named covariates to the columns of a design matrix.

A term is one covariate, or the interaction of several. A numeric covariate is one factor. A
categorical one has a factor for each of its levels but the baseline: 1 at that level and 0 at the
others. A spline has a factor for each of its knots but the first.
A term has a column for each product that takes one factor from each of its covariates.
"""

import itertools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import mul
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xsrpde.aliases import Terms
from xsrpde.arrays import Array
from xsrpde.caching import cached_property
from xsrpde.labelled.curved_effects import CurvedName, cardinal, knot_labels, knots_of
from xsrpde.labelled.lazy_categories import distinct_values, is_read_in_chunks, lazy_codes
from xsrpde.labelled.values import as_codes, as_numbers, is_categorical
from xsrpde.limits import MAX_LEVELS
from xsrpde.messages import listing
from xsrpde.options import Spline

COVARIATE = "covariate"
Term = tuple[str, ...]

_TEXT_OR_OBJECTS = "USTO"  # NumPy's `dtype.kind`


@dataclass(frozen=True)
class Column:
    """A covariate's numbers or, if it has `levels`, each value's position among them."""

    values: xr.Variable
    levels: tuple[str, ...] | None = None

    @classmethod
    def read(cls, variable: xr.Variable, name: str, categorical: bool | None = None) -> "Column":
        if is_read_in_chunks(variable) and _may_be_categorical(variable, categorical):
            distinct = distinct_values(variable)
            if categorical or is_categorical(distinct):
                return cls(*lazy_codes(variable, distinct))
            categorical = False
        if categorical is None:
            categorical = is_categorical(variable)
        if categorical:
            codes, levels = as_codes(variable)
            return cls(codes, levels)
        return cls(as_numbers(variable, name))

    def found_levels(self, used: xr.Variable | None = None) -> tuple[str, ...]:
        """The levels that occur, among the `used` values if those are given."""
        assert self.levels is not None
        values = self.values
        if used is not None:
            # Reduced first, or a season for each day would be spelt out for each station.
            other_dims = [dim for dim in used.dims if dim not in values.dims]
            values = values.where(used.any(other_dims))
        if values.chunks is not None:
            values = distinct_values(values)
        codes = np.unique(values.values)
        return tuple(self.levels[int(code)] for code in codes[~np.isnan(codes)])

    def recoded(self, levels: tuple[str, ...]) -> "Column":
        """Coded by `levels`. Any other label becomes missing."""
        assert self.levels is not None
        position = {level: index for index, level in enumerate(levels)}
        new_codes = [position.get(level, np.nan) for level in self.levels]
        codes = xr.apply_ufunc(
            _looked_up,
            self.values,
            kwargs={"lookup": np.array([*new_codes, np.nan])},
            dask="parallelized",
            output_dtypes=[float],
        )
        return Column(codes, levels)


def _may_be_categorical(variable: xr.Variable, categorical: bool | None) -> bool:
    """As far as can be told without reading the values."""
    if categorical is not None:
        return categorical
    return variable.dtype.kind in _TEXT_OR_OBJECTS or is_categorical(variable)


def _looked_up(codes: Array, lookup: Array) -> Array:
    """A missing code takes the last entry of `lookup`."""
    return lookup[np.nan_to_num(codes, nan=-1).astype(int)]


def parse_terms(covariates: Terms | None, argument: str = "covariates") -> tuple[Term, ...]:
    """A name, or a sequence of names and of tuples of names (interactions)."""
    if covariates is None:
        return ()
    several = not isinstance(covariates, str | xr.DataArray)
    items = covariates if isinstance(covariates, Iterable) and several else [covariates]
    terms = tuple(_as_term(item, argument) for item in items)

    repeated = [":".join(term) for i, term in enumerate(terms) if _is_among(term, terms[:i])]
    if repeated:
        raise ValueError(
            f"{argument} lists {listing(repeated)} twice, which is collinear. List each once."
        )
    return terms


def _as_term(item: object, argument: str) -> Term:
    term = tuple(map(_as_name, item if isinstance(item, tuple) else (item,)))
    if not term or not all(isinstance(name, str) for name in term):
        raise TypeError(
            f"{argument} must be names of variables or Splines, or tuples of them for interactions."
        )
    return term


def _as_name(item: Any) -> Any:
    if not isinstance(item, Spline):
        return item
    name = CurvedName(item.name)
    name.df = int(item.df)
    return name


def _is_among(names: Sequence[str], terms: Iterable[Term]) -> bool:
    """The order within an interaction does not matter."""
    return any(sorted(names) == sorted(term) for term in terms)


class _Factor(NamedTuple):
    """A numeric covariate or, with a `code`, one level of a category or one knot of a spline."""

    name: str
    code: int | None = None
    knots: Sequence[float] = ()

    def evaluate(self, covariates: Mapping[str, Array]) -> Array:
        values = covariates[self.name]
        if self.code is None:
            return values
        if self.knots:
            return cardinal(values, self.knots, self.code)
        return (values == self.code) + 0.0 * values  # the sum keeps a missing value NaN


class _Product(NamedTuple):
    """One column of the design. The intercept has no factors."""

    term: str
    factors: tuple[_Factor, ...]

    def evaluate(self, covariates: Mapping[str, Array]) -> Array:
        if not self.factors:
            return np.ones(())
        return reduce(mul, [factor.evaluate(covariates) for factor in self.factors])


@dataclass(frozen=True)
class Coding:
    """The model's terms, and the levels of its categorical covariates, the baseline first."""

    terms: tuple[Term, ...] = ()
    levels: Mapping[str, Sequence[str]] | None = None
    intercept: bool = False
    #: Of each covariate that is a spline.
    knots: Mapping[str, Sequence[float]] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        """The covariates, each once."""
        return list(dict.fromkeys(str(name) for term in self.terms for name in term))

    def levels_of(self, name: str) -> tuple[str, ...] | None:
        """None for a numeric covariate."""
        if self.levels is None or name not in self.levels:
            return None
        return tuple(self.levels[name])

    def _factors(self, term: Term, name: str) -> list[_Factor]:
        if name in self.knots:
            knots = self.knots[name]
            return [_Factor(name, code, knots) for code in range(1, len(knots))]
        levels = self.levels_of(name)
        if levels is None:
            return [_Factor(name)]
        # With no term for the baseline to fall back on, every level needs a column of its own.
        others = [other for other in term if other != name]
        has_baseline = not others or _is_among(others, self.terms)
        first_code = 1 if has_baseline else 0
        return [_Factor(name, code) for code in range(first_code, len(levels))]

    @cached_property
    def _products(self) -> list[_Product]:
        products = []
        if self.intercept:
            products.append(_Product("intercept", ()))
        for term in self.terms:
            choices = [self._factors(term, name) for name in term]
            for factors in itertools.product(*choices):
                products.append(_Product(":".join(term), factors))
        return products

    def _factor_label(self, factor: _Factor) -> str:
        if factor.code is None:
            return factor.name
        labels = self.levels_of(factor.name) or knot_labels(factor.knots)
        return f"{factor.name}[{labels[factor.code]}]"

    def _column_label(self, product: _Product) -> str:
        if not product.factors:
            return product.term
        return ":".join(self._factor_label(factor) for factor in product.factors)

    @property
    def columns(self) -> list[str]:
        """The label of each column, such as "elevation:soil[clay]"."""
        return [self._column_label(product) for product in self._products]

    @property
    def term_columns(self) -> dict[str, tuple[int, ...]]:
        """The positions of each term's columns."""
        positions: dict[str, list[int]] = {}
        for position, product in enumerate(self._products):
            positions.setdefault(product.term, []).append(position)
        return {term: tuple(found) for term, found in positions.items()}

    def absent_columns(self, has_level: Mapping[str, Array]) -> Array:
        """(slice, column): those that a slice leaves out. Each of `has_level` is (slice, level).

        If it lacks a baseline, the first level that it has takes that part.
        """
        n_slices = max(map(len, has_level.values()))
        absent = np.zeros((n_slices, len(self._products)), bool)
        terms = {":".join(term): term for term in self.terms}
        for position, product in enumerate(self._products):
            for name, code, _ in product.factors:
                if name in has_level:
                    absent[:, position] |= ~has_level[name][:, code]
                    if self._factors(terms[product.term], name)[0].code:  # it has a baseline
                        absent[:, position] |= has_level[name].argmax(axis=1) == code
        return absent

    def design(
        self,
        values: Mapping[str, xr.Variable],
        sizes: Mapping[Hashable, int],
        chunks: Mapping[Hashable, tuple[int, ...]] | None = None,
    ) -> xr.Variable:
        """The columns along `COVARIATE`, over `sizes` and any other dimension of the covariates.

        With `chunks`, or a lazy covariate, the design is lazy and is built block by block.
        """
        if not self._products:
            return xr.Variable((*sizes, COVARIATE), np.empty((*sizes.values(), 0)))
        arguments = [values[name] for name in self.names]
        # These lend their lengths alone, for any dimension that no covariate has.
        arguments += [xr.Variable(dim, np.zeros(size, bool)) for dim, size in sizes.items()]
        if not arguments:
            return xr.Variable(COVARIATE, self._block())
        return xr.apply_ufunc(
            self._block,
            *_chunked_alike(arguments, chunks),
            output_core_dims=[[COVARIATE]],
            keep_attrs=False,
            dask="parallelized",
            output_dtypes=[float],
            dask_gufunc_kwargs={"output_sizes": {COVARIATE: len(self._products)}},
        )

    def _block(self, *arrays: Array) -> Array:
        """The design from the covariates' arrays, and then any that only add to its shape."""
        covariates = dict(zip(self.names, arrays, strict=False))
        shape = np.broadcast_shapes(*(np.shape(array) for array in arrays))
        columns = np.empty((len(self._products), *shape))
        with np.errstate(invalid="ignore"):  # 0 × ∞ is a missing value
            for position, product in enumerate(self._products):
                columns[position] = product.evaluate(covariates)
        return np.moveaxis(columns, 0, -1)


def _chunked_alike(
    variables: list[xr.Variable], chunks: Mapping[Hashable, tuple[int, ...]] | None
) -> list[xr.Variable]:
    """In `chunks`, and along other dimensions like the first lazy variable that has them."""
    lazy = [variable for variable in variables if variable.chunks is not None]
    if not lazy and chunks is None:
        return variables
    common = dict(chunks or {})
    for variable in lazy:
        common = {**variable.chunksizes, **common}
    return [item.chunk({dim: common.get(dim, -1) for dim in item.dims}) for item in variables]


def code_columns(
    terms: tuple[Term, ...], columns: Mapping[str, Column], used: xr.Variable
) -> tuple[Coding, dict[str, xr.Variable]]:
    """The coding, with only the levels of the `used` observations, and the values under it."""
    levels = {}
    values = {}
    for name, column in columns.items():
        if column.levels is None:
            values[name] = column.values
        else:
            levels[name] = column.found_levels(used)
            _check_levels(name, levels[name])
            values[name] = column.recoded(levels[name]).values

    knots = {}
    for name, df in _spline_sizes(terms).items():
        if name in levels:
            raise ValueError(
                f"Spline({name!r}) needs numbers, and {name!r} has categories. Pass its name alone."
            )
        knots[name] = knots_of(name, values[name], used, df)
    plain_terms = tuple(tuple(map(str, term)) for term in terms)
    return Coding(plain_terms, levels, knots=knots), values


def _spline_sizes(terms: tuple[Term, ...]) -> dict[str, int]:
    sizes: dict[str, int] = {}
    for name in itertools.chain(*terms):
        df = name.df if isinstance(name, CurvedName) else 0
        if sizes.setdefault(str(name), df) != df:
            raise ValueError(
                f"{name!r} is a Spline in one term, and something else in another. Use the same "
                "Spline in each, or copy the variable under another name."
            )
    return {name: df for name, df in sizes.items() if df}


def _check_levels(name: str, levels: tuple[str, ...]) -> None:
    if not levels:
        raise ValueError(f"The covariate {name!r} is missing everywhere. Leave it out.")
    if len(levels) == 1:
        raise ValueError(
            f"The covariate {name!r} is constant: its only category is {listing(levels)}. "
            "Leave it out."
        )
    if len(levels) > MAX_LEVELS:
        raise ValueError(
            f"The covariate {name!r} is text with {len(levels):,} categories "
            f"({listing(levels, 3)}), and the limit is {MAX_LEVELS}. "
            "If it holds numbers, convert it; otherwise merge categories."
        )
