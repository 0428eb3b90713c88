"""A result in a few lines: text for a terminal, and the same as HTML for a notebook."""

import html
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsrpde.aliases import Labelled
from xsrpde.fits.confounding import confounding_notes
from xsrpde.fits.dispersion import wald_notes
from xsrpde.fits.hypotheses import USED_NAME, with_usual_method
from xsrpde.fits.screening import Stack
from xsrpde.fits.storage import description_of
from xsrpde.fits.trouble import trouble_notes
from xsrpde.fits.ugrid import read_mesh
from xsrpde.inference.choice import USED
from xsrpde.labelled.crs import crs_name, length_unit
from xsrpde.labelled.design import COVARIATE
from xsrpde.labelled.mesh import triangulation_of
from xsrpde.labelled.names import NODE
from xsrpde.parallel.compute import compute
from xsrpde.plotting.choices import choice_facts
from xsrpde.regression.families import FAMILIES, GAUSSIAN
from xsrpde.regression.status import Status
from xsrpde.studies.scale import SCALE_NAMES
from xsrpde.verbs.dispatch import MODELS, checked

_MAX_ROWS = 30
_TABLE_FORMAT: dict[str, Any] = {"float_format": "{:.4g}".format, "max_rows": _MAX_ROWS}
_QUARTILES = ["min", "25%", "50%", "75%", "max"]
_ALPHA = 0.05  # the level at which a cell of a comparison is counted
_CRITERIA = {"holdout": "held-out error", "cv": "cross-validation"}
# The variables that have one number for each slice, with their labels, in the order shown.
_SCALARS = {
    "n_obs": "observations",
    "smoothing": "smoothing",
    "time_smoothing": "smoothing in time",
    "edf": "effective degrees of freedom",
    "residual_std": "residual standard deviation",
    "anisotropy_angle": "anisotropy angle (degrees from east)",
    "anisotropy_ratio": "anisotropy ratio",
    "anomaly_std": "standard deviation of the anomalies",
    "correlation_range": "correlation range",
    "roughness": "roughness",
    "lasting_std": "standard deviation of the lasting field",
    "lasting_range": "its correlation range",
    "lasting_roughness": "its roughness",
    "site_std": "standard deviation of the sites' offsets",
    "n_iterations": "sweeps of the iterative solver",
    "deviance": "deviance",
    "dispersion": "dispersion",
    "tweedie_power": "Tweedie power",
    "nb_size": "negative binomial size",
    "r_squared": "R²",
    "rmse": "RMSE",
    "nrmse": "normalised RMSE",
}
_SCORES = {
    "rmse": "RMSE",
    "mae": "mean absolute error",
    "crps": "CRPS",
    "coverage": "coverage of 95 % intervals",
}


class Summary(str):
    """Text that a notebook shows as tables."""

    _html: str

    @classmethod
    def of(
        cls, title: str, facts: Mapping[str, str], tables: Mapping[str, pd.DataFrame]
    ) -> "Summary":
        """A title, a line for each fact, and each table under its heading."""
        summary = cls(_as_text(title, facts, tables))
        summary._html = _as_html(title, facts, tables)
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def _as_text(title: str, facts: Mapping[str, str], tables: Mapping[str, pd.DataFrame]) -> str:
    width = max(map(len, facts), default=0)
    lines = [title]
    for name, value in facts.items():
        lines.append(f"  {name:<{width}}  {value}")
    for heading, table in tables.items():
        rows = table.to_string(**_TABLE_FORMAT).splitlines()
        lines += ["", heading]
        lines += [f"  {row}" for row in rows]
    return "\n".join(lines)


def _as_html(title: str, facts: Mapping[str, str], tables: Mapping[str, pd.DataFrame]) -> str:
    parts = [_html_heading(title), "<table>"]
    for name, value in facts.items():
        name_cell = f"<th>{html.escape(name)}</th>"
        value_cell = f"<td style='text-align:left'>{html.escape(value)}</td>"
        parts.append(f"<tr>{name_cell}{value_cell}</tr>")
    parts.append("</table>")
    for heading, table in tables.items():
        parts.append(_html_heading(heading))
        parts.append(table.to_html(border=0, escape=True, **_TABLE_FORMAT))
    markup = "".join(parts)
    # The classes keep MathJax from reading a dollar sign in a name as mathematics.
    return f"<div class='tex2jax_ignore mathjax_ignore'>{markup}</div>"


def _html_heading(heading: str) -> str:
    return f"<p><strong>{html.escape(heading)}</strong></p>"


def summarise(result: Labelled) -> Summary:
    result = checked(result, "summary")
    description = description_of(result, "summary")
    match description["kind"]:
        case "test":
            return _test(result)
        case "select":
            return _selection(result)
        case "variogram":
            return _variogram(result)
        case "cross_validate":
            return _cross_validation(result, description)
        case "aggregate":
            return _totals(result, description)
        case "compare":
            return _comparison(result)
        case _:
            return _fit(result, description)


