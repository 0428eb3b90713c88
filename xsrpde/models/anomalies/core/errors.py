"""How far a slice's map may be from the truth. priors.py has the symbols.

The error has independent parts: that of the slice's level and anomaly if all else were known; that
of m between the sites, if g were known; and one for each column of the root of g's covariance, and
for each coefficient. The slice's own parts take up some of each of those last ones.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xsrpde.arrays import Array, Sparse, blocks, row
from xsrpde.caching import cached_property
from xsrpde.models.anomalies.core.priors import Field, Variances
from xsrpde.models.anomalies.core.slices import Slice, slices_of
from xsrpde.models.anomalies.core.smoothers import Levelled, SparseSmoother, cholesky
from xsrpde.regression.draws import OWN, SHARED, SOLVED_TOGETHER, Streams
from xsrpde.regression.known_sites import KnownSites
from xsrpde.regression.skew import leaning
from xsrpde.regression.space import FieldSpace
from xsrpde.regression.status import FITTED, Status
from xsrpde.solvers.selected import products_on_entries

_COLUMNS_TOGETHER = 128


class Stored(NamedTuple):
    """What a fit keeps of its lasting part's uncertainty."""

    variances: Variances
    deviation: float  # of the noise
    coef_covariance: Array
    root: Array  # (site, column)
    absorbed: Array  # (site, covariate): what g takes up of each
    site_weights: Array
    mean_design: Array


class Shifts(NamedTuple):
    """Some ways in which the lasting part may differ, as columns."""

    values: Array  # g
    field: Array  # m
    coef: Array | None = None


class Uncertainty:
    """All that the slices of one model share."""

    def __init__(self, base: FieldSpace, sites: KnownSites, stored: Stored, dense: bool) -> None:
        self.stored = stored
        self.anomaly = Field(base, sites, stored.variances.anomaly, dense)
        self._lasting = Field(base, sites, stored.variances.lasting, False)

    @cached_property
    def between_sites(self) -> SparseSmoother:
        """m, if g were known."""
        n_sites = len(self._lasting.sites)
        weights = np.full(n_sites, 1 / self.stored.variances.offsets)
        return SparseSmoother(self._lasting, np.arange(n_sites), weights)

    @cached_property
    def by_coefficients(self) -> Shifts:
        """For a unit more of each."""
        values = -self.stored.absorbed
        return Shifts(values, self.between_sites.at_nodes(values), np.eye(values.shape[1]))

    @cached_property
    def by_root(self) -> list[Shifts]:
        root = self.stored.root
        parts = (root[:, block] for block in blocks(root.shape[1], _COLUMNS_TOGETHER))
        return [Shifts(values, self.between_sites.at_nodes(values)) for values in parts]

    def drawn(self, streams: Streams, numbers: Array) -> Shifts:
        stored = self.stored
        perturbed = self.between_sites.perturbed
        counts = [len(stored.coef_covariance), stored.root.shape[1]]
        noise = streams.normals(SHARED, numbers, sum(counts) + perturbed.size)
        of_coef, of_root, of_field = np.split(noise, np.cumsum(counts))
        coef = cholesky(stored.coef_covariance) @ of_coef
        values = stored.root @ of_root - stored.absorbed @ coef
        unseen = self._lasting.to_nodes @ perturbed.solve(of_field)
        return Shifts(values, self.between_sites.at_nodes(values) + unseen, coef)


