"""`open_stations`: which column is which, and the Dataset that they make."""

import os
import re
import unicodedata
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from xsrpde.labelled.boundary import read_frame_if_path
from xsrpde.labelled.coordinates import kind_of, point_coordinates
from xsrpde.labelled.crs import parse_crs
from xsrpde.labelled.names import with_grid_mapping
from xsrpde.labelled.tables import columns, files
from xsrpde.labelled.tables.pivot import pivot
from xsrpde.labelled.times import TIME_NAMES
from xsrpde.messages import check_choice, listing, suggestion

_VECTOR = {".gpkg", ".shp", ".geojson", ".json", ".fgb", ".gml", ".kml", ".zip"}
_STATION = (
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
_FOOT = re.compile(r"(?i)(grand )?(totals?|sum|mean|average):?$|```|(source|notes?):")
_PAIRS = (("longitude", "latitude"), ("x", "y"))


def open_stations(
    path_or_dataframe: Any,
    *,
    x: str | None = None,
    y: str | None = None,
    station: str | None = None,
    time: str | None = None,
    crs: Any = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> xr.Dataset:
    """Read a table of stations or events, as people export or type it.

    The delimiter, the decimal mark, the encoding and the header's line are detected. What could be read in two
    ways is an error that names the line and the argument that settles it.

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
        Along the stations; and along time too, if stations repeat at several times or dates head the columns.

    Examples
    --------
    >>> import pandas as pd, xsrpde
    >>> table = pd.DataFrame(
    ...     {"station": ["a", "b", "a"], "lon": [7, 8, 7], "lat": [46, 47, 46], "rain": [0.5, 2.0, 1.5],
    ...      "date": ["2025-01-01", "2025-01-01", "2025-01-02"]}
    ... )
    >>> xsrpde.open_stations(table).rain.values.tolist()
    [[0.5, 1.5], [2.0, nan]]
    """
    if (x is None) != (y is None):
        raise ValueError("Pass both x= and y=, or neither.")
    if decimal is not None:
        check_choice("decimal", decimal, ".,")
    cells, own_crs, place = _read(path_or_dataframe, x, y, encoding, sheet)
    frame, crs = _with_clean_names(cells.frame), parse_crs(crs) or own_crs
    if frame.empty:
        raise ValueError("The table has no rows.")
    place = place or _place(list(frame), x, y, crs)
    station_name, time_name = (
        _column(frame, station, _STATION, "station"),
        _column(frame, time, TIME_NAMES, "time"),
    )
    frame = _joined_times(frame, time_name) if time is None else frame
    frame, units = _without_margins(frame)
    roles = {"station": station_name, "time": time_name, "place": place}
    frame = _typed(files.Cells(frame, cells.delimiter), roles, dayfirst, decimal)
    data = _shaped(
        frame, station_name, time_name, place, dayfirst, asked=time is not None
    ).set_coords(list(place))
    for name in units.keys() & data.variables.keys():
        data[name].attrs["units"] = units[name]
    if x is not None:
        data = data.assign_coords(
            {name: data[name].assign_attrs(axis=axis) for name, axis in zip(place, "XY")}
        )
    return with_grid_mapping(data, crs, list(data.data_vars))


def is_table(path: str | os.PathLike[str]) -> bool:
    return Path(path).suffix.lower() in {*_VECTOR, ".csv", ".tsv", ".txt", ".xlsx"}


def _key(name: Any) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFC", str(name))).lower()


def _read(
    source: Any, x: Any, y: Any, encoding: Any, sheet: Any
) -> tuple[files.Cells, Any, tuple[str, ...]]:
    """The cells; and the CRS and the coordinates' names, if a geometry gave them."""

    def is_header(names: list[str]) -> bool:
        kinds = {kind_of(name.lstrip("# "), {}) for name in names}
        return (
            {_key(x), _key(y)} <= set(map(_key, names))
            if x is not None
            else any(set(pair) <= kinds for pair in _PAIRS)
        )

    if (
        isinstance(source, str | os.PathLike)
        and (path := Path(source)).suffix.lower() not in _VECTOR
    ):
        files.check_size(path)
        with path.open("rb") as file:
            start = file.read(4)
        if start == b"\xd0\xcf\x11\xe0":
            raise ValueError(
                f"{path.name} is in the old xls format, or is locked. Save it as xlsx or CSV."
            )
        return (
            files.read_workbook(path, sheet, is_header)
            if start == b"PK\x03\x04"
            else files.read_text(path, encoding, is_header),
            None,
            (),
        )
    frame = read_frame_if_path(source, "The table")
    frame = gpd.GeoDataFrame(geometry=frame) if isinstance(frame, gpd.GeoSeries) else frame
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            f"The table must be a path, a DataFrame or a GeoDataFrame, not a {type(frame).__name__}."
        )
    frame = frame.reset_index(
        drop=not any(frame.index.names) or bool(set(frame.index.names) & set(frame.columns))
    )
    if not isinstance(frame, gpd.GeoDataFrame):
        return files.Cells(frame), None, ()
    crs, xy = (
        parse_crs(frame.crs),
        point_coordinates(np.asarray(frame.geometry.values, object), "table's geometries"),
    )
    plain = pd.DataFrame(frame.drop(columns=frame.geometry.name))
    if x is not None:
        return files.Cells(plain), crs, ()
    # The geometry is the place, so columns that would be taken for it give way.
    place = ("lon", "lat") if crs is not None and crs.is_geographic else ("x", "y")
    plain = plain.rename(columns={name: f"{name}_input" for name in plain if kind_of(name, {})})
    return files.Cells(_with_clean_names(plain).assign(**dict(zip(place, xy)))), crs, place


def _with_clean_names(frame: pd.DataFrame) -> pd.DataFrame:
    names = [unicodedata.normalize("NFC", " ".join(str(name).split())) for name in frame.columns]
    if all(name == name.upper() or name.startswith("column_") for name in names):
        names = [name.lower() for name in names]
    if (twice := pd.Index(names).duplicated()).any():
        raise ValueError(
            f"The table has more than one column called {names[twice.argmax()]!r}. Rename one."
        )
    return frame.set_axis(names, axis=1)


def _column(frame: pd.DataFrame, given: str | None, usual: tuple[str, ...], argument: str) -> Any:
    keys = {_key(name): name for name in reversed(frame.columns)}
    if given is None:
        return next((keys[key] for key in usual if key in keys), None)
    if given not in frame.columns and _key(given) not in keys:
        raise ValueError(
            f"{argument}={given!r} is not a column. {suggestion(given, frame.columns)}"
        )
    return given if given in frame.columns else keys[_key(given)]


def _place(names: list[str], x: str | None, y: str | None, crs: Any) -> tuple[str, ...]:
    if x is not None:
        return tuple(
            _column(pd.DataFrame(columns=names), given, (), axis)
            for given, axis in ((x, "x"), (y, "y"))
        )
    for pair in _PAIRS[::-1] if crs is not None and not crs.is_geographic else _PAIRS:
        found = [[name for name in names if kind_of(name, {}) == kind] for kind in pair]
        if all(found):
            if len(several := max(found, key=len)) > 1:
                raise ValueError(
                    f"The table has more than one such coordinate: {listing(several)}. Choose with x= and y=."
                )
            return tuple(own[0] for own in found)
    raise ValueError(
        f"No coordinates were found among the columns {listing(names, 20)}. Pass x= and y=."
    )


def _without_margins(frame: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, str]]:
    """The rows of data, and what a row of units under the header says. Totals at the foot are left out."""
    first, units = frame.iloc[0].dropna(), {}
    words = [
        isinstance(cell, str) and not re.match(r"[-+−]?[.,]?\d[\d.,]*$", cell) for cell in first
    ]
    if (
        len(frame) > 1
        and all(words)
        and not first.astype(str).str.lower().isin(columns.MISSING - {"-"}).any()
    ):
        units, frame = (
            {name: cell.strip("[]()") for name, cell in first.items() if cell != "-"},
            frame.iloc[1:],
        )
    while len(frame) > 1 and _FOOT.match(str(next(iter(frame.iloc[-1].dropna()), ""))):
        frame = frame.iloc[:-1]
    return frame, units


