"""Tables as people save them give the clean table's numbers, or a message that names the cause."""

import csv
import gzip
import unicodedata

import geopandas
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from localcov import LocalcovError, LocalcovWarning
from localcov.io.tables.reading import read_table
from localcov.io.tables.writing import write_table

NAMES = ["x", "y", "höhe"]


def clean(size=12):
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(0, 3000, (size, 3)).round(2), columns=NAMES)
    return table.assign(site=[f"Zürich, {i}" for i in range(size)])


def text(table, **options):
    return table.to_csv(**{"index": False, "lineterminator": "\n", **options})


def below_header(table, line):
    return text(table).replace("\n", f"\n{line}\n", 1)


def read(tmp_path, content, columns=NAMES, **options):
    path = tmp_path / "table.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(path, columns, **options)


FORMS = {
    "tabs": lambda t: text(t, sep="\t"),
    "bars": lambda t: text(t, sep="|"),
    "aligned with spaces": lambda t: t[NAMES].to_string(index=False),
    "as NumPy writes": lambda t: "# " + text(t[NAMES], sep=" "),
    "decimal comma": lambda t: text(t, sep=";", decimal=","),
    "decimal comma in quotes": lambda t: text(t, decimal=","),
    "thousands": lambda t: text(t, float_format="{:,.2f}".format),
    "all in quotes": lambda t: text(t, quoting=csv.QUOTE_ALL),
    "Windows": lambda t: text(t, lineterminator="\r\n").encode("cp1252"),
    "old Mac": lambda t: text(t, lineterminator="\r").encode("mac-roman"),
    "byte-order mark": lambda t: text(t).encode("utf-8-sig"),
    "UTF-16": lambda t: text(t, sep="\t").encode("utf-16"),
    "titles": lambda t: "Survey of x, y and höhe\nMay 2020,,,\n\n" + text(t),
    "Excel's hint": lambda t: "sep=;\n" + text(t, sep=";"),
    "empty rows": lambda t: below_header(t, ",,,\n") + "\n,,,\n",
    "units": lambda t: below_header(t, "m,m,m,"),
    "no units": lambda t: below_header(t, "-,-,-,"),
    "header case": lambda t: text(t, header=[" X", "Y ", "HÖHE (m)", "Site"]),
    "two files joined": lambda t: text(t[:5]) + text(t[5:]),
    "footnote": lambda t: text(t) + "\nSource: survey\n",
    "pandas' index": lambda t: text(t, index=True),
    "R's row names": lambda t: text(t, index=True, index_label=False, sep="\t"),
    "true minus signs": lambda t: text(t).replace("-", "−"),
}


@pytest.mark.parametrize("size", [12, 8000], ids=["small", "large"])
@pytest.mark.parametrize("form", FORMS)
def test_forms_of_text(tmp_path, form, size):
    table = clean(size)
    np.testing.assert_array_equal(read(tmp_path, FORMS[form](table)), table[NAMES])


def test_other_containers(tmp_path):
    table = clean()
    table.to_parquet(tmp_path / "t.parquet")
    table.to_excel(tmp_path / "t.xlsx", startrow=3, startcol=1)
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress(text(table).encode()))
    frames = table.set_index(["x", "y"]), table.astype(str), table.convert_dtypes(), dict(table)
    for source in *tmp_path.iterdir(), *frames:
        np.testing.assert_array_equal(read_table(source, NAMES), table[NAMES])


def test_geometry_gives_coordinates_and_crs(tmp_path):
    table = clean()
    points = geopandas.points_from_xy(table.x, table.y, crs=32632)
    frame = geopandas.GeoDataFrame(table[["höhe"]], geometry=points)
    frame.to_parquet(tmp_path / "t.parquet")
    for source in frame, tmp_path / "t.parquet":
        found = read_table(source, NAMES)
        np.testing.assert_array_equal(found, table[NAMES])
        assert "UTM zone 32N" in found.attrs["crs_wkt"]
    assert read_table(frame.assign(x=table.x, y=table.y), NAMES).attrs["crs_wkt"]
    assert read_table(frame.assign(x=7.0, y=50.0), NAMES).attrs["crs_wkt"] is None
    with pytest.raises(LocalcovError, match="centroids"):
        read_table(frame.set_geometry(frame.buffer(1)), NAMES)


