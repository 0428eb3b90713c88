"""`open_stations`: the steps from a table to a Dataset.

A table is read as cells. The columns of the coordinates, the station and the time are then found
by their names, each column is given a type, and the rows are laid out by station and by time.
"""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from xsrpde.aliases import CRSLike, FilePath
from xsrpde.labelled.boundary import read_frame_if_path
from xsrpde.labelled.coordinates import point_coordinates
from xsrpde.labelled.crs import parse_crs
from xsrpde.labelled.detection import kind_of
from xsrpde.labelled.names import with_grid_mapping
from xsrpde.labelled.tables import archives, columns, date_parts, dates, degrees, files, margins
from xsrpde.labelled.tables.cells import Missing, MissingLike, parse_missing, tidied
from xsrpde.labelled.tables.layout import as_dataset, time_headings
from xsrpde.labelled.tables.parameters import split_parameters
from xsrpde.labelled.tables.roles import (
    Roles,
    find_place,
    find_roles,
    hints_at_coordinates,
    names_all,
    names_the_coordinates,
    with_clean_names,
)
from xsrpde.messages import check_choice

_AXES = (degrees.LONGITUDE, degrees.LATITUDE)


class _Table(NamedTuple):
    """The cells; and the CRS and the coordinates' names, if a geometry gave them."""

    cells: files.Cells
    crs: pyproj.CRS | None = None
    place: tuple[str, str] | None = None


