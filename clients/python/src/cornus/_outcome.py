"""Settles a transaction of which only the id is known."""

import enum
import re

from . import _messages as wire
from ._coordinators import Coordinators
from ._errors import TRANSIENT, NoAnswer, Unknown, Unreachable
from ._node import failure_of
from ._patience import Patience


class Outcome(enum.StrEnum):
    COMMITTED = "committed"
    # None of its writes was applied, or ever will be.
    ABORTED = "aborted"
    # Its id says that it only read. It changed nothing, and no record tells how it ended.
    READ_ONLY = "read-only"


def id_text(txn: wire.TxnId) -> str:
    return f"{txn.micros:016x}{txn.nonce:016x}"


def parse_id(text: str) -> wire.TxnId:
    if not re.fullmatch("[0-9a-fA-F]{32}", text):
        raise ValueError(f"a transaction id is 32 hexadecimal digits, not {text!r}")
    return wire.TxnId(micros=int(text[:16], 16), nonce=int(text[16:], 16))


def settle(coordinators: Coordinators, txn: wire.TxnId, seconds: float) -> Outcome:
    """Asks until a node can tell, and raises `Unknown` if none does in time."""
    patience = Patience(seconds)
    while True:
        try:
            reply, _ = coordinators.call(coordinators.current(seconds).node, wire.OutcomeRequest(txn=txn), seconds)
        except (NoAnswer, Unreachable) as failure:
            cause, kind = str(failure), failure.kind
        else:
            if reply.outcome == wire.TxnReply.COMMITTED:
                return Outcome.COMMITTED
            if reply.outcome == wire.TxnReply.ABORTED:
                return Outcome.ABORTED
            cause, kind = failure_of(reply)
        if kind == "forgotten" and txn.nonce & 1:
            return Outcome.READ_ONLY
        if kind not in TRANSIENT or not patience.wait():
            raise Unknown(f"the outcome of transaction {id_text(txn)} is unknown: {cause}", kind, id_text(txn))
