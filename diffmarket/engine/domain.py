"""A market's domain: an error for concrete numbers outside it, a status for traced ones."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np

from diffmarket.engine.leaves import AddressBook, Described
from diffmarket.engine.records import Rule
from diffmarket.errors import InputError
from diffmarket.solvers.arrays import namespace

_checking = ContextVar("checking", default=True)


@contextmanager
def unchecked() -> Iterator[None]:
    """Let markets be built outside their domain, for sweeps that judge each point themselves."""
    token = _checking.set(False)
    try:
        yield
    finally:
        _checking.reset(token)


def on_host(tree: Any) -> Any:
    """Concrete leaves as NumPy arrays, on which arithmetic compiles nothing."""
    return jax.tree.map(lambda x: x if isinstance(x, jax.core.Tracer) else np.asarray(x), tree)


def is_unbounded(market: Described, leaf: str) -> bool:
    """Whether a parameter may be infinite."""
    return any(leaf == key or leaf.startswith(key + ".") for key in market.unbounded)


def all_rules(market: Described) -> Iterator[Rule]:
    for address, (_, leaf) in AddressBook(market).leaves.items():
        if is_unbounded(market, address):
            yield Rule(address, leaf == leaf, "be a number")
        else:
            yield Rule(address, namespace(leaf).isfinite(leaf), "be a finite number")
    yield from market.rules()


def check(market: Described) -> None:
    """Raise InputError for the first rule that concrete numbers break."""
    for _, _, cause in faults(market):
        raise InputError(cause)


def faults(market: Described) -> list[tuple[str, tuple[int, ...], str]]:
    """The address, the entry and a message, for the first rule that concrete numbers break."""
    if not _checking.get():
        return []
    market = on_host(market)
    with np.errstate(all="ignore"):
        for address, holds, demand in all_rules(market):
            if isinstance(holds, jax.core.Tracer) or np.all(holds):
                continue
            book = AddressBook(market)
            _, leaf = book.leaves.get(address, (0, None))
            index = tuple(int(i) for i in np.argwhere(~np.asarray(holds))[0])
            if not isinstance(leaf, np.ndarray) or leaf.shape != np.shape(holds):
                return [(address, index, f"{address} must {demand}")]
            cause = f"{book.entry(address, index)} must {demand}; it is {leaf[index]:g}"
            return [(address, index, cause)]
    return []


def first_broken(market: Described, lanes: bool = False) -> Any:
    """The position in `all_rules` of the first rule that is broken, counted from 1, or 0.

    For a market with `lanes` there is one for each.
    """
    xp, broken = namespace(market), 0
    for position, rule in reversed(list(enumerate(all_rules(market), 1))):
        holds = xp.atleast_1d(rule.holds)
        broken = xp.where(holds.all(axis=tuple(range(holds.ndim - lanes))), broken, position)
    return broken
