"""The one exception type for bad input."""

import difflib
from collections.abc import Iterable

_MOST_LISTED = 24
_MOST_CHARACTERS = 200


class InputError(ValueError):
    """Bad input. The message names the cause. It is a `ValueError`.

    Example:
        >>> import diffmarket as dm
        >>> try:
        ...     dm.TwoStage(cost=[0.1, -0.1, 0.1], demand=[100])
        ... except dm.InputError as error:
        ...     print(error)
        cost[1] must be positive; it is -0.1
    """


def unknown(kind: str, name: object, known: Iterable[object]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    name = clipped(str(name))
    names = [str(option) for option in known]
    lowered = {option.lower(): option for option in names}
    nearest = difflib.get_close_matches(name.strip().lower(), lowered, n=1)
    hint = f" Did you mean {lowered[nearest[0]]!r}?" if nearest else ""
    return InputError(f"unknown {kind} {name!r}.{hint} Known: {listed(names)}.")


def clipped(text: str) -> str:
    """Text for a message: all of it, or the start of far too much."""
    return text if len(text) <= _MOST_CHARACTERS else text[:_MOST_CHARACTERS] + "..."


def listed(names: Iterable[str]) -> str:
    """Names for a message: all of a few, or the first of many."""
    names = list(names)
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return (", ".join(names[:_MOST_LISTED]) or "none") + more
