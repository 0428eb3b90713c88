"""Saying when a covariate is so like the field that its p-value cannot be trusted.

If the field can take up nearly all of a covariate, the estimate rests on the little that is left.
A small error in the smoothing then moves it a long way, in the same direction for every draw of
the noise, and no resampling of the noise can see that.
"""

import xarray as xr

from xsrpde.fits.hypotheses import BLOCK
from xsrpde.labelled.design import COVARIATE
from xsrpde.messages import listing

NAME = "confounding"
#: In the designs of benchmarks/error_rates.py, the default test fails only above this.
THRESHOLD = 0.8
_RESISTANT = (BLOCK, "sign-flip")  # these hold their level even then, at the price of their power


def confounding_notes(result: xr.Dataset) -> list[str]:
    """For a fit or a test whose `confounding` is in memory. A file may have none."""
    if NAME not in result or result[NAME].chunks is not None or COVARIATE not in result[NAME].dims:
        return []
    if result.attrs.get("method") in _RESISTANT:
        return []
    shares = result[NAME].drop_sel({COVARIATE: "intercept"}, errors="ignore")
    is_high = shares > THRESHOLD
    if not is_high.any():
        return []
    slices = [dim for dim in shares.dims if dim != COVARIATE]
    names = shares[COVARIATE].values[is_high.any(slices).values]
    subject = "The covariate" if len(names) == 1 else "Each of the covariates"
    where = ""
    if slices:
        affected = is_high.any(COVARIATE)
        where = f" in {int(affected.sum()):,} of {affected.size:,} slices"
    return [
        f"{subject} {listing(names)} is so like the field{where} that its p-value cannot be "
        f"trusted: `confounding` reaches {float(shares.max()):.2f}, and above {THRESHOLD} a test "
        "may reject far too often. Report it only if method='block-sign-flip', on an ordinary "
        "fit, agrees."
    ]
