"""Each row's interval, from whichever columns of times a plain table has."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from diffmarket.errors import InputError
from diffmarket.formats.stamps import DAY, HOUR, Stamps, read_stamps, time_of_day
from diffmarket.formats.tables import Table
from diffmarket.io.operators.clock import interval_lengths, offsets, to_utc
from diffmarket.io.operators.export import Part
from diffmarket.io.operators.plain.time_headers import TimeColumn

_HOUR_NUMBER = re.compile(r"(?:h[eb]?\s*)?(\d\d?)(?:[.,]0+)?[x*]?", re.IGNORECASE)
_DATE = re.compile(r"\w[-/. ]+\w+[-/., ]+\d\d")
_MOST_OFFSET = 14 * HOUR
_DISPATCH = "SCED Timestamp"


class Intervals(NamedTuple):
    start: np.ndarray
    end: np.ndarray
    zone: str | None
    offset: np.ndarray | None


class _Times(NamedTuple):
    column: TimeColumn
    stamps: Stamps


def read_intervals(
    columns: list[TimeColumn], zone: str | None, part: Part, counts: dict[str, int]
) -> Intervals:
    """The intervals, with notes added to `counts`. Rows of one `place` are one series in time."""
    table = part.table
    starts, ends = _starts_and_ends(columns, table)
    main, local = _main_and_local(starts or ends, table)
    column, offset = main.column, main.stamps.offset
    if column.ends is None and _has_hour_24(table, column.header):
        column = replace(column, ends=True)
        counts["rows whose times are taken to end their intervals, since one is 24:00"] = len(table)
    counts |= dict.fromkeys(column.notes, len(table))
    if isinstance(column.clock, int) and column.clock:
        counts[f"rows read as UTC{column.clock / HOUR:+g} all year, by {column.header!r}"] = len(
            table
        )

    own_zone = column.clock if isinstance(column.clock, str) else zone
    end: np.ndarray | None
    if column.ends:
        end = _ends_in_utc(main.stamps, own_zone, part, column.header)
        start = end - interval_lengths(-end, part.place)
    else:
        start = _in_utc(main.stamps, own_zone, part, column.header)
        end = _stated_ends(ends, main, start, table)
    if end is None:
        end = start + interval_lengths(start, part.place)
        _note_resolutions(end - start, part.place, counts)
    elif table.find(_DISPATCH):
        start, end = _split_at_dispatches(start, end, part)
    elif not column.ends:
        start = _without_overlaps(start, end, part.place, counts)

    zone = zone or own_zone
    if local and not zone:
        zone = local.column.clock if isinstance(local.column.clock, str) else None
        offset = _local_offset(local, main, table)
    ahead = offsets(start, zone) if zone else 0 if offset is None else offset
    for index in np.flatnonzero((end - start == HOUR) & ((start + ahead) % HOUR > 0))[:1]:
        if zone or offset is None or offset.any():  # UTC alone does not tell when local hours begin
            cause = "the rows are hourly, so each time must begin an hour"
            raise table.error(index, column.header, cause)
    return Intervals(start, end, zone, offset)


def _starts_and_ends(columns: list[TimeColumn], table: Table) -> tuple[list[_Times], list[_Times]]:
    """The columns that date the rows. A date and a time of day that stand apart count as one."""
    dates = [x for x in columns if x.kind == "date"]
    times = [x for x in columns if x.kind != "date"]
    hours = [x for x in times if _seconds(table.first(x.header)) is not None]
    dated = [x for x in times if _DATE.search(table.first(x.header))]
    if any(x.ends is False for x in dated):  # gridstatus repeats the start as `Time`
        dated = [x for x in dated if x.ends is not None or x.clock is not None]
    found = [_Times(x, _stamps(table, x)) for x in dated or dates or times[:1]]
    if not any((x.stamps.clock % DAY).any() for x in found):
        if hours:
            found = [_with_hours(found, hour, table) for hour in hours]
        elif np.ptp(found[0].stamps.clock) or (len(table) > 1 and not dated):
            raise InputError(
                f"{table.source}, column {found[0].column.header!r}: the dates have no time of "
                "day. Write both in one column, as 2024-11-03 14:00, or add a column Hour Ending."
            )
    ends = [x for x in found if x.column.ends]
    # A bare `time` that repeats the end of the interval is no start.
    repeats = [x.column.ends is None and any(_same_clock(x, end) for end in ends) for x in found]
    return [
        x for x, again in zip(found, repeats, strict=True) if not (x.column.ends or again)
    ], ends


def _same_clock(one: _Times, other: _Times) -> bool:
    return np.array_equal(one.stamps.clock, other.stamps.clock)


def _stamps(table: Table, column: TimeColumn) -> Stamps:
    return _on_clock(read_stamps(table, column.header, order=column.order), column)


def _on_clock(stamps: Stamps, column: TimeColumn) -> Stamps:
    if stamps.offset is None and isinstance(column.clock, int):
        return Stamps(stamps.clock, np.full_like(stamps.clock, column.clock))
    return stamps


def _seconds(text: str) -> int | None:
    """The seconds since midnight in `14:00`, `14` or `HE 14`."""
    number = _HOUR_NUMBER.fullmatch(text)
    return int(number[1]) * HOUR if number else time_of_day(text.rstrip("xX*"))


def _with_hours(dates: list[_Times], hour: TimeColumn, table: Table) -> _Times:
    if len(dates) > 1:
        raise _which_time(dates, table)
    date, (midnight, offset) = dates[0]
    seconds = table.mapped(hour.header, _seconds, "not an hour or a time of day")
    ends = hour.ends if hour.ends is not None else date.ends
    if ends is None and ":" not in table.first(hour.header):
        if (seconds == 0).any() == (seconds == DAY).any():
            raise InputError(
                f"{table.source}, column {hour.header!r}: these hours could be counted from 0 or "
                "from 1. Head the column Hour Beginning or Hour Ending."
            )
        ends = bool((seconds == DAY).any())
    for index in np.flatnonzero(seconds >= DAY + (ends is not False))[:1]:
        cause = "no day has this hour. Give the hour that the clock repeats the same number twice."
        raise table.error(index, hour.header, cause)
    if ends and ":" not in table.first(hour.header):
        for index in np.flatnonzero(seconds == 0)[:1]:
            raise table.error(index, hour.header, "hours ending run from 1 to 24")
    clock = date.clock if hour.clock is None else hour.clock
    column = replace(hour, ends=ends, clock=clock, notes=date.notes + hour.notes)
    # The offset of a day's midnight does not hold all day where the clock changes.
    offset = offset if isinstance(date.clock, int) and hour.clock is None else None
    return _Times(column, _on_clock(Stamps(midnight + seconds, offset), column))


def _has_hour_24(table: Table, header: str) -> bool:
    return bool(re.search(r"(?m)(^|[ T])24:00", "\n".join(table.categories(header)[1])))


def _main_and_local(found: list[_Times], table: Table) -> tuple[_Times, _Times | None]:
    """The times that fix the instants, and any others that show the local clock."""
    main = next((x for x in found if x.stamps.offset is not None), found[0])
    others = [x for x in found if not _same_clock(x, main)]
    if not others:
        return main, None
    if len(others) > 1 or main.stamps.offset is None:
        raise _which_time(found, table)
    local = others[0]
    if local.stamps.offset is not None and main.stamps.offset.any():
        main, local = local, main
    _local_offset(local, main, table)
    return main, local


def _local_offset(local: _Times, main: _Times, table: Table) -> np.ndarray:
    offset = local.stamps.clock - (main.stamps.clock - main.stamps.offset)
    wrong = (np.abs(offset) > _MOST_OFFSET) | (offset % (HOUR // 4) > 0)
    wrong |= np.abs(offset - offset[0]) > HOUR
    if local.stamps.offset is not None:
        wrong |= offset != local.stamps.offset
    for index in np.flatnonzero(wrong)[:1]:
        cause = f"this is another time than that in {main.column.header!r}"
        raise table.error(index, local.column.header, cause)
    return offset


def _which_time(found: list[_Times], table: Table) -> InputError:
    names = [x.column.header for x in found]
    return InputError(f"{table.source}: the time could be in any of the columns {names}")


def _in_utc(stamps: Stamps, zone: str | None, part: Part, header: str) -> np.ndarray:
    if stamps.offset is not None:
        return stamps.clock - stamps.offset
    return to_utc(stamps.clock, zone, part, header) if zone else stamps.clock


def _ends_in_utc(stamps: Stamps, zone: str | None, part: Part, header: str) -> np.ndarray:
    """The hour that begins at 01:00 on a day when the clock changes has two names.

    Some call it by what the clock shows at its end, 03:00 or 01:00, and others always 02:00.
    """
    try:
        return _in_utc(stamps, zone, part, header)
    except InputError as error:
        try:
            return _in_utc(Stamps(stamps.clock - 1, None), zone, part, header) + 1
        except InputError:
            raise error from None


def _stated_ends(
    ends: list[_Times], main: _Times, start: np.ndarray, table: Table
) -> np.ndarray | None:
    """Each interval's end, by a column that is on the same clock as the starts."""
    for column, (clock, offset) in ends:
        if offset is not None and main.stamps.offset is not None:
            lengths = clock - offset - start
        elif offset is None and main.stamps.offset is None:
            lengths = (clock - main.stamps.clock - 1) % HOUR + 1  # the clock may change between
            lengths = np.where(np.abs(clock - main.stamps.clock) > 2 * HOUR, -1, lengths)
        else:
            continue
        # An end may be written as the interval's last second or minute: 00:59:59 or 00:59.
        lengths += np.where(np.isin(lengths % 900, (899, 840)), -lengths % 900, 0)
        for index in np.flatnonzero((lengths <= 0) | (lengths > HOUR))[:1]:
            raise table.error(index, column.header, "an interval ends within an hour of its start")
        return start + lengths
    return None


