"""No row is lost to a title, a bad cell or a formula, and a small file takes little memory."""

import io
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet
import pytest
from openpyxl.styles import PatternFill

import diffmarket as dm
from diffmarket.formats.tables import parse_table, read_table

FAULTS = Path(__file__).parents[1] / "cases/faults"


def parse(content):
    return parse_table(content.encode() if isinstance(content, str) else content, "t")


def workbook(rows, edit=lambda sheet: None, replace=None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    edit(book.active)
    book.save(saved := io.BytesIO())
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(content := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(name, (replace or bytes)(old.read(name).replace(b"<v />", b"<v></v>")))
    return content.getvalue()


def parquet(column, **options):
    pyarrow.parquet.write_table(pa.table({"x": column}), content := io.BytesIO(), **options)
    return content.getvalue()


def test_a_bad_first_cell_of_a_sample_is_named():
    sample = {"distribution": "sample", "file": FAULTS / "first_cell.csv"}
    with pytest.raises(dm.InputError, match=r"row 2, column 'Load \(MW\)': '#N/A' is not a number"):
        dm.Flexible(flexible_cost=[1, 1], inflexible_cost=[1], oversupply_penalty=1, demand=sample)


@pytest.mark.parametrize(
    ("header", "size"),
    [("Load (GW)", 1e3), ("load_kw", 1e-3), ("Load [MW]", 1), ("kWh", 1e-3), ("Bankw", 1)],
)
def test_a_sample_is_in_the_unit_that_its_header_names(header, size, tmp_path):
    (path := tmp_path / "load.csv").write_text(f"{header}\n2\n3\n")
    sample = {"distribution": "sample", "file": path}
    market = dm.Flexible(
        flexible_cost=[1, 1], inflexible_cost=[1], oversupply_penalty=1, demand=sample
    )
    assert market.demand["values"].tolist() == [2 * size, 3 * size]


@pytest.mark.parametrize(
    "cell", ["#DIV/0!", "#NAME?", "#NV", "n/a", "NaN", "null", "-", "12O0", "5 MW", "<5", "7%"]
)
@pytest.mark.parametrize("header", ["Load (MW)\n", "load\n\n", "Loads in May\nnet load\n"])
def test_a_bad_first_cell_is_no_header(header, cell):
    table = parse(f"{header}{cell}\n1100\n")
    assert (table.columns, len(table)) == ([header.strip().split("\n")[-1]], 2)


def test_a_bad_first_row_is_no_header():
    assert parse("Load A,Load B\nNaN,missing\n1,2\n3,4\n").columns == ["Load A", "Load B"]


@pytest.mark.parametrize(
    "text",
    [
        "Loads by bus, MW,\n30,40,50\n1,2,3\n",
        "sep=§\nLoads by bus§ MW\n30§40§50\n1§2§3\n",
        "Loads by bus; MW;\n30;40;50\n1;2;3\n",
        '"Loads by bus"," MW"\n"30","40","50"\n"1","2","3"\n',
    ],
)
def test_a_title_that_a_spreadsheet_cut_at_its_comma_and_saved(text):
    assert (parse(text).columns, len(parse(text))) == (["30", "40", "50"], 1)


@pytest.mark.parametrize("title", ["Loads by bus, MW", "Loads, MW\nMay, 2024", "a, b, c, 2024"])
def test_a_title_with_commas_above_ids(title):
    table = parse((FAULTS / "title.csv").read_text().replace("Loads by bus, MW", title))
    assert (table.columns, table.numbers("50").tolist()) == (["30", "40", "50"], [300, 320])


def test_formulas_with_no_saved_values():
    table = read_table(FAULTS / "formulas.xlsx")
    with pytest.raises(dm.InputError, match=r"row \d.*the formulas have no saved values"):
        [table.numbers(column) for column in table.columns]


def test_only_the_formulas_that_are_read_must_be_saved():
    table = parse(workbook([["x", "name", "twice"], [1, '="a"', "=2*A2"]]))
    assert table.numbers("x").tolist() == [1]
    with pytest.raises(dm.InputError, match="row 2, column 'name': the formulas have no saved"):
        table.texts("name")
    with pytest.raises(dm.InputError, match="in the header: the formulas have no saved"):
        parse(workbook([["x", "=B2"], [1, 2]]))


def test_zeros_that_stand_in_for_formulas_are_no_values():
    def saved(value, flag):
        def replace(xml):
            return xml.replace(b"<v></v>", value).replace(b'fullCalcOnLoad="1"', flag)

        return parse(workbook([["x"], [1], ["=A2-1"]], replace=replace)).numbers("x").tolist()

    assert saved(b"<v>0</v>", b"") == [1, 0]
    assert saved(b"<v>5</v>", b'fullCalcOnLoad="1"') == [1, 5]
    with pytest.raises(dm.InputError, match="no saved values"):
        saved(b"<v>0</v>", b'fullCalcOnLoad="1"')


@pytest.mark.parametrize("cells", ["€40.00;-€5.50", "40,00 €;-5,50\u00a0€", "£ 40;(£5.5)"])
def test_currency_signs(cells):
    assert parse("x;y\n" + cells.replace(";", ";1\n") + ";1").numbers("x").tolist() == [40, -5.5]


def test_two_currencies_in_a_column_are_refused():
    with pytest.raises(dm.InputError, match=r"row 3, column 'x': it is in \$, but row 2 in €"):
        parse("x\n€1\n$2\n").numbers("x")


def test_coloured_cells_far_away_take_no_memory():
    def colour(sheet):
        for cell in "XFD1", "XFD2", "A1048576":
            sheet[cell].fill = PatternFill("solid", fgColor="FF0000")

    content = workbook([["x"], *([n] for n in range(2000))], colour)
    tracemalloc.start()
    table = parse(content)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(table.numbers("x"), np.arange(2000))
    assert peak < 8e6


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\n" * 3_000_000, "is empty"),
        (b"x,y\n1,2\n" + b",\r\n" * 3_000_000, "more than 2,097,152 blank rows"),
        (b"\n" * 20_000 + b"x\n1\n", "first 10,000 rows are blank"),
    ],
    ids=["only", "after", "before"],
)
def test_too_many_blank_rows(content, message):
    with pytest.raises(dm.InputError, match=message):
        parse(content)


def test_a_parquet_dictionary_is_measured_before_it_expands():
    column = pa.DictionaryArray.from_arrays(np.zeros(20_000, np.int32), ["x" * 1_000_000])
    for schema in True, False:
        content = parquet(
            column, compression="zstd", store_schema=schema, dictionary_pagesize_limit=2**21
        )
        assert len(content) < 4000
        with pytest.raises(dm.InputError, match="too large"):
            parse(content)


@pytest.mark.parametrize("encoding", ["PLAIN", "DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
def test_parquet_text_in_any_encoding(encoding):
    names = [f"bus {n}" for n in range(600)]
    content = parquet(names, use_dictionary=False, column_encoding=encoding, row_group_size=250)
    assert parse(content).texts("x") == names
