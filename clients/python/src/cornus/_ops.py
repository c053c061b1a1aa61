"""Operations and their results."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from . import _messages as wire
from ._errors import ResultsLost

# Text is stored as UTF-8, and a number in decimal, as `add` reads it.
Key: TypeAlias = str | bytes | bytearray | memoryview
Value: TypeAlias = Key | int


def key_bytes(key: Key) -> bytes:
    if isinstance(key, str):
        return key.encode()
    if isinstance(key, bytes | bytearray | memoryview):
        return bytes(key)
    raise TypeError(f"a key is str or bytes, not {type(key).__name__}")


def value_bytes(value: Value) -> bytes:
    if isinstance(value, bool) or not isinstance(value, str | bytes | bytearray | memoryview | int):
        raise TypeError(f"a value is str, bytes or int, not {type(value).__name__}")
    return b"%d" % value if isinstance(value, int) else key_bytes(value)


class Op:
    """One read or write. Make it with a class method."""

    def __init__(self, message: wire.Op) -> None:
        self._message = message

    def __repr__(self) -> str:
        return f"<Op {self._message.WhichOneof('action')} {self._message.key!r}>"

    @property
    def writes(self) -> bool:
        """Whether it changes its key."""
        return self._message.WhichOneof("action") not in ("get", "get_for_update", "scan", "expect")

    @classmethod
    def get(cls, key: Key, *, for_update: bool = False) -> Op:
        """`for_update` takes the write lock at once, for a key that the transaction will change."""
        if for_update:
            return cls(wire.Op(key=key_bytes(key), get_for_update=wire.Empty()))
        return cls(wire.Op(key=key_bytes(key), get=wire.Empty()))

    @classmethod
    def put(cls, key: Key, value: Value) -> Op:
        return cls(wire.Op(key=key_bytes(key), put=value_bytes(value)))

    @classmethod
    def delete(cls, key: Key) -> Op:
        return cls(wire.Op(key=key_bytes(key), delete=wire.Empty()))

    @classmethod
    def append(cls, key: Key, value: Value) -> Op:
        """An absent key counts as empty."""
        return cls(wire.Op(key=key_bytes(key), append=value_bytes(value)))

    @classmethod
    def add(cls, key: Key, delta: int, *, min: int | None = None, max: int | None = None) -> Op:
        """Adds to a decimal 64-bit integer, and returns the sum. An absent key counts as 0.

        A sum below `min` or above `max` raises `ConditionFailed`.
        """
        if min is None and max is None:
            return cls(wire.Op(key=key_bytes(key), add=operator.index(delta)))
        bounded = wire.BoundedAdd(delta=operator.index(delta), min=min, max=max)
        return cls(wire.Op(key=key_bytes(key), bounded_add=bounded))

    @classmethod
    def expect(cls, key: Key, value: Value | None) -> Op:
        """Raises `ConditionFailed` unless the key holds this value, or with `None` is absent."""
        return cls(wire.Op(key=key_bytes(key), expect=wire.Expect(value=None if value is None else value_bytes(value))))

    @classmethod
    def patch(cls, key: Key, offset: int, value: Value) -> Op:
        """Overwrites part of a value, which grows with zero bytes if it is too short."""
        patch = wire.Patch(offset=operator.index(offset), bytes=value_bytes(value))
        return cls(wire.Op(key=key_bytes(key), patch=patch))

    @classmethod
    def scan(cls, start: Key, end: Key, limit: int = 0) -> Op:
        """The rows from `start` up to `end`, in one answer. An empty `end` is no end, and 0 no limit."""
        return cls(wire.Op(key=key_bytes(start), scan=wire.Range(end=key_bytes(end), limit=operator.index(limit))))


def check_ops(ops: Sequence[object]) -> None:
    for op in ops:
        if not isinstance(op, Op):
            raise TypeError(f"expected an Op, not {type(op).__name__}; pass a list of them as *ops")


class Row(NamedTuple):
    key: bytes
    value: bytes


@dataclass(frozen=True)
class Result:
    """`value` is what a get found, or the sum after an add. `rows` are what a scan found."""

    value: bytes | None
    rows: list[Row]


def results_of(reply: wire.TxnReply, ops: Sequence[Op]) -> list[Result]:
    """Those of `ops`, which were the last of their step."""
    return [
        Result(found.value if found.HasField("value") else None, [Row(row.key, row.value) for row in found.rows])
        for found in reply.results[len(reply.results) - len(ops) :]
    ]


class Committed:
    """A transaction that has committed."""

    def __init__(self, id: str, results: list[Result] | None, protocol: str | None = None) -> None:
        self.id = id
        # The one that was asked for, or its stand-in. `None` if the answer was lost.
        self.protocol = protocol
        self._results = results

    def __repr__(self) -> str:
        return f"<Committed {self.id}>"

    @property
    def results(self) -> list[Result]:
        """One for each operation. Raises `ResultsLost` if only `outcome` told of the commit."""
        if self._results is None:
            raise ResultsLost(f"transaction {self.id} committed, but its results were lost", "forgotten", self.id)
        return self._results
