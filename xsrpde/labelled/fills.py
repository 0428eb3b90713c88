"""Finding the numbers that mark missing data, where nobody declared them.

A code lies at one end of the values, beyond a gap. How wide the gap must be depends on what else
speaks for it: whether it recurs, whether it is spelt as people spell codes, and its sign.
"""

import itertools
import math
import re
from dataclasses import dataclass
from typing import Self

import numpy as np

from xsrpde.arrays import Array

_MOST_SORTED = 200_000  # values; more are thinned
_MOST_CODES = 3  # at each end: archives tell "missing" from "not measured" and "trace"
_NEIGHBOURS = 10  # distinct values. Fewer, as of an indicator or a small count, have no spread

_REPEATED_DIGITS = re.compile(r"99|9{3,}\d?|([1-8])\1{2,}")
_SMALLEST_CODE = 9
_LARGE_CODE = 999
_HUGE = 1e15
_BYTE = 255

# Gaps, in ranges of the other values.
_CLEAR = 0.2
_APART = 3
_FAR = 5
_VERY_FAR = 10  # for zero and its logarithm: many quantities are nothing or a good deal
_TRAILING = 50
_ABSURD = 1000

_FEWEST_SMEARED = 3
_PILE = 5  # times as frequent as the values beside it
_BLUR = 0.02  # of a code, by which resampling moves it


@dataclass(frozen=True)
class _Tally:
    """Distinct values in ascending order, and how often each occurs."""

    values: Array
    counts: Array

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, at: slice | Array) -> Self:
        return type(self)(self.values[at], self.counts[at])

    @property
    def low(self) -> float:
        return float(self.values[0])

    @property
    def high(self) -> float:
        return float(self.values[-1])

    @property
    def span(self) -> float:
        return self.high - self.low

    def gap_to(self, value: float) -> float:
        return max(self.low - value, value - self.high)

    def end_near(self, value: float) -> Self:
        return self[:_NEIGHBOURS] if value < self.low else self[-_NEIGHBOURS:]


def plausible_range(values: Array) -> tuple[float, float]:
    """The least and the greatest of the values that are no codes. Some value must be finite.

    The two are NaN if there is nothing but a code.
    """
    tally = _Tally(*np.unique(_thinned(values), return_counts=True))
    if len(tally) == 1 and _is_large_code(tally.low):
        return math.nan, math.nan
    rest = _without_codes(tally)
    if len(rest) >= _NEIGHBOURS:
        rest = _without_smear(rest)
    return rest.low, rest.high


