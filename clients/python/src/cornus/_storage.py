"""The gRPC calls to a cluster's storage nodes, any one of which will do."""

import threading
import time
from collections.abc import Iterator
from typing import TypeVar

import grpc
from google.protobuf.message import Message

from . import _messages as wire
from ._cluster import Cluster, Target
from ._errors import Aborted, Error, TooOld, Unknown, Unreachable
from ._node import failure_at, open_channel

Reply = TypeVar("Reply", bound=Message)
SERVICE = "/cornus.v1.Keys"
PAUSE_S = 0.1
# gRPC's own words for a call that never left this process.
NOT_SENT = ("failed to connect to all addresses", "DNS resolution failed", "errors resolving")


class Storage:
    def __init__(self, cluster: Cluster, timeout: float) -> None:
        self._cluster = cluster
        self._timeout = timeout
        self._lock = threading.Lock()
        self._turn = 0
        self._channel: grpc.Channel | None = None

    def close(self) -> None:
        with self._lock:
            self._channel = None

    def call(self, method: str, request: Message, kind: type[Reply], may_repeat: bool) -> tuple[Reply, bool]:
        """Also says whether an earlier attempt may have taken effect."""
        deadline, repeated = time.monotonic() + self._timeout, False
        while True:
            target, channel = self._current()
            send = channel.unary_unary(f"{SERVICE}/{method}", type(request).SerializeToString, kind.FromString)
            try:
                return send(request, timeout=max(deadline - time.monotonic(), PAUSE_S)), repeated
            except grpc.RpcError as error:
                failure = failure_at(target, error)
            is_lost = failure.kind == "unavailable"
            repeated |= is_lost and method == "Write" and not any(words in str(failure) for words in NOT_SENT)
            if is_lost:
                self._move_on(channel)
            if not is_lost or (repeated and not may_repeat) or time.monotonic() > deadline:
                ending = Unknown if repeated else Unreachable if is_lost else Aborted
                raise ending(str(failure), failure.kind)
            time.sleep(PAUSE_S)

    def watch(self, prefix: bytes, after: wire.Cursor | None) -> Iterator[wire.Changes]:
        """Goes on at another node when one fails. Each new stream begins with an empty message."""
        deadline = None
        while True:
            target, channel = self._current()
            send = channel.unary_stream(f"{SERVICE}/Watch", wire.WatchKeys.SerializeToString, wire.Changes.FromString)
            stream, began = send(wire.WatchKeys(prefix=prefix, after=after)), time.monotonic()
            try:
                for number, message in enumerate(stream):
                    after, deadline = message.cursor, deadline if number == 0 else None
                    yield message
            except grpc.RpcError as error:
                failure = failure_at(target, error)
                if error.code() == grpc.StatusCode.OUT_OF_RANGE:
                    raise TooOld(str(failure), "forgotten") from None
                if failure.kind != "unavailable":
                    raise Error(str(failure), failure.kind) from None
                now = time.monotonic()
                # A stream that lasted had only nothing to tell.
                if deadline is None or now - began > self._timeout:
                    deadline = now + self._timeout
                if now > deadline:
                    raise Unreachable(str(failure), failure.kind) from None
            finally:
                stream.cancel()
            self._move_on(channel)
            time.sleep(PAUSE_S)

    def _current(self) -> tuple[Target, grpc.Channel]:
        with self._lock:
            target, tls = self._cluster.nodes[self._turn % len(self._cluster.nodes)], self._cluster.tls
            if self._channel is None:
                self._channel = open_channel(target, tls.read() if tls else None)
            return target, self._channel

    def _move_on(self, failed: grpc.Channel) -> None:
        with self._lock:
            if self._channel is failed:
                self._channel, self._turn = None, self._turn + 1