def open_stations(
    path_or_dataframe: FilePath | pd.DataFrame | gpd.GeoDataFrame | gpd.GeoSeries,
    *,
    x: str | None = None,
    y: str | None = None,
    station: str | None = None,
    time: str | Sequence[str] | None = None,
    crs: CRSLike | None = None,
    missing: MissingLike | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> xr.Dataset:
    """Read a table of stations or events, as people export or type it.

    The delimiter, the decimal mark, the encoding and the header's line are detected. What could be
    read in two ways is an error that names the line and the argument that settles it.

    Parameters
    ----------
    path_or_dataframe : path, DataFrame or GeoDataFrame
        Delimited text or an xlsx workbook, which may be compressed; or a vector file of points.
    x, y, station : str, optional
        Columns, where their names are not the usual ones. Case does not matter.
    time : str or list of str, optional
        The column of the times, or those of the year, the month, the day and so on. The values
        then lie along time, even if no place is visited twice. With `station` too, the table needs
        no coordinates. If years or dates head the columns, any new name: it is that of their
        dimension.
    crs : optional
        The CRS of the coordinates, where the table declares none or a wrong one.
    missing : str, number or list of them, optional
        Codes for no value, such as "M" or -9999, beside empty cells, NA and the like.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February.
    decimal : {".", ","}, optional
        The decimal mark of a column whose numbers, such as 1.540, do not show it.
    encoding : str, optional
        Needed for anything but UTF-8, UTF-16 and Windows-1252.
    sheet : str, optional
        Needed if a workbook has tables on several sheets, or a zip archive in several files.

    Returns
    -------
    xarray.Dataset
        Along the stations; and along time too, if stations repeat at several times or dates head
        the columns. A table of parameter and value gives a variable for each parameter. The
        attribute `source_encoding` says how a text file was decoded.

    Examples
    --------
    >>> import pandas as pd, xsrpde
    >>> table = pd.DataFrame(
    ...     {
    ...         "station": ["a", "b", "a"],
    ...         "lon": [7, 8, 7],
    ...         "lat": [46, 47, 46],
    ...         "rain": [0.5, 2.0, 1.5],
    ...         "date": ["2025-01-01", "2025-01-01", "2025-01-02"],
    ...     }
    ... )
    >>> xsrpde.open_stations(table).rain.values.tolist()
    [[0.5, 1.5], [2.0, nan]]
    """
    if (x is None) != (y is None):
        raise ValueError("Pass both x= and y=, or neither.")
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    given_place = None if x is None or y is None else (x, y)

    codes = parse_missing(missing)
    crs = parse_crs(crs)

    # Series need no places. The user's own names for both columns then mark the header.
    series_names = []
    if station is not None and time is not None and given_place is None and crs is None:
        series_names = [station, time] if isinstance(time, str) else [station, *time]
    header_tests = _header_tests(given_place, series_names)
    table = _read(path_or_dataframe, given_place, encoding, sheet, header_tests)
    frame = with_clean_names(table.cells.frame)
    if crs is None:
        crs = table.crs
    if frame.empty:
        raise ValueError("The table has no rows.")

    place: tuple[str, ...] = table.place or ()
    has_no_place = series_names and not hints_at_coordinates(frame.columns)
    if not place and not has_no_place:
        place = find_place(frame.columns, given_place, crs)
    is_wide = bool(time_headings(frame.columns, time))
    if is_wide and time is not None:
        roles = replace(find_roles(frame.columns, place, station, None), time=None)
    else:
        roles = find_roles(frame.columns, place, station, time)
    frame, units = margins.split_off_units(frame, roles, codes)
    frame = margins.without_footer(frame, roles)
    if time is None and roles.time is not None:
        frame = date_parts.with_time_of_day(frame, roles.time)

    cells = frame
    frame = _with_types(cells, roles, dayfirst, decimal, table.cells.delimiter, codes)
    frame, roles = _with_signed_place(frame, roles, units, cells)
    attrs: dict[str, dict[str, str]] = {}
    if not is_wide:
        frame, roles = date_parts.with_one_time(frame, roles, time, dayfirst)
        frame, attrs = split_parameters(frame, roles)

    data = as_dataset(frame, roles, dayfirst, time)
    data = data.set_coords(list(roles.place))
    _describe(data, units, attrs)
    if table.cells.encoding is not None:
        data.attrs["source_encoding"] = table.cells.encoding
    if given_place is not None:
        data = _with_axes_marked(data, roles.place)
    return with_grid_mapping(data, crs, list(data.data_vars))


def is_table(path: FilePath) -> bool:
    path = Path(path)
    if path.suffix.lower() in archives.COMPRESSED_SUFFIXES:
        return Path(path.stem).suffix.lower() in archives.TABLE_SUFFIXES
    return path.suffix.lower() in {*archives.VECTOR_SUFFIXES, *archives.TABLE_SUFFIXES, ".zip"}


def _header_tests(
    given_place: tuple[str, str] | None, series_names: list[str]
) -> list[files.IsHeader]:
    if given_place is not None:
        return [partial(names_all, wanted=given_place)]
    if series_names:
        return [names_the_coordinates, partial(names_all, wanted=series_names)]
    return [names_the_coordinates]


def _read(
    source: object,
    given_place: tuple[str, str] | None,
    encoding: str | None,
    sheet: str | None,
    header_tests: list[files.IsHeader],
) -> _Table:
    if isinstance(source, str | os.PathLike) and not archives.is_vector_file(Path(source)):
        return _Table(files.read_file(Path(source), encoding, sheet, header_tests))

    frame = read_frame_if_path(source, "The table")
    if isinstance(frame, gpd.GeoSeries):
        frame = gpd.GeoDataFrame(geometry=frame)
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            "The table must be a path, a DataFrame or a GeoDataFrame, "
            f"not a {type(frame).__name__}."
        )

    # A named index, such as the stations' codes, is one more column.
    is_unnamed = not any(frame.index.names)
    repeats_a_column = bool(set(frame.index.names) & set(frame.columns))
    frame = frame.reset_index(drop=is_unnamed or repeats_a_column)
    if isinstance(frame, gpd.GeoDataFrame):
        return _read_points(frame, given_place)
    return _Table(files.Cells(frame))


