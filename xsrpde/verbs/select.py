"""`select`: drop the covariate with the largest p-value, until all that remain are significant."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.fits.hypotheses import TERM
from xsrpde.fits.storage import stamped
from xsrpde.labelled.design import COVARIATE, Term
from xsrpde.labelled.names import labels

STEP = "selection_step"

#: Tests all of some terms, at the slices with the given indices along each dimension.
Tester = Callable[[tuple[Term, ...], dict[Hashable, Array]], xr.Dataset]


def backward_selection(test: Tester, terms: tuple[Term, ...], alpha: float) -> xr.Dataset:
    """Each slice selects for itself. Those that have the same terms left are tested together."""
    first = test(terms, {}).compute()
    frame = first["pvalue"].isel({TERM: 0}, drop=True)
    current = first["pvalue"].transpose(*frame.dims, TERM).values.reshape(-1, len(terms))
    kept, steps = ~np.isnan(current), [current]
    inside = np.array([[set(term) < set(other) for term in terms] for other in terms])
    while True:
        # A main effect stays for as long as an interaction with it does.
        droppable = np.where(kept & ~(kept @ inside), np.nan_to_num(steps[-1]), 0.0)
        going = np.flatnonzero(droppable.max(axis=1) > alpha)
        kept[going, droppable[going].argmax(axis=1)] = False
        if not len(going := going[kept[going].any(axis=1)]):
            break
        steps.append(_retest(test, terms, kept, going, frame))
    shape = (*frame.shape, len(steps), len(terms))
    variables: dict[str, Any] = {
        "selected": ((*frame.dims, COVARIATE), kept.reshape(*frame.shape, -1)),
        "pvalue": ((*frame.dims, STEP, COVARIATE), np.stack(steps, axis=1).reshape(shape)),
    }
    coords = {
        **frame.coords,
        COVARIATE: labels(COVARIATE, map(":".join, terms)),
        STEP: np.arange(len(steps)),
    }
    return stamped(
        xr.Dataset(variables, coords, {"method": first.attrs["method"], "alpha": alpha}),
        {"kind": "select"},
    )


def _retest(
    test: Tester, terms: tuple[Term, ...], kept: Array, going: Array, frame: xr.DataArray
) -> Array:
    pvalues = np.full(kept.shape, np.nan)
    for subset in np.unique(kept[going], axis=0):
        members = going[(kept[going] == subset).all(axis=1)]
        places = [
            np.unique(at, return_inverse=True)
            for at in (np.unravel_index(members, frame.shape) if frame.ndim else ())
        ]
        result = test(
            tuple(term for term, keep in zip(terms, subset) if keep),
            {dim: at for dim, (at, _) in zip(frame.dims, places)},
        )
        pvalues[np.ix_(members, subset)] = (
            result["pvalue"].transpose(*frame.dims, TERM).values[tuple(at for _, at in places)]
        )
    return pvalues
