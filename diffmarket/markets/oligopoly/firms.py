"""Who owns which generator, and the keys that give a number for each firm."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from diffmarket.engine import inputs
from diffmarket.errors import InputError, unknown
from diffmarket.formats.tables import key as folded
from diffmarket.grid import Grid
from diffmarket.markets.network.names import Finder, items, whole_number


class Ownership(NamedTuple):
    """The firms' names, and each generator's firm, which is -1 in the fringe."""

    names: tuple[str, ...]
    owners: tuple[int, ...]

    @classmethod
    def read(cls, firms: Any, grid: Grid) -> "Ownership":
        """From the key `firms`, or else from the generators' column `owner`."""
        if firms is None:
            return cls._from_column(grid.owners)
        if not hasattr(firms, "items") or not len(firms):
            raise InputError(
                'firms must map each name to a list of generators, as in {"Alder": [2, 3]}'
            )
        names, labels = (
            tuple(str(name) for name, _ in firms.items()),
            grid.layout.labels["generators"],
        )
        if len(set(names)) < len(names):
            raise InputError("firms uses a name twice")
        find, rows, owners = (
            Finder(labels),
            {x: i for i, x in enumerate(labels)},
            [-1] * len(labels),
        )
        for firm, (name, units) in enumerate(firms.items()):
            if not (units := items(f"firms.{name}", units)):
                raise InputError(f"firm {name} is empty: list its generators, or leave it out")
            for unit in units:
                label = find(unit)
                row = (whole_number(unit) or 0) - 1 if label is None else rows[label]
                if not 0 <= row < len(labels):
                    raise InputError(f"firms.{name}: {unknown('generator', unit, labels)}")
                if owners[row] == firm:
                    raise InputError(f"firm {name} lists generator {labels[row]} twice")
                if owners[row] >= 0:
                    both = f"{names[owners[row]]} and {name}"
                    raise InputError(f"generator {labels[row]} has two owners: {both}")
                owners[row] = firm
        return cls(names, tuple(owners))

    @classmethod
    def _from_column(cls, cells: tuple[str, ...]) -> "Ownership":
        if not (names := tuple(dict.fromkeys(filter(None, cells)))):
            raise InputError(
                "the oligopoly market needs firms: give the key firms, "
                "or name them in a column owner of generators"
            )
        spellings: dict[str, str] = {}
        for name in names:
            if (first := spellings.setdefault(folded(name), name)) != name:
                raise InputError(
                    f"generators: the owners {first!r} and {name!r} differ only in letter case or "
                    "spaces. Spell them alike if they are one firm, or else rename one."
                )
        return cls(names, tuple(names.index(cell) if cell else -1 for cell in cells))

    def as_key(self, grid: Grid) -> dict[str, list[Any]]:
        owned = list(zip(grid.layout.labels["generators"], self.owners, strict=True))
        return {name: [x for x, at in owned if at == i] for i, name in enumerate(self.names)}

    def numbers(self, key: str, value: Any, default: float | None = None) -> Array:
        """One number for all, a list in the firms' order, or a map that may leave some out."""
        if not hasattr(value, "items"):
            return inputs.per_participant(key, value, len(self.names))
        given: Mapping[str, Any] = {str(name): number for name, number in value.items()}
        for name in given:
            if name not in self.names:
                hint = f" If the firms have changed, give {key} anew." * (default is not None)
                raise InputError(f"{key}: {unknown('firm', name, self.names)}{hint}")
        if default is None and (missing := [name for name in self.names if name not in given]):
            raise InputError(f"{key} has no entry for {missing[0]}")
        each = [inputs.numbers(f"{key}.{name}", given.get(name, default), 0) for name in self.names]
        return inputs.numbers(key, each if inputs.is_traced(each) else np.array(each))
