"""What the header of a column of prices or demands says: the market, the quantity and its unit."""

import re
from dataclasses import dataclass, field

from diffmarket.errors import InputError
from diffmarket.formats.headers import MEGAWATTS, not_understood, split

_MARKET = "(?P<market>dayahead|dam?|realtime|rtm?)(?:market)?"
_KIND = "(?P<kind>(?:price|lb?mp|spp)s?|demand|load)"
_MONEYS = {
    r"(?:us)?\$|usd|dollars?": ("$", 1.0),
    "€|eur(?:os?)?": ("€", 1.0),
    "£|gbp": ("£", 1.0),
    "¥|jpy": ("¥", 1.0),
    "₹|inr": ("₹", 1.0),
    "¢|c|cts?|cents?": (None, 0.01),
    "p|pence": ("£", 0.01),
}
_CODES = "aud|cad|chf|czk|dkk|huf|nok|nzd|pln|sek"
_UNIT = (
    f"(?:in)?(?P<money>{'|'.join(_MONEYS)}|{_CODES})?"
    "(?P<per>/|per)?(?:(?P<size>[kmg])w(?P<hours>hr?)?)?"
)
_NAMES = [re.compile(f"{name}{_UNIT}") for name in (f"{_MARKET}{_KIND}?", f"{_KIND}(?:{_MARKET})?")]
_REMARKS = [*_NAMES, re.compile(_UNIT)]
_SOMETHING_ELSE = re.compile("forecast|predict|congestion|loss|component|reserve|%")


@dataclass
class ValueColumn:
    header: str
    market: str | None = None
    """Either "day_ahead" or "real_time", or None where a column of markets must say."""
    kind: str | None = None
    """Either "price" or "demand"."""
    currency: str | None = None
    factor: float | None = None
    """What turns the values into money a MWh or into MW, if the header has a unit."""
    is_energy: bool = False
    notes: list[str] = field(default_factory=list)


def value_column(header: str, source: str) -> ValueColumn | str | None:
    """The column, or the note for one that only looks like a price or a demand, or None."""
    outside, remarks = split(header)
    said = _parsed(outside, _NAMES)
    # Outside brackets, `da_mw` is as likely to be a position as the market's demand.
    if said is None or ("size" in said and not said.keys() & {"kind", "money"}):
        return None
    column = ValueColumn(header)
    for remark in remarks:
        if _SOMETHING_ELSE.search(remark):
            return f"rows whose column {header!r} is passed over, since it says {remark!r}"
        more = _parsed(remark, _REMARKS)
        if more is None or any(said.get(name, word) != word for name, word in more.items()):
            if re.search(r"wh?\b|[/$€£]", remark):
                raise InputError(
                    f"{source}, column {header!r}: the unit {remark!r} is not known. Prices may be "
                    "in $/MWh, EUR/kWh or ct/kWh, and demands in kW, MW, GW or MWh, for example."
                )
            column.notes.append(not_understood(header, remark))
        else:
            said |= more
    if "market" in said:
        column.market = "day_ahead" if said["market"].startswith("d") else "real_time"
    _heed_unit(column, said, source)
    return column


def _parsed(text: str, patterns: list[re.Pattern[str]]) -> dict[str, str] | None:
    text = re.sub(r"[^\w$€£¥₹¢/%]|_", "", text)
    match = next(filter(None, (pattern.fullmatch(text) for pattern in patterns)), None)
    return {name: word for name, word in match.groupdict().items() if word} if match else None


def _heed_unit(column: ValueColumn, said: dict[str, str], source: str) -> None:
    priced, size = bool(said.keys() & {"money", "per"}), MEGAWATTS.get(said.get("size", ""))
    is_demand = said["kind"] in ("demand", "load") if "kind" in said else bool(size and not priced)
    column.kind = "demand" if is_demand else "price"
    if is_demand:
        if priced:
            raise InputError(f"{source}, column {column.header!r}: a demand has a price's unit")
        column.factor, column.is_energy = size, "hours" in said
        return
    money, worth = said.get("money", ""), 1.0
    column.currency = money.upper() or None
    for words, meaning in _MONEYS.items():
        if re.fullmatch(words, money):
            column.currency, worth = meaning
    if size is None and worth != 1:
        raise InputError(f"{source}, column {column.header!r}: say whether per kWh or per MWh")
    column.factor = None if size is None else worth / size
