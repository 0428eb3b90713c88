"""Which figures each kind of result has."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import xarray as xr

from xsrpde.aliases import Labelled
from xsrpde.fits.identity import recognised
from xsrpde.fits.storage import description_of, is_result
from xsrpde.messages import check_choice
from xsrpde.parallel.compute import computed
from xsrpde.plotting import (
    anomalies,
    areas,
    curves,
    diagnostics,
    effects,
    maps,
    tests,
    totals,
    validation,
)
from xsrpde.plotting.panels import MAX_PANELS, PanelAxes, Style
from xsrpde.plotting.predictions import is_prediction, prediction_map
from xsrpde.verbs.dispatch import restored

#: Takes the result, the axes and the style. Figures differ in how many axes they take, and in
#: which of matplotlib's artists they return.
_Figure: TypeAlias = Callable[[xr.Dataset, Any, Style], Any]

_prediction_map = partial(maps.predicted_map, name="prediction")
_se_map = partial(maps.predicted_map, name="se")

# The first of each is the default, except as `_default_figure` says.
_FIGURES: dict[str, dict[str, _Figure]] = {
    "field": {
        "field": maps.nodal_map,
        "prediction": _prediction_map,
        "se": _se_map,
        "effects": effects.effects,
        "residuals": diagnostics.residuals,
        "criterion": diagnostics.criterion,
        "regions": areas.polygons_and_map,
    },
    "mixed": {
        "slopes": diagnostics.unit_slopes,
        "field": maps.nodal_map,
        "prediction": _prediction_map,
        "se": _se_map,
        "effects": effects.effects,
        "residuals": diagnostics.residuals,
    },
    "anomalies": {
        "anomalies": anomalies.lasting_and_anomalies,
        "lasting": partial(maps.nodal_map, name="lasting_field"),
        "field": maps.nodal_map,
        "prediction": _prediction_map,
        "se": _se_map,
        "effects": effects.effects,
        "residuals": diagnostics.residuals,
    },
    "space-time": {
        "field": maps.nodal_map,
        "prediction": _prediction_map,
        "se": _se_map,
        "effects": effects.effects,
        "residuals": diagnostics.residuals,
    },
    "functional": {
        "coefficients": curves.coefficient_curves,
        "curves": curves.station_curves,
        "residuals": diagnostics.residuals,
    },
    "density": {
        "intensity": partial(maps.nodal_map, name="intensity"),
        "density": partial(maps.nodal_map, name="density"),
        "criterion": diagnostics.cross_validation,
    },
    "compare": {
        "difference": maps.difference_map,
        "null": tests.null_distribution,
    },
    "test": {
        "null": tests.null_distribution,
        "intervals": tests.intervals,
        "pointwise": curves.pointwise_pvalues,
    },
    "select": {"steps": tests.selection_steps},
    "aggregate": {"index": totals.index},
    "variogram": {"variogram": curves.variogram},
    "cross_validate": {"validation": validation.validation},
}


def plot(result: Labelled, kind: str | None, ax: PanelAxes, style: Style) -> Any:
    if not is_result(recognised(result)) and is_prediction(result):
        return prediction_map(result, kind, ax, style)
    result = restored(result, "plot")
    figures = _FIGURES[description_of(result, "plot")["kind"]]
    if kind is None:
        kind = _default_figure(result, figures)
    check_choice("kind", kind, figures)
    draw = figures[kind]
    return draw(_in_memory(result), ax, style)


def _in_memory(result: xr.Dataset) -> xr.Dataset:
    """A lazy result is computed once, and not for each panel, unless it is too large to draw."""
    if any(result[name].size > MAX_PANELS for name in ("status", "pvalue") if name in result):
        return result
    wanted = [name for name in result.variables if not str(name).startswith("raster_")]
    return computed(result, None, wanted)


def _default_figure(result: Labelled, figures: dict[str, _Figure]) -> str:
    """The first figure, unless this result has nothing to show in it."""
    if "ci_low" in result and "null_distribution" not in result:
        return "intervals"
    if "observation_polygon" in result and "regions" in figures and not result["status"].ndim:
        return "regions"
    first = next(iter(figures))
    if first == "slopes" and result.sizes["random_covariate"] == 0:
        return "field"
    return first
