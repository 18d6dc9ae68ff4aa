"""The little of MATLAB's syntax that case files use: statements, matrices and arithmetic.

Text is only matched against this grammar. Nothing in it is executed.
"""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

Value = float | np.ndarray

_UNSIGNED = r"(?:[0-9]+(?:\.(?![*/^])[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?"
_PLAIN_ROW = re.compile(r"[-+0-9.eE\s]*")
_TOKEN = re.compile(rf"{_UNSIGNED}|[A-Za-z]\w*(?:\.[A-Za-z]\w*)*|\.[*/^]|\S")
_NUMBER = re.compile(_UNSIGNED)
_MARK = re.compile(r"""\.\.\.|[%#'"\[\]{}();,]""")
_STRING = re.compile(r"""'(?:[^']|'')*'|"(?:[^"]|"")*\"""")
_OPENER = {"]": "[", "}": "{", ")": "("}
_CONSTANTS = {"Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan, "pi": math.pi}
_FUNCTIONS: dict[str, Callable[[float], float]] = {
    name: getattr(math, name) for name in ("sqrt", "sin", "cos", "tan", "asin", "acos", "atan")
}
_MOST_NESTED = 50
_MOST_QUOTED = 60


class LineError(Exception):
    """A fault at a line of the text. The caller adds the file's name."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


@dataclass(frozen=True)
class Statement:
    """One statement without its comments. Inside brackets, each row is a part of its own."""

    parts: list[tuple[int, str]]  # line number, text

    @property
    def line(self) -> int:
        return self.parts[0][0]

    @property
    def text(self) -> str:
        return ";".join(text for _, text in self.parts).strip()


def quoted(text: str) -> str:
    """The start of `text`, for a message."""
    text = " ".join(text.split())
    return repr(text if len(text) <= _MOST_QUOTED else text[:_MOST_QUOTED] + "...")


def _code_lines(text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines, without those in block comments."""
    blocks: list[int] = []
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text), start=1):
        if line.strip() in ("%{", "#{"):
            blocks.append(number)
        elif not blocks:
            yield number, line
        elif line.strip() in ("%}", "#}"):
            blocks.pop()
    if blocks:
        raise LineError(blocks[0], "this block comment is never closed")


def _fragments(number: int, line: str) -> Iterator[str]:
    """A line cut at its punctuation, up to a comment. Ends with a newline unless it continues."""
    position = 0
    while mark := _MARK.search(line, position):
        yield line[position : mark.start()]
        if mark[0] == "...":
            yield " "
            return
        if mark[0] in "%#":
            break
        transposes = mark[0] == "'" and re.match(
            r"[\w\])}.]", line[mark.start() - 1 : mark.start()]
        )
        if mark[0] in "'\"" and not transposes:
            mark = _STRING.match(line, mark.start())
            if not mark:
                raise LineError(number, "a quoted name is never closed")
        yield mark[0]
        position = mark.end()
    else:
        yield line[position:]
    yield "\n"


def statements(text: str) -> Iterator[Statement]:
    """The statements of a script, in order."""
    opened: list[tuple[int, str]] = []
    parts: list[tuple[int, str]] = []
    row: list[str] = []
    start = 0
    for number, line in _code_lines(text + "\n"):
        for fragment in _fragments(number, line):
            if fragment in ("\n", ";") or (fragment == "," and not opened):
                if row:
                    parts.append((start, "".join(row)))
                if parts and not opened:
                    yield Statement(parts)
                    parts = []
                row = []
                continue
            if fragment in _OPENER.values():
                opened.append((number, fragment))
            elif fragment in _OPENER and (not opened or opened.pop()[1] != _OPENER[fragment]):
                raise LineError(number, f"this {fragment!r} closes no {_OPENER[fragment]!r}")
            if row or fragment.strip():
                start = start if row else number
                row.append(fragment)
    if opened:
        line_number, bracket = opened[0]
        raise LineError(line_number, f"this {bracket!r} is never closed; is the file cut short?")


def matrix(statement: Statement, names: Mapping[str, Value]) -> tuple[np.ndarray, list[int]]:
    """The matrix that `name = [...]` assigns, and the line of each of its rows."""
    parts = list(statement.parts)
    parts[0] = parts[0][0], parts[0][1].partition("[")[2]
    inside, _, after = parts[-1][1].rpartition("]")
    if after.strip():
        raise LineError(parts[-1][0], f"cannot read {quoted(after)} after the matrix")
    parts[-1] = parts[-1][0], inside
    lines = [line for line, text in parts if text.strip()]
    rows = [_row(line, text, names) for line, text in parts if text.strip()]
    if not rows:
        return np.empty((0, 0)), []
    widths = [len(row) for row in rows]
    usual = max(dict.fromkeys(widths), key=widths.count)
    for line, width in zip(lines, widths, strict=True):
        if width != usual:
            other = lines[widths.index(usual)]
            raise LineError(line, f"this row has {width} numbers, but line {other} has {usual}")
    return np.array(rows), lines


def _row(line: int, text: str, names: Mapping[str, Value]) -> list[float]:
    if "," in text and re.search(r"(?:^|,)\s*,", text):
        raise LineError(line, "a number is missing before a comma")
    entries = text.replace(",", " ").split()
    if _PLAIN_ROW.fullmatch("".join(entries)):
        try:
            return [float(entry) for entry in entries]
        except ValueError:
            pass  # The slow path names the entry.
    row = []
    for column, entry in enumerate(entries, start=1):
        try:
            row.append(Expression(line, entry, names).scalar())
        except LineError:
            raise LineError(line, f"{quoted(entry)} in column {column} is not a number") from None
    return row


