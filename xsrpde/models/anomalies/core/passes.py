"""The passes over a stack. Each takes a batch of slices, and gives what adds up over the batches.

Lists add up by being joined, so they keep a value for each slice.
"""

from typing import Any

import numpy as np

from xsrpde.arrays import Array
from xsrpde.models.anomalies.core.lasting import Lasting, Sums
from xsrpde.models.anomalies.core.priors import Field
from xsrpde.models.anomalies.core.slices import Slice, add_rows
from xsrpde.regression.status import Status


def survey(slices: list[Slice], n_sites: int) -> dict[str, Any]:
    """What needs no variances. `plain` is the Gram matrix of `[W, z]`, centred in each slice."""
    n_covariates = slices[0].design.shape[1]
    found: dict[str, Any] = {
        "status": [one.status for one in slices],
        "n_obs": [len(one.site) for one in slices],
        "visits": np.zeros(n_sites),
        "site_weights": np.zeros(n_sites),
        "site_totals": np.zeros((n_sites, n_covariates)),
        "design_total": np.zeros(n_covariates),
        "plain": np.zeros((n_covariates + 1,) * 2),
    }
    for one in slices:
        if one.is_usable:
            columns = one.centred_columns()
            found["visits"][one.site] += 1
            found["site_weights"] += np.bincount(one.site, one.weights, n_sites)
            add_rows(found["site_totals"], one.site, columns[:, :-1] * one.weights[:, None])
            found["design_total"] += one.weights @ one.design
            found["plain"] += (columns.T * one.weights) @ columns
    return found


def extract(slices: list[Slice], is_wanted: Array) -> dict[str, Any]:
    """The slices themselves, at some of the sites."""
    return {"slices": [one.where(is_wanted[one.site]) for one in slices]}


def sums(slices: list[Slice], field: Field) -> dict[str, Any]:
    """What the slices tell of the lasting part, once their own parts are eliminated."""
    n_columns = slices[0].design.shape[1] + 1
    total = Sums.zeros(len(field.sites), n_columns, dense=field.covariance is not None)
    for one in slices:
        if one.is_usable:
            total.add(one, one.anomaly(field))
    return {"sums": total}


def pulled(slices: list[Slice], field: Field, values: Array) -> dict[str, Any]:
    """`G values`, where G is the sum of the slices' Λₜ."""
    total = np.zeros(values.shape)
    for one in slices:
        if one.is_usable:
            add_rows(total, one.site, one.anomaly(field).pull(values[one.site]))
    return {"pulled": total}


def levels(slices: list[Slice], field: Field, lasting: Lasting) -> dict[str, Any]:
    """Each slice's level, or NaN."""
    found = [np.nan] * len(slices)
    for index, one in enumerate(slices):
        if one.is_usable:
            found[index] = one.anomaly(field).shares @ lasting.left_of(one)
        elif one.status == Status.CONSTANT:
            found[index] = lasting.left_of(one).mean()
    return {"levels": found}