@dataclass
class SliceErrors:
    """The `Errors` of one slice, which may be empty."""

    shared: Uncertainty
    one: Slice
    #: Of an empty slice's level.
    level_variance: float
    #: The latest draws of the lasting part, which the next slice of the task will want too.
    latest: dict[object, Shifts]

    @property
    def _noise(self) -> float:
        return self.shared.stored.deviation**2

    @cached_property
    def _smoother(self) -> SparseSmoother:
        return SparseSmoother(self.shared.anomaly, self.one.site, self.one.weights)

    @cached_property
    def _anomaly(self) -> Levelled:
        return Levelled(self._smoother, len(self.one.site))

    def _seen(self, values: Array, coef: Array | None) -> Array:
        """A shift of g and β, at the observations."""
        return values[self.one.site] + (0.0 if coef is None else self.one.design @ coef)

    def _mean_of(self, values: Array, coef: Array | None) -> Array:
        """What the other slices' levels take up of a shift, and so pass on to an empty one."""
        stored = self.shared.stored
        of_sites = stored.site_weights @ values / stored.site_weights.sum()
        return of_sites if coef is None else of_sites + stored.mean_design @ coef

    def _taken_up(self, shifts: Shifts) -> Array:
        """By the level and the anomaly, at the nodes."""
        if not self.one.is_usable:
            return np.broadcast_to(self._mean_of(shifts.values, shifts.coef), shifts.field.shape)
        return self._fitted_to(self._seen(shifts.values, shifts.coef))

    def _fitted_to(self, seen: Array) -> Array:
        """The level and the anomaly at the nodes, for each column of values at the observations."""
        level = self._anomaly.shares @ seen
        return level + self._smoother.at_nodes(seen - level)

    @cached_property
    def _of_level(self) -> Array:
        """A column: how the field moves with one standard deviation of the level."""
        n_nodes = len(self.shared.anomaly.space.mesh.nodes)
        if not self.one.is_usable:
            return np.full((n_nodes, 1), np.sqrt(self.level_variance))
        left = 1 - self._smoother.at_nodes(np.ones((len(self.one.site), 1)))
        return np.sqrt(self._anomaly.level_variance) * left

    def on_mesh(self) -> dict[str, Array]:
        sites = self.shared.anomaly.sites
        inverse = self._smoother.inverse + self.shared.between_sites.inverse
        inverse += products_on_entries(sites.mesh, self._of_level)
        at_sites = self._smoother.variances(np.arange(len(sites)))
        at_sites += (sites.basis @ self._of_level)[:, 0] ** 2
        for shifts in self.shared.by_root:
            taken = self._taken_up(shifts)
            inverse += products_on_entries(sites.mesh, shifts.field - taken)
            at_sites += ((shifts.values - sites.basis @ taken) ** 2).sum(axis=1)

        shifts = self.shared.by_coefficients
        taken = self._taken_up(shifts)
        return {
            "inverse": self._noise * inverse,
            "absorbed": (taken - shifts.field).T,
            "site_variance": self._noise * at_sites,
            "site_absorbed": (sites.basis @ taken - shifts.values).T,
        }

    def variances(self, functionals: Sparse, means: Array) -> Array:
        variance = (functionals @ self._of_level)[:, 0] ** 2
        for smoother in (self._smoother, self.shared.between_sites):
            variance += smoother.factor.variances(functionals @ smoother.field.to_nodes)
        for shifts in self.shared.by_root:
            variance += ((functionals @ (shifts.field - self._taken_up(shifts))) ** 2).sum(axis=1)
        shifts = self.shared.by_coefficients
        unabsorbed = means + functionals @ (shifts.field - self._taken_up(shifts))
        return self._with_coefficients(variance, unabsorbed)

    def _with_coefficients(self, variance: Array, unabsorbed: Array) -> Array:
        covariance = self.shared.stored.coef_covariance
        return self._noise * (variance + (unabsorbed @ covariance * unabsorbed).sum(axis=1))

    def at_sites(self, sites: Array, design: Array) -> Array:
        """The variance of the linear predictor there. With few sites, it needs no sparse solve."""
        stored = self.shared.stored
        anomaly = self.one.anomaly(self.shared.anomaly) if self.one.is_usable else None

        def left(values: Array, coef: Array | None) -> Array:
            if anomaly is None:
                return values[sites] - self._mean_of(values, coef)
            return values[sites] - anomaly.at_sites(self._seen(values, coef), sites)

        if anomaly is None:
            variance = self._smoother.variances(sites) + self.level_variance
        else:
            variance = anomaly.variances(sites)
        variance += (left(stored.root, None) ** 2).sum(axis=1)
        unabsorbed = design + left(-stored.absorbed, np.eye(design.shape[1]))
        return self._with_coefficients(variance, unabsorbed)

    def departures(self, streams: Streams, numbers: Array, is_shared: Array) -> dict[str, Array]:
        parts = [
            self._drawn(streams, numbers[block]) for block in blocks(len(numbers), SOLVED_TOGETHER)
        ]
        deviation = self.shared.stored.deviation
        return {name: deviation * np.hstack([own[name] for own in parts]).T for name in parts[0]}

    def shift(self, skew: Array) -> dict[str, Array]:
        """The slice's level and anomaly take all of it, so that slices can be drawn apart."""
        if not self.one.is_usable:
            return {}
        variance = self.at_sites(self.one.site, self.one.design)
        response = leaning(skew[self.one.rows], variance)[:, None]
        return {"field": self._fitted_to(response)[:, 0]}

    def _drawn(self, streams: Streams, numbers: Array) -> dict[str, Array]:
        key = (streams.shared, numbers[0])
        if key not in self.latest:
            self.latest[key] = self.shared.drawn(streams, numbers)
        shifts = self.latest[key]
        assert shifts.coef is not None
        perturbed = self._smoother.perturbed
        noise = streams.normals(OWN, numbers, 1 + perturbed.size)
        own = self._of_level * noise[0] + self.shared.anomaly.to_nodes @ perturbed.solve(noise[1:])
        return {
            "field": shifts.field - self._taken_up(shifts) + own,
            "coef": shifts.coef,
            "site_offset": shifts.values - self.shared.anomaly.sites.basis @ shifts.field,
        }


def slice_errors(
    models: list[Uncertainty | None], arrays: dict[str, Array]
) -> Iterator[tuple[int, SliceErrors]]:
    """An `ErrorsOf`, once it has the models. The array `model` says which is each slice's."""
    latest: dict[object, Shifts] = {}
    for index, one in enumerate(slices_of(arrays)):
        shared = models[int(row(arrays["model"], index))]
        if len(one.site) != arrays["n_obs"][index]:
            raise ValueError(
                "This fit's observations were changed after fitting. "
                "Change the data, and fit again."
            )
        if shared is not None and arrays["status"][index] in (*FITTED, Status.EMPTY):
            level_variance = (arrays["slice_level_std"][index] / shared.stored.deviation) ** 2
            yield index, SliceErrors(shared, one, level_variance, latest)