class Expression:
    """Arithmetic on numbers, where blocks of a matrix may be multiplied or divided by a number."""

    def __init__(self, line: int, text: str, names: Mapping[str, Value]) -> None:
        self._line, self._text, self._names = line, text, names
        self._tokens = _TOKEN.findall(text)[::-1]
        self._depth = 0
        self._ends: list[float] = []

    def value(self) -> Value:
        """A number, or a block of a matrix."""
        try:
            with np.errstate(all="raise", under="ignore"):
                value = self._sum()
        except (ArithmeticError, ValueError):
            raise LineError(self._line, f"{quoted(self._text)} has no finite value") from None
        self._expect("")
        return value

    def scalar(self) -> float:
        return self._number(self.value())

    def entries(self) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """The matrix in `name(rows, columns)`, and the index of those entries."""
        table = self._named(self._take())
        if not isinstance(table, np.ndarray):
            raise self._unreadable()
        index = self._subscripts(table)
        self._expect("")
        return table, index

    def _sum(self) -> Value:
        value = self._product()
        while sign := self._accept("+", "-"):
            term = self._number(self._product())
            value = self._number(value) + (term if sign == "+" else -term)
        return value

    def _product(self) -> Value:
        value = self._signed(self._power)
        while operator := self._accept("*", ".*", "/", "./"):
            factor = self._signed(self._power)
            if "/" in operator:
                value = value / self._number(factor)
            elif isinstance(value, np.ndarray):
                value = value * self._number(factor)
            else:
                value = value * factor
        return value

    def _signed(self, operand: Callable[[], Value]) -> Value:
        factor = 1.0
        while sign := self._accept("+", "-"):
            factor = -factor if sign == "-" else factor
        return factor * operand()

    def _power(self) -> Value:
        value = self._atom()
        while self._accept("^", ".^"):
            value = math.pow(self._number(value), self._number(self._signed(self._atom)))
        return value

    def _atom(self) -> Value:
        token = self._take()
        if _NUMBER.fullmatch(token):
            return float(token.lower().replace("d", "e"))
        if token == "(":
            return self._nested(")")
        if token in _FUNCTIONS and token not in self._names:
            self._expect("(")
            return _FUNCTIONS[token](self._number(self._nested(")")))
        value = self._named(token)
        if not isinstance(value, np.ndarray):
            return value
        block = value[self._subscripts(value)]
        return block.item() if block.size == 1 else block

    def _nested(self, closer: str) -> Value:
        value = self._deeper()
        self._expect(closer)
        return value

    def _deeper(self) -> Value:
        self._depth += 1
        if self._depth > _MOST_NESTED:
            raise LineError(self._line, f"brackets are nested more than {_MOST_NESTED} deep")
        value = self._sum()
        self._depth -= 1
        return value

    def _subscripts(self, table: np.ndarray) -> tuple[np.ndarray, ...]:
        """The index of `(rows, columns)`."""
        self._expect("(")
        rows = self._subscript("row", table.shape[0], ",")
        return np.ix_(rows, self._subscript("column", table.shape[1], ")"))

    def _subscript(self, kind: str, count: int, closer: str) -> list[int]:
        """The places, from 0, that `:`, `3`, `end`, `2:4` or `[1 PD]` chooses."""
        self._ends.append(float(count))
        if self._accept(":"):
            places = list(range(count))
        elif self._accept("["):
            places = []
            while not self._accept("]"):
                token = self._take()
                number = float(token) if token.isdecimal() else self._named(token)
                places.append(self._index(number, kind, count))
                self._accept(",")
        else:
            first = last = self._index(self._deeper(), kind, count)
            if self._accept(":"):
                last = self._index(self._deeper(), kind, count)
            places = list(range(first, last + 1))
        self._ends.pop()
        self._expect(closer)
        return places

    def _index(self, value: Value, kind: str, count: int) -> int:
        number = self._number(value)
        if not (number.is_integer() and 1 <= number <= count):
            raise LineError(self._line, f"there is no {kind} {number:g}: the matrix has {count}")
        return int(number) - 1

    def _named(self, token: str) -> Value:
        if token == "end" and self._ends:
            return self._ends[-1]
        if token in self._names:
            return self._names[token]
        if token in _CONSTANTS:
            return _CONSTANTS[token]
        if token[:1].isalpha():
            cause = f"{quoted(token)} is not defined above, and nothing in the file is executed"
            raise LineError(self._line, cause)
        raise self._unreadable()

    def _number(self, value: Value) -> float:
        if isinstance(value, np.ndarray):
            raise LineError(self._line, "columns can only be multiplied or divided by a number")
        return value

    def _take(self) -> str:
        return self._tokens.pop() if self._tokens else ""

    def _accept(self, *options: str) -> str:
        return self._take() if self._tokens and self._tokens[-1] in options else ""

    def _expect(self, token: str) -> None:
        if self._take() != token:
            raise self._unreadable()

    def _unreadable(self) -> LineError:
        return LineError(self._line, f"cannot read {quoted(self._text)}")


def is_literal(text: str) -> bool:
    """Whether `text` is a quoted name, or brackets that hold only numbers and quoted names."""
    if _STRING.fullmatch(text):
        return True
    bare = _STRING.sub(" ", text)
    if bare[:1] + bare.removesuffix("'")[-1:] not in ("[]", "{}"):
        return False
    words = re.findall(r"(?<![\w.])[A-Za-z]\w*", bare)
    return "=" not in bare and set(words) <= {*_CONSTANTS, "true", "false"}
