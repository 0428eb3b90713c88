"""Figures that check a fit: its residuals, its choice of smoothing, and its units' slopes."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special

from xsrpde.aliases import Axes
from xsrpde.arrays import Array
from xsrpde.canvas import Canvas, axes_or_new
from xsrpde.fits.quantile_residuals import quantile_residuals
from xsrpde.fits.storage import description_of
from xsrpde.fits.ugrid import read_mesh
from xsrpde.labelled.mesh import Mesh, region_of
from xsrpde.models.field.model import FieldModel
from xsrpde.models.field.smoothing import criterion_curve
from xsrpde.parallel.compute import computed
from xsrpde.plotting.colours import add_colour_bar, colour_limits
from xsrpde.plotting.maps import draw_boundary, panel_shape, quantity_label
from xsrpde.plotting.panels import PanelAxes, Style, flat_axes, labels_along, one_slice, text
from xsrpde.regression.families import FAMILIES, GAUSSIAN
from xsrpde.studies.scale import LINEAR
from xsrpde.verbs.dispatch import MODELS

if TYPE_CHECKING:
    from matplotlib.collections import PathCollection
    from matplotlib.container import ErrorbarContainer
    from matplotlib.lines import Line2D

Z95 = 1.959964  # standard errors on each side of a 95 % interval
_MAX_POINTS = 20_000
_PANEL_WIDTH = 4.2  # inches
_PANEL_HEIGHT = 3.6
_LEAST_SHOWN = 1e-8  # of the largest fitted value, on a logarithmic axis
_MAX_TICKS = 40
_AXIS_LETTERS = 60  # that fit side by side under a figure of the usual width
_MAX_SHIFT = 0.2  # of a slope from its unit's tick, where the ticks are 1 apart
_CRITERION_LABELS = {"reml": "−2 log restricted likelihood", "gcv": "n log GCV"}


def residuals(fit: xr.Dataset, ax: PanelAxes, style: Style) -> list[PathCollection]:
    """Against the fitted values, against normal quantiles, and on the map if there is a mesh."""
    has_mesh = "mesh" in fit
    axes = row_of_axes(ax, count=3 if has_mesh else 2)
    if LINEAR in fit:  # the noise is taken to be even on the transformed scale only
        read = MODELS[description_of(fit, "plot")["kind"]].read(fit, "plot", uncertain=False)
        fit = fit.assign(fitted=read.linear, residual=read.modelled_residual)
        fit["residual"].attrs = {"long_name": "transformed residual"}
        fit["fitted"].attrs = {"long_name": "value, on the transformed scale"}
    fit = computed(fit, None, ["residual", "fitted"])  # together, so that a lazy fit runs once
    residual = fit["residual"]
    shown = thinned(residual)

    def at_shown(name: str) -> Array:
        broadcast = fit[name].variable.set_dims(residual.sizes)
        return broadcast.values[shown]

    values = residual.values[shown]
    label = quantity_label(residual)
    description = description_of(fit, "plot")
    family = FAMILIES[description.get("family", GAUSSIAN.name)]
    if family.reweights:  # its plain residuals are skewed, and lie on lines, even if it is right
        read = MODELS[description["kind"]].read(fit, "plot", uncertain=False)
        values = quantile_residuals(read, shown)
        shown = tuple(index[~np.isnan(values)] for index in shown)
        values = values[~np.isnan(values)]
        label = "randomised quantile residual"
    elif "observation_weights" in fit:
        weights = at_shown("observation_weights")
        values = values * np.sqrt(weights / weights.mean())
        label = f"weighted {label}"
    dot_style = {"s": 8, "linewidths": 0, **style}
    artists = [
        _against_fitted(axes[0], at_shown("fitted"), values, label, dot_style),
        _against_normal(axes[1], values, label, dot_style),
    ]
    axes[0].set_xlabel(f"fitted {quantity_label(fit['fitted'])}")
    if family.link_name == "log" and at_shown("fitted").max() > 0:
        axes[0].set_xscale("log")
        axes[0].set_xlim(left=max(axes[0].get_xlim()[0], _LEAST_SHOWN * at_shown("fitted").max()))
    if has_mesh:
        sites = np.column_stack([at_shown("site_x"), at_shown("site_y")])
        artists.append(_on_the_map(axes[2], read_mesh(fit), sites, values, label))
    return artists


def row_of_axes(ax: PanelAxes, count: int) -> list[Axes]:
    import matplotlib.pyplot as plt

    if ax is None:
        size = (_PANEL_WIDTH * count, _PANEL_HEIGHT)
        _, ax = plt.subplots(1, count, figsize=size, layout="constrained")
    axes = flat_axes(ax)
    if len(axes) != count:
        raise ValueError(f"This figure has {count} panels. Pass that many axes as ax=.")
    return axes


def thinned(residual: xr.DataArray) -> tuple[Array, ...]:
    """The index of the known residuals, or of an even sample if they are too many to draw."""
    known = np.flatnonzero(residual.notnull())
    step = max(math.ceil(len(known) / _MAX_POINTS), 1)
    return np.unravel_index(known[::step], residual.shape)


def _against_fitted(
    ax: Axes, fitted: Array, values: Array, label: str, style: Style
) -> PathCollection:
    dots = ax.scatter(fitted, values, **style)
    ax.axhline(0, color="0.4", linewidth=0.8)
    ax.set_ylabel(label)
    return dots


def _against_normal(ax: Axes, values: Array, label: str, style: Style) -> PathCollection:
    """The i-th smallest of n against the normal quantile of (i − ½)/n. Normal ones make a line."""
    probabilities = (np.arange(len(values)) + 0.5) / len(values)
    dots = ax.scatter(special.ndtri(probabilities), np.sort(values), **style)
    ax.axline((0, values.mean()), slope=values.std(), color="0.4", linewidth=0.8)
    ax.set(xlabel="normal quantile", ylabel=label)
    return dots


def _on_the_map(ax: Axes, mesh: Mesh, sites: Array, values: Array, label: str) -> PathCollection:
    """A site that is seen again shows its mean."""
    sites, site, visits = np.unique(sites, axis=0, return_inverse=True, return_counts=True)
    if len(sites) < len(values):
        label = f"mean {label}"
    values = np.bincount(site, values) / visits
    canvas = Canvas(ax, mesh.crs, region_of(mesh).polygon.bounds)
    x, y = canvas.project(sites).T
    colour_scale = colour_limits(values, {}, centred=True)
    dots = ax.scatter(x, y, c=values, s=12, linewidths=0, **colour_scale)
    draw_boundary(canvas, mesh)
    add_colour_bar(dots, [ax], label, panel_shape(mesh), values)
    return dots


def criterion(fit: xr.Dataset, ax: Axes | None, style: Style) -> Line2D:
    """The criterion round the smoothing that was used."""
    one_slice(fit["status"])
    if fit["smoothing"].isnull():
        raise ValueError("This slice has no smoothing to draw. See its `status`.")
    name, values, scores = criterion_curve(FieldModel().read(fit, "plot"))
    label = f"{_CRITERION_LABELS[name]}, above its least"
    chosen = float(fit["smoothing"])
    return _criterion_line(axes_or_new(ax), values, scores, chosen, label, style)


def cross_validation(density: xr.Dataset, ax: Axes | None, style: Style) -> Line2D:
    """A density's loss at each smoothing that was tried."""
    if "cv_loss" not in density:
        raise ValueError("This density's smoothing was given, so the criterion does not apply.")
    one_slice(density["status"])
    chosen = float(density["smoothing"])
    tried = density["cv_smoothing"]
    losses = density["cv_loss"]
    return _criterion_line(axes_or_new(ax), tried, losses, chosen, "cross-validated loss", style)


