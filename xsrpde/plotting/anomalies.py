"""The lasting field of a stack, beside the anomalies of a few of its slices."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xsrpde.canvas import Canvas
from xsrpde.fits.storage import description_of
from xsrpde.fits.ugrid import read_mesh
from xsrpde.labelled.mesh import region_of
from xsrpde.plotting import maps
from xsrpde.plotting.colours import add_colour_bar, colour_limits
from xsrpde.plotting.panels import PanelAxes, Style, axes_for, one_slice, panel_title
from xsrpde.regression.status import FITTED

if TYPE_CHECKING:
    from matplotlib.collections import Collection

_SHOWN = 3  # anomalies


def lasting_and_anomalies(fit: xr.Dataset, ax: PanelAxes, style: Style) -> list[Collection]:
    """The slices are spread from the first to the last. Select some to see others."""
    one_slice(fit["residual_std"])
    dim = description_of(fit, "plot")["unit"]
    if dim not in fit.dims:
        fit = fit.set_coords([dim] if dim in fit else []).expand_dims(dim)
        fit = fit.assign(lasting_field=fit["lasting_field"].isel({dim: 0}, drop=True))
    fitted = np.flatnonzero(fit["status"].isin(FITTED))
    shown = fitted[np.linspace(0, len(fitted) - 1, min(_SHOWN, len(fitted))).astype(int)]
    some = fit.isel({dim: shown})
    lasting = fit["lasting_field"]
    anomalies = (some["field"] - some["slice_level"] - lasting).transpose(dim, ...).compute()

    mesh = read_mesh(fit)
    bounds = region_of(mesh).polygon.bounds
    shape = maps.panel_shape(mesh)
    axes = axes_for(1 + len(shown), ax, style.pop("col_wrap", 2), shape, share=True)
    add_colorbar = style.pop("add_colorbar", True)
    # One scale for all shows which of the two parts matters more.
    both = np.r_[lasting, anomalies.values.ravel()]
    style = colour_limits(both, style, centred=True)
    titles = ["lasting field", *(f"anomaly, {panel_title(fit, {dim: at})}" for at in shown)]
    artists = []
    for own, title, values in zip(axes, titles, [lasting.values, *anomalies.values], strict=True):
        artists.append(maps.draw_nodal(Canvas(own, mesh.crs, bounds), mesh, values, style))
        own.set_title(title, fontsize="medium")
        if ax is None:
            own.label_outer()
    if add_colorbar:
        add_colour_bar(artists[0], axes, maps.quantity_label(fit["field"]), shape, both)
    return artists