def _read_points(frame: gpd.GeoDataFrame, given_place: tuple[str, str] | None) -> _Table:
    crs = parse_crs(frame.crs)
    points = np.asarray(frame.geometry.values, object)
    xy = point_coordinates(points, "table's geometries")
    plain = pd.DataFrame(frame.drop(columns=frame.geometry.name))
    if given_place is not None:
        return _Table(files.Cells(plain), crs)

    # The geometry is the place, so columns that would be taken for it give way.
    renamed = {name: f"{name}_input" for name in plain if kind_of(name, {})}
    plain = with_clean_names(plain.rename(columns=renamed))
    place = ("lon", "lat") if crs is not None and crs.is_geographic else ("x", "y")
    coordinates = dict(zip(place, xy, strict=True))
    return _Table(files.Cells(plain.assign(**coordinates)), crs, place)


def _with_types(
    frame: pd.DataFrame,
    roles: Roles,
    dayfirst: bool | None,
    decimal: str | None,
    delimiter: str | None,
    missing: Missing,
) -> pd.DataFrame:
    """Each column as codes, times, numbers, booleans or text. A DataFrame's own types are kept."""
    # A number that stands for no value may well be a month or an hour.
    times = [roles.time, *date_parts.find_parts(frame.columns).values()]
    measured = [name for name in frame if name not in (*roles.names, *times)]

    typed = {}
    untyped = {}
    for name, values in frame.items():
        has_numpy_type = isinstance(values.dtype, np.dtype) and values.dtype != object
        has_time_type = has_numpy_type and values.dtype.kind in "Mm"
        if name == roles.station:
            typed[name] = columns.as_codes(tidied(values))
        elif name == roles.time and not has_time_type:
            typed[name] = dates.as_times(missing.without_words(tidied(values)), dayfirst)
        elif has_numpy_type:
            typed[name] = values
        elif isinstance(values.dtype, pd.CategoricalDtype):
            typed[name] = missing.without_words(values)
        else:
            untyped[name] = missing.without_words(tidied(values))

    # These wait for each other, because one column's numbers can show another's decimal mark.
    # A code such as -99.9 shows nothing: a program may write it so among decimal commas.
    marks: set[str] = set()
    for name in untyped:
        if name in measured:
            untyped[name] = missing.without_numbers(untyped[name])
        marks |= columns.decimal_marks(untyped[name])
    clues = columns.DecimalClues(given=decimal, in_table=marks, delimiter=delimiter)
    for name, values in untyped.items():
        if name not in roles.place:
            typed[name] = columns.as_values(values, clues, numeric=False)

    for name, axis in zip(roles.place, _AXES, strict=False):
        typed[name] = degrees.as_coordinates(frame[name], axis, clues, missing)
    for name in measured:
        typed[name] = missing.without_numbers(typed[name])
    return pd.DataFrame({name: typed[name] for name in frame})


def _with_signed_place(
    frame: pd.DataFrame, roles: Roles, units: dict[str, str], cells: pd.DataFrame
) -> tuple[pd.DataFrame, Roles]:
    place = []
    for name, axis in zip(roles.place, _AXES, strict=False):
        frame, new_name = degrees.with_signed_degrees(frame, name, axis, units, cells[name])
        place.append(new_name)
    return frame, replace(roles, place=tuple(place))


def _describe(data: xr.Dataset, units: dict[str, str], attrs: dict[str, dict[str, str]]) -> None:
    """Put the row of units, and what the table says of each parameter, into attributes."""
    for name in units.keys() & data.variables.keys():
        # Dates carry their own unit, and xarray cannot write them with another.
        if data[name].dtype.kind != "M":
            data[name].attrs["units"] = units[name]
    for name, own in attrs.items():
        data[name].attrs.update(own)


def _with_axes_marked(data: xr.Dataset, place: tuple[str, ...]) -> xr.Dataset:
    """CF's `axis` attribute lets the verbs find coordinates that have unusual names."""
    x, y = place
    marked = {x: data[x].assign_attrs(axis="X"), y: data[y].assign_attrs(axis="Y")}
    return data.assign_coords(marked)
