"""Telling the user that counts vary more than their family allows."""

import xarray as xr

from xsrpde.fits.hypotheses import WALD
from xsrpde.fits.parts import part
from xsrpde.inference.choice import EIGEN
from xsrpde.messages import warn
from xsrpde.regression.overdispersion import chance, say
from xsrpde.studies.study import Study

_SPOILS_MAP = 2.0
_SPOILS_WALD = 1.5  # a test at the 5 % level then rejects 11 % of true nulls
_CHANCE = 1e-4  # of a false alarm, in one call


def dispersion_notes(result: xr.Dataset, study: Study) -> list[str]:
    """What a fit says of its own dispersion. A lazy one says nothing, and stays lazy."""
    finding = _finding(result, study, _SPOILS_MAP)
    if finding is None:
        return []
    return [
        f"{finding}, so the map is too rough and its standard errors are too small. "
        f"Fit again with {_cure(study)}, and use a sign-flip test."
    ]


def warn_of_dispersion(result: xr.Dataset, study: Study, method: str) -> None:
    """Warn if the test `method` takes the dispersion for 1, and the fit's is plainly larger."""
    if method != WALD:  # the others take the noise's size from the residuals
        return
    finding = _finding(result, study, _SPOILS_WALD)
    if finding is not None:
        warn(
            f"{finding}. Wald's test assumes a dispersion of 1, so its p-values are too small and "
            f"its intervals too narrow. Use method={EIGEN!r}, which does not assume the "
            f"dispersion, or fit again with {_cure(study)}."
        )


def with_dispersion(test: xr.Dataset, result: xr.Dataset, study: Study) -> xr.Dataset:
    """A lazy fit cannot warn, so its Wald test keeps the dispersion for the summary."""
    if not _assumes_one(study) or not _is_lazy(result, study):
        return test
    return test.assign(dispersion=part(result, "dispersion"))


def wald_notes(test: xr.Dataset) -> list[str]:
    """For the summary of a test that `with_dispersion` made."""
    if "dispersion" not in test or not (test["dispersion"] > _SPOILS_WALD).any():
        return []
    return [
        f"The counts vary up to {float(test['dispersion'].max()):.3g} times as much as their "
        "family allows, and Wald's test assumes a dispersion of 1. Use a sign-flip test."
    ]


def _cure(study: Study) -> str:
    weights = "weights=1 / fit.dispersion"
    if "weights" in study.extras:
        weights = "your weights divided by fit.dispersion"
    return weights if study.family.has_trials else f"family='negative-binomial', or {weights}"


def _assumes_one(study: Study) -> bool:
    """Whether the family has nothing to fit to the scatter."""
    return not study.family.has_dispersion and not study.family.shape_name


def _finding(result: xr.Dataset, study: Study, limit: float) -> str | None:
    """The opening of a message, if some slice's dispersion is above `limit` beyond chance."""
    if not _assumes_one(study) or _is_lazy(result, study):
        return None
    dispersion = part(result, "dispersion")
    over = dispersion > limit
    if not over.any():
        return None
    over = over & (chance(dispersion, _degrees(result, study)) < _CHANCE / over.size)
    if not over.any():
        return None
    factor = dispersion.where(over).median().item()
    where = f" in {int(over.sum()):,} of {over.size:,} slices" if over.ndim else ""
    return (
        f"The counts vary {factor:.3g} times as much as family={study.family.name!r} "
        f"allows for {study.name!r}{where}"
    )


def _is_lazy(result: xr.Dataset, study: Study) -> bool:
    needed = [part(result, name) for name in ("dispersion", "residual", "fitted", "n_obs", "edf")]
    return any(values.chunks is not None for values in (*needed, study.exposure["trials"]))


def _degrees(result: xr.Dataset, study: Study) -> xr.Variable:
    """About how many degrees of freedom the dispersion rests on. Sparse counts give few."""
    trials = study.exposure["trials"]
    mean = part(result, "fitted") / trials.where(trials != 0)
    says = say(trials * study.family.variance(mean)).where(part(result, "residual").notnull())
    n_obs = part(result, "n_obs")
    share_left = 1 - part(result, "edf") / n_obs.where(n_obs > 0)
    return says.sum([dim for dim in says.dims if dim not in n_obs.dims]) * share_left
