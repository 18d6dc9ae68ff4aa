"""Statuses: integer codes inside compiled code, names outside it."""

from enum import IntEnum
from typing import Any

import equinox as eqx
import jax
import numpy as np

from diffmarket.errors import unknown


class Code(IntEnum):
    """Result stores hold these numbers: append, never renumber."""

    SOLVED = 0
    UNVERIFIED = 1
    DEVIATION = 2
    NO_EQUILIBRIUM = 3
    INFEASIBLE = 4
    NOT_CONVERGED = 5
    INVALID = 6


NAMES = tuple(code.name.lower().replace("_", "-") for code in Code)


def is_answer(code: Any) -> Any:
    """Whether outputs with this code are numbers."""
    return code <= int(Code.UNVERIFIED)


def names_of(codes: Any) -> Any:
    """The name of a code, or an object array of names for an array of codes."""
    return np.array(NAMES, object)[np.asarray(codes)]


class Status(eqx.Module):
    """A status, or a batch of them. Prints as its name and compares equal to it, under jit too."""

    code: jax.Array

    @property
    def answered(self) -> jax.Array:
        """True where the outputs are numbers: `solved` or `unverified`."""
        return is_answer(self.code)

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.code)

    def __eq__(self, other: object) -> Any:
        if isinstance(other, str):
            if other not in NAMES:
                raise unknown("status", other, NAMES)
            other = NAMES.index(other)
        elif isinstance(other, Status):
            other = other.code
        elif not isinstance(other, int | np.integer | np.ndarray | jax.Array):
            return NotImplemented
        same = (self.code if self._traced else np.asarray(self.code)) == other
        return bool(same) if isinstance(same, np.bool_) else same

    def __ne__(self, other: object) -> Any:
        same = self.__eq__(other)
        return same if same is NotImplemented else same ^ True

    def __hash__(self) -> int:
        return hash(str(self))

    def __int__(self) -> int:
        return int(self.code)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.code, dtype)

    def __len__(self) -> int:
        return len(self.code)

    def __bool__(self) -> bool:
        raise TypeError('a status is not true or false: compare it, as in status == "solved"')

    def __getitem__(self, index: Any) -> "Status":
        return Status(self.code[index])

    def __iter__(self) -> Any:
        return (Status(code) for code in self.code)

    def tolist(self) -> Any:
        """The name, or nested lists of names for a batch."""
        return np.asarray(names_of(self.code), object).tolist()

    @property
    def _traced(self) -> bool:
        return isinstance(self.code, jax.core.Tracer)

    def __str__(self) -> str:
        return f"Status({self.code})" if self._traced else str(names_of(self.code))

    def __repr__(self) -> str:
        return str(self)

    def __format__(self, spec: str) -> str:
        return format(str(self), spec)
