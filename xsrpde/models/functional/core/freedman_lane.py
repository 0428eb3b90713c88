"""Permutation tests on curves.

If a term has no effect, the residuals of the model without it could as well have been at other
stations. Freedman and Lane's test shuffles them, and sees how large an effect chance then gives.

After Římalová, Menafoglio, Pini, Pechanec and Fišerová, "A permutation approach to the analysis of
spatio-temporal geochemical data in the presence of heteroscedasticity".
"""

import numpy as np

from xsrpde.arrays import Array, blocks, transposed
from xsrpde.inference.hypothesis import permutations, resampled_pvalue, studentised_maximum
from xsrpde.models.functional.core.curves import CurveDesign

_BLOCK_VALUES = 400_000  # held at once, over a block of replicates
_QUIETEST = 1e-8  # a time's residuals count as at least this much of the largest time's
_FULL_LEVERAGE = 1 - 1e-8  # such a curve is fitted exactly, and tells nothing of its variance
_TINY = 1e-300


class _Term:
    """The null model's residuals are whitened, permuted, and given each group's variance again.

    Unlike the paper, each replicate estimates its weights anew, which holds the level in small
    groups. And with groups the residuals get random signs: permuting alone fixes their sum, on
    which a weighted contrast depends.
    """

    def __init__(
        self, full: CurveDesign, curves: Array, columns: list[int], at_times: Array
    ) -> None:
        self._full = full
        self._columns = columns

        null = CurveDesign(np.delete(full.design, columns, axis=1), full.groups)
        null_fit = null.fit(curves)
        deviation = np.sqrt(null_fit.variances)[full.groups, None]
        self._white = (curves - null.design @ null_fit.coef) / deviation
        self._squared_norms = (self._white**2).sum(axis=1)

        # A row for each place that a residual may go to, with that place's deviation built in.
        # The rows then come again, for a residual that arrives with its sign changed.
        self._spread = np.vstack([full.spread * deviation, -full.spread * deviation])
        self._member = np.tile(full.member * deviation**2, (2, 1))

        # Each time is measured against its own noise, so that a noisy season hides no quiet one.
        noise = np.sqrt(((self._white @ at_times) ** 2).mean(axis=0))
        self._at_times = at_times / np.maximum(noise, _QUIETEST * noise.max())

    def statistics(self, places: Array) -> tuple[Array, Array]:
        """Wald's statistic over all time, and at each time, for each replicate.

        Residual i is moved to `places[:, i]`. Adding the number of curves to a place negates it.
        """
        n_groups = len(self._full.sizes)
        n_coordinates = self._white.shape[1]
        products = transposed(self._spread.take(places, axis=0)) @ self._white
        products = products.reshape(len(places), n_groups, -1, n_coordinates)
        squares = self._squared_norms @ self._member.take(places, axis=0)
        fit = self._full.fit_sums(products, squares)

        covariance = fit.inverse[:, self._columns][:, :, self._columns]
        whitening = np.linalg.inv(np.linalg.cholesky(covariance))
        scores = whitening @ fit.coef[:, self._columns]
        overall = (scores**2).sum(axis=(1, 2))
        pointwise = ((scores @ self._at_times) ** 2).sum(axis=1)
        return overall, pointwise


class FreedmanLane:
    """Tests of several terms, each a list of the design's columns, on the same permutations."""

    def __init__(
        self, design: CurveDesign, curves: Array, terms: list[list[int]], at_times: Array
    ) -> None:
        """`at_times` takes a curve's coordinates to its values at the times."""
        self._terms = [_Term(design, curves, columns, at_times) for columns in terms]
        self._n_curves = len(curves)
        self._has_groups = len(design.sizes) > 1
        values_per_replicate = design.spread.size + at_times.shape[1]
        self._block_size = _BLOCK_VALUES / values_per_replicate

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """(replicate, term, the statistic and its largest pointwise value)."""
        draws = np.empty((size, len(self._terms), 2))
        for block in blocks(size, self._block_size):
            places = permutations(rng, self._n_curves, block.stop - block.start)
            if self._has_groups:
                negated = rng.integers(0, 2, places.shape, np.int8)
                places += self._n_curves * negated.astype(np.intp)
            for index, term in enumerate(self._terms):
                overall, pointwise = term.statistics(places)
                draws[block, index, 0] = overall
                draws[block, index, 1] = pointwise.max(axis=1)
        return draws

    def finish(self, draws: Array) -> dict[str, Array]:
        unmoved = np.arange(self._n_curves)[None]
        observed = [term.statistics(unmoved) for term in self._terms]
        overall = np.concatenate([statistic for statistic, _ in observed])
        pointwise = np.concatenate([at_each_time for _, at_each_time in observed])
        return {
            **studentised_maximum(overall, draws[..., 0]),
            # Against each replicate's largest value, which allows for looking at every time.
            "pointwise_pvalue": resampled_pvalue(pointwise, draws[..., 1:]),
        }


class EqualVariance:
    """Whether the groups have one variance, by permuting the sizes of the residuals.

    The statistic is the log of the largest group's variance over the smallest.
    """

    def __init__(self, design: CurveDesign, curves: Array) -> None:
        coef = np.linalg.lstsq(design.design, curves)[0]
        residuals = curves - design.design @ coef
        informative = design.leverage < _FULL_LEVERAGE
        squared_norms = (residuals**2).sum(axis=1)[informative]
        # A fit shrinks a residual's variance by its leverage.
        self._sizes = squared_norms / (1 - design.leverage[informative])
        member = design.member[informative]
        self._averaging = member / member.sum(axis=0)

    def _statistic(self, sizes: Array) -> Array:
        variances = np.maximum(sizes @ self._averaging, _TINY)
        return np.ptp(np.log(variances), axis=-1, keepdims=True)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        shuffled = self._sizes[permutations(rng, len(self._sizes), size)]
        return self._statistic(shuffled)

    def finish(self, draws: Array) -> dict[str, Array]:
        return studentised_maximum(self._statistic(self._sizes), draws)
