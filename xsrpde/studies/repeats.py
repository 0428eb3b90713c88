"""The warning that rows were copied, as by overlapping downloads.

Copies look like measurements with no noise, so the fit goes through them. But counts and rounded
values at one place also agree by chance, and those are true observations.
"""

import numpy as np

from xsrpde.arrays import Array
from xsrpde.labelled.row_labels import codes_of, joined, place_codes
from xsrpde.messages import warn
from xsrpde.studies.pooling import some_slices
from xsrpde.studies.study import Study

_FEWEST_COPIES = 5
_FEWEST_TO_JUDGE = 20  # distinct rows, to tell that the values are not rounded
_LEAST_SHARE = 0.08  # of the rows. Fewer hardly matter, and from about 0.12 the fit interpolates
_NEARLY_ALL = 0.95
_MOST_CHANCE = 0.5  # that two rows agree. Beyond it, as for an indicator, agreeing shows nothing
_BEYOND_CHANCE = 1e-6


def check_repeats(study: Study) -> None:
    if len(study.sites.all_sizes) != 1 or study.response.chunks is not None:
        return
    places = place_codes(study.sites)
    if places.max() + 1 > len(places) - _FEWEST_COPIES:
        return

    slices = some_slices(study)
    used = study.site_x.notnull().values & ~np.isnan(slices).all(axis=0)
    if not used.any():
        return
    places = places[used]
    values = np.zeros(len(places), int)
    for one_slice in slices[:, used]:
        values = joined(values, codes_of(one_slice) + 1)  # so that two gaps agree
    rows = joined(places, values)

    n_copies = len(rows) - (rows.max() + 1)
    are_many = n_copies >= max(_FEWEST_COPIES, _LEAST_SHARE * len(rows))
    if are_many and _are_beyond_chance(places, values, rows):
        (dim,) = study.points
        warn(
            f"{n_copies:,} of the {len(rows):,} observations of {study.name!r} repeat another "
            "exactly, in place and value, so the map is too rough and its standard errors are too "
            f"small. If they are copies, keep one of each along {dim!r}: pandas and xarray both "
            "have `drop_duplicates`."
        )


def _are_beyond_chance(places: Array, values: Array, rows: Array) -> bool:
    _, first_of_row, copies = np.unique(rows, return_index=True, return_counts=True)
    # For each distinct row, at how many places its value occurs.
    distinct_values = values[first_of_row]
    n_places = np.bincount(distinct_values)[distinct_values]
    is_continuous = np.mean(n_places == 1) > _NEARLY_ALL
    if is_continuous and len(distinct_values) >= _FEWEST_TO_JUDGE:
        return True

    chance = np.mean(n_places) / len(distinct_values)
    nearly_all_agree = _n_pairs(rows) > _NEARLY_ALL * _n_pairs(places)
    is_unlikely = chance ** np.count_nonzero(copies > 1) < _BEYOND_CHANCE
    return bool(chance < _MOST_CHANCE and nearly_all_agree and is_unlikely)


def _n_pairs(codes: Array) -> int:
    """How many pairs of rows have the same code."""
    counts = np.bincount(codes)
    return int((counts * (counts - 1)).sum()) // 2