def _joined_times(frame: pd.DataFrame, date: Any) -> pd.DataFrame:
    """A date and a time of day in two columns become one."""
    clock = _column(frame, None, ("time",), "time")
    if (
        clock in (None, date)
        or not frame[clock].dropna().astype(str).str.fullmatch(r"\d{1,2}:\d\d(?::\d\d)?").all()
    ):
        return frame
    days = frame[date].astype(str).str.removesuffix(" 00:00:00")
    return frame.assign(
        **{date: (days + " " + frame[clock].fillna("").astype(str)).str.strip()}
    ).drop(columns=clock)


def _typed(
    cells: files.Cells, roles: dict[str, Any], dayfirst: bool | None, decimal: str | None
) -> pd.DataFrame:
    typed, untyped = {}, {}
    for name, values in cells.frame.items():
        if name == roles["station"]:
            typed[name] = columns.as_codes(values.astype(object).map(files.tidy))
        elif name == roles["time"] and not (
            values.dtype.kind in "Mm" and isinstance(values.dtype, np.dtype)
        ):
            typed[name] = columns.as_times(values.astype(object).map(files.tidy), dayfirst)
        elif (
            isinstance(values.dtype, pd.CategoricalDtype)
            or isinstance(values.dtype, np.dtype)
            and values.dtype != object
        ):
            typed[name] = values
        else:
            untyped[name] = values.astype(object).map(files.tidy).astype(object)
    marks = set().union(*map(columns.decimal_marks, untyped.values()))
    for name, values in untyped.items():
        typed[name] = columns.as_values(
            values, marks, cells.delimiter, decimal, name in roles["place"]
        )
    return pd.DataFrame({name: typed[name] for name in cells.frame})


def _shaped(
    frame: pd.DataFrame,
    station: Any,
    time: Any,
    place: tuple[str, ...],
    dayfirst: bool | None,
    asked: bool,
) -> xr.Dataset:
    if station is None:
        places = frame.groupby(list(place), sort=False, dropna=False).ngroup()
        series = (
            time is not None
            and 2 * places.nunique() <= len(frame)
            and not frame.duplicated([*place, time]).any()
        )
        station, frame = (
            "station",
            frame.assign(station=places if asked or series else np.arange(len(frame))),
        )
    repeats = frame[station].duplicated()
    if time is not None and (asked or repeats.any()):
        return pivot(frame, station, time, place)
    if repeats.any():
        raise ValueError(
            f"The station {str(frame[station][repeats.idxmax()])!r} appears again on line {repeats.idxmax()}. If its "
            "rows are times, name that column with time=; otherwise remove the repeat."
        )
    dates = [name for name in frame if columns.is_date(name)]
    arrays = {
        name: (station, own.array if isinstance(own.dtype, pd.CategoricalDtype) else own.to_numpy())
        for name, own in frame.items()
    }
    if len(dates) < 2 or "value" in frame or time is not None:
        return xr.Dataset(arrays)
    times = columns.as_times(pd.Series(dates, name="header", dtype=object), dayfirst).to_numpy()
    data = xr.Dataset(
        {name: own for name, own in arrays.items() if name not in dates}, {"time": times}
    )
    return data.assign(value=((station, "time"), frame[dates].to_numpy(float))).sortby("time")
