"""`open_stations`: which column is which, and the Dataset that they make.

A table is read as cells. The columns of the coordinates, the station and the time are then found
by their names, each column is given a type, and the rows are laid out by station and by time.
"""

import os
import re
import unicodedata
from dataclasses import dataclass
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
from xsrpde.labelled.coordinates import kind_of, point_coordinates
from xsrpde.labelled.crs import parse_crs
from xsrpde.labelled.names import with_grid_mapping
from xsrpde.labelled.tables import columns, files
from xsrpde.labelled.tables.pivot import pivot
from xsrpde.labelled.times import TIME_NAMES
from xsrpde.messages import check_choice, listing, suggestion

_VECTOR_SUFFIXES = {".gpkg", ".shp", ".geojson", ".json", ".fgb", ".gml", ".kml", ".zip"}
_TABLE_SUFFIXES = {".csv", ".tsv", ".txt", ".xlsx"}
# The first four bytes of a file tell its format, whatever it is called.
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
_XLSX_SIGNATURE = b"PK\x03\x04"

# In order of preference, and spelt as `_key` spells them.
_STATION_NAMES = (
    "station",
    "stationid",
    "stationcode",
    "site",
    "siteid",
    "gauge",
    "stn",
    "id",
    "code",
    "stationname",
    "name",
)
_GEOGRAPHIC = ("longitude", "latitude")
_PROJECTED = ("x", "y")

_FOOTER = re.compile(r"(?i)(grand )?(totals?|sum|mean|average):?$|```|(source|notes?):")
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,]*$")
_TIME_OF_DAY = r"\d{1,2}:\d\d(?::\d\d)?"
_NO_UNIT = "-"


class _Table(NamedTuple):
    """The cells; and the CRS and the coordinates' names, if a geometry gave them."""

    cells: files.Cells
    crs: pyproj.CRS | None = None
    place: tuple[str, str] | None = None


@dataclass(frozen=True)
class _Roles:
    """The names of the columns that say where and when each row is."""

    place: tuple[str, str]
    station: str | None
    time: str | None


