"""The table reader: a file as people save it reads like a clean one, or fails by naming a cell."""

import csv
import gzip
import io
import threading
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from diffmarket.errors import InputError
from diffmarket.formats import cells, tables, workbook
from diffmarket.formats.tables import parse_table, read_table

CLEAN = "zone,load,price\nZürich,1200.5,-3\nBern,980,41.25\nGenève,15000,0.125\n"
CONTENT = {
    "zone": ["Zürich", "Bern", "Genève"],
    "load": [1200.5, 980, 15000],
    "price": [-3, 41.25, 0.125],
}
GERMAN = "zone;load;price\nZürich;1.200,5;-3\nBern;980;41,25\nGenève;15.000;0,125\n"


def parse(content):
    return parse_table(content.encode() if isinstance(content, str) else content, "t.csv")


def xlsx(*sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


ROWS = [list(CONTENT), *map(list, zip(*CONTENT.values(), strict=True))]
SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "excel's unicode text": GERMAN.replace(";", "\t").encode("utf-16"),
    "excel's hint": "sep=;\n" + GERMAN,
    "thousands": CLEAN.replace("1200.5", '"1,200.5"').replace("15000", '"15,000"'),
    "spaced thousands": GERMAN.replace(".", "\u202f"),
    "swiss thousands": CLEAN.replace("15000", "15'000"),
    "money": CLEAN.replace("-3", "($3.00)").replace("41.25", "$41.25"),
    "typographic minus": CLEAN.replace("-", "−"),
    "untidy header": CLEAN.replace("zone,load,price", " Zone , LOAD,Price\u00a0"),
    "spaces and quotes": CLEAN.replace(",", ", ").replace("41.25", '"41.25"'),
    "title": "Swiss loads\n" + CLEAN,
    "padded title": "Swiss loads,,\nSource:,me,\n,,\n" + CLEAN,
    "title as wide as the table": "Loads, prices and zones, 2024\n" + CLEAN,
    "comments": "# by hand, roughly\n# 2024\n" + CLEAN,
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,\n  \n"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "some trailing delimiters": CLEAN.replace("25\n", "25,,\n"),
    "pandas with its index": pd.DataFrame(CONTENT).to_csv(),
    "xlsx": xlsx(ROWS),
    "xlsx with a title and a margin": xlsx([["Loads"], [], *([None, *row] for row in ROWS)]),
    "xlsx with notes": xlsx([["Read me"]], ROWS, []),
    "xlsx with numbers as text": xlsx([list(map(str, row)) for row in ROWS]),
    "parquet": pd.DataFrame(CONTENT, index=[4, 2, 9]).to_parquet(),
}


@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_reads_alike(way):
    table = parse(SAVED[way])
    assert [name.lower() for name in table.columns] == list(CONTENT)
    assert table.texts("zone") == CONTENT["zone"]
    assert table.numbers("load").tolist() == CONTENT["load"]
    assert table.numbers("price").tolist() == CONTENT["price"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("load\n1.5\n\n2\n", {"load": [1.5, 2]}),
        ("load\n1,5\n2\n", {"load": [1.5, 2]}),
        ("Loads in MW\n\nload\n1.5\n2\n", {"load": [1.5, 2]}),
        ("Loads, in MW\nload\n1.5\n2\n", {"load": [1.5, 2]}),
        ("101,102\n5,6\n7,8\n", {"101": [5, 7], "102": [6, 8]}),
        ("Loads by bus\n101.0,102.0\n5,6\n", {"101": [5], "102": [6]}),
        ("1.01000e+02,2.0E+00\n5.0e+00,6.5e+00\n", {"101": [5], "2": [6.5]}),
        ("Prices, 2024\na,b\n1,2\n", {"a": [1], "b": [2]}),
        ("a;b\n1,234;2\n", {"a": [1.234], "b": [2]}),
        ('a,b\n"1,234",2\n', {"a": [1234], "b": [2]}),
        ("a\tb\n1,234\t0.5\n", {"a": [1234], "b": [0.5]}),
        ("a;b\n1.234;0,5\n", {"a": [1234], "b": [0.5]}),
        ("a;b\n1.234;0.5\n", {"a": [1.234], "b": [0.5]}),
        ('"load\n(MW)",b\n1,2\n', {"load\n(MW)": [1], "b": [2]}),
        (xlsx([["a", "b"], [1.234, "0,5"], ["2,5", 1]]), {"a": [1.234, 2.5], "b": [0.5, 1]}),
    ],
)
def test_headers_and_decimal_marks_follow_the_evidence(text, expected):
    table = parse(text)
    assert {name: table.numbers(name).tolist() for name in table.columns} == expected


