"""Tables as archives, portals and field sheets write them."""

import bz2
import gzip
import lzma
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from xsrpde import Functional, open_stations
from xsrpde.labelled.tables import archives

HEADER = "station,lon,lat,rain\n"
ROWS = "A,7.25,45.5,1.5\nB,8.5,46.1,2.5\nC,9.75,46.9,3.5\n"
BUOYS = """\
#STN     LAT      LON  WSPD  WTMP
#text    deg      deg   m/s  degC
B0001  31.20   -74.50   6.0  24.1
B0002  32.75   -72.10   {0}  23.4
B0003  34.10   -75.30   8.5   {1}
"""


@pytest.fixture
def read(tmp_path):
    def read(table, stored_as="utf-8", **options):
        text = table if isinstance(table, str) else table.to_csv(index=False)
        (tmp_path / "table.csv").write_bytes(text.encode(stored_as))
        return open_stations(tmp_path / "table.csv", **options)

    return read


def gauges(count=12, seed=0):
    rng = np.random.default_rng(seed)
    lon = rng.uniform(7, 10, count).round(3)
    lat = rng.uniform(45, 47, count).round(3)
    rain = (10 + 3 * np.sin(lon) + rng.normal(0, 0.3, count)).round(2)
    names = [f"G{number:02d}" for number in range(count)]
    return pd.DataFrame({"station": names, "lon": lon, "lat": lat, "rain": rain})


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 99),
    number_format=st.sampled_from(["%.6e", "%+.4f", "%.6E", "%.3f"]),
    delimiter=st.sampled_from(",;\t |"),
    has_names=st.booleans(),
)
def test_no_spelling_of_numbers_loses_a_row(
    tmp_path_factory, seed, number_format, delimiter, has_names
):
    table = gauges(4, seed).iloc[:, 0 if has_names else 1 :]
    path = tmp_path_factory.mktemp("spelling") / "table.txt"
    table.to_csv(path, index=False, sep=delimiter, float_format=number_format)
    ds = open_stations(path)
    np.testing.assert_allclose(ds.rain, table.rain)
    assert not ds.rain.attrs


@pytest.mark.parametrize("row", ["Z,,,", "Z,MM,MM,MM", "Z,+7.5D+00,4.6D+01,1-"])
def test_an_odd_first_row_is_a_station(read, row):
    assert read(f"{HEADER}{row}\n{ROWS}").station.values.tolist() == list("ZABC")


@pytest.mark.parametrize(
    ("rows", "units"),
    [
        ("5s,16s,16s,8n", None),
        ("---,---,---,---", None),
        (",degrees_east,degrees_north,1e-3", "1e-3"),
        ("-,-,-,0.1 mm\n5s,9n,9n,8n", "0.1 mm"),
        (",(unit),(unit),(mm)", "mm"),
    ],
)
def test_rows_under_the_header(read, rows, units):
    ds = read(f"{HEADER}{rows}\n{ROWS}")
    assert ds.rain.values.tolist() == [1.5, 2.5, 3.5]
    assert ds.rain.attrs.get("units") == units


@pytest.mark.parametrize("name", ["SUM", "TOTAL", "Max"])
@pytest.mark.parametrize(
    "footer", ["", "Total,,,12", "Total,33.5,183.6,12\nMean,8.38,45.9,3", "Source: ours"]
)
def test_a_station_named_like_a_total(read, name, footer):
    ds = read(f"{HEADER}{ROWS}{name},8.0,45.1,4.5\n{footer}")
    assert ds.station.values.tolist() == ["A", "B", "C", name]


def surveys():
    parts = [gauges(30, seed).assign(year=2015 + seed) for seed in range(3)]
    return pd.concat(parts).drop(columns="station")


def test_time_gives_each_survey_its_own_fit(read):
    assert read(surveys()).sizes == {"station": 90}
    fit = read(surveys(), time="year").srpde.fit("rain", smoothing=1.0)
    assert fit.n_obs.values.tolist() == [30, 30, 30]


@pytest.mark.parametrize(("year", "counts"), [(2016, [30, 31, 30]), (2015, [31, 30, 30])])
def test_one_place_that_is_sampled_again(read, year, counts):
    table = pd.concat([surveys(), surveys().head(1).assign(year=year)])
    assert read(table, time="year").rain.count("station").values.tolist() == counts


