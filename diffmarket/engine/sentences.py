"""Messages and notes, filled with the labels of a market's dimensions."""

from collections.abc import Collection, Mapping, Sequence
from string import Formatter
from typing import Any

import numpy as np

from diffmarket.engine import domain
from diffmarket.engine.market import Market
from diffmarket.engine.parameters import Slot
from diffmarket.engine.records import Axis
from diffmarket.errors import listed


def with_labels(template: str, numbers: Sequence[Any], axes: Mapping[str, Axis]) -> str:
    """`template.format(*numbers)`, where `{0:bus}` is the label at that position along `bus`."""

    class Labelling(Formatter):
        def format_field(self, value: Any, format_spec: str) -> str:
            if format_spec in axes:
                return str(axes[format_spec].labels[int(value)])
            return format(value, format_spec)

    return Labelling().format(template, *map(float, numbers))


def sentences(notes: Mapping[str, Any], axes: Mapping[str, Axis]) -> tuple[str, ...]:
    """The notes with a flag set. One with `{bus}` lists the labels whose own flag is."""
    found = []
    for note, flags in notes.items():
        if not np.any(flags):
            continue
        for dim in [dim for dim in axes if f"{{{dim}}}" in note]:
            labels = axes[dim].labels
            rows = np.flatnonzero(np.reshape(flags, (-1, len(labels))).any(axis=0))
            note = note.replace(f"{{{dim}}}", listed(str(labels[row]) for row in rows))
        found.append(note)
    return tuple(found)


def input_notes(market: Market, varied: Collection[Slot] = ()) -> tuple[str, ...]:
    """What a concrete market has to say about its input, in a study that moves these slots."""
    return sentences(domain.on_host(market).remarks(varied), market.axes())