def open_stations(
    path_or_dataframe: FilePath | pd.DataFrame | gpd.GeoDataFrame | gpd.GeoSeries,
    *,
    x: str | None = None,
    y: str | None = None,
    station: str | None = None,
    time: str | None = None,
    crs: CRSLike | None = None,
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
        Delimited text, an xlsx workbook, or a vector file of points.
    x, y, station, time : str, optional
        Columns, where their names are not the usual ones. Case does not matter.
    crs : optional
        The CRS of the coordinates, where the table declares none or a wrong one.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February.
    decimal : {".", ","}, optional
        The decimal mark of a column whose numbers, such as 1.540, do not show it.
    encoding : str, optional
        Needed for anything but UTF-8, UTF-16 and Windows-1252.
    sheet : str, optional
        Needed if a workbook has tables on several sheets.

    Returns
    -------
    xarray.Dataset
        Along the stations; and along time too, if stations repeat at several times or dates head
        the columns.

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

    table = _read(path_or_dataframe, given_place, encoding, sheet)
    frame = _with_clean_names(table.cells.frame)
    crs = parse_crs(crs)
    if crs is None:
        crs = table.crs
    if frame.empty:
        raise ValueError("The table has no rows.")

    place = table.place
    if place is None:
        place = _find_place(frame.columns, given_place, crs)
    roles = _Roles(
        place=place,
        station=_find_column(frame.columns, "station", station, _STATION_NAMES),
        time=_find_column(frame.columns, "time", time, TIME_NAMES),
    )
    if time is None and roles.time is not None:
        frame = _with_time_of_day(frame, roles.time)
    frame, units = _split_off_units(frame)
    frame = _without_footer(frame)
    frame = _with_types(frame, roles, dayfirst, decimal, table.cells.delimiter)

    data = _as_dataset(frame, roles, dayfirst, time_was_given=time is not None)
    data = data.set_coords(list(place))
    for name in units.keys() & data.variables.keys():
        data[name].attrs["units"] = units[name]
    if given_place is not None:
        data = _with_axes_marked(data, place)
    return with_grid_mapping(data, crs, list(data.data_vars))


def is_table(path: FilePath) -> bool:
    return Path(path).suffix.lower() in _VECTOR_SUFFIXES | _TABLE_SUFFIXES


def _read(
    source: object, given_place: tuple[str, str] | None, encoding: str | None, sheet: str | None
) -> _Table:
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        if path.suffix.lower() not in _VECTOR_SUFFIXES:
            is_header = partial(_names_the_coordinates, given_place=given_place)
            return _Table(_read_file(path, encoding, sheet, is_header))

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


def _read_file(
    path: Path, encoding: str | None, sheet: str | None, is_header: files.IsHeader
) -> files.Cells:
    files.check_size(path)
    with path.open("rb") as file:
        signature = file.read(4)
    if signature == _XLS_SIGNATURE:
        raise ValueError(
            f"{path.name} is in the old xls format, or is locked. Save it as xlsx or CSV."
        )
    if signature == _XLSX_SIGNATURE:
        return files.read_workbook(path, sheet, is_header)
    return files.read_text(path, encoding, is_header)


def _read_points(frame: gpd.GeoDataFrame, given_place: tuple[str, str] | None) -> _Table:
    crs = parse_crs(frame.crs)
    points = np.asarray(frame.geometry.values, object)
    xy = point_coordinates(points, "table's geometries")
    plain = pd.DataFrame(frame.drop(columns=frame.geometry.name))
    if given_place is not None:
        return _Table(files.Cells(plain), crs)

    # The geometry is the place, so columns that would be taken for it give way.
    renamed = {name: f"{name}_input" for name in plain if kind_of(name, {})}
    plain = _with_clean_names(plain.rename(columns=renamed))
    place = ("lon", "lat") if crs is not None and crs.is_geographic else ("x", "y")
    coordinates = dict(zip(place, xy, strict=True))
    return _Table(files.Cells(plain.assign(**coordinates)), crs, place)


def _key(name: object) -> str:
    """A name without case or punctuation, so that "Station ID" matches "station_id"."""
    composed = unicodedata.normalize("NFC", str(name))
    return re.sub(r"[\W_]", "", composed).lower()


def _names_the_coordinates(names: list[str], given_place: tuple[str, str] | None) -> bool:
    if given_place is not None:
        keys = {_key(name) for name in names}
        return all(_key(given) in keys for given in given_place)
    kinds = {kind_of(name.lstrip("# "), {}) for name in names}
    return kinds.issuperset(_GEOGRAPHIC) or kinds.issuperset(_PROJECTED)


def _with_clean_names(frame: pd.DataFrame) -> pd.DataFrame:
    """Names get single spaces, and lower case if the whole header is in capitals."""
    names = [" ".join(str(name).split()) for name in frame.columns]
    names = [unicodedata.normalize("NFC", name) for name in names]
    # "column_3" is what the reader of files calls a column that has no name.
    written = [name for name in names if not name.startswith("column_")]
    if all(name == name.upper() for name in written):
        names = [name.lower() for name in names]

    repeated = pd.Index(names).duplicated()
    if repeated.any():
        raise ValueError(
            f"The table has more than one column called {names[repeated.argmax()]!r}. Rename one."
        )
    return frame.set_axis(names, axis=1)


def _usual_column(names: pd.Index, keys: tuple[str, ...]) -> str | None:
    """The first column that has the earliest of these keys."""
    for key in keys:
        for name in names:
            if _key(name) == key:
                return name
    return None


def _given_column(names: pd.Index, argument: str, given: str) -> str:
    if given in names:
        return given
    name = _usual_column(names, (_key(given),))
    if name is None:
        raise ValueError(f"{argument}={given!r} is not a column. {suggestion(given, names)}")
    return name


def _find_column(
    names: pd.Index, argument: str, given: str | None, usual: tuple[str, ...]
) -> str | None:
    if given is None:
        return _usual_column(names, usual)
    return _given_column(names, argument, given)


def _find_place(
    names: pd.Index, given_place: tuple[str, str] | None, crs: pyproj.CRS | None
) -> tuple[str, str]:
    """The columns of the two coordinates."""
    if given_place is not None:
        x, y = given_place
        return _given_column(names, "x", x), _given_column(names, "y", y)

    # A table may have both pairs. A projected CRS can only be meant for x and y.
    is_projected = crs is not None and not crs.is_geographic
    pairs = (_PROJECTED, _GEOGRAPHIC) if is_projected else (_GEOGRAPHIC, _PROJECTED)
    for x_kind, y_kind in pairs:
        x_names = [name for name in names if kind_of(name, {}) == x_kind]
        y_names = [name for name in names if kind_of(name, {}) == y_kind]
        if not x_names or not y_names:
            continue
        rivals = max(x_names, y_names, key=len)
        if len(rivals) > 1:
            raise ValueError(
                f"The table has more than one such coordinate: {listing(rivals)}. "
                "Choose with x= and y=."
            )
        return x_names[0], y_names[0]
    raise ValueError(
        f"No coordinates were found among the columns {listing(names, 20)}. Pass x= and y=."
    )


def _with_time_of_day(frame: pd.DataFrame, date: str) -> pd.DataFrame:
    """A date and a time of day in two columns become one."""
    clock = _usual_column(frame.columns, ("time",))
    if clock is None or clock == date:
        return frame
    if not frame[clock].dropna().astype(str).str.fullmatch(_TIME_OF_DAY).all():
        return frame

    # A workbook's dates are times at midnight.
    days = frame[date].astype(str).str.removesuffix(" 00:00:00")
    hours = frame[clock].fillna("").astype(str)
    joined = (days + " " + hours).str.strip()
    return frame.assign(**{date: joined}).drop(columns=clock)


def _split_off_units(frame: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, str]]:
    """The rows of data, and what a row of units under the header says."""
    first_row = frame.iloc[0].dropna()
    if len(frame) == 1 or not all(_may_be_a_unit(cell) for cell in first_row):
        return frame, {}
    units = {name: cell.strip("[]()") for name, cell in first_row.items() if cell != _NO_UNIT}
    return frame.iloc[1:], units


