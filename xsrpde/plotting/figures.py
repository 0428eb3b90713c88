"""Which figures each kind of result has."""

from functools import partial
from typing import Any

from xsrpde.labelled.storage import description_of
from xsrpde.messages import check_choice
from xsrpde.plotting import curves, estimates, maps, tests

# The first of each is the default.
_FIGURES: dict[str, dict[str, Any]] = {
    "field": {"field": maps.nodal_map},
    "test": {"null": tests.null_distribution, "intervals": tests.intervals, "pointwise": curves.pointwise_pvalues},
    "space-time": {"field": maps.nodal_map},
    "functional": {"coefficients": curves.coefficient_curves, "curves": curves.station_curves},
    "variogram": {"variogram": curves.variogram},
    "density": {name: partial(maps.nodal_map, name=name) for name in ("intensity", "density")},
    "compare": {"difference": maps.difference_map, "null": tests.null_distribution},
    "select": {"steps": tests.selection_steps},
    "mixed": {"slopes": estimates.unit_slopes, "field": maps.nodal_map},
}


def plot(result: Any, kind: str | None, ax: Any, style: dict[str, Any]) -> Any:
    figures = _FIGURES[description_of(result, "plot")["kind"]]
    if kind is None:
        kind = "intervals" if "ci_low" in result and "null_distribution" not in result else next(iter(figures))
    check_choice("kind", kind, figures)
    return figures[kind](result, ax, style)
