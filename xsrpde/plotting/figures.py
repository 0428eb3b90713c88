"""Which figures each kind of result has."""

from functools import partial
from typing import Any

from xsrpde.fits.storage import description_of
from xsrpde.messages import check_choice
from xsrpde.plotting import curves, diagnostics, maps, tests
from xsrpde.verbs.dispatch import restored

_MAPS = {"field": maps.nodal_map, "prediction": partial(maps.predicted_map, name="prediction")}
_CHECKS = {"se": partial(maps.predicted_map, name="se"), "residuals": diagnostics.residuals}

# The first of each is the default.
_FIGURES: dict[str, dict[str, Any]] = {
    "field": {**_MAPS, **_CHECKS, "criterion": diagnostics.criterion},
    "mixed": {"slopes": diagnostics.unit_slopes, **_MAPS, **_CHECKS},
    "space-time": {**_MAPS, "residuals": diagnostics.residuals},
    "functional": {
        "coefficients": curves.coefficient_curves,
        "curves": curves.station_curves,
        "residuals": diagnostics.residuals,
    },
    "density": {
        **{name: partial(maps.nodal_map, name=name) for name in ("intensity", "density")},
        "criterion": diagnostics.cross_validation,
    },
    "compare": {"difference": maps.difference_map, "null": tests.null_distribution},
    "test": {
        "null": tests.null_distribution,
        "intervals": tests.intervals,
        "pointwise": curves.pointwise_pvalues,
    },
    "select": {"steps": tests.selection_steps},
    "variogram": {"variogram": curves.variogram},
}


def plot(result: Any, kind: str | None, ax: Any, style: dict[str, Any]) -> Any:
    figures = _FIGURES[description_of(result, "plot")["kind"]]
    if kind is None:
        kind = (
            "intervals"
            if "ci_low" in result and "null_distribution" not in result
            else next(iter(figures))
        )
        kind = "field" if kind == "slopes" and not result.sizes["random_covariate"] else kind
    check_choice("kind", kind, figures)
    return figures[kind](restored(result, "plot"), ax, style)
