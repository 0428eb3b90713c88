"""Permutation tests on curves, after Římalová, Menafoglio, Pini, Pechanec and Fišerová, "A permutation approach
to the analysis of spatio-temporal geochemical data in the presence of heteroscedasticity"."""

import numpy as np

from xsrpde.arrays import Array, blocks, transposed
from xsrpde.inference.hypothesis import permutations, resampled_pvalue, studentised_maximum
from xsrpde.models.functional.core.curves import CurveDesign

_BLOCK_VALUES = 400_000


class _Term:
    """The null model's residuals, whitened by group, are permuted and given each group's variance again.

    Unlike the paper, each replicate estimates its weights anew, which holds the level in small groups. And with
    groups the residuals get random signs: permuting alone fixes their sum, on which a weighted contrast depends.
    """

    def __init__(
        self, full: CurveDesign, curves: Array, columns: list[int], at_times: Array
    ) -> None:
        null = CurveDesign(np.delete(full.design, columns, axis=1), full.groups)
        fit = null.fit(curves)
        deviation = np.sqrt(fit.variances)[full.groups, None]
        self._full, self._columns, self._white = (
            full,
            columns,
            (curves - null.design @ fit.coef) / deviation,
        )
        self._spread = np.vstack([full.spread * deviation, -full.spread * deviation])
        self._member = np.tile(full.member * deviation**2, (2, 1))
        self._norms, size = (
            (self._white**2).sum(axis=1),
            np.sqrt(((self._white @ at_times) ** 2).mean(axis=0)),
        )
        self._at_times = at_times / np.maximum(size, 1e-8 * size.max())

    def statistics(self, places: Array) -> tuple[Array, Array]:
        """Over all time, and at each time, when residual i is moved to `places[:, i]`. Add n to negate it."""
        products = transposed(self._spread.take(places, axis=0)) @ self._white
        products = products.reshape(len(places), len(self._full.sizes), -1, self._white.shape[1])
        fit = self._full.fit_sums(products, self._norms @ self._member.take(places, axis=0))
        root = np.linalg.cholesky(fit.inverse[:, self._columns][:, :, self._columns])
        scores = np.linalg.inv(root) @ fit.coef[:, self._columns]
        return (scores**2).sum(axis=(1, 2)), ((scores @ self._at_times) ** 2).sum(axis=1)


class FreedmanLane:
    def __init__(
        self, design: CurveDesign, curves: Array, terms: list[list[int]], at_times: Array
    ) -> None:
        """`at_times` takes a curve's coordinates to its values at the times."""
        self._terms, self._count = (
            [_Term(design, curves, columns, at_times) for columns in terms],
            len(curves),
        )
        self._signed = len(design.sizes) > 1
        self._block = _BLOCK_VALUES / (design.spread.size + at_times.shape[1])

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """(replicate, term, the statistic and its largest pointwise value)."""
        draws = np.empty((size, len(self._terms), 2))
        for block in blocks(size, self._block):
            places = permutations(rng, self._count, block.stop - block.start)
            if self._signed:
                places += self._count * rng.integers(0, 2, places.shape, np.int8).astype(np.intp)
            for index, term in enumerate(self._terms):
                overall, pointwise = term.statistics(places)
                draws[block, index] = np.column_stack([overall, pointwise.max(axis=1)])
        return draws

    def finish(self, draws: Array) -> dict[str, Array]:
        observed = [term.statistics(np.arange(self._count)[None]) for term in self._terms]
        overall, pointwise = (np.concatenate(part) for part in zip(*observed))
        return {
            **studentised_maximum(overall, draws[..., 0]),
            "pointwise_pvalue": resampled_pvalue(pointwise, draws[..., 1:]),
        }


class EqualVariance:
    """The log of the largest variance of a group over the smallest, with the residuals' sizes permuted."""

    def __init__(self, design: CurveDesign, curves: Array) -> None:
        residuals = curves - design.design @ np.linalg.lstsq(design.design, curves)[0]
        informative = design.leverage < 1 - 1e-8
        self._norms = (residuals**2).sum(axis=1)[informative] / (1 - design.leverage[informative])
        self._averaging = design.member[informative] / design.member[informative].sum(axis=0)

    def _statistic(self, norms: Array) -> Array:
        return np.ptp(np.log(np.maximum(norms @ self._averaging, 1e-300)), axis=-1, keepdims=True)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return self._statistic(self._norms[permutations(rng, len(self._norms), size)])

    def finish(self, draws: Array) -> dict[str, Array]:
        return studentised_maximum(self._statistic(self._norms), draws)
