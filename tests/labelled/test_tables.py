import geopandas as gpd
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

from xsrpde import open_stations

CLEAN = (
    "station,name,lon,lat,rain\n"
    "00433,Zürich,8.54,47.38,12.5\n"
    "01048,Genève,6.14,46.2,\n"
    "10384,Bern,7.45,46.95,1203\n"
)
EXPECTED = xr.Dataset(
    {
        "name": ("station", np.array(["Zürich", "Genève", "Bern"], object)),
        "rain": ("station", [12.5, np.nan, 1203]),
    },
    {
        "station": np.array(["00433", "01048", "10384"], object),
        "lon": ("station", [8.54, 6.14, 7.45]),
        "lat": ("station", [47.38, 46.2, 46.95]),
    },
)
LONG = "station,x,y,height,date,rain\na,0,0,5,{0},1\nb,1,0,7,{0},2\na,0,0,5,{1},3\n"


@pytest.fixture
def read(tmp_path):
    def read(text, stored_as="utf-8", **options):
        (tmp_path / "table.csv").write_bytes(text.encode(stored_as))
        return open_stations(tmp_path / "table.csv", **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",\n", ",NA\n").replace(",", "   "),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("12.5", '"12,5"').replace("1203", '"1.203,0"'),
        CLEAN.replace("1203", '"1,203"'),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("Bern", "Be\0rn"),
        CLEAN + "\0" * 400,
        "Rain by lon and lat, 1986\n# exported\n\n"
        + CLEAN.replace("\n0", "\n\n,,,,\n0")
        + "Total,,,,1215.5\n",
        CLEAN.replace("station,name,lon,lat,rain", " STATION , NAME,LON ,LAT, RAIN "),
        CLEAN.replace("rain\n", "rain\n,,deg,deg,mm\n"),
        *(CLEAN.replace(",\n", f",{word}\n") for word in ("NA", "n/a", "-")),
    ],
)
def test_spellings_of_one_table(read, text):
    xr.testing.assert_equal(read(text), EXPECTED)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_encodings(read, encoding):
    xr.testing.assert_equal(read(CLEAN, encoding), EXPECTED)


def test_another_code_page_is_not_guessed(read):
    text = CLEAN.replace("Genève", "Białystok")
    with pytest.raises(ValueError, match="Line 2.*encoding="):
        read(text, "cp1250")
    assert read(text, "cp1250", encoding="cp1250").name[1] == "Białystok"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            CLEAN.replace("12.5", "trace").replace(",\n", ",4\n"),
            "Line 2 has 'trace' in the column 'rain'",
        ),
        (CLEAN.replace("12.5", "12,5"), "Line 2 has 6 cells"),
        (CLEAN.replace(",", ";").replace("12.5", "1,250"), "Line 2.*decimal="),
        (CLEAN.replace("01048", "00433"), "'00433' appears again on line 3"),
        (CLEAN.replace("lon", "e"), "No coordinates"),
        (CLEAN.replace("name", "longitude"), "more than one"),
        (CLEAN.split("\n")[0], "no rows"),
        (LONG.format("2024-01-02", "2024-01-02"), "'a' has the time 2024-01-02.* twice"),
        (LONG.format("2024-01-02", "2024-01-03") + "b,2,0,7,2024-01-03,4", "'b' moves"),
        (LONG.format("02/01/2024", "03/01/2024"), "does not tell day from month.*dayfirst="),
        (LONG.format("2024-01-02", "soon"), "Line 4 has 'soon'"),
    ],
)
def test_faults_are_named(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("first", "second", "options"),
    [
        ("2024-01-02", "2024-01-15", {}),
        ("02/01/2024", "15/01/2024", {"dayfirst": True}),
        ("1/2/24", "1/15/24", {}),
        ("02.01.2024 00:00", "15.01.2024 00:00", {}),
        ("2 Jan 2024", '"January 15, 2024"', {}),
        ("20240102", "20240115", {}),
        ("2024-01-02T01:00+01:00", "2024-01-15T00:00Z", {}),
        ("45293", "45306", {}),
    ],
)
def test_a_long_table(read, first, second, options):
    ds = read(LONG.format(first, second), **options)
    np.testing.assert_array_equal(ds.date, pd.to_datetime(["2024-01-02", "2024-01-15"]))
    np.testing.assert_array_equal(ds.rain, [[1, 3], [2, np.nan]])
    assert ds.height.dims == ds.x.dims == ("station",)


def test_dates_as_columns_and_names_of_ones_own(read):
    ds = read(
        "Messort;Ost;Nord;2024-01-02;2024-01-01\na;0;0;1;2\nb;1;0;3;4",
        x="ost",
        y="nord",
        station="Messort",
        crs=2056,
    )
    assert (
        ds.value.values.tolist() == [[2, 1], [4, 3]]
        and ds.Ost.axis == "X"
        and ds.rio.crs.to_epsg() == 2056
    )


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["Gauges"],
        [],
        CLEAN.split("\n")[0].split(","),
        [433, "Zürich", 8.54, 47.38, 12.5],
        ["01048", "Genève", 6.14, "46.2"],
        [10384, "Bern", 7.45, 46.95, 1203],
    ]:
        book.active.append(row)
    book.active["A4"].number_format = "00000"
    book.save(tmp_path / "one.xlsx")
    xr.testing.assert_equal(open_stations(tmp_path / "one.xlsx"), EXPECTED)
    book.copy_worksheet(book.active)
    book.save(tmp_path / "two.xlsx")
    with pytest.raises(ValueError, match="sheet="):
        open_stations(tmp_path / "two.xlsx")
    xr.testing.assert_equal(open_stations(tmp_path / "two.xlsx", sheet="Sheet"), EXPECTED)


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson", None])
def test_vector_files_and_frames(tmp_path, suffix):
    table = EXPECTED.to_dataframe()
    xr.testing.assert_equal(open_stations(table.convert_dtypes()), EXPECTED)
    source = gpd.GeoDataFrame(
        table[["name", "rain"]], geometry=gpd.points_from_xy(table.lon, table.lat), crs=4326
    )
    if suffix:
        source.to_file(source := tmp_path / f"gauges.{suffix}")
    ds = open_stations(source)
    xr.testing.assert_equal(ds.drop_vars("spatial_ref"), EXPECTED)
    assert ds.rain.rio.crs.to_epsg() == 4326
