"""A result in a few lines: text for a terminal, and the same as HTML for a notebook."""

import html
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsrpde.fits.storage import description_of, read_mesh
from xsrpde.labelled.crs import crs_name, length_unit
from xsrpde.labelled.design import COVARIATE
from xsrpde.labelled.mesh import triangulation_of
from xsrpde.labelled.names import NODE
from xsrpde.regression.families import FAMILIES, GAUSSIAN
from xsrpde.regression.status import Status

_MAX_ROWS = 30
_CRITERIA = {"holdout": "held-out error", "cv": "cross-validation"}
_TITLES = {
    "field": "SR-PDE fit",
    "density": "Density",
    "mixed": "Mixed-effects SR-PDE fit",
    "space-time": "Space-time SR-PDE fit",
    "functional": "Functional regression",
}
_SCALARS = {
    "n_obs": "observations",
    "smoothing": "smoothing",
    "time_smoothing": "smoothing in time",
    "edf": "effective degrees of freedom",
    "residual_std": "residual standard deviation",
    "anisotropy_angle": "anisotropy angle (degrees from east)",
    "anisotropy_ratio": "anisotropy ratio",
    "correlation_range": "correlation range",
    "n_iterations": "sweeps of the iterative solver",
    "deviance": "deviance",
    "dispersion": "dispersion (Pearson)",
    "r_squared": "R²",
    "rmse": "RMSE",
    "nrmse": "normalised RMSE",
}


class Summary(str):
    """Text that a notebook shows as tables."""

    _html: str

    @classmethod
    def of(
        cls, title: str, facts: Mapping[str, str], tables: Mapping[str, pd.DataFrame]
    ) -> "Summary":
        width = max(map(len, facts), default=0)
        lines = [title, *(f"  {name:<{width}}  {value}" for name, value in facts.items())]
        cells = "".join(
            f"<tr><th>{html.escape(k)}</th><td style='text-align:left'>{html.escape(v)}</td></tr>"
            for k, v in facts.items()
        )
        markup = f"<p><strong>{html.escape(title)}</strong></p><table>{cells}</table>"
        options: dict[str, Any] = {"float_format": "{:.4g}".format, "max_rows": _MAX_ROWS}
        for heading, table in tables.items():
            lines += [
                "",
                heading,
                *(f"  {line}" for line in table.to_string(**options).splitlines()),
            ]
            markup += f"<p><strong>{html.escape(heading)}</strong></p>{table.to_html(border=0, escape=True, **options)}"
        summary = cls("\n".join(lines))
        # The classes keep MathJax from reading a dollar sign in a name as mathematics.
        summary._html = f"<div class='tex2jax_ignore mathjax_ignore'>{markup}</div>"
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def summarise(result: Any) -> Summary:
    description = description_of(result, "summary")
    if (
        own := {
            "test": _test,
            "select": _selection,
            "variogram": _variogram,
            "compare": _comparison,
        }.get(description["kind"])
    ) is not None:
        return own(result)
    small = [name for name in (*_SCALARS, "status", "coef", "coef_se") if name in result]
    numbers = result[small].compute()
    family = FAMILIES[description.get("family", GAUSSIAN.name)]
    if family.reweights:
        numbers = numbers.drop_vars("residual_std")
    facts = {
        **({"family": family.name} if family.reweights else {}),
        **_mesh_facts(result),
        **_slice_facts(numbers),
    }
    facts.update(
        {label: _spread(numbers[name]) for name, label in _SCALARS.items() if name in numbers}
    )
    if isinstance(criterion := description.get("smoothing"), str):
        facts["smoothing"] += f", by {_CRITERIA.get(criterion, criterion.upper())}"
    tables = _coefficients(numbers)
    if "unit_coef" in result and result["unit_coef"].size:
        heading = f"Deviations of each {description['unit']}, which sum to zero"
        tables[heading] = _table(result, {"unit_coef": "deviation", "unit_coef_se": "std. error"})
    return Summary.of(f"{_TITLES[description['kind']]} of {description['response']}", facts, tables)


def _mesh_facts(result: xr.Dataset) -> dict[str, str]:
    if "mesh" not in result:
        return {}
    mesh = read_mesh(result)
    edge = f"{float(f'{triangulation_of(mesh).resolution:.3g}'):,g} {length_unit(mesh.crs)}".strip()
    size = f"{len(mesh.nodes):,} nodes, {len(mesh.triangles):,} triangles, edges of about {edge}"
    return {"mesh": size, "CRS": crs_name(mesh.crs)}


