"""Blocks of a fit's hat matrix H, which takes the weighted response to the fitted values.

With a field, `H = I - Λ + ΛW(WᵀΛW)⁻¹WᵀΛ`. A task asks for the block at a few sites of each slice.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
import xarray as xr

from xsrpde.arrays import Array, blocks, finite_rows
from xsrpde.fits.reopened import Fit, Refitted
from xsrpde.inference.site_pairs import MOST_SITES
from xsrpde.parallel.slices import Variables
from xsrpde.parallel.tasks import Shared
from xsrpde.regression.engine_choice import decompose
from xsrpde.regression.fitted_slice import FittedSlice, Modes
from xsrpde.regression.space import FieldSpace
from xsrpde.solvers.costs import decomposition_seconds, prefers_spectral
from xsrpde.solvers.spectral import SpectralEngine
from xsrpde.studies.study import shape_names

#: Takes some of a slice's sites, and gives H there. It may hold a factor, so it stays in its task.
Hat: TypeAlias = Callable[[Array], Array]
SliceHats: TypeAlias = Iterator[tuple[int, Hat]]

_SOLVE_BLOCK = 32  # right-hand sides at a time
_PLAIN_FITS = 10  # a block at many sites costs at least so many fits at a given λ
_TINY = 1e-300


def _none() -> SliceHats:
    return iter(())


@dataclass(frozen=True)
class Hats:
    """In a task, `each(**inputs, **shared)` gives the slices whose H is known. By default, none."""

    each: Callable[..., SliceHats] = _none
    inputs: Variables = field(default_factory=dict)
    shared: Mapping[str, Any] = field(default_factory=dict)
    seconds: float = 0.0  # roughly, for each slice

    @classmethod
    def of_field(cls, fit: Fit) -> "Hats":
        study = fit.study
        inputs = {**fit.inputs, "coef_covariance": fit["coef_covariance"]}
        network = _network_of(fit)
        modes = None
        if network is None:
            work = _PLAIN_FITS * study.n_slices
            modes = fit.modes(prefers_spectral(study.n_sites, study.n_nodes, work, False))
        n_sites = min(study.n_sites, MOST_SITES)
        # With a decomposition at hand, the size of the mesh no longer counts.
        n_nodes = study.n_nodes if network is None and modes is None else n_sites
        shared = {"space": fit.space, "network": network, "modes": modes}
        return cls(_field_hats, inputs, shared, decomposition_seconds(n_sites, n_nodes))

    @classmethod
    def of_regression(cls, design: xr.Variable) -> "Hats":
        """For least squares with no field. `design` is weighted, and NaN at a site not used."""
        return cls(_regression_hats, {"design": design})


def _regression_hats(design: Array) -> SliceHats:
    for index, own in enumerate(design):
        yield index, partial(_regression_hat, own)


def _regression_hat(design: Array, sites: Array) -> Array:
    columns = np.where(finite_rows(design)[:, None], design, 0.0)
    lengths = np.maximum(np.linalg.norm(columns, axis=0), _TINY)
    vectors = scipy.linalg.orth(columns / lengths)[sites]
    return vectors @ vectors.T


@dataclass(frozen=True)
class _Network:
    """One decomposition for all the sites of a stack. It serves each slice, whatever its gaps."""

    rows: Array  # in rising order
    engine: SpectralEngine

    def rough_maker(self, rows: Array, smoothing: float) -> Array:
        """Λ for a slice that has only these rows. A gap acts as an indicator covariate."""
        whole = np.eye(len(self.rows)) - _smoother(self.engine, slice(None), smoothing)
        present = np.searchsorted(self.rows, rows)
        gaps = np.delete(np.arange(len(whole)), present)
        across = whole[np.ix_(present, gaps)]
        # It is singular if all the sites of an island are missing.
        inverse = np.linalg.pinv(whole[np.ix_(gaps, gaps)], hermitian=True)
        return whole[np.ix_(present, present)] - across @ inverse @ across.T


def _network_of(fit: Fit) -> Shared | None:
    """For a stack whose slices have one smoother but for λ, at few enough sites."""
    study = fit.study
    sites_differ = study.varies("weights") or study.varies("triangle")
    if sites_differ or study.generalized or shape_names(study):
        return None
    if study.n_slices == 1 or study.n_sites > MOST_SITES:
        return None
    weights = study.inputs["weights"].transpose(..., *study.points)
    places = study.places
    return Shared(_network, fit.space, places["triangle"], places["barycentric"], weights)


def _network(
    space: FieldSpace, triangle: Array, barycentric: Array, weights: Array
) -> _Network | None:
    found = decompose(space, triangle, barycentric, weights, "reml", fields=False)
    return None if found is None else _Network(found.rows, found.engine)


def _field_hats(
    space: FieldSpace,
    network: _Network | None,
    modes: Modes | None,
    coef_covariance: Array,
    **arrays: Array,
) -> SliceHats:
    slices = Refitted(space, arrays, modes)
    for index, fitted in slices:
        inverse_gram = slices.inverse_gram(index, fitted, coef_covariance)
        yield index, partial(_field_hat, fitted, network, inverse_gram)


def _field_hat(
    fitted: FittedSlice, network: _Network | None, inverse_gram: Array, sites: Array
) -> Array:
    rows = fitted.problem.rows
    _, used, positions = np.intersect1d(sites, rows, assume_unique=True, return_indices=True)
    if network is None:
        smoother = _own_smoother(fitted, positions)
        rough_design = fitted.rough[positions, :-1]
    else:
        rough_maker = network.rough_maker(rows, fitted.smoothing)[positions]
        smoother = np.eye(len(positions)) - rough_maker[:, positions]
        rough_design = rough_maker @ fitted.design
    # A site that the fit left out, on an island whose counts are all 0, is matched exactly.
    hat = np.eye(len(sites))
    hat[np.ix_(used, used)] = smoother + rough_design @ inverse_gram @ rough_design.T
    return hat


def _own_smoother(fitted: FittedSlice, positions: Array) -> Array:
    """`I - Λ` at some of the slice's rows. No array is as long as all its observations."""
    if fitted.known_modes is not None:
        return _smoother(fitted.known_modes.engine, positions, fitted.smoothing)
    basis = fitted.problem.basis[positions]
    factor = fitted.factor
    smoother = np.empty((len(positions), len(positions)))
    for block in blocks(len(positions), _SOLVE_BLOCK):
        smoother[:, block] = basis @ factor.solve(basis[block].toarray().T)
    return smoother


def _smoother(engine: SpectralEngine, positions: Array | slice, smoothing: float) -> Array:
    vectors = engine.rows(positions)
    shares = 1 - engine.eigenvalues(np.array(smoothing))
    return (vectors * shares) @ vectors.T