def test_sheets(tmp_path):
    path, table = tmp_path / "t.xlsx", clean()
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"about": ["a survey"]}).to_excel(book, sheet_name="Notes")
        table.to_excel(book, sheet_name="May")
        table[:4].assign(depth=1).to_excel(book, sheet_name="June")
    assert len(read_table(path, ["x", "depth"])) == 4
    assert len(read_table(path, NAMES, sheet="may")) == 12
    with pytest.raises(LocalcovError, match=r"May, June.*--sheet"):
        read_table(path, NAMES)


@pytest.mark.parametrize("cell", ["", "NA", "n/a", "-", "#DIV/0!", "inf", "-9999", "<LOD"])
def test_a_missing_value_keeps_its_row(tmp_path, cell):
    nodata = cell if cell in ("-9999", "<LOD") else None
    found = read(tmp_path, f"x,v\n1,{cell}\n2,5\n", ["x", "v"], nodata=nodata)
    np.testing.assert_array_equal(found, [[1, np.nan], [2, 5]])


def test_columns_by_number(tmp_path):
    np.testing.assert_array_equal(read(tmp_path, "1 2 3\n4 5 6\n", ["3", "1"]), [[3, 1], [6, 4]])


def test_doubts_are_told(tmp_path):
    with pytest.warns(LocalcovWarning, match="--nodata -9999"):
        read(tmp_path, "x,v\n1,-9999\n2,5\n", ["x", "v"])
    with pytest.warns(LocalcovWarning, match="line 4 is a summary"):
        assert len(read(tmp_path, "site,x,v\na,1,2\nb,2,5\nTotal,3,7\n", ["x", "v"])) == 2
    with pytest.warns(LocalcovWarning, match="total of the others"):
        assert len(read(tmp_path, "x,v\n1,2\n2,5\n3,1\n4,1\n10,9\n", ["x", "v"])) == 4


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("cp1252", "año"),
        ("cp1252", "Pb µg/g"),
        ("cp932", "標高"),
        ("utf-16-le", "höhe"),
    ],
)
def test_names_in_other_encodings(tmp_path, encoding, name):
    table = clean().drop(columns="site").rename(columns={"höhe": name})
    np.testing.assert_array_equal(read(tmp_path, text(table).encode(encoding), list(table)), table)


@pytest.mark.parametrize("rows", [1, 3, 40])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("label", ["é", "Zürich", "Łódź", "ÀÉÎÕÜ", "µg/m³", "ok 😀", "標高"])
def test_labels_in_unicode_are_never_garbled(tmp_path, label, encoding, rows):
    content = "x,v,site\n" + "".join(f"{x},2,{label}\n" for x in range(rows))
    found = read(tmp_path, content.encode(encoding), ["x", "site"], labels=["site"])
    assert list(found.site) == [unicodedata.normalize("NFKC", label)] * rows


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-32-le", "iso2022_jp"])
def test_other_encodings_whose_bytes_are_valid_utf_8(tmp_path, encoding):
    content = ("x,v,site\n" + "".join(f"{x},2,標高\n" for x in range(40))).encode(encoding)
    assert content.decode("utf-8")
    assert set(read(tmp_path, content, ["x", "site"], labels=["site"]).site) == {"標高"}


@pytest.mark.parametrize("site", ["a", "Sète à côté"])
@pytest.mark.parametrize(
    ("encoding", "cell", "value"),
    [
        ("utf-8", "\u221212,5", -12.5),
        ("utf-8", "1\xa0234,5", 1234.5),
        ("cp1252", "1\xa0234,5", 1234.5),
        ("cp1252", "1\u2019234.5", 1234.5),
    ],
)
def test_signs_in_numbers_below_an_ascii_header(tmp_path, site, encoding, cell, value):
    content = "site;x;v\n" + "".join(f"{site};{x};{cell}\n" for x in range(40))
    assert list(read(tmp_path, content.encode("utf-8-sig"), ["x", "v"]).v) == [value] * 40
    try:
        found = list(read(tmp_path, content.encode(encoding), ["x", "v"]).v)
    except LocalcovError as error:  # With so few words, the encoding may be guessed wrong.
        found = str(error)
    assert found == [value] * 40 or (encoding != "utf-8" and "CSV UTF-8" in found)