def _thinned(values: Array) -> Array:
    """Few enough to sort, but with both tails whole, so that a rare code is not lost."""
    known = values[~np.isnan(values)]
    step = len(known) // _MOST_SORTED
    if step < 2:
        return known
    sample = known[::step]
    distinct = np.unique(sample)
    n_in_a_tail = min(_MOST_CODES + _NEIGHBOURS, len(distinct) // 2)
    low = distinct[n_in_a_tail]
    high = distinct[-1 - n_in_a_tail]
    middle = sample[(sample >= low) & (sample <= high)]
    return np.concatenate([middle, known[(known < low) | (known > high)]])


def _without_codes(tally: _Tally) -> _Tally:
    """Both ends are tried together, because one code widens the range that would show another."""
    cuts = itertools.product(range(_MOST_CODES + 1), repeat=2)
    for n_low, n_high in sorted(cuts, key=sum, reverse=True):
        stop = len(tally) - n_high
        if stop <= n_low:
            continue
        rest = tally[n_low:stop]
        ends = [*range(n_low), *range(stop, len(tally))]
        if all(_is_code(float(tally.values[end]), tally.counts[end], rest) for end in ends):
            return rest
    return tally


def _is_code(value: float, count: int, rest: _Tally) -> bool:
    gap = rest.gap_to(value)
    largest = max(abs(rest.low), abs(rest.high))
    if abs(value) >= _HUGE and gap > _ABSURD * largest:
        return True
    if _is_spelt_as_code(value) and _spelt_code_stands_apart(value, count, rest):
        return True

    # Where all values recur, as stations' altitudes do in a long table, that says nothing.
    recurs = count >= 2 * np.median(rest.end_near(value).counts)
    if len(rest) < _NEIGHBOURS or count < 2:
        return False
    if value == 0:
        return recurs and count < rest.counts.sum() and gap > _VERY_FAR * rest.span
    # A logarithm's floor recurs too, but has many decimals.
    is_short = math.isclose(value, round(value, 2), rel_tol=1e-7)
    is_only_negative = value <= -_SMALLEST_CODE and rest.low >= 0
    if is_short and is_only_negative and gap > _APART * rest.end_near(value).span:
        return True
    least_gap = _FAR if is_short else _VERY_FAR
    return recurs and gap > least_gap * rest.span


def _spelt_code_stands_apart(value: float, count: int, rest: _Tally) -> bool:
    """A depth of -999 among others like it is real."""
    gap = rest.gap_to(value)
    is_mask = value == _BYTE and len(rest) == 1
    if is_mask or gap <= abs(value) / 2:
        return False
    could_be_a_long_tail = count == 1 and value > -_LARGE_CODE and rest.low * value >= 0
    least_gap = _APART if could_be_a_long_tail else _CLEAR
    return gap > least_gap * rest.span


def _is_spelt_as_code(value: float) -> bool:
    """As one digit repeated, such as -99.9, or as the limit of an integer type."""
    size = abs(value)
    if not _SMALLEST_CODE <= size < _HUGE:
        return False
    if value == _BYTE or any(0 <= 2**bits - size <= 2 for bits in (15, 16, 31, 32)):
        return True
    written = f"{size:.0f}" if size.is_integer() else f"{size:.7g}"  # as float32 holds it
    return _REPEATED_DIGITS.fullmatch(written.replace(".", "")) is not None


def _is_large_code(value: float) -> bool:
    size = abs(value)
    return size >= _HUGE or (size >= _LARGE_CODE and _is_spelt_as_code(value))


def _without_smear(tally: _Tally) -> _Tally:
    """Resampling turns a code into many values: round about it, and on the way to the true ones."""
    for find in (_blurred_code, _pile_on_a_code):
        code = find(tally)
        if code is not None:
            nearer_to_zero = np.sign(code) * tally.values < abs(code) / 2
            tally = tally[nearer_to_zero]
            break
    return _without_trail(tally)


def _blurred_code(tally: _Tally) -> float | None:
    """The middle of a tight cluster about nines or the like, far from all other values."""
    extreme = max(tally.low, tally.high, key=abs)
    is_near = np.abs(tally.values / extreme - 1) < 0.5
    cluster = tally[is_near]
    rest = tally[~is_near]
    if len(cluster) < _FEWEST_SMEARED or len(rest) < _NEIGHBOURS:
        return None
    middle = float(np.median(cluster.values))
    size = abs(middle)
    nines = 10.0 ** min(round(math.log10(size)), 308)
    is_blurred = any(math.isclose(size, code, rel_tol=_BLUR) for code in (nines, 2**15))
    is_far = rest.gap_to(middle) > _FAR * rest.span
    is_large = size > (1 - _BLUR) * _LARGE_CODE
    return middle if is_blurred and is_far and is_large else None


def _pile_on_a_code(tally: _Tally) -> float | None:
    """A code that many cells hold exactly, at the end of a trail that leaves no gap."""
    extreme = max(tally.low, tally.high, key=abs)
    outer = tally[tally.values / extreme > 0.5]
    value = float(outer.values[outer.counts.argmax()])
    is_pile = outer.counts.max() >= _PILE * np.median(tally.counts)
    most_are_far = np.median(tally.values) / extreme < 0.25
    is_outermost = value / extreme > 0.75
    return value if is_pile and most_are_far and is_outermost and _is_large_code(value) else None


def _without_trail(tally: _Tally) -> _Tally:
    """Mostly positive values, some of which trail far below zero, were mixed with a code."""
    bulk = tally[len(tally) // 4 :]
    far_below = min(-_TRAILING * bulk.high, -_SMALLEST_CODE)
    trails = np.count_nonzero(tally.values < far_below) >= _FEWEST_SMEARED
    if not trails or len(bulk) < _NEIGHBOURS or bulk.low < -bulk.high:
        return tally
    return tally[tally.values > bulk.low - bulk.span]
