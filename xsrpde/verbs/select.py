"""`select`: drop the covariate with the largest p-value, until all that remain are significant."""

import warnings
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import xarray as xr

from xsrpde.aliases import Labelled, Terms
from xsrpde.arrays import Array
from xsrpde.fits.hypotheses import TERM, Request
from xsrpde.fits.storage import stamped
from xsrpde.labelled.design import COVARIATE, Term
from xsrpde.labelled.names import labels
from xsrpde.parallel.replicates import seed_from
from xsrpde.verbs.dispatch import model_asked_for
from xsrpde.verbs.test import fit_options, run_test

STEP = "selection_step"

#: Tests all of some terms, at the slices with the given indices along each dimension.
Tester = Callable[[tuple[Term, ...], dict[Hashable, Array]], xr.Dataset]


def select(
    data: Labelled,
    response: Any,
    covariates: Terms,
    alpha: float,
    request: Request,
    given: Mapping[str, Any],
) -> xr.Dataset:
    if not isinstance(alpha, float) or not 0 < alpha < 1:
        raise ValueError(f"alpha must be between 0 and 1, like 0.05, not {alpha!r}.")
    if request.method == "equal-variance":
        raise ValueError(
            "method='equal-variance' tests no covariate, so it does not apply to `select`."
        )
    options = fit_options(given, request)
    model = model_asked_for(options)
    study = model.prepare(data, response, covariates, options)
    # One seed, so that every step has the same draws.
    seed = request.rng if isinstance(request.rng, int) else seed_from(request.rng)
    request = replace(request, confidence_level=1 - alpha, rng=seed)
    request.tested(study.coding)  # refuses a model with no covariates

    def test_some(terms: tuple[Term, ...], at: dict[Hashable, Array]) -> xr.Dataset:
        smaller = study.isel(at).with_terms(terms)
        with warnings.catch_warnings():
            if len(terms) < len(study.coding.terms):  # the first step has said it all
                warnings.simplefilter("ignore", UserWarning)
            return run_test(model, smaller, lambda: model.fit(smaller, options), request)

    return _backward_selection(test_some, study.coding.terms, alpha)


def _backward_selection(test: Tester, terms: tuple[Term, ...], alpha: float) -> xr.Dataset:
    """Each slice selects for itself. The arrays here have a row for each slice."""
    first = test(terms, {}).compute()
    slices = first["pvalue"].isel({TERM: 0}, drop=True)
    pvalues = first["pvalue"].transpose(*slices.dims, TERM).values.reshape(-1, len(terms))
    kept = ~np.isnan(pvalues)
    steps = [pvalues]
    contains = np.array([[set(inner) < set(outer) for inner in terms] for outer in terms])
    while True:
        # A main effect stays for as long as an interaction with it does.
        protected = kept @ contains
        candidates = np.where(kept & ~protected, np.nan_to_num(steps[-1]), 0.0)
        dropping = np.flatnonzero(candidates.max(axis=1) > alpha)
        kept[dropping, candidates[dropping].argmax(axis=1)] = False
        unfinished = dropping[kept[dropping].any(axis=1)]
        if not len(unfinished):
            break
        steps.append(_retest(test, terms, kept, unfinished, slices))

    history = np.stack(steps, axis=1).reshape(*slices.shape, len(steps), len(terms))
    variables: dict[str, Any] = {
        "selected": ((*slices.dims, COVARIATE), kept.reshape(*slices.shape, -1)),
        "pvalue": ((*slices.dims, STEP, COVARIATE), history),
    }
    coords = {
        **slices.coords,
        COVARIATE: labels(COVARIATE, map(":".join, terms)),
        STEP: np.arange(len(steps)),
    }
    attrs = {"method": first.attrs["method"], "alpha": alpha}
    return stamped(xr.Dataset(variables, coords, attrs), {"kind": "select"})


def _retest(
    test: Tester, terms: tuple[Term, ...], kept: Array, unfinished: Array, slices: xr.DataArray
) -> Array:
    """The next step's p-values. Slices that have the same terms left are tested together."""
    pvalues = np.full(kept.shape, np.nan)
    for subset in np.unique(kept[unfinished], axis=0):
        members = unfinished[(kept[unfinished] == subset).all(axis=1)]
        # A study is cut along each dimension in turn, so test the smallest box round the members.
        box = {}
        within_box = []
        if slices.ndim:
            positions = np.unravel_index(members, slices.shape)
            for dim, position in zip(slices.dims, positions, strict=True):
                box[dim], inverse = np.unique(position, return_inverse=True)
                within_box.append(inverse)
        result = test(tuple(compress(terms, subset)), box)
        found = result["pvalue"].transpose(*slices.dims, TERM).values
        pvalues[np.ix_(members, subset)] = found[tuple(within_box)]
    return pvalues