def _may_be_a_unit(cell: object) -> bool:
    if not isinstance(cell, str) or _NUMBER.match(cell):
        return False
    return cell == _NO_UNIT or cell.lower() not in columns.MISSING


def _without_footer(frame: pd.DataFrame) -> pd.DataFrame:
    """Totals and notes at the foot are no stations."""
    while len(frame) > 1:
        last_row = frame.iloc[-1].dropna()
        first_cell = next(iter(last_row), "")
        if not _FOOTER.match(str(first_cell)):
            break
        frame = frame.iloc[:-1]
    return frame


def _with_types(
    frame: pd.DataFrame,
    roles: _Roles,
    dayfirst: bool | None,
    decimal: str | None,
    delimiter: str | None,
) -> pd.DataFrame:
    """Each column as codes, times, numbers, booleans or text. A DataFrame's own types are kept."""
    typed = {}
    untyped = {}
    for name, values in frame.items():
        has_numpy_type = isinstance(values.dtype, np.dtype) and values.dtype != object
        has_time_type = has_numpy_type and values.dtype.kind in "Mm"
        if name == roles.station:
            typed[name] = columns.as_codes(_tidied(values))
        elif name == roles.time and not has_time_type:
            typed[name] = columns.as_times(_tidied(values), dayfirst)
        elif has_numpy_type or isinstance(values.dtype, pd.CategoricalDtype):
            typed[name] = values
        else:
            untyped[name] = _tidied(values).astype(object)

    # These wait for each other, because one column's numbers can show another's decimal mark.
    marks: set[str] = set()
    for values in untyped.values():
        marks |= columns.decimal_marks(values)
    clues = columns.DecimalClues(given=decimal, in_table=marks, delimiter=delimiter)
    for name, values in untyped.items():
        typed[name] = columns.as_values(values, clues, numeric=name in roles.place)
    return pd.DataFrame({name: typed[name] for name in frame})


def _tidied(values: pd.Series) -> pd.Series:
    return values.astype(object).map(files.tidy)


def _as_dataset(
    frame: pd.DataFrame, roles: _Roles, dayfirst: bool | None, time_was_given: bool
) -> xr.Dataset:
    """From a row for each station, a row for each station and time, or a column for each date."""
    station = roles.station
    if station is None:
        station = "station"
        frame = frame.assign(station=_station_numbers(frame, roles, time_was_given))

    repeats = frame[station].duplicated()
    if roles.time is not None and (time_was_given or repeats.any()):
        return pivot(frame, station, roles.time, roles.place)
    if repeats.any():
        line = repeats.idxmax()
        raise ValueError(
            f"The station {str(frame[station][line])!r} appears again on line {line}. If its "
            "rows are times, name that column with time=; otherwise remove the repeat."
        )

    dates = [name for name in frame if columns.is_date(name)]
    if len(dates) > 1 and roles.time is None and "value" not in frame:
        return _from_date_columns(frame, station, dates, dayfirst)
    return xr.Dataset(_along_stations(frame, station))


def _station_numbers(frame: pd.DataFrame, roles: _Roles, time_was_given: bool) -> pd.Series:
    """For a table that names no stations: one for each place in a series, or one for each event."""
    place_of_row = frame.groupby(list(roles.place), sort=False, dropna=False).ngroup()
    if time_was_given:
        return place_of_row
    # A series comes back to its places, and has one row for each place and time.
    places_recur = 2 * place_of_row.nunique() <= len(frame)
    if roles.time is not None and places_recur:
        repeats = frame.duplicated([*roles.place, roles.time])
        if not repeats.any():
            return place_of_row
    return pd.Series(np.arange(len(frame)), frame.index)


def _along_stations(frame: pd.DataFrame, station: str) -> dict[str, tuple[str, object]]:
    variables = {}
    for name, column in frame.items():
        # As a NumPy array, a categorical would lose the order of its levels.
        is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
        values = column.array if is_categorical else column.to_numpy()
        variables[name] = (station, values)
    return variables


def _from_date_columns(
    frame: pd.DataFrame, station: str, dates: list[str], dayfirst: bool | None
) -> xr.Dataset:
    """The columns that dates head become one variable, `value`, along station and time."""
    headings = pd.Series(dates, name="header", dtype=object)
    times = columns.as_times(headings, dayfirst).to_numpy()
    variables = _along_stations(frame, station)
    undated = {name: variable for name, variable in variables.items() if name not in dates}
    data = xr.Dataset(undated, {"time": times})
    data = data.assign(value=((station, "time"), frame[dates].to_numpy(float)))
    return data.sortby("time")


def _with_axes_marked(data: xr.Dataset, place: tuple[str, str]) -> xr.Dataset:
    """CF's `axis` attribute lets the verbs find coordinates that have unusual names."""
    x, y = place
    marked = {x: data[x].assign_attrs(axis="X"), y: data[y].assign_attrs(axis="Y")}
    return data.assign_coords(marked)
