"""The gRPC calls to one compute node, and the cluster's time as that node told it."""

from __future__ import annotations

import re
import time
from collections.abc import Callable
from typing import NamedTuple

import grpc

from . import _messages as wire
from ._cluster import Target
from ._errors import NoAnswer

CHANNEL_OPTIONS: list[tuple[str, int | str]] = [
    # An answer may hold 16 MiB, and gRPC's default is 4.
    ("grpc.max_receive_message_length", -1),
    # A node that is paused or cut off closes no connection.
    ("grpc.keepalive_time_ms", 3000),
    ("grpc.keepalive_timeout_ms", 5000),
    ("grpc.http2.ping_timeout_ms", 5000),
    ("grpc.http2.max_pings_without_data", 0),
    # Otherwise a new channel would share the failures of an old one.
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.enable_http_proxy", 0),
]
KINDS = {
    grpc.StatusCode.INVALID_ARGUMENT: "invalid",
    grpc.StatusCode.OUT_OF_RANGE: "invalid",
    grpc.StatusCode.UNIMPLEMENTED: "invalid",
    grpc.StatusCode.NOT_FOUND: "forgotten",
    grpc.StatusCode.PERMISSION_DENIED: "denied",
    grpc.StatusCode.UNAUTHENTICATED: "denied",
    grpc.StatusCode.RESOURCE_EXHAUSTED: "overloaded",
}
# Only a node that serves gets as far as refusing this id, and its refusal has the time.
PROBE = wire.OutcomeRequest(txn=wire.TxnId(micros=0, nonce=1))
TIME_IN_REFUSAL = re.compile(r"the cluster's is (\d+) microseconds")
PROTOCOL = "cornus-protocol"


class Answer(NamedTuple):
    reply: wire.TxnReply
    # Of a first step, the protocol that runs the transaction. The first release does not say.
    protocol: str | None


def open_channel(target: Target, certificates: tuple[bytes, bytes, bytes] | None) -> grpc.Channel:
    # Otherwise a host named `unix` or `dns` would be taken for a scheme.
    address = f"dns:///{target.address}"
    if certificates is None:
        return grpc.insecure_channel(address, CHANNEL_OPTIONS)
    name = [("grpc.ssl_target_name_override", target.tls_name)] if target.tls_name else []
    return grpc.secure_channel(address, grpc.ssl_channel_credentials(*certificates), [*CHANNEL_OPTIONS, *name])


def failure_at(target: Target, error: grpc.RpcError) -> NoAnswer:
    details = error.details() or error.code().name
    kind = "denied" if "CERTIFICATE_VERIFY_FAILED" in details else KINDS.get(error.code(), "unavailable")
    return NoAnswer(f"{target.name}: {details}", kind)


class Node:
    """Its connection closes once nothing refers to it."""

    def __init__(self, target: Target, certificates: tuple[bytes, bytes, bytes] | None) -> None:
        self.target = target
        self.certificates = certificates
        # gRPC redials by itself, but ever more rarely, and older releases stall in it. A new channel does better.
        self.is_spent = False
        self._channel = open_channel(target, certificates)
        self._run = self._channel.unary_unary(
            "/cornus.v1.Transactions/Run", wire.TxnRequest.SerializeToString, wire.TxnReply.FromString
        )
        self._outcome = self._channel.unary_unary(
            "/cornus.v1.Transactions/Outcome", wire.OutcomeRequest.SerializeToString, wire.TxnReply.FromString
        )

    def call(self, request: wire.TxnRequest | wire.OutcomeRequest, seconds: float) -> Answer:
        try:
            if isinstance(request, wire.OutcomeRequest):
                return Answer(self._outcome(request, timeout=seconds), None)
            reply, call = self._run.with_call(request, timeout=seconds)
        except grpc.RpcError as error:
            raise failure_at(self.target, error) from None
        return Answer(reply, next((str(value) for key, value in call.initial_metadata() if key == PROTOCOL), None))

    def probe(self, seconds: float, hear: Callable[[Node, Clock | NoAnswer], None]) -> Callable[[], object]:
        """Asks whether it serves, and returns a way to give up. `hear` is called on another thread."""

        def finish(answer: grpc.Future[wire.TxnReply]) -> None:
            if answer.cancelled():
                return
            error = answer.exception()
            if not isinstance(error, grpc.RpcError):
                # The first release does not tell the time.
                hear(self, Clock(time.time_ns() // 1000))
            elif told := TIME_IN_REFUSAL.search(error.details() or ""):
                hear(self, Clock(int(told[1])))
            else:
                # After a time-out it may still be connecting, over a slow link.
                self.is_spent = error.code() != grpc.StatusCode.DEADLINE_EXCEEDED
                hear(self, failure_at(self.target, error))

        answer = self._outcome.future(PROBE, timeout=seconds)
        answer.add_done_callback(finish)
        return answer.cancel


class Clock:
    """Runs on from one reading of the cluster's time, whatever this machine's wall clock says."""

    def __init__(self, cluster_us: int) -> None:
        self._cluster_us = cluster_us
        self._monotonic = time.monotonic()
        self._wall = time.time()

    def now_us(self) -> int:
        return self._cluster_us + int((time.monotonic() - self._monotonic) * 1e6)

    def is_good_for(self, seconds: float) -> bool:
        """False too once the two local clocks disagree: the monotonic one stops while a machine sleeps."""
        age = time.monotonic() - self._monotonic
        return age < seconds and abs(time.time() - self._wall - age) < 1


def failure_of(reply: wire.TxnReply) -> tuple[str, str]:
    """The message and the kind."""
    kinds = wire.Failure.DESCRIPTOR.enum_types_by_name["Kind"].values_by_number
    return reply.failure.message, kinds[reply.failure.kind].name.lower()