def test_a_first_row_of_words_is_not_taken_for_the_header():
    table = parse("scenario,virtual_bidders\n\nbase case,competitive\nfew,3\n")
    assert table.texts("Virtual Bidders") == ["competitive", "3"]


def test_a_row_that_is_only_called_total_stands():
    table = parse("scenario,outage\nnone,0\npartial,40\ntotal,100\n")
    assert table.numbers("outage").tolist() == [0, 40, 100]


def zipped(name):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr(name, CLEAN)
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\n\na,b\n1,2\n\n3,\n", r"t\.csv, row 6, column 'b': the cell is empty"),
        ("a,b\n1,n/a\n", "row 2, column 'b': 'n/a' is not a number"),
        ("a,b\n1,NaN\n", "row 2, column 'b': 'NaN' is not a number"),
        ("a,b\n1,1e999\n", "row 2, column 'b': '1e999' is not a finite number"),
        ("a,b\n1,5%\n", "'5%' is not a number"),
        ('b\n1\n""\n2\n', "row 3, column 'b': the cell is empty"),
        (pd.DataFrame({"b": [1, np.nan]}).to_parquet(), "row 2, column 'b': the cell is empty"),
        (xlsx([["a", "b"], [], [1, None], [2, 3]]), "row 3, column 'b': the cell is empty"),
        (xlsx([["a", "b"], [1, True]]), "'True' is not a number"),
        ("a\tb\n1\t1,234\n", "row 2, column 'b': '1,234' is ambiguous: it could be 1234 or 1.234"),
        ("a;b\n1;1.234\n", "'1.234' is ambiguous"),
        ("a;b\n1;1,5\n2;2.5\n", "row 3, column 'b': '2.5' has another decimal mark than '1,5'"),
        ("a,b\n1,2\n3\n4,5\n", "row 3, column 'b': a cell is missing"),
        ("a,b\n1,2\n1,200,5\n4,5\n", "row 3: too many cells.*needs quotation marks"),
        ('a,b\n1,2\n3,"4\n5,6\n', "row 3: a quotation mark is never closed"),
        ("a,b,\n1,2,\n3,4,x\n", "row 3, column 3: 'x' stands in a column that has no name"),
        ("b,b\n1,2\n", "names column 'b' 2 times"),
        ("B,_b\n1,2\n", "could be any of the columns"),
        ("a,bb\n1,2\n", "unknown column 'b'. Did you mean 'bb'"),
        ("1200.5\n1350\n980\n", "has no header: it begins with the number '1200.5'"),
        ("1,2.5\n3,4\n", "has no header"),
        ("day,b\nMon,1.26\nTue,2.26\nTotal,3.5\n", "row 4, column 'day': 'Total' is the sum"),
        (xlsx([["a", "b"], [1, 5], [2, 7], ["Grand Total", 12]]), "row 4.*Remove that row"),
        ("a,b\n", "has a header but no rows"),
        (" \n\n", "is empty"),
        ("a,b\né,1\nü,2\n".encode() + b"\xe9,3\n", "line 4: not UTF-8"),
        (bytes(range(256)), "not UTF-8"),
        (gzip.compress(CLEAN.encode()), "unpack it first"),
        (b"\xd0\xcf\x11\xe0" + bytes(20), "save it as plain xlsx"),
        (zipped("t.csv"), "is an archive"),
        (xlsx(ROWS)[:900], "not a readable xlsx workbook"),
        (xlsx(ROWS, ROWS), "several sheets"),
        (SAVED["parquet"][:200], "not a readable Parquet table"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_faults_are_named(content, message):
    with pytest.raises(InputError, match=message):
        parse(content).numbers("b")


def test_paths_that_cannot_be_read(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="it is a folder"):
        read_table(tmp_path)


@pytest.mark.parametrize(
    ("module", "limit", "way"),
    [
        (tables, "MOST_TABLE_BYTES", "clean"),
        (workbook, "MOST_UNPACKED_BYTES", "xlsx"),
        *((cells, "MOST_CELLS", way) for way in ("clean", "xlsx", "parquet")),
        (cells, "MOST_COLUMNS", "clean"),
    ],
)
def test_limits_are_enforced(module, limit, way, monkeypatch, tmp_path):
    content = SAVED[way]
    (path := tmp_path / "table").write_bytes(content.encode() if way == "clean" else content)
    monkeypatch.setattr(module, limit, 2)
    with pytest.raises(InputError, match="the limit is"):
        read_table(path)


def test_some_rows_keep_their_numbers_and_the_decimal_mark_of_the_file():
    part = parse("a\tb\n0,5\t1\n\n1.234\tx\n").take(np.array([1]))
    assert part.numbers("a").tolist() == [1234]
    with pytest.raises(InputError, match="row 4, column 'b'"):
        part.numbers("b")


def test_names_survive_a_spreadsheet():
    table = parse("'=a,b\n'-west,1\n'tis,2\n")
    assert table.texts("=a") == ["-west", "'tis"]
    assert parse(xlsx([["id", "b"], [202401010100, 1]])).texts("id") == ["202401010100"]


def test_gaps_may_stand_when_asked():
    values = parse("a,b\n1,\n2,-inf\n3,2.5\n").numbers("b", finite=False)
    np.testing.assert_array_equal(values, [np.nan, -np.inf, 2.5])


@settings(max_examples=150)
@given(
    values=st.lists(st.lists(st.floats(-1e9, 1e9), min_size=3, max_size=3), min_size=1, max_size=6),
    width=st.integers(1, 3),
    delimiter=st.sampled_from(",;\t"),
    spelling=st.sampled_from(["{!r}", "{:.3f}", "{:,.0f}", "{:,.2f}", "{:.3e}"]),
    european=st.booleans(),
    title=st.sampled_from(["", "My table\n", "Table 1, final; v2\n\n"]),
)
def test_spelled_numbers_read_back_or_are_called_ambiguous(
    values, width, delimiter, spelling, european, title
):
    # Where 1.234 and 1,234 are all there is, the delimiter's convention decides; keep to it.
    european = delimiter == ";" and width > 1 if spelling in ("{:.3f}", "{:,.0f}") else european
    texts = [[spelling.format(x) for x in row[:width]] for row in values]
    swap = str.maketrans(".,", ",.") if european else {}
    writer = csv.writer(file := io.StringIO(), delimiter=delimiter)
    writer.writerows([list("abc"[:width]), *([x.translate(swap) for x in row] for row in texts)])
    table = parse(title + file.getvalue())
    try:
        found = [table.numbers(name).tolist() for name in "abc"[:width]]
    except InputError as error:
        found = str(error)
    expected = [[float(x.replace(",", "")) for x in column] for column in zip(*texts, strict=True)]
    assert found == expected or (spelling == "{:,.0f}" and "ambiguous" in found)


@settings(max_examples=300)
@given(st.text('a1,;."\n\r\t -#=é', max_size=30))
def test_any_text_gives_a_table_or_an_input_error(text):
    try:
        table = parse(text)
        lengths = {len(table.texts(name, allow_empty=True)) for name in table.columns}
        lengths |= {len(table.numbers(name)) for name in table.columns}
    except InputError as error:
        lengths = str(error)
    assert "t.csv" in lengths if isinstance(lengths, str) else lengths == {len(table)}


@pytest.mark.parametrize("save", [pd.DataFrame.to_csv, pd.DataFrame.to_parquet])
def test_no_thread_of_arrow_is_left_holding_pythons_bytes(save):
    """One that frees them while the interpreter exits aborts the process."""
    file, freed_by = io.BytesIO(), []
    save(pd.DataFrame(CONTENT).drop(columns="zone"), file, index=False)

    class Watched(bytes):
        def __del__(self):
            freed_by.append(threading.get_ident())

    for _ in range(500):
        parse(Watched(file.getvalue()))
    assert freed_by == [threading.get_ident()] * 500
