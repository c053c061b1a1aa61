"""Named keys with versions, on the storage nodes alone."""

import math
import secrets
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, Self, TypeVar

from . import _cluster
from . import _messages as wire
from ._cluster import File
from ._errors import ConditionFailed, ConfigError, Unknown
from ._storage import Storage

Text = str | bytes
T = TypeVar("T")
ByKey = Mapping[str, T] | Mapping[bytes, T] | Mapping[Text, T]
MOST_A_PAGE = 2**32 - 1


class Entry(NamedTuple):
    key: bytes
    version: int
    value: bytes


class Page(NamedTuple):
    entries: list[Entry]
    # Where the next page starts, or None on the last.
    next: bytes | None
    # A watch from the first page's misses no later change.
    cursor: tuple[int, ...]


class Change(NamedTuple):
    key: bytes
    version: int
    # None for a delete.
    value: bytes | None


class Changes(NamedTuple):
    changes: list[Change]
    # A watch after this goes on with the next change.
    cursor: tuple[int, ...]


def encoded(text: Text) -> bytes:
    if not isinstance(text, str | bytes):
        raise TypeError(f"a key or a value is str or bytes, not {type(text).__name__}")
    return text.encode() if isinstance(text, str) else text


class Keys:
    """Made by `connect_keys`. Any number of threads may share one.

    A write that raises `Unknown` may or may not have been made. After any other error it was not.
    """

    def __init__(self, storage: Storage) -> None:
        self._storage = storage

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Drops the connection. A later call opens another."""
        self._storage.close()

    def get(self, key: Text) -> Entry | None:
        entry, _ = self._storage.call("Get", wire.GetKey(key=encoded(key)), wire.Entry, may_repeat=True)
        return Entry(entry.key, entry.version, entry.value) if entry.version else None

    def put(self, key: Text, value: Text, *, if_version: int | None = None) -> int:
        """Returns the new version. With `if_version`, where 0 is "absent", it is a compare-and-swap."""
        return self.write(put={key: value}, if_version={} if if_version is None else {key: if_version})[0]

    def delete(self, key: Text, *, if_version: int | None = None) -> None:
        self.write(delete=[key], if_version={} if if_version is None else {key: if_version})

    def write(
        self,
        *,
        if_version: ByKey[int] | None = None,
        if_value: ByKey[Text] | None = None,
        put: ByKey[Text] | None = None,
        delete: Iterable[Text] = (),
    ) -> list[int]:
        """Makes all the puts and deletes and returns their versions, or makes none and raises `ConditionFailed`.

        All the keys must be in one partition, which a common `{tag}` ensures.
        """
        if isinstance(delete, str | bytes):
            raise TypeError("`delete` is a list of keys")
        versions = {encoded(key): version for key, version in (if_version or {}).items()}
        comparisons = [wire.Comparison(key=key, version=version) for key, version in versions.items()]
        comparisons += [wire.Comparison(key=encoded(key), value=encoded(it)) for key, it in (if_value or {}).items()]
        if any(comparison.WhichOneof("expected") is None for comparison in comparisons):
            raise TypeError("a version is a number, and 0 for a key that is absent")
        writes = [wire.KeyWrite(key=encoded(key), value=encoded(value)) for key, value in (put or {}).items()]
        writes += [wire.KeyWrite(key=encoded(key)) for key in delete]
        # Versions never repeat, so such a write cannot succeed twice.
        may_repeat = not writes or any(versions.get(write.key) for write in writes)
        request = wire.WriteKeys(comparisons=comparisons, writes=writes, request_id=secrets.randbits(64))
        written, repeated = self._storage.call("Write", request, wire.Written, may_repeat)
        if not written.HasField("mismatch"):
            return list(written.versions)
        if repeated:
            raise Unknown("a reply was lost, so the write may or may not have happened", "unavailable")
        index, version = written.mismatch.comparison, written.mismatch.version
        failed = ConditionFailed(f"{comparisons[index].key!r} is not as expected, at version {version}", "rolled_back")
        failed.failed_op = index
        raise failed

    def page(self, prefix: Text = b"", *, start: Text = b"", limit: int | None = None, keys_only: bool = False) -> Page:
        """Keys in order across the partitions. A page may have fewer than `limit` and not be the last."""
        request = wire.ListKeys(prefix=encoded(prefix), start=encoded(start), limit=limit, keys_only=keys_only)
        listing, _ = self._storage.call("List", request, wire.Listing, may_repeat=True)
        entries = [Entry(entry.key, entry.version, entry.value) for entry in listing.entries]
        return Page(entries, listing.next if listing.HasField("next") else None, tuple(listing.cursor.versions))

    def scan(self, prefix: Text = b"", *, limit: int | None = None, keys_only: bool = False) -> Iterator[Entry]:
        """Every page in turn. It is not one atomic read."""
        start: bytes | None = b""
        left = math.inf if limit is None else limit
        while start is not None and left > 0:
            entries, start, _ = self.page(prefix, start=start, limit=int(min(left, MOST_A_PAGE)), keys_only=keys_only)
            left -= len(entries)
            yield from entries

    def watch(self, prefix: Text = b"", *, after: Sequence[int] | None = None) -> Iterator[Changes]:
        """Every change after the cursor, or after this call, once, and each partition's in order.

        It outlasts the failure of any node, and raises `TooOld` rather than miss a change. An item with no
        changes only moves the cursor.
        """
        cursor = self.page(prefix, limit=1, keys_only=True).cursor if after is None else after
        return map(changes_in, self._storage.watch(encoded(prefix), wire.Cursor(versions=cursor)))


def changes_in(message: wire.Changes) -> Changes:
    changes = [Change(it.key, it.version, it.value if it.HasField("value") else None) for it in message.changes]
    return Changes(changes, tuple(message.cursor.versions))


def connect_keys(
    where: File | Sequence[str] | None = None,
    *,
    certificate: File | None = None,
    authority: File | None = None,
    timeout: float = 15,
) -> Keys:
    """Takes a cluster file or the addresses of storage nodes, as `connect` does. `timeout` is for each call."""
    if not 0 < timeout < math.inf:
        raise ConfigError(f"the timeout is {timeout}, and must be a positive number of seconds")
    return Keys(Storage(_cluster.find(where, certificate, authority, "storage"), timeout))
