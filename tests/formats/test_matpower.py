"""The MATPOWER reader. Expected values are the numbers that each test wrote into its file."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from diffmarket import InputError
from diffmarket.formats.matpower import read_matpower

CASE = """function mpc = pair
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [
    7 3 0 0 0 0 1 1 0 20 1 1.1 0.9;
    2 1 1500 300 0 0 1 1 0 20 1 1.1 0.9;
];
mpc.gen = [7 0 0 Inf -Inf 1 100 1 3 0];
mpc.branch = [
    7 2 4 8 0 5 0 0 0 0 1 -30 30;
];
mpc.gencost = [
    2 0 0 3 0.5 20 0;
];
"""
NEXT_LINE = 15
MATRICES = ("bus", "gen", "branch", "gencost")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("matpower") / "case.m"

    def read(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return read_matpower(path)

    return read


def assert_same(case, other):
    for name in ("baseMVA", *MATRICES):
        np.testing.assert_array_equal(case[name], other[name])


def test_reads_the_matrices_and_the_line_of_each_row(read):
    case = read(CASE)
    assert (case["version"], case["baseMVA"]) == ("2", 10)
    assert case["bus"][:, :3].tolist() == [[7, 3, 0], [2, 1, 1500]]
    assert case["gen"].tolist() == [[7, 0, 0, np.inf, -np.inf, 1, 100, 1, 3, 0]]
    assert case["lines"] == {"bus": [5, 6], "gen": [8], "branch": [10], "gencost": [13]}
    assert case["path"].endswith("case.m")
    assert "dcline" not in case


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_any_encoding_and_line_end(read, encoding, newline):
    case = read((CASE + "% Liège\n").replace("\n", newline), encoding)
    assert_same(case, read(CASE))
    assert case["lines"]["bus"] == [5, 6]


@pytest.mark.parametrize(
    "extra",
    [
        "mpc.bus_name = {\n'it''s 50% ]';\n\"a; [b\";\n};",
        "mpc.areas = [1 5; 2 1e3];  mpc.note = 'x = 1; % y'",
        "mpc.reserves.zones = [1 1]';\nmpc.reserves.req = 25;",
        "%{\nmpc.baseMVA = 1;\n%}\n# mpc.baseMVA = 2;",
        "baseMVA = 5; bus = [1 2];",
        "mpc.dcline = zeros(0, 17);\nmpc.dclinecost = [];\nreturn;\nend",
    ],
)
def test_what_changes_nothing(read, extra):
    assert_same(read(CASE + extra), read(CASE))


def test_unit_conversions_after_the_matrices(read):
    case = read(
        CASE
        + """
        [PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
            VA, BASE_KV] = idx_bus;
        [~, ~, R, X] = idx_brch();
        Vbase = mpc.bus(1, BASE_KV) * 1e3;  Sbase = mpc.baseMVA * 1e6;
        mpc.branch(:, [R X]) = mpc.branch(:, [R X]) / (Vbase^2 / Sbase);
        mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD])./1e3;
        mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(0.6));
        define_constants
        mpc.gen(:, PMAX) = 2.*mpc.gen(:, 9);
        mpc.gencost(:, COST + 1) = mpc.gencost(:, COST + 1) / 4;
        """
    )
    assert case["branch"][0, 2:4] == pytest.approx([0.1, 0.2])
    assert case["bus"][1, 2:4] == pytest.approx([1.5, 1.2])
    assert (case["gen"][0, 8], case["gencost"][0, 5]) == (6, 5)


@pytest.mark.parametrize(
    ("source", "value"),
    [("2^3^2", 64), ("9-2^2", 5), ("-2^2+9", 5), ("2^-1*8", 4), ("8/2/2", 2), ("1d2", 100)],
)
def test_arithmetic_has_matlabs_precedence(read, source, value):
    assert read(f"{CASE}mpc.baseMVA = {source};")["baseMVA"] == value
    assert read(CASE.replace("1500", source))["bus"][1, 2] == value


def test_version_1_flows_are_not_angle_limits(read):
    old = CASE.replace("mpc.version = '2';", "").replace("-30 30", "1.5 0.3 -1.5 -0.3")
    bare = old.replace("mpc.", "").replace("mpc", "[baseMVA, bus, gen, branch, areas, gencost]")
    for text in (old, bare, bare.partition("\n")[2], old + "mpc.version = '1';"):
        case = read(text)
        assert case["branch"][0, 10:].tolist() == [1, -360, 360, 1.5, 0.3, -1.5, -0.3]
        assert case["gen"][0, 8:].tolist() == [3] + [0] * 12


def test_angle_limits_survive_a_missing_version(read):
    assert_same(read(CASE.replace("mpc.version = '2';", "")), read(CASE))
    assert read(CASE.replace(" -30 30", ""))["branch"][0, 11:].tolist() == [-360, 360]


@pytest.mark.parametrize(
    "statement",
    [
        "mpc.bus(9, 3) = 5;",
        "mpc.bus(2, :) = [];",
        "mpc.bus(:, 3) = mpc.bus(:, 3) + 1;",
        "mpc.bus(:, 3) = mpc.bus(:, 3) .* mpc.bus(:, 4);",
        "mpc.bus(:, 3) = 1 ./ mpc.bus(:, 3);",
        "mpc.bus(:, 3) = mpc.bus(:, 3) / 0;",
        "mpc.bus(:, 3) = mpc.bus(:, 3:4);",
        "mpc.bus(:, PD) = mpc.bus(:, PD) * 2;",
        "mpc.bus(:, 14) = mpc.bus(:, 3);",
        "mpc.bus(:, 0) = mpc.bus(:, 3);",
        "mpc.gen(1, :) = [];",
        "mpc.bus = mpc.bus * 2;",
        "mpc.gen = [7 0 0 0 0 1 100 1 3 0] * 2;",
        "mpc.gen = [7 0 0 0 0 1 100 1 3 0]';",
        "mpc.gen = [7 0 0 0 0 1 100 1 3 - 1];",
        "mpc.gen = [7 0 0 0 0 1 100 1 3,, 1];",
        "mpc.gen = [7 0 0 0 0 1 100 1 3];",
        "mpc = scale_load(2, mpc);",
        "mpc = [];",
        "other.bus = [1 2];",
        "mpc.note = {disp('x')};",
        "mpc.note = 'open",
        "mpc.version = '3';",
        "mpc.baseMVA = 0;",
        "if true",
        "disp(1)",
        "function y = helper",
        "end, mpc.baseMVA = 1;",
        "x = (-1)^0.5;",
        "x = " + "(" * 500 + "1" + ")" * 500,
        "[a b c d e f g h] = idx_cost;",
        "];",
        "%{",
    ],
    ids=lambda statement: statement[:45],
)
def test_any_other_statement_is_an_error_at_its_line(read, statement):
    with pytest.raises(InputError, match=rf"case\.m, line {NEXT_LINE}: "):
        read(CASE + statement)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1500", "15OO", "line 6: '15OO' in column 3 is not a number"),
        ("1500", "1.5.0", "line 6: '1.5.0' in column 3"),
        ("1500 ", "", "line 6: this row has 12 numbers, but line 5 has 13"),
        ("0.9;\n];", "0.9;\n", r"line 4: this '\[' is never closed"),
        ("-30 30", "-30", "line 10: a branch has angmin"),
        ("mpc.gencost", "mpc.cost", "has no mpc.gencost"),
        (CASE, "% nothing", "not a whole MATPOWER case: no mpc.baseMVA, mpc.bus"),
    ],
    ids=range(7),
)
def test_damage_is_named(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(CASE.replace(old, new))


@given(st.randoms(use_true_random=True))
@settings(max_examples=100)
def test_generated_files_read_back_exactly(read, random):
    gaps = [" ", "\t", ",", " , ", " ... it's [skipped\n  "]
    ends = [";", "\n", ";\n", ",\n", "; % 1 2 ]; 'x\n", "\n\n% 3 4;\n"]
    spellings = [repr, "{:.17E}".format, "{:+.17g}".format]
    text, tables, lines = "mpc.version = '2', mpc.baseMVA = 100\n", {}, {}
    widths = {"bus": 13, "gen": 10, "branch": 13, "gencost": 6, "dcline": 17}
    for name in random.sample(list(widths), len(widths)):
        width = widths[name] + random.choice([0, 4])
        tables[name], lines[name] = [], []
        text += f"mpc.{name} = [" + random.choice(["", "\n", " % note\n"])
        for _ in range(random.randint(1, 4)):
            choices = [0.0, 7.0, -np.inf, random.gauss(0, 1) * 10.0 ** random.randint(-9, 9)]
            tables[name].append(row := random.choices(choices, k=width))
            lines[name].append(text.count("\n") + 1)
            words = [random.choice(spellings)(number).replace("INF", "Inf") for number in row]
            text += words[0] + "".join(random.choice(gaps) + word for word in words[1:])
            text += random.choice(ends)
        text += "]" + random.choice([";", "\n", ";\n"])
    case = read(text)
    assert {name: case[name].tolist() for name in tables} == tables
    assert case["lines"] == lines


@given(st.randoms(use_true_random=True))
@settings(max_examples=400)
def test_a_mutated_file_is_read_or_refused_with_its_place(read, random):
    text = CASE + "mpc.bus(:, [3 4]) = mpc.bus(:, [3 4]) / (10^3 * mpc.bus(1, 8));\n"
    for _ in range(random.randint(1, 3)):
        at = random.randrange(len(text))
        inserted = random.choice(["", "...", *"[](){};,:='\"%\n^*/-.e0 x²٣"])
        text = text[:at] + inserted + text[at + random.choice([0, 1, 1, 12]) :]
    try:
        case, message = read(text), ""
    except InputError as error:
        case, message = None, str(error)
    if case is None:
        line = re.search(r"case\.m, line (\d+): ", message)
        assert int(line[1]) <= text.count("\n") + 1 if line else " no " in message
    else:
        assert all(len(case[name]) == len(case["lines"][name]) for name in MATRICES)


def test_a_file_cut_short_is_refused(read):
    for length in range(1, CASE.rindex("]")):
        with pytest.raises(InputError):
            read(CASE[:length])


def test_public_files_equal_pypowers_copies(data):
    from pypower import case9, case30pwl, case300

    for name, copy in [
        ("9", case9.case9),
        ("30pwl", case30pwl.case30pwl),
        ("300", case300.case300),
    ]:
        case, expected = read_matpower(data / "matpower" / f"case{name}.m"), copy()
        np.testing.assert_array_equal(case["bus"][:, :3], expected["bus"][:, :3])
        np.testing.assert_array_equal(case["branch"][:, :2], expected["branch"][:, :2])
    feeder = read_matpower(data / "matpower" / "case33bw.m")
    assert feeder["bus"][:, 2].sum() == pytest.approx(3.715)  # Baran and Wu's total, in MW
