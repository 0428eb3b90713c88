"""Whether the slices of a stack share one decomposition, and what a slice then costs."""

import numpy as np

from xsrpde.parallel.slices import Plan
from xsrpde.parallel.tasks import Shared
from xsrpde.regression.engine_choice import decompose
from xsrpde.regression.smoothing import searches
from xsrpde.solvers.costs import prefers_gaps, prefers_spectral, sparse_seconds
from xsrpde.studies.study import Study

# Rough costs, which only decide how many slices go into one task.
REWEIGHTING_COST = 5  # in Gaussian fits
_VALUES_PER_SITE = 8  # held for each slice, by the spectral engine
_MOST_SPECTRAL_SITES = 4000


def planned(study: Study, space: Shared, progress: bool | None) -> tuple[Shared | None, Plan]:
    """The decomposition to share, if any, and the plan of a job that fits each slice once."""
    shared, seconds = _sharing(study, space)
    values_held = study.n_nodes + _VALUES_PER_SITE * min(study.n_sites, _MOST_SPECTRAL_SITES)
    return shared, Plan(study.slices, study.points, seconds, values_held, progress=progress)


def _sharing(study: Study, space: Shared) -> tuple[Shared | None, float]:
    """One decomposition for the whole stack if that pays, and the seconds that a slice takes."""
    smoothing = study.settings.smoothing
    search = searches(smoothing)
    n_sites = study.n_sites
    n_nodes = study.n_nodes
    seconds_alone = sparse_seconds(n_nodes, search)
    if study.generalized:  # each slice has weights of its own at each step
        return None, REWEIGHTING_COST * seconds_alone
    if study.n_slices == 1 or study.varies("weights") or study.varies("triangle"):
        return None, seconds_alone

    weights = study.inputs["weights"]
    seconds_borrowing = _borrowing_seconds(n_sites, n_nodes)
    share_borrowing = 1.0  # the gaps of a lazy stack are not known yet
    if not study.lazy:
        present = study.present
        ever = present.any(list(study.slices))
        weights = weights.where(ever)
        n_sites = int(ever.sum())
        n_gaps = n_sites - present.sum(list(study.points)).values.ravel()
        borrows = [not gaps or prefers_gaps(gaps, n_sites, n_nodes, search) for gaps in n_gaps]
        share_borrowing = float(np.mean(borrows))
        if not n_gaps.any():
            if not search:  # one factorisation serves a whole batch
                return None, seconds_alone / 1000
            seconds_borrowing = 2e-4 + seconds_borrowing / 20  # one matrix product does
    if not prefers_spectral(n_sites, n_nodes, round(share_borrowing * study.n_slices), search):
        return None, seconds_alone

    places = study.places
    weights = weights.transpose(..., *study.points)
    shared = Shared(decompose, space, places["triangle"], places["barycentric"], weights, smoothing)
    return shared, share_borrowing * seconds_borrowing + (1 - share_borrowing) * seconds_alone


def _borrowing_seconds(n_sites: int, n_nodes: int) -> float:
    """For a slice with gaps: some overhead, and a product with the decomposition's fields."""
    return 1e-3 + 2e-9 * n_nodes * min(n_sites, n_nodes)