@pytest.mark.parametrize(
    ("header", "first", "second", "times", "time"),
    [
        ("year", "2001", "2002", [2001, 2002], None),
        ("year,month", "2020,12", "2021,1", ["2020-12", "2021-01"], None),
        ("Year,Month", "2020,Dec", "2021,January", ["2020-12", "2021-01"], None),
        ("year,month", "2020,12", "2021,12", ["2020-12", "2021-12"], "month"),
        ("year,month,day", "2020,12,31", "2021,01,01", ["2020-12-31", "2021-01-01"], None),
        ("year,doy", "2020,001", "2020,366", ["2020-01-01", "2020-12-31"], None),
        (
            "YY,MM,DD,hh,mm",
            "98,1,2,3,4",
            "98,1,2,3,5",
            ["1998-01-02T03:04", "1998-01-02T03:05"],
            None,
        ),
        ("date,hour", "2020-01-02,6", "2020-01-02,24", ["2020-01-02T06", "2020-01-03"], None),
        ("sampled", "2 Jan 2020", "5 Jan 2020", ["2020-01-02", "2020-01-05"], None),
        ("rok,miesiac", "2020,12", "2021,1", ["2020-12", "2021-01"], ["rok", "miesiac"]),
    ],
)
def test_times_of_stations_that_repeat(read, header, first, second, times, time):
    ds = read(f"station,x,y,{header},z\na,0,0,{first},1\na,0,0,{second},2\n", time=time)
    axis = ds[ds.z.dims[1]]
    np.testing.assert_array_equal(axis, np.array(times, axis.dtype))
    assert ds.z.values.tolist() == [[1, 2]]


def test_parts_that_make_no_date(read):
    with pytest.raises(ValueError, match="Line 3 has '30' in the column 'day'"):
        read("station,x,y,year,month,day,z\na,0,0,2021,2,1,1\na,0,0,2021,2,30,2\n")


def test_millimetres_are_no_month(read):
    assert read("station,x,y,year,mm\na,0,0,2001,3\na,0,0,2002,9\n").mm.values.tolist() == [[3, 9]]


@pytest.mark.parametrize(
    ("headings", "first"),
    [("2001,2002", "2001"), ("2 Jan 2024,3 Jan 2024", "2024-01-02"), ("45293,45294", "2024-01-02")],
)
def test_time_names_the_headings(read, headings, first):
    ds = read(f"station,x,y,{headings}\na,0,0,1,2\nb,1,0,3,4\n", time="when")
    assert ds.value.dims == ("station", "when")
    assert str(ds.when.values[0]).startswith(first)


def curves():
    rng = np.random.default_rng(0)
    z = np.sin(np.arange(12) / 3) + rng.normal(0, 0.2, (6, 12))
    coords = {"station": list("abcdef"), "time": np.arange(12)}
    return xr.Dataset({"z": (("station", "time"), z), "far": ("station", np.arange(6.0))}, coords)


def test_series_need_no_coordinates(read):
    ds = read(curves().to_dataframe().reset_index(), station="station", time="time")
    xr.testing.assert_allclose(ds, curves())
    assert ds.srpde.fit("z", ["far"], model=Functional("time")).coef.notnull().all()


@pytest.mark.parametrize(
    ("names", "options"),
    [
        ([], {"time": "time"}),
        (["Ost", "Nord"], {"station": "station", "time": "time"}),
        (["dec_lat_va"], {"station": "station", "time": "time"}),
    ],
)
def test_coordinates_that_were_not_found(read, names, options):
    table = curves().to_dataframe().reset_index().assign(**dict.fromkeys(names, 1))
    with pytest.raises(ValueError, match="No coordinates were found.*x= and y="):
        read(table, **options)


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("quality_flag", "1 1 A 5"),
        ("q", "1 A 5 V"),
        ("plot", "0123 1E5 0456 2E3"),
        ("plot_id", "12 1E5 7 33"),
        ("lot", "0123 12A 0456 77"),
        ("serial", "12345678901234567 12345678901234568 1 2"),
    ],
)
def test_flags_and_codes_stay_text(read, name, cells):
    assert read(gauges(4).assign(**{name: cells.split()}))[name].values.tolist() == cells.split()


