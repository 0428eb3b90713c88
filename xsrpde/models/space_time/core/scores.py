"""The site sign-flip test of a space-time model. problem.py has the symbols."""

import numpy as np

from xsrpde.inference.hypothesis import Hypothesis
from xsrpde.inference.repeats import Visits, site_numbers, site_scores
from xsrpde.inference.sign_flip import Scores, SignFlips
from xsrpde.models.space_time.core.estimation import rough_columns
from xsrpde.models.space_time.core.problem import SpaceTimeProblem


def site_flips(
    problem: SpaceTimeProblem, smoothing: float, time_smoothing: float, hypothesis: Hypothesis
) -> SignFlips:
    present = problem.weights > 0
    step, column = np.nonzero(present)
    rows = problem.rows[column]
    weights = problem.weights[present]
    site = site_numbers(*(key[rows] for key in problem.placement.sort_keys))
    visits = Visits(problem.placement, rows, site, problem.times[step], weights)

    root = np.sqrt(weights)[:, None]
    plain = problem.columns[present] * root
    rough = rough_columns(problem, smoothing, time_smoothing)[present] * root
    scales = problem.lengths[:-1] / problem.lengths[-1]
    by_observation = Scores(plain, rough, plain[:, :-1].T @ rough, scales)
    scores = site_scores(by_observation, visits, visits.rotation())
    return SignFlips(scores.all_terms(hypothesis), scores.estimate, hypothesis)
