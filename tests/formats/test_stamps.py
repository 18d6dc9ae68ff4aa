"""Dates and times in their many spellings, against NumPy's calendar."""

import pytest

from diffmarket.errors import InputError
from diffmarket.formats.stamps import read_stamps
from diffmarket.formats.tables import parse_table


def read(*texts, american=False):
    content = "time|x\n" + "".join(f"{text}|1\n" for text in texts)
    return read_stamps(parse_table(content.encode(), "t.csv"), "time", american=american)


def moments(stamps):
    return [str(moment) for moment in stamps.clock.astype("M8[s]")]


@pytest.mark.parametrize(
    "text",
    [
        "2024-11-23 14:00",
        "2024-11-23T14:00:00.000",
        "2024-11-23 13:59:59.999997",
        "2024/11/23 14:00",
        "11/23/2024 2:00:00 PM",
        "23/11/2024 14:00",
        "23.11.2024 14:00",
        "23.11.24 14:00",
        "11/23/24 14:00",
        "23-Nov-24 14:00",
        "23-Nov-2024 14:00",
        "November 23, 2024, 2:00 p.m.",
    ],
)
def test_spellings(text):
    stamps = read(text)
    assert moments(stamps) == ["2024-11-23T14:00:00"]
    assert stamps.offset is None


def test_noon_and_midnight():
    stamps = read("2024-01-01 12:00 AM", "2024-01-01 12:00 PM", "2024-01-01 24:00", "2024-01-03")
    assert [m[8:13] for m in moments(stamps)] == ["01T00", "01T12", "02T00", "03T00"]


def test_offsets():
    ends = "Z", "-00:00", "-04:00", "+0530", " EST", " PDT", " UTC+01"
    stamps = read(*(f"2024-11-03 01:00{end}" for end in ends))
    assert (stamps.offset / 3600).tolist() == [0, 0, -4, 5.5, -5, -7, 1]


def test_the_order_of_day_and_month_is_proved_or_known():
    assert moments(read("01/02/2024", "13/02/2024"))[0].startswith("2024-02-01")
    assert moments(read("01/02/2024", "01/13/2024"))[0].startswith("2024-01-02")
    assert moments(read("01.02.2024", american=True))[0].startswith("2024-02-01")
    assert moments(read("1/2/24 0:00", american=True))[0].startswith("2024-01-02")


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["01/01/2024", "01/02/2024"], "row 3, column 'time': '01/02/2024' is ambiguous"),
        (["13/01/2024", "01/13/2024"], "row 3.*another order than '13/01/2024'"),
        (["24/01/15", "24/01/16"], "ambiguous: its year could come first"),
        (["24-11-13"], "ambiguous: its year could come first"),
        (["2024-01-01 00:00Z", "2024-01-01 01:00"], "row 3.*has no offset"),
        *(
            ([text], "row 2, column 'time'.*is not a date and time")
            for text in (
                "2024-02-30",
                "2024-01-01 25:00",
                "45303",
                "2024-01-01 0:00 PM",
            )
        ),
    ],
)
def test_faults_are_named(texts, message):
    with pytest.raises(InputError, match=message):
        read(*texts)