@pytest.mark.parametrize(
    ("first", "second", "missing"),
    [
        ("MM", "MM", None),
        ("M", "m", "M"),
        ("N/R", "-99.90", ["N/R", -99.9]),
        ("9999", "9.999e3", 9999),
        ("-999.0", "-999", "-999"),
        ("99", "999", np.array([99, 999])),
    ],
)
def test_codes_for_no_value(read, first, second, missing):
    ds = read(BUOYS.format(first, second), missing=missing)
    np.testing.assert_array_equal(ds.wspd, [6, np.nan, 8.5])
    np.testing.assert_array_equal(ds.wtmp, [24.1, 23.4, np.nan])


def test_missing_in_a_frame_spares_stations_and_true_coordinates():
    z = np.float32([-99.9, 0, 2, 3])
    table = pd.DataFrame({"id": range(4), "x": [0, 1, 2, -99.9], "y": [1, 2, 3, 4], "z": z})
    ds = open_stations(table, missing=[-99.9, 0])
    np.testing.assert_array_equal(ds.z, [np.nan, np.nan, 2, 3])
    np.testing.assert_array_equal(ds.x, [0, 1, 2, np.nan])
    assert ds.id.values.tolist() == [0, 1, 2, 3]
    with pytest.raises(TypeError, match="missing must be"):
        open_stations(table, missing={"z": 0})


@pytest.mark.parametrize("cell", ["T", "<0.5", "#DIV/0!"])
def test_other_text_points_to_missing(read, cell):
    with pytest.raises(ValueError, match=f"Line 3 has .*missing='{cell}'"):
        read(HEADER + ROWS.replace("2.5", cell))


def test_thousands_among_hundreds(read):
    assert read("x;y;z\n0,5;1;556\n1,5;2;1.553\n").z.values.tolist() == [556, 1553]


@pytest.mark.parametrize(
    "text",
    [
        "Longitude (W),Latitude (S)\n7.25,45.5",
        "Longitude (°W),Latitude (deg S)\n-7.25,45.5",
        "lon_w,lat_s\n7.25,45.5",
        "West longitude,South latitude\n7.25,45.5",
        "lon,lat\ndegrees_west,degrees_south\n7.25,45.5",
        "lon,EW,lat,NS\n7.25,W,45.5,S",
        "lon_deg,lon_min,lat_deg,lat_min\n-7,15,-45,30",
        "lon,lat\n7°15'W,45°30'S",
        "lon (W),lat\nW 7° 14′ 60″,45°30'00\"S",
        "lon,lat\n-7 15 00,-45:30",
        "lon;lat\n7,25 W;45.5°S",
    ],
)
def test_west_south_and_minutes(read, text):
    lon, lat = (coordinate for name, coordinate in read(text).coords.items() if name != "station")
    np.testing.assert_allclose([lon.item(), lat.item()], [-7.25, -45.5])
    assert "west" not in f"{lon.name}{lon.attrs}".lower()


def test_a_map_headed_west_lies_in_the_west(read):
    table = gauges(30)
    ds = read(table.rename(columns={"lon": "Longitude (W)", "lat": "lat_N"}))
    fit = ds.srpde.fit("rain", smoothing=1.0)
    found = fit.srpde.predict({"lon": -table.lon.to_numpy(), "lat": table.lat.to_numpy()})
    assert found.prediction.notnull().all()


@pytest.mark.parametrize("cell", ["45°75'N", "45°30'E", "4530N"])
def test_impossible_angles(read, cell):
    with pytest.raises(ValueError, match="Line 2.*decimal degrees"):
        read(f"lon,lat\n7,{cell}\n")


@pytest.mark.parametrize(("in_header", "in_rows"), [(", ", " "), (",", "\t"), (" ", ";")])
def test_a_header_with_another_delimiter(read, in_header, in_rows):
    text = HEADER.replace(",", in_header) + ROWS.replace(",", in_rows)
    xr.testing.assert_identical(read(text), read(HEADER + ROWS))