def test_a_name_that_cannot_be_decoded_asks_for_utf_8(tmp_path):
    table = clean().drop(columns="site").rename(columns={"höhe": "высота"})
    with pytest.raises(LocalcovError, match="save the table as CSV UTF-8"):
        read(tmp_path, text(table).encode("cp1251"), list(table))
    found = read(tmp_path, text(table).encode("utf-8-sig"), list(table))
    np.testing.assert_array_equal(found, table)


def test_an_accented_letter_never_swallows_the_separator(tmp_path):
    content = "who|x|v|w\n" + "José|1|2|3\n" * 20
    found = read(tmp_path, content.encode("cp1252"), ["x", "v"])
    np.testing.assert_array_equal(found, [[1, 2]] * 20)


@pytest.mark.parametrize("size", [20, 30_000])
@pytest.mark.parametrize(("separator", "rest"), [(",", ""), (",", "1,2"), ("\t", ""), ("\t", "3")])
def test_notes_do_not_decide_the_decimal_mark(tmp_path, size, separator, rest):
    table = pd.DataFrame({"x": range(size), "v": 1.234, "note": ["1,2", *[rest] * (size - 1)]})
    assert (read(tmp_path, text(table, sep=separator), ["x", "v"]).v == 1.234).all()


def test_only_a_column_of_numbers_settles_the_decimal_mark(tmp_path):
    assert read(tmp_path, "v;w\n1.234;2,5\n2.345;3,5\n", ["v"]).v[0] == 1234
    with pytest.raises(LocalcovError, match="--decimal"):
        read(tmp_path, "v\tnote\n1,234\t2.5\n2,345\t\n", ["v"])


@pytest.mark.parametrize("size", [12, 8000])
@pytest.mark.parametrize("label_in", ["site", "x"])
@pytest.mark.parametrize(
    "statistics", [["sum"], ["mean"], ["sum", "mean"], ["min", "max", "mean", "std", "count"]]
)
def test_summaries_are_known_by_their_numbers(tmp_path, statistics, label_in, size):
    table = clean(size)
    below = table[NAMES].agg(statistics).round(2).assign(site="").assign(**{label_in: "Yhteensä"})
    with pytest.warns(LocalcovWarning, match="is a summary") as warned:
        found = read(tmp_path, text(table) + text(below, header=False))
    assert len(warned) == len(statistics)
    np.testing.assert_array_equal(found, table[NAMES])


@pytest.mark.parametrize("columns", [["v"], ["t", "v"]])
def test_a_total_below_a_series(tmp_path, columns):
    content = "t,v\n" + "".join(f"2024-01-0{day},{day}\n" for day in range(1, 8))
    with pytest.warns(LocalcovWarning, match="line 9 is a summary"):
        assert len(read(tmp_path, content + "All,28\n", columns, dates=["t"])) == 7
    assert len(read(tmp_path, content + "2024-01-08,28\n", ["t", "v"], dates=["t"])) == 8