def _note_resolutions(lengths: np.ndarray, place: np.ndarray, counts: dict[str, int]) -> None:
    hourly = lengths == HOUR
    mixed = hourly & np.isin(place, place[~hourly])
    counts["rows taken to last an hour, in a table that has shorter intervals too"] = mixed.sum()


def _without_overlaps(
    start: np.ndarray, end: np.ndarray, place: np.ndarray, counts: dict[str, int]
) -> np.ndarray:
    """gridstatus gives each of NYISO's intervals five minutes, though some are shorter."""
    order = np.lexsort((end, place))
    earlier, later = order[:-1], order[1:]
    cut = (place[earlier] == place[later]) & (start[later] < end[earlier])
    cut &= (
        (start[earlier] < start[later]) & (end[earlier] < end[later]) & (end - start < HOUR)[later]
    )
    counts["intervals that overlap the one before, and are taken to begin at its end"] = cut.sum()
    start = start.copy()
    start[later[cut]] = end[earlier[cut]]
    return start


def _split_at_dispatches(
    start: np.ndarray, end: np.ndarray, part: Part
) -> tuple[np.ndarray, np.ndarray]:
    """Where ERCOT dispatched again within an interval, the later price holds from then on."""
    clock, offset = read_stamps(part.table, _DISPATCH)
    moment = start + (clock - (0 if offset is None else offset) - start) % HOUR
    order = np.lexsort((moment, part.place))
    earlier, later = order[:-1], order[1:]
    again = (part.place[earlier] == part.place[later]) & (start[earlier] == start[later])
    again &= (moment[earlier] < moment[later]) & (moment[later] < end[later])
    start, end = start.copy(), end.copy()
    start[later[again]] = end[earlier[again]] = moment[later[again]]
    return start, end
