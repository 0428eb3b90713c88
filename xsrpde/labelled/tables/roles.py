"""Which column is which: the coordinates, the station and the time, found by their names."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import pandas as pd
import pyproj

from xsrpde.labelled.detection import kind_of
from xsrpde.labelled.tables.cells import key_of, words_of
from xsrpde.labelled.tables.degrees import split_direction
from xsrpde.labelled.times import TIME_NAMES
from xsrpde.messages import listing, suggestion

# In order of preference, and spelt as `key_of` spells them.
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

# Words that betray a coordinate in a name that is not a customary one.
_COORDINATE_WORD = re.compile(
    r"lon|lng|lat|(longitud|latitud|coord|koord|utm|easting|northing)\w*|[xy](coord|utm|pos)\w*"
)
_AXIS_WORDS = (
    {"x", "e", "east", "ost", "este", "long", "rechtswert", "länge", "laenge"},
    {"y", "n", "north", "nord", "norte", "hochwert", "breite"},
)


@dataclass(frozen=True)
class Roles:
    """The names of the columns that say where and when each row is."""

    #: x and y, or nothing for a table of series that has no coordinates.
    place: tuple[str, ...]
    station: str | None
    time: str | None

    @property
    def names(self) -> list[str]:
        return [name for name in (*self.place, self.station, self.time) if name is not None]


def find_roles(
    names: pd.Index, place: tuple[str, ...], station: str | None, time: str | Sequence[str] | None
) -> Roles:
    """A time that is given as several columns is not yet a column."""
    station_name = _find_column(names, "station", station, _STATION_NAMES)
    if time is None or isinstance(time, str):
        return Roles(place, station_name, _find_column(names, "time", time, TIME_NAMES))
    return Roles(place, station_name, None)


def names_all(names: list[str], wanted: Iterable[str]) -> bool:
    keys = {key_of(name) for name in names}
    return all(key_of(name) in keys for name in wanted)


def names_the_coordinates(names: list[str]) -> bool:
    kinds = {kind_of(name.lstrip("# "), {}) for name in names}
    kinds |= {_kind_before_direction(name.lstrip("# ")) for name in names}
    return kinds.issuperset(_GEOGRAPHIC) or kinds.issuperset(_PROJECTED)


def _kind_before_direction(name: str) -> str | None:
    kind = kind_of(split_direction(name)[0], {})
    return kind if kind in _GEOGRAPHIC else None


def hints_at_coordinates(names: Iterable[str]) -> bool:
    """Whether the table seems to have coordinates, under whatever names."""
    words = {word for name in names for word in words_of(name)}
    if any(_COORDINATE_WORD.fullmatch(word) for word in words):
        return True
    return all(words & axis_words for axis_words in _AXIS_WORDS)


def with_clean_names(frame: pd.DataFrame) -> pd.DataFrame:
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


def usual_column(names: pd.Index, keys: tuple[str, ...]) -> str | None:
    """The first column that has the earliest of these keys."""
    for key in keys:
        for name in names:
            if key_of(name) == key:
                return name
    return None


def given_column(names: pd.Index, argument: str, given: str) -> str:
    if given in names:
        return given
    name = usual_column(names, (key_of(given),))
    if name is None:
        raise ValueError(f"{argument}={given!r} is not a column. {suggestion(given, names)}")
    return name


def _find_column(
    names: pd.Index, argument: str, given: str | None, usual: tuple[str, ...]
) -> str | None:
    if given is None:
        return usual_column(names, usual)
    return given_column(names, argument, given)


def find_place(
    names: pd.Index, given_place: tuple[str, str] | None, crs: pyproj.CRS | None
) -> tuple[str, str]:
    """The columns of the two coordinates."""
    if given_place is not None:
        x, y = given_place
        return given_column(names, "x", x), given_column(names, "y", y)

    # A table may have both pairs. A projected CRS can only be meant for x and y.
    is_projected = crs is not None and not crs.is_geographic
    pairs = (_PROJECTED, _GEOGRAPHIC) if is_projected else (_GEOGRAPHIC, _PROJECTED)
    for x_kind, y_kind in pairs:
        x_names = _of_kind(names, x_kind)
        y_names = _of_kind(names, y_kind)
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


def _of_kind(names: pd.Index, kind: str) -> list[str]:
    customary = [name for name in names if kind_of(name, {}) == kind]
    return customary or [name for name in names if _kind_before_direction(name) == kind]