def test_one_row_with_another_delimiter(read):
    with pytest.raises(ValueError, match="Line 5 is not delimited"):
        read(HEADER + ROWS + "D 7.5 45.2 1.0\n")


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_compressed_tables(read, tmp_path, monkeypatch, module):
    path = tmp_path / "table.csv.gz"
    path.write_bytes(module.compress((HEADER + ROWS + "\n" * 1000).encode()))
    xr.testing.assert_identical(open_stations(path), read(HEADER + ROWS))
    monkeypatch.setattr(archives, "MAX_TABLE_BYTES", 500)
    with pytest.raises(ValueError, match="when unpacked"):
        open_stations(path)
    path.write_bytes(path.read_bytes()[:30])
    with pytest.raises(ValueError, match="cannot be unpacked"):
        open_stations(path)


def test_zip_archives(read, tmp_path):
    path = tmp_path / "table.zip"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("README.txt", "Rain")
        archive.writestr("data/rain.csv", HEADER + ROWS)
    xr.testing.assert_identical(open_stations(path), read(HEADER + ROWS))
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("snow.csv", HEADER)
    with pytest.raises(ValueError, match="'snow.csv'.*sheet="):
        open_stations(path)
    assert open_stations(path, sheet="data/rain.csv").rain.size == 3

    points = gpd.GeoSeries.from_xy([7], [46], crs=4326)
    points.to_file(tmp_path / "points.shp.zip", driver="ESRI Shapefile")
    assert open_stations(tmp_path / "points.shp.zip").lon.item() == 7


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp932", "京都"), ("cp932", "山田"), ("cp949", "대구"), ("gbk", "北京"), ("cp1251", "Уфа")],
)
def test_other_scripts_are_not_garbled(read, encoding, name):
    text = HEADER + ROWS.replace("A", name)
    with pytest.raises(ValueError, match="encoding="):
        read(text, encoding)
    assert read(text, encoding, encoding=encoding).station[0] == name


@pytest.mark.parametrize(
    "name", ["Hyvinkää", "Conceição", "L’Île", "Súðavík", "Å", "«Été» 5 µg/m³"]
)
def test_the_assumed_encoding_is_recorded(read, name):
    text = HEADER + ROWS.replace("A", name)
    assert read(text).source_encoding == "utf-8"
    ds = read(text, "cp1252")
    assert ds.source_encoding == "cp1252"
    assert ds.station[0] == name


def two_quantities(label, value="value"):
    sites = gauges().rename(columns={"rain": value})
    high = sites.assign(**{label: "no2", value: 5 * sites[value]})
    return pd.concat([sites.assign(**{label: "ozone"}), high])


@pytest.mark.parametrize(
    ("label", "value", "dropped"),
    [
        ("parameter", "value", []),
        ("parameter", "value", ["station"]),
        ("CharacteristicName", "ResultMeasureValue", ["station"]),
        ("Schadstoff", "Menge", []),
    ],
)
def test_a_variable_for_each_parameter(read, label, value, dropped):
    ds = read(two_quantities(label, value).drop(columns=dropped))
    assert list(ds.data_vars) == ["ozone", "no2"]
    np.testing.assert_allclose(ds.ozone, gauges().rain)
    np.testing.assert_allclose(ds.no2, 5 * gauges().rain)


def test_parameters_with_times_units_and_flags(read):
    table = two_quantities("element")
    table = table.assign(unit=["ppb"] * 12 + ["ppm"] * 12, flag=list("ABCAB" * 5)[:24])
    later = table.assign(year=2002, value=table.value + 1)
    ds = read(pd.concat([table.assign(year=2001), later]))
    assert ds.no2.dims == ("station", "year")
    assert [ds.ozone.units, ds.no2.units] == ["ppb", "ppm"]
    assert "ozone_flag" in ds
    with pytest.raises(ValueError, match="'no2' has more than one 'unit'"):
        read(pd.concat([table.assign(year=2001), later.assign(unit="ppt")]))


def test_labels_that_may_be_a_covariate(read):
    table = two_quantities("kind", "amount").drop(columns="station")
    with pytest.warns(UserWarning, match="a row for each 'kind'"):
        assert read(table).amount.size == 24
    assert read(table.assign(amount=np.arange(24) % 5)).amount.size == 24


def test_the_column_that_explains_repeats_is_named(read):
    with pytest.raises(ValueError, match="appears again.*differ in 'depth'"):
        read(pd.concat([gauges().assign(depth=5), gauges().assign(depth=10)]))