def _criterion_line(
    ax: Axes, smoothings: ArrayLike, scores: ArrayLike, chosen: float, label: str, style: Style
) -> Line2D:
    line_style = {"marker": ".", **style}
    (line,) = ax.semilogx(smoothings, scores, **line_style)
    ax.axvline(chosen, color="0.4", linestyle="--", linewidth=0.8)
    ax.set(xlabel="smoothing λ", ylabel=label)
    return line


def unit_slopes(fit: xr.Dataset, ax: Axes | None, style: Style) -> ErrorbarContainer:
    """Each unit's slope with its 95 % interval, and their mean as a line."""
    unit = description_of(fit, "plot")["unit"]
    one_slice(fit["smoothing"])
    if fit.sizes["random_covariate"] == 0:
        raise ValueError("This fit has no random slopes to draw. Use plot('field').")
    axes = axes_or_new(ax)
    names = fit["random_covariate"].values
    positions = np.arange(fit.sizes[unit])
    # A unit's slopes stand side by side. Leaving out both ends puts a lone slope on the tick.
    shifts = np.linspace(-_MAX_SHIFT, _MAX_SHIFT, len(names) + 2)[1:-1]

    for shift, name in zip(shifts, names, strict=True):
        mean = fit["coef"].sel(covariate=name).item()
        slopes = mean + fit["unit_coef"].sel(random_covariate=name)
        column = list(fit["covariate"].values).index(name)
        variances = fit["unit_covariance"].sel(covariate=name)[:, column]
        half_widths = Z95 * np.sqrt(variances)

        point_style = {"fmt": "o", "markersize": 4, "label": text(name), **style}
        artist = axes.errorbar(positions + shift, slopes, half_widths, **point_style)
        points = artist[0]
        axes.axhline(mean, color=points.get_color(), linewidth=0.8, linestyle="--")

    label_ticks(axes, labels_along(fit, unit))
    axes.set(xlabel=text(unit), ylabel="slope, with its 95 % interval")
    axes.margins(x=0.1, y=0.15)  # room for the legend
    axes.legend()
    return artist


def label_ticks(ax: Axes, names: list[str]) -> None:
    """At 0, 1, 2 and so on, or at as many of those as there is room for."""
    ticks = range(0, len(names), math.ceil(len(names) / _MAX_TICKS))
    labels = [text(names[tick]) for tick in ticks]
    longest = max(len(label) for label in labels)
    is_crowded = len(labels) * (longest + 1) > _AXIS_LETTERS
    ax.set_xticks(ticks, labels, rotation=90 if is_crowded else 0)