def _fit(result: xr.Dataset, description: dict[str, Any]) -> Summary:
    wanted: tuple[str, ...] = (*_SCALARS, "status", "coef", "coef_se", "confounding")
    if description.get("transform"):
        wanted = (*wanted, *SCALE_NAMES)
    small = [name for name in wanted if name in result.data_vars]
    numbers, notes = _numbers_and_notes(result, small, description["kind"])

    facts = {}
    family = FAMILIES[description.get("family", GAUSSIAN.name)]
    if family.reweights:
        facts["family"] = family.name
        numbers = numbers.drop_vars("residual_std")  # the deviance takes its place
    facts.update(_mesh_facts(result))
    facts.update(_slice_facts(numbers["status"]))
    for name, label in _SCALARS.items():
        if name in numbers.data_vars:
            facts[label] = _spread(numbers[name])
    criterion = description.get("smoothing")
    if isinstance(criterion, str) and "smoothing" in facts:
        criterion_name = _CRITERIA.get(criterion, criterion.upper())
        facts["smoothing"] += f", by {criterion_name}"
    facts.update(choice_facts(numbers, result))
    facts.update(notes)
    facts.update(_cautions("confounding", confounding_notes(numbers)))

    tables = _coefficients(numbers)
    if "unit_coef" in result and result["unit_coef"].size:
        heading = f"Deviations of each {description['unit']}, which sum to zero"
        tables[heading] = _table(result, {"unit_coef": "deviation", "unit_coef_se": "std. error"})
    title = MODELS[description["kind"]].title
    return Summary.of(f"{title} of {description['response']}", facts, tables)


def _cautions(name: str, notes: list[str]) -> dict[str, str]:
    return {name: " ".join(notes)} if notes else {}


def _numbers_and_notes(
    result: xr.Dataset, small: list[str], kind: str
) -> tuple[xr.Dataset, dict[str, str]]:
    """A fit's small variables in memory, and what it has to say of outliers and of its maps."""
    stacks = _stacks(result, kind)
    screened = [stack.screened() for stack in stacks]
    numbers = result[small].copy()
    variables = [*numbers.variables.values(), *(item for own in screened for item in own.values())]
    # Computing these together runs a lazy fit once, and leaves its large variables lazy.
    lazy = [variable for variable in variables if variable.chunks is not None]
    in_memory = compute([variable.data for variable in lazy], progress=False)
    for variable, values in zip(lazy, in_memory, strict=True):
        variable.data = values
    return numbers, trouble_notes(stacks, screened) if stacks else {}


def _stacks(result: xr.Dataset, kind: str) -> list[Stack]:
    """None if the result has no field, or was cut down so far that it can make no map."""
    if not {"field", "fitted"} <= result.variables.keys():
        return []
    if "smoothing" not in result and "lasting_field" not in result:
        return []
    try:
        fit = MODELS[kind].read(result, "summary", uncertain=False)
    except ValueError:
        return []
    return MODELS[kind].stacks(fit)


def _mesh_facts(result: xr.Dataset) -> dict[str, str]:
    if "mesh" not in result:
        return {}
    mesh = read_mesh(result)
    # Rounded first and formatted afterwards, so that 12345 reads 12,300 and not 1.23e+04.
    resolution = float(f"{triangulation_of(mesh).resolution:.3g}")
    edge = f"{resolution:,g} {length_unit(mesh.crs)}".strip()
    size = f"{len(mesh.nodes):,} nodes, {len(mesh.triangles):,} triangles, edges of about {edge}"
    return {"mesh": size, "CRS": crs_name(mesh.crs)}


def _slice_facts(status: xr.DataArray) -> dict[str, str]:
    flags, counts = np.unique(status, return_counts=True)
    names = [Status(flag).name.lower().replace("_", " ") for flag in flags]
    if status.ndim == 0:
        return {"status": names[0]}
    sizes = [f"{size:,} {dim}" for dim, size in status.sizes.items()]
    tallies = [f"{count:,} {name}" for count, name in zip(counts, names, strict=True)]
    return {"slices": " × ".join(sizes), "status": ", ".join(tallies)}


def _spread(values: xr.DataArray) -> str:
    """The value that the slices share, or else their median and range."""
    known = values.values[np.isfinite(values.values)]
    if known.size == 0:
        return "none"
    spec = ",.0f" if values.dtype.kind == "i" else ".4g"
    least = known.min()
    most = known.max()
    if least == most:
        return f"{known[0]:{spec}}"
    return f"median {np.median(known):{spec}} ({least:{spec}} to {most:{spec}})"


def _table(result: xr.Dataset, headings: Mapping[str, str]) -> pd.DataFrame:
    """A column for each of these variables that the result has, under its heading."""
    present = [name for name in headings if name in result]
    dim_order = list(result[present[0]].dims)
    variables = result[present].reset_coords(drop=True)
    table = variables.to_dataframe(dim_order).rename(columns=headings)
    if table.index.nlevels == 1:  # the name of a lone index would take a line of its own
        return table.rename_axis(None)
    return table