def _slice_facts(result: xr.Dataset) -> dict[str, str]:
    status = result["status"]
    flags, counts = np.unique(status, return_counts=True)
    names = [Status(flag).name.lower().replace("_", " ") for flag in flags]
    if not status.ndim:
        return {"status": names[0]}
    return {
        "slices": " × ".join(f"{size:,} {dim}" for dim, size in status.sizes.items()),
        "status": ", ".join(f"{count:,} {name}" for count, name in zip(counts, names)),
    }


def _spread(values: xr.DataArray) -> str:
    known = values.values[np.isfinite(values.values)]
    if not known.size:
        return "none"
    shown = "{:,.0f}".format if values.dtype.kind == "i" else "{:.4g}".format
    if known.min() == known.max():
        return shown(known[0])
    return f"median {shown(np.median(known))} ({shown(known.min())} to {shown(known.max())})"


def _table(result: xr.Dataset, names: Mapping[str, str]) -> pd.DataFrame:
    present = [name for name in names if name in result]
    table = (
        result[present]
        .reset_coords(drop=True)
        .to_dataframe(list(result[present[0]].dims))
        .rename(columns=names)
    )
    return table.rename_axis(None) if table.index.nlevels == 1 else table


def _coefficients(fit: xr.Dataset) -> dict[str, pd.DataFrame]:
    if not fit.sizes.get(COVARIATE):
        return {}
    if fit["coef"].ndim == 1:
        return {"Coefficients": _table(fit, {"coef": "estimate", "coef_se": "std. error"})}
    spread = (
        _table(fit, {"coef": "estimate"})["estimate"]
        .groupby(level=COVARIATE, sort=False)
        .describe()
    )
    along = ", ".join(str(dim) for dim in fit["coef"].dims if dim != COVARIATE)
    return {
        f"Coefficients, over {along}": spread[["min", "25%", "50%", "75%", "max"]].rename_axis(None)
    }


def _test(result: xr.Dataset) -> Summary:
    result = result.drop_vars("null_distribution", errors="ignore").compute()
    facts = {
        name: str(result.attrs[name]) for name in ("alternative", "adjust") if name in result.attrs
    }
    tables = {
        "Terms": _table(
            result, {"statistic": "statistic", "pvalue": "p-value", "pvalue_adjusted": "adjusted"}
        )
    }
    if "estimate" in result:
        heading = f"Coefficients, with {100 * result.attrs['confidence_level']:g} % intervals"
        tables[heading] = _table(
            result, {"estimate": "estimate", "ci_low": "from", "ci_high": "to"}
        )
    return Summary.of(f"Test by {result.attrs['method']}", facts, tables)


def _selection(result: xr.Dataset) -> Summary:
    title, selected = f"Backward selection by {result.attrs['method']}", result["selected"]
    facts = {"alpha": f"{result.attrs['alpha']:g}"}
    if selected.ndim > 1:
        shares = selected.mean([dim for dim in selected.dims if dim != COVARIATE]).to_dataset(
            name="share"
        )
        return Summary.of(
            title, facts, {"Selected, over the slices": _table(shares, {"share": "share"})}
        )
    facts["selected"] = ", ".join(result[COVARIATE].values[selected.values]) or "none"
    steps = pd.DataFrame(result["pvalue"].values.T, result[COVARIATE].values).add_prefix("step ")
    return Summary.of(title, facts, {"p-values": steps})


def _variogram(result: xr.Dataset) -> Summary:
    names = {
        "semivariance": "semivariance",
        "envelope_low": "envelope from",
        "envelope_high": "to",
        "n_pairs": "pairs",
    }
    return Summary.of(
        "Variogram of the residuals",
        {"p-value": _spread(result["pvalue"].compute())},
        {"Lags": _table(result, names)},
    )


def _comparison(result: xr.Dataset) -> Summary:
    result = result.assign(cells=(result["cell_pvalue"] <= 0.05).sum(NODE))
    names = {
        "statistic": "statistic",
        "pvalue": "p-value",
        "pvalue_adjusted": "adjusted",
        "cells": "cells that differ at 0.05",
    }
    return Summary.of(
        f"Comparison of point patterns by {result.attrs['method']}",
        _mesh_facts(result),
        {"Pairs": _table(result, names)},
    )
