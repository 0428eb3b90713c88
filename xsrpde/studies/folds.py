"""Which fold of a cross-validation each observation is in."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsrpde.aliases import Seed
from xsrpde.arrays import Array
from xsrpde.geometry.surface import Surface
from xsrpde.inference.repeats import site_numbers
from xsrpde.labelled.crs import length_unit
from xsrpde.messages import check_count, check_positive, listing, suggestion
from xsrpde.parallel.replicates import seed_from
from xsrpde.regression.folds import assign_folds
from xsrpde.studies.study import Study

NO_FOLD = -1


@dataclass(frozen=True)
class Folds:
    #: From 0, or `NO_FOLD` for what is never held out. It has some of the response's dimensions.
    number: xr.Variable
    #: The same, as the user knows them.
    label: xr.Variable
    #: For a summary.
    description: str

    @property
    def count(self) -> int:
        return int(self.number.max()) + 1


def read_folds(study: Study, folds: Any, block_size: float | None, rng: Seed | None) -> Folds:
    generator = np.random.default_rng(seed_from(rng))
    if np.ndim(folds) == 0 and not isinstance(folds, str):
        check_count("folds", folds, 2)
        return _at_random(study, int(folds), block_size, generator)
    if block_size is not None:
        raise ValueError("block_size= does not apply to folds that are labels. Leave one out.")
    return _from_labels(_labels(study, folds))


def _at_random(
    study: Study, count: int, block_size: float | None, generator: np.random.Generator
) -> Folds:
    """Whole sites, or whole blocks of them, are dealt out."""
    used = study.site_x.notnull().values
    x = study.site_x.values[used]
    y = study.site_y.values[used]
    what = "sites"
    if block_size is not None:
        check_positive("block_size", block_size)
        x, y = _blocks(x, y, block_size, study.triangulation.surface)
        what = f"blocks of side {block_size:g} {length_unit(study.mesh.crs)}".strip()
    group = site_numbers(x, y)
    n_groups = group.max(initial=-1) + 1
    if n_groups < count:
        cure = "" if block_size is None else ", or a smaller block_size"
        raise ValueError(
            f"There are {n_groups:,} {what}, which cannot fill {count:,} folds. "
            f"Use fewer folds{cure}."
        )
    fold = np.full(used.shape, NO_FOLD)
    fold[used] = assign_folds(group, count, generator)
    number = xr.Variable(study.site_x.dims, fold)
    return Folds(number, number, f"{count:,}, at random from {n_groups:,} {what}")


def _blocks(x: Array, y: Array, side: float, surface: Surface) -> tuple[Array, Array]:
    """Each site's column and row. On the globe, a band of latitude has as many columns as fit."""
    if not surface.curved:
        return np.floor(x / side), np.floor(y / side)
    degrees = np.degrees(side / surface.radius)
    band = np.floor(y / degrees)
    middle = np.clip((band + 0.5) * degrees, -90, 90)
    n_columns = np.maximum(np.rint(360 * np.cos(np.radians(middle)) / degrees), 1)
    return np.floor(x % 360 / 360 * n_columns), band


def _labels(study: Study, folds: Any) -> xr.Variable:
    response = study.response
    if isinstance(folds, str):
        return _named(study, folds)
    if isinstance(folds, pd.Series) and folds.index.name in study.coords.indexes:
        folds = folds.to_xarray()
    if isinstance(folds, xr.DataArray):
        return _aligned(study, folds)

    values = np.asarray(folds)
    for sizes in (
        response.sizes,
        {dim: n for dim, n in response.sizes.items() if dim in study.points},
    ):
        if values.shape == tuple(sizes.values()):
            return xr.Variable(tuple(sizes), values)
    raise ValueError(
        f"folds has the shape {values.shape}, and the response has {dict(response.sizes)}. "
        "Pass a number of folds, or a label for each site or for each observation."
    )


def _named(study: Study, name: str) -> xr.Variable:
    """A coordinate, or a covariate, that the fit has kept."""
    if name in study.coords.variables:
        return _aligned(study, study.coords[name])
    levels = study.coding.levels_of(name) if name in study.covariates else None
    if levels is not None:
        codes = study.covariates[name].compute()
        labels = np.array([*levels, None], object)[np.nan_to_num(codes.values, nan=-1).astype(int)]
        return xr.Variable(codes.dims, labels)
    raise ValueError(
        f"folds={name!r} is not a coordinate of the fit, which keeps no other variables. Pass the "
        f"labels themselves, as in folds=ds[{name!r}]. {suggestion(name, study.coords.variables)}"
    )


def _aligned(study: Study, labels: xr.DataArray) -> xr.Variable:
    sizes = study.response.sizes
    if foreign := [dim for dim in labels.dims if dim not in sizes]:
        raise ValueError(
            f"folds lies along {listing(foreign)}, and the response along {listing(sizes)}. "
            "Give it the response's dimensions, or some of them."
        )
    for dim in labels.dims:
        own = labels.indexes.get(dim)
        wanted = study.coords.indexes.get(dim)
        if own is not None and wanted is not None and not own.equals(wanted):
            if not own.is_unique or not wanted.isin(own).all():
                raise ValueError(
                    f"folds does not have one label for each {dim!r} of the fit. "
                    "Take it from the data that was fitted."
                )
            labels = labels.isel({dim: own.get_indexer(wanted)})
        if labels.sizes[dim] != sizes[dim]:
            raise ValueError(
                f"folds has {labels.sizes[dim]:,} labels along {dim!r}, and the fit has "
                f"{sizes[dim]:,}. Take it from the data that was fitted."
            )
    return xr.Variable(labels.dims, np.asarray(labels.values))


def _from_labels(labels: xr.Variable) -> Folds:
    if labels.dtype.kind == "U":  # Zarr has no settled type for strings of a fixed width
        labels = labels.astype(object)
    codes, names = pd.factorize(labels.values.ravel())
    if len(names) < 2:
        raise ValueError(
            f"folds has {len(names)} distinct labels, and cross-validation needs two or more."
        )
    number = xr.Variable(labels.dims, codes.reshape(labels.shape))
    if labels.dtype == object:  # a file cannot hold text with None among it
        text = np.array([*map(str, names), ""], object)
        labels = xr.Variable(labels.dims, text[number.values])
    return Folds(number, labels, f"{len(names):,}, as labelled")
