"""The offsets that sites keep, at the points of a map.

An offset counts where its site is seen again. Anywhere else it is 0, with its variance.
"""

from dataclasses import dataclass, fields

import numpy as np

from xsrpde.arrays import Array, transposed
from xsrpde.fits.reopened import Fit
from xsrpde.limits import POINT_BLOCK
from xsrpde.parallel.slices import Output, Plan, Sizes, Variables, map_slices
from xsrpde.regression.known_sites import KnownSites


def offset_inputs(fit: Fit, places: Variables, points: Sizes) -> Variables:
    """What `SiteOffsets` takes, for points that are at these `places` on the mesh."""
    if fit.known_sites is None:
        return {}
    found = map_slices(
        _site_numbers,
        {name: places[name] for name in ("triangle", "barycentric")},
        {"site_number": Output(per_point=True, dtype=np.int64)},
        Plan({}, points, block=POINT_BLOCK),
        sites=fit.known_sites,
    )
    return {**found, "site_offset": fit["site_offset"], "site_std": fit["site_std"]}


def _site_numbers(sites: KnownSites, triangle: Array, barycentric: Array) -> dict[str, Array]:
    return {"site_number": sites.numbers(triangle, barycentric)}


@dataclass(frozen=True)
class SiteOffsets:
    """Inside a task. Its methods give (slice, point)."""

    site_number: Array  # of each point, or -1
    site_offset: Array
    site_std: Array
    site_variance: Array | None = None
    site_absorbed: Array | None = None

    @classmethod
    def among(
        cls, arrays: dict[str, Array], inside: Array
    ) -> tuple["SiteOffsets | None", dict[str, Array]]:
        """The offsets at the points `inside`, if the arrays have any, and the other arrays."""
        others = dict(arrays)
        own = {item.name: others.pop(item.name) for item in fields(cls) if item.name in others}
        if not own:
            return None, others
        own["site_number"] = own["site_number"][0, inside]
        return cls(**own), others

    def values(self, scores: Array | float = 0.0) -> Array:
        """Away from the sites, they are so many standard deviations."""
        elsewhere = self.site_std[:, None] * scores
        return np.where(self.site_number >= 0, self.site_offset[:, self.site_number], elsewhere)

    def variance(self, without_offsets: Array, design: Array, covariance: Array) -> Array:
        """Of the linear predictor."""
        assert self.site_variance is not None and self.site_absorbed is not None
        variance = without_offsets + self.site_std[:, None] ** 2
        at_a_site = self.site_number >= 0
        sites = self.site_number[at_a_site]
        unabsorbed = design[:, at_a_site] - transposed(self.site_absorbed[..., sites])
        from_coefficients = (unabsorbed @ covariance * unabsorbed).sum(axis=2)
        variance[:, at_a_site] = self.site_variance[:, sites] + from_coefficients
        return variance