def _coefficients(fit: xr.Dataset) -> dict[str, pd.DataFrame]:
    """The estimates of one slice, or their quartiles over many."""
    if not fit.sizes.get(COVARIATE):
        return {}
    if fit["coef"].ndim == 1:
        return {"Coefficients": _table(fit, {"coef": "estimate", "coef_se": "std. error"})}

    estimates = _table(fit, {"coef": "estimate"})["estimate"]
    statistics = estimates.groupby(level=COVARIATE, sort=False).describe()
    quartiles = statistics[_QUARTILES].rename_axis(None)
    along = ", ".join(str(dim) for dim in fit["coef"].dims if dim != COVARIATE)
    return {f"Coefficients, over {along}": quartiles}


def _test(result: xr.Dataset) -> Summary:
    result = result.drop_vars("null_distribution", errors="ignore").compute()
    result = with_usual_method(result)
    facts = {}
    for name in ("alternative", "adjust"):
        if name in result.attrs:
            facts[name] = str(result.attrs[name])
    facts.update(_cautions("confounding", confounding_notes(result)))
    facts.update(_cautions("dispersion", wald_notes(result)))

    term_headings = {"statistic": "statistic", "pvalue": "p-value", "pvalue_adjusted": "adjusted"}
    if USED_NAME in result:
        used = result[USED_NAME]
        names = used.copy(data=np.array(USED)[used.values.astype(int)])
        # The title names one test. If others ran too, each row says which.
        if (names != result.attrs["method"]).any():
            result = result.assign({USED_NAME: names})
            term_headings[USED_NAME] = "test"
            facts["tests"] = _tally(names)
    tables = {"Terms": _table(result, term_headings)}
    if "estimate" in result:
        percent = 100 * result.attrs["confidence_level"]
        intervals = _table(result, {"estimate": "estimate", "ci_low": "from", "ci_high": "to"})
        tables[f"Coefficients, with {percent:g} % intervals"] = intervals
    return Summary.of(f"Test by {result.attrs['method']}", facts, tables)


def _tally(names: xr.DataArray) -> str:
    distinct, counts = np.unique(names, return_counts=True)
    return ", ".join(f"{count:,} {name}" for name, count in zip(distinct, counts, strict=True))


def _selection(result: xr.Dataset) -> Summary:
    title = f"Backward selection by {result.attrs['method']}"
    selected = result["selected"]
    facts = {"alpha": f"{result.attrs['alpha']:g}"}
    if selected.ndim > 1:
        slice_dims = [dim for dim in selected.dims if dim != COVARIATE]
        shares = selected.mean(slice_dims).to_dataset(name="share")
        table = _table(shares, {"share": "share"})
        return Summary.of(title, facts, {"Selected, over the slices": table})

    covariates = result[COVARIATE].values
    kept = covariates[selected.values]
    facts["selected"] = ", ".join(kept) if len(kept) else "none"
    steps = pd.DataFrame(result["pvalue"].values.T, index=covariates).add_prefix("step ")
    return Summary.of(title, facts, {"p-values": steps})


def _variogram(result: xr.Dataset) -> Summary:
    headings = {
        "semivariance": "semivariance",
        "envelope_low": "envelope from",
        "envelope_high": "to",
        "n_pairs": "pairs",
    }
    facts = {"p-value": _spread(result["pvalue"].compute())}
    return Summary.of("Variogram of the residuals", facts, {"Lags": _table(result, headings)})


def _cross_validation(result: xr.Dataset, description: dict[str, Any]) -> Summary:
    numbers = result[list(_SCORES)].assign(count=result["residual"].count()).compute()
    facts = {"folds": description["folds"], "predicted": f"{numbers['count'].item():,}"}
    if slices := numbers["rmse"].sizes:
        facts["slices"] = " × ".join(f"{size:,} {dim}" for dim, size in slices.items())
    facts.update({label: _spread(numbers[name]) for name, label in _SCORES.items()})
    return Summary.of(f"Cross-validation of {description['response']}", facts, {})


def _totals(result: xr.Dataset, description: dict[str, Any]) -> Summary:
    headings = {"prediction": "prediction", "se": "std. error", "expected": "expected"}
    result = result.compute()
    for level in result["quantile"].values if "quantile" in result.dims else ():
        name = f"{100 * level:g} %"
        result[name] = result["quantiles"].sel(quantile=level, drop=True)
        headings[name] = name
    if not result["prediction"].ndim:
        result = result.expand_dims("region")
    noun = "Totals" if description["how"] == "sum" else "Means"
    quantity = result["prediction"].attrs.get("long_name", "the map")
    return Summary.of(f"{noun} of {quantity}", {}, {"Regions": _table(result, headings)})


def _comparison(result: xr.Dataset) -> Summary:
    differs = result["cell_pvalue"] <= _ALPHA
    result = result.assign(cells=differs.sum(NODE))
    headings = {
        "statistic": "statistic",
        "pvalue": "p-value",
        "pvalue_adjusted": "adjusted",
        "cells": f"cells that differ at {_ALPHA}",
    }
    title = f"Comparison of point patterns by {result.attrs['method']}"
    return Summary.of(title, _mesh_facts(result), {"Pairs": _table(result, headings)})
