"""The sign-flip tests of one mixed model, and the choice of one that is valid for it."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.fits.hypotheses import USED_NAME, largest_eigen
from xsrpde.fits.visits import stations_repeat
from xsrpde.inference.choice import EIGEN, MULTISCALE, ROBUST, SITE, used_flags
from xsrpde.inference.hypothesis import Hypothesis
from xsrpde.inference.repeats import Visits, site_numbers, site_scores
from xsrpde.inference.sign_flip import SignFlips
from xsrpde.inference.variances import noise_varies
from xsrpde.labelled.design import COVARIATE
from xsrpde.models.mixed.core import scores
from xsrpde.models.mixed.core.problem import Solution
from xsrpde.models.mixed.study import MixedStudy
from xsrpde.regression.placement import Placement
from xsrpde.studies.study import field_space


class Solved(NamedTuple):
    """One mixed model, solved again at its stored λ."""

    study: MixedStudy
    solution: Solution
    smoothing: float
    variance: float
    residual: xr.Variable  # as the fit stored it
    is_heavy_tailed: bool


def mean_flips(solved: Solved, hypothesis: Hypothesis, method: str | None) -> SignFlips:
    """The hypothesis is in the core's order of the columns."""
    methods = [method] * len(hypothesis.terms) if method else _valid_methods(solved, hypothesis)
    if methods[0] == SITE:
        test = _site_flips(solved, hypothesis)
    else:
        test = scores.mean_flips(solved.solution, solved.smoothing, hypothesis, methods)
    if method is None:
        test.facts[USED_NAME] = used_flags(methods)
    return test


def varying_flips(
    solved: Solved, hypothesis: Hypothesis, method: str | None
) -> scores.VaryingFlips:
    """A site's lasting offset is the same in every unit, so it makes no slope differ."""
    methods = [method] * len(hypothesis.terms) if method else _unit_methods(solved, hypothesis)
    differences = [
        scores.Heterogeneity(solved.solution, solved.smoothing, list(term), solved.variance, name)
        for term, name in zip(hypothesis.terms, methods, strict=True)
    ]
    test = scores.VaryingFlips(differences)
    if method is None:
        test.facts[USED_NAME] = used_flags(methods)
    return test


def _valid_methods(solved: Solved, hypothesis: Hypothesis) -> list[str]:
    if stations_repeat(solved.study.stack, (solved.study.unit,)):
        return [SITE] * len(hypothesis.terms)
    return _unit_methods(solved, hypothesis)


def _unit_methods(solved: Solved, hypothesis: Hypothesis) -> list[str]:
    """For each term, among the methods that give every unit signs of its own."""
    if solved.is_heavy_tailed:
        return [ROBUST] * len(hypothesis.terms)
    study = solved.study
    n_nodes = study.n_nodes if study.meshes is None else np.bincount(study.meshes.node_unit)
    sizes = np.minimum(solved.solution.problem.survey["n_obs"], n_nodes)
    usual = EIGEN if sizes.max() <= largest_eigen() else MULTISCALE

    weights = by_unit(study, study.stack.inputs["weights"])
    residuals = by_unit(study, study.as_stacked(solved.residual))
    present = ~np.isnan(residuals) & (weights > 0)
    residuals = residuals[present] * np.sqrt(weights[present])
    design = study.stack.inputs["design"]
    methods = []
    for term in hypothesis.terms:
        columns = [design.isel({COVARIATE: study.order[column]}) for column in term]
        covariates = np.column_stack([by_unit(study, column)[present] for column in columns])
        methods.append(ROBUST if noise_varies(residuals, covariates) else usual)
    return methods


def by_unit(study: MixedStudy, variable: xr.Variable) -> Array:
    """Of shape (unit, site), and then any dimension of its own."""
    sizes = {study.unit: len(study.labels), **study.stack.points}
    own = {dim: size for dim, size in variable.sizes.items() if dim not in sizes}
    return variable.set_dims({**sizes, **own}).values.reshape(len(study.labels), -1, *own.values())


def _site_flips(solved: Solved, hypothesis: Hypothesis) -> SignFlips:
    """The units are the occasions."""
    study = solved.study
    stack = study.stack
    by_observation, present = scores.observation_scores(solved.solution, solved.smoothing)
    x, y = (by_unit(study, axis)[present] for axis in (stack.site_x, stack.site_y))
    site = site_numbers(x, y)
    _, first_visit = np.unique(site, return_index=True)
    triangle, barycentric = (values[present][first_visit] for values in places_by_unit(study))
    placement = Placement.of_points(field_space(stack).value, triangle, barycentric)
    unit, _ = np.nonzero(present)
    weights = by_unit(study, stack.inputs["weights"])[present]
    visits = Visits(placement, site, site, unit, weights)
    found = site_scores(by_observation, visits, visits.rotation())
    return SignFlips(found.all_terms(hypothesis), found.estimate, hypothesis)


def places_by_unit(study: MixedStudy) -> tuple[Array, Array]:
    """Each (unit, site)'s triangle in the whole mesh, and its weights there."""
    if study.meshes is None:
        places = study.stack.places
        return by_unit(study, places["triangle"]), by_unit(study, places["barycentric"])
    triangles = []
    weights = []
    for index in range(len(study.labels)):
        own = study.one_unit(index).places
        _, faces = study.meshes.runs(index)
        triangles.append(own["triangle"].values.ravel() + faces.start)
        weights.append(own["barycentric"].values.reshape(-1, 3))
    return np.array(triangles), np.array(weights)