@pytest.mark.parametrize("last", ["Somme,33,12", "Total,7,1", "middle,3,4"])
def test_records_are_kept_whatever_their_label(tmp_path, last):
    """The last one has the means, but whole numbers so close together may well by chance."""
    content = f"site,x,v\na,1,2\nb,2,6\nc,3,3\nd,4,5\ne,5,4\n{last}\n"
    assert len(read(tmp_path, content, ["x", "v"])) == 6


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "is empty"),
        ("x,v\n", "no rows"),
        ("1,2\n3,4\n", "no header"),
        ("x,v,v\n1,2,3\n", "2 columns named 'v'"),
        ("x,val\n1,2\n", "no column 'v'.*x, val"),
        (",x,w,site\n0,1.5,2,a\n1,2.5,3,b\n", "no column 'v'.*x, w, site"),
        ("Survey\nx\tw\tz\n0\t1.5\t2\t7\n1\t2.5\t3\t8\n", "no column 'v'.*x, w, z"),
        ("x,v\n1,2\n2,about 3\n", "line 3: 'about 3'.*not a number"),
        ("x,v\n1,2\n2,3,5\n", "line 3 has 3 fields"),
        ('x,v\n1,"1,234"\n2,"2,345"\n', "line 2.*--decimal"),
        ('x,v,s\n1,2,"a\n2,3,b\n3,4,c\n', "line 2 opens a quote"),
        (bytes(range(32)) * 9, "not a table"),
        pytest.param(np.random.default_rng(0).bytes(3000), "not a table", id="noise"),
        (b"PAR1 cut short", "Parquet"),
        (b"PK\x03\x04 cut short", "workbook"),
    ],
)
def test_refusals_name_the_cause(tmp_path, content, words):
    with pytest.raises(LocalcovError, match=words):
        read(tmp_path, content, ["x", "v"])


@pytest.mark.parametrize("later", ["c", '"c"'])
@pytest.mark.parametrize("rows", [3, 60_000])
def test_a_stray_quote_never_swallows_rows(tmp_path, rows, later):
    start, end = "x,v,s\n" + "1,2,a\n" * rows, f"3,4,b\n5,6,{later}\n7,8,d\n"
    with pytest.raises(LocalcovError, match=f"line {rows + 2} opens a quote"):
        read(tmp_path, start + '1,2,"6 inch\n' + end, ["x", "v"])
    note = '1,2,"wet, windy\nsee 3, 4"\n'
    assert len(read(tmp_path, start + note + end, ["x", "v"])) == rows + 4


def test_options_settle_what_is_ambiguous(tmp_path):
    content = 'x,v\n1,"1,234"\n'
    assert read(tmp_path, content, ["v"], decimal=".").v[0] == 1234
    assert read(tmp_path, content, ["v"], decimal=",").v[0] == 1.234
    content = "t,v\n01/02/2024,1\n01/03/2024,2\n"
    with pytest.raises(LocalcovError, match="--date-format"):
        read(tmp_path, content, ["t"], dates=["t"])
    found = read(tmp_path, content, ["t"], dates=["t"], date_format="%d/%m/%Y")
    assert found.t[0] == pd.Timestamp("2024-02-01")


@pytest.mark.parametrize(
    "cell",
    ["2024-03-25 12:00", "25.03.2024 12:00", "3/25/2024 12:00 PM", "2024-03-25T14:00+02:00"],
)
def test_dates(tmp_path, cell):
    found = read(tmp_path, f"t,v\n{cell},1\n", ["t", "v"], dates=["t"])
    assert found.t[0] == pd.Timestamp("2024-03-25 12:00")


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".parquet", ".nc", ".zarr"])
def test_what_is_written_reads_back(tmp_path, suffix):
    table, path = clean()[NAMES], tmp_path / f"out{suffix}"
    dataset = xr.Dataset({name: ("place", table[name]) for name in NAMES})
    write_table(dataset[["x"]], path)
    with pytest.raises(LocalcovError, match="--overwrite"):
        write_table(dataset, path)
    write_table(dataset, path, overwrite=True)
    np.testing.assert_array_equal(read_table(path, NAMES), table)
    assert list(tmp_path.iterdir()) == [path]


def test_written_text_is_no_formula(tmp_path):
    labels = ["=1+1", " @SUM(A1)", "a;-2+3", "plain"]
    dataset = xr.Dataset({"+v": ("place", [-1.5, 2, 3, 4]), "label": ("place", labels)})
    write_table(dataset, tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().splitlines() == [
        "'+v,label",
        "-1.5,'=1+1",
        "2.0,' @SUM(A1)",
        "3.0,a;'-2+3",
        "4.0,plain",
    ]
