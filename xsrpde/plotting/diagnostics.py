"""Figures that check a fit."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from xsrpde.canvas import Canvas, axes_or_new
from xsrpde.fits.storage import description_of, read_mesh
from xsrpde.labelled.mesh import region_of
from xsrpde.models.field.model import FieldModel
from xsrpde.models.field.smoothing import criterion_curve
from xsrpde.plotting.maps import colour_limits, draw_boundary, quantity_label
from xsrpde.plotting.panels import one_slice, text

_MAX_POINTS = 20_000
Z95 = 1.959964
_MAX_TICKS = 40
_AXIS_LETTERS = 60  # that fit side by side under a figure of the usual width


def residuals(fit: xr.Dataset, ax: Any, style: dict[str, Any]) -> Any:
    """Against the fitted values, against normal quantiles, and on the map if there is a mesh."""
    import matplotlib.pyplot as plt

    count = 3 if "mesh" in fit else 2
    if ax is None:
        ax = plt.subplots(1, count, figsize=(4.2 * count, 3.6), layout="constrained")[1]
    if np.size(ax) != count:
        raise ValueError(f"This figure has {count} panels. Pass that many axes as ax=.")
    axes, residual = np.ravel(ax), fit["residual"].compute()
    known = np.flatnonzero(residual.notnull())
    shown = np.unravel_index(known[:: -(-len(known) // _MAX_POINTS) or 1], residual.shape)

    def sample(name: str) -> Any:
        return fit[name].variable.set_dims(residual.sizes).values[shown]

    values, label, dots = (
        residual.values[shown],
        quantity_label(residual),
        {"s": 8, "linewidths": 0, **style},
    )
    quantiles = special.ndtri((np.arange(len(values)) + 0.5) / len(values))
    artists = [
        axes[0].scatter(sample("fitted"), values, **dots),
        axes[1].scatter(quantiles, np.sort(values), **dots),
    ]
    axes[0].axhline(0, color="0.4", linewidth=0.8)
    axes[0].set(xlabel="fitted", ylabel=label)
    axes[1].axline((0, values.mean()), slope=values.std(), color="0.4", linewidth=0.8)
    axes[1].set(xlabel="normal quantile", ylabel=label)
    if count == 3:
        mesh = read_mesh(fit)
        canvas = Canvas(axes[2], mesh.crs, region_of(mesh).polygon.bounds)
        xy = canvas.project(np.column_stack([sample("site_x"), sample("site_y")]))
        artists.append(
            axes[2].scatter(
                *xy.T, c=values, s=12, linewidths=0, **colour_limits(values, {}, centred=True)
            )
        )
        draw_boundary(canvas, mesh)
        axes[2].figure.colorbar(
            artists[2], cax=axes[2].inset_axes([1.03, 0, 0.035, 1]), label="residual"
        )
    return artists


def _criterion_line(
    ax: Any, values: Any, scores: Any, chosen: float, label: str, style: dict[str, Any]
) -> Any:
    (line,) = ax.semilogx(values, scores, **{"marker": ".", **style})
    ax.axvline(chosen, color="0.4", linestyle="--", linewidth=0.8)
    ax.set(xlabel="smoothing", ylabel=label)
    return line


def criterion(fit: xr.Dataset, ax: Any, style: dict[str, Any]) -> Any:
    """The criterion round the smoothing that was used."""
    one_slice(fit["status"])
    if fit["smoothing"].isnull():
        raise ValueError("This slice has no smoothing to draw. See its `status`.")
    name, values, scores = criterion_curve(FieldModel().read(fit, "plot"))
    label = {"reml": "−2 log restricted likelihood", "gcv": "n log GCV"}[name]
    return _criterion_line(
        axes_or_new(ax), values, scores, float(fit["smoothing"]), f"{label}, above its least", style
    )


def cross_validation(density: xr.Dataset, ax: Any, style: dict[str, Any]) -> Any:
    if "cv_loss" not in density:
        raise ValueError("This density's smoothing was given, so the criterion does not apply.")
    one_slice(density["status"])
    chosen = float(density["smoothing"])
    return _criterion_line(
        axes_or_new(ax),
        density["cv_smoothing"],
        density["cv_loss"],
        chosen,
        "cross-validated loss",
        style,
    )


def unit_slopes(fit: xr.Dataset, ax: Any, style: dict[str, Any]) -> Any:
    """Each unit's slope with its 95 % interval, and their mean as a line."""
    unit = description_of(fit, "plot")["unit"]
    one_slice(fit["smoothing"])
    if not fit.sizes["random_covariate"]:
        raise ValueError("This fit has no random slopes to draw. Use plot('field').")
    ax, names, at = axes_or_new(ax), fit["random_covariate"].values, np.arange(fit.sizes[unit])
    for offset, name in zip(np.linspace(-0.2, 0.2, len(names) + 2)[1:-1], names):
        mean = fit["coef"].sel(covariate=name).item()
        spread = Z95 * np.sqrt(
            fit["unit_covariance"].sel(covariate=name)[:, list(fit["covariate"].values).index(name)]
        )
        slopes = mean + fit["unit_coef"].sel(random_covariate=name)
        artist = ax.errorbar(
            at + offset,
            slopes,
            spread,
            **{"fmt": "o", "markersize": 4, "label": text(name), **style},
        )
        ax.axhline(mean, color=artist[0].get_color(), linewidth=0.8, linestyle="--")
    ticks = at[:: -(-len(at) // _MAX_TICKS)]
    shown = [
        text(label).removesuffix(" 00:00:00") for label in fit[unit].to_index()[ticks].astype(str)
    ]
    ax.set_xticks(
        ticks, shown, rotation=90 * (len(shown) * (max(map(len, shown)) + 1) > _AXIS_LETTERS)
    )
    ax.set(xlabel=text(unit), ylabel="slope, with its 95 % interval")
    ax.legend()
    return artist
