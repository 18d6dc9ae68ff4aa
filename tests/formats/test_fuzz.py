"""Damaged text gives an answer or an `InputError`, and nothing else.

The seeds are fixed. `DIFFMARKET_FUZZ_ROUNDS=100000` makes a long run of it.
"""

import os
import random
import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import diffmarket as dm
from diffmarket.formats.matpower import read_matpower
from diffmarket.formats.stamps import read_stamps
from diffmarket.formats.tables import parse_table
from diffmarket.grid import from_case
from tests import operator_files as files

ROUNDS = int(os.environ.get("DIFFMARKET_FUZZ_ROUNDS", 400))
FAULTS = Path(__file__).parents[1] / "cases/faults"
PIECES = [
    *"\n\r\t ,;|\"'()[]{}%#=:./\\-+*^$€e0T9\0\ufeff\u00a0²٣İ",
    *("\r\n", '""', "...", "1e999", "-0", "NaN", "inf", "#N/A", "9" * 30, "sep=", "24:00", " PM"),
    *("end", "(:, 1)", "mpc.", "%{\n", "Z", "+25:00", "UTC", "(HE)", "(kW)", "Feb", "0000"),
]


def mutants(texts, rounds=ROUNDS):
    draw = random.Random(0)
    for _ in range(rounds):
        parts = re.findall(r"\w+|\W", draw.choice(texts))
        for _ in range(draw.randint(1, 4)):
            at = draw.randrange(draw.choice([len(parts), min(len(parts), 40)]) + 1)
            copied = parts[(start := draw.randrange(len(parts) + 1)) : start + draw.randint(1, 9)]
            parts[at : at + draw.choice([0, 1, 1, 5])] = draw.choice(
                [[], copied, *[[draw.choice(PIECES)]] * 3]
            )
        yield "".join(parts)


def answers(texts, read, rounds=ROUNDS):
    """How many mutants are read. Some must be and some must not, or the test tries too little."""
    count = 0
    for text in mutants(texts, rounds):
        try:
            read(text)
            count += 1
        except dm.InputError:
            pass
        except Exception as error:
            error.add_note(f"The input: {text!r}")
            raise
    return 0 < count < rounds


def test_tables():
    def read(text):
        table = parse_table(text.encode(), "t.csv")
        for column in table.columns:
            assert len(table.texts(column, allow_empty=True)) == len(table)
            with suppress(dm.InputError):
                assert np.isfinite(table.numbers(column)).all()

    texts = [
        'Loads, MW\n\nzone,"a,b",c\nx,"1,200.5",-3\ny,$980,(4)\n',
        "sep=;\n;a;b\r\n0;1.200,5;3 €\r\n1;2;0,5\r\n",
        "Load (MW)\n1,5\n2\n",
        "1\t2\n3\t4\nTotal\t7\n",
    ]
    assert answers(texts, read, 2 * ROUNDS)


def test_time_stamps():
    def read(text):
        table = parse_table(f"time|x\n{text}|1\n".encode(), "t.csv")
        clock = read_stamps(table, "time").clock[0]
        if re.fullmatch(r"\d{4}-\d\d-\d\d[ T]([01]\d|2[0-3]):\d\d(:\d\d)?", text, re.ASCII):
            assert clock == pd.Timestamp(text).timestamp()

    texts = [
        "2024-11-23T14:00:00.5-05:00",
        "11/23/24 2:00 PM EST",
        "23 Nov 2024",
        "2024-01-02 03:04",
    ]
    assert answers(texts, read, 4 * ROUNDS)


def test_matlab(tmp_path):
    def read(text):
        (path := tmp_path / "case.m").write_text(text, "utf-8")
        from_case(read_matpower(path))

    edits = "define_constants; k = 2^-1;\nmpc.bus(2:end, [PD QD]) = mpc.bus(2:3, 3:4) / sqrt(k);\n"
    texts = [(FAULTS / f"{name}.m").read_text() + edits * 3 for name in ("iflim", "pwl_round")]
    assert answers(texts, read, 2 * ROUNDS)


@pytest.mark.parametrize("write", [files.ercot, files.miso, files.spp, files.pjm, None])
def test_operators(write, tmp_path):
    def read(text):
        (path := tmp_path / "mutant.csv").write_text(text, "utf-8")
        ranking = dm.rank_locations([path, *others], timezone=None if write else "UTC")
        assert np.isfinite(ranking.table.mean_spread).all()

    if write:
        day_ahead, real_time = (write(tmp_path, files.AUTUMN, x) for x in ("da", "rt"))
        texts, others = [day_ahead.read_text()], [real_time]
    else:
        names = "ending-in-brackets", "hour-ending", "short_year", "zone-in-brackets"
        texts, others = (
            [(FAULTS / f"{name}.csv").read_text()[:300].rpartition("\n")[0] for name in names],
            [],
        )
        frames = (files.gridstatus(files.AUTUMN, x)[:3] for x in ("DAY_AHEAD", "REAL_TIME"))
        texts.append(pd.concat(frames).to_csv(index=False))
    assert answers(texts, read, ROUNDS // 4 if write else ROUNDS)
