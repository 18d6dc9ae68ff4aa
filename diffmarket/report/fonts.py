"""Names in any script: installed fonts stand in for the letters that the usual one lacks."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache

from matplotlib.font_manager import fontManager
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

_USUAL = "DejaVu Sans"


def cover(texts: Sequence[Text]) -> None:
    """Give the texts as many further fonts as their letters need."""
    lacking = {ord(x) for text in texts for x in text.get_text() if not x.isascii()}
    families = []
    for family in _families():
        if not lacking:
            break
        if found := lacking & _letters(family):
            families.append(family)
            lacking -= found
    if set(families) - {_USUAL}:
        for text in texts:
            text.set_fontfamily(list(dict.fromkeys([_USUAL, *families])))


@contextmanager
def boxes_allowed() -> Iterator[None]:
    """A letter that no font has is drawn as a box, without a warning."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        yield


@cache
def _families() -> dict[str, str]:
    """The file of each installed family's plain face, the usual one first."""
    plain = [x for x in fontManager.ttflist if x.style == "normal" and x.weight in (400, "normal")]
    # Last Resort has every letter, as a box.
    real = [x for x in plain if not x.name.startswith("Last Resort")]
    real.sort(key=lambda x: (x.name != _USUAL, "Sans" not in x.name, x.name))
    return {x.name: x.fname for x in real}


@cache
def _letters(family: str) -> frozenset[int]:
    with suppress(OSError, RuntimeError):
        return frozenset(FT2Font(_families()[family]).get_charmap())
    return frozenset()
