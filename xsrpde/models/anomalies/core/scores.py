"""The sign-flip tests of a model with anomalies. priors.py has the symbols."""

from typing import Any, NamedTuple

import numpy as np

from xsrpde.arrays import Array
from xsrpde.inference.hypothesis import Hypothesis
from xsrpde.inference.multiscale import Robust, robust_modes, widened
from xsrpde.inference.repeats import Visits, site_scores
from xsrpde.inference.sign_flip import Scores, SignFlips
from xsrpde.models.anomalies.core.lasting import Lasting
from xsrpde.models.anomalies.core.priors import Field
from xsrpde.models.anomalies.core.slices import Slice
from xsrpde.regression.placement import Placement


class Pulls(NamedTuple):
    """Of one slice's observations."""

    site: Array
    weights: Array
    plain: Array  # [W, z]
    pull: Array  # what all the fields, offsets and levels leave of those, times the weights


def pulls(slices: list[Slice], field: Field, lasting: Lasting, absorbed: Array) -> dict[str, Any]:
    """A pass, which gives None for a slice that the fit did not use."""
    found: list[Pulls | None] = [None] * len(slices)
    for index, one in enumerate(slices):
        if one.is_usable:
            left = np.column_stack([one.design - absorbed[one.site], lasting.left_of(one)])
            pull = one.anomaly(field).pull(left)
            pull[:, -1] += pull[:, :-1] @ lasting.coef
            found[index] = Pulls(one.site, one.weights, one.centred_columns(), pull)
    return {"pulls": found}


def _by_observation(found: list[Pulls | None]) -> tuple[Scores, Array, Array]:
    """With each observation's row among the sites, and its weight."""
    used = (own for own in found if own is not None)
    rows, weights, plain, pull = (np.concatenate(parts) for parts in zip(*used, strict=True))
    root = np.sqrt(weights)[:, None]
    lengths = np.r_[np.linalg.norm(plain[:, :-1] * root, axis=0), 1.0]
    plain = plain * root / lengths
    rough = pull / root / lengths
    return Scores(plain, rough, plain[:, :-1].T @ rough, lengths[:-1]), rows, weights


def site_flips(
    found: list[Pulls | None], placement: Placement, times: Array, hypothesis: Hypothesis
) -> SignFlips:
    by_observation, rows, weights = _by_observation(found)
    occasion = np.repeat(times, [0 if own is None else len(own.site) for own in found])
    _, site = np.unique(rows, return_inverse=True)
    visits = Visits(placement, rows, site, occasion, weights)
    scores = site_scores(by_observation, visits, visits.rotation())
    return SignFlips(scores.all_terms(hypothesis), scores.estimate, hypothesis)


def robust_flips(
    found: list[Pulls | None], placement: Placement, edf: float, hypothesis: Hypothesis
) -> SignFlips:
    """For sites that are seen once. The smooth modes are those of all the slices together."""
    by_observation, rows, weights = _by_observation(found)
    scores = by_observation.rotated(Robust(placement, rows, weights, robust_modes(edf)).rotate)
    terms = widened(scores.all_terms(hypothesis), edf, len(rows))
    return SignFlips(terms, scores.estimate, hypothesis)
