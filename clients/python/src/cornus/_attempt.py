"""One attempt at a transaction: its steps on the wire, and what may be said when one goes unanswered."""

import contextlib
import os
from collections.abc import Sequence
from dataclasses import dataclass

from . import _messages as wire
from ._coordinators import Coordinators
from ._errors import Aborted, ConditionFailed, Error, NoAnswer, Unreachable
from ._node import Node, failure_of
from ._ops import Committed, Op, Result, results_of
from ._outcome import Outcome, id_text, settle

# A roll-back only frees locks sooner, so nobody waits long for one.
ROLL_BACK_SECONDS = 3.0


@dataclass(frozen=True)
class Settings:
    coordinators: Coordinators
    protocol: str
    early_release: bool
    timeout: float


class Attempt:
    def __init__(self, settings: Settings, read_only: bool = False) -> None:
        """Raises `Unreachable` if no node serves."""
        self._settings = settings
        self._coordinators = settings.coordinators
        self._node, clock = self._coordinators.current(settings.timeout)
        self._txn = self._coordinators.new_id(clock, read_only)
        self.id = id_text(self._txn)
        self._process = os.getpid()
        self._protocol = settings.protocol
        self._steps = 0
        self._writes = False
        self._may_hold_locks = False
        self._is_ready = True

    def execute(self, held: Sequence[Op], ops: Sequence[Op]) -> list[Result]:
        """Runs both, leaves the transaction open, and returns the results of `ops`."""
        try:
            reply = self._step([*held, *ops], wire.TxnRequest.STAY_OPEN, wire.TxnReply.OPEN)
        except NoAnswer as failure:
            # Nobody has asked it to commit, and now nobody will.
            self.roll_back()
            raise self._aborted(str(failure), failure.kind) from None
        except ConditionFailed as failure:
            failure.failed_op -= len(held)
            raise
        self._is_ready = True
        return results_of(reply, ops)

    def commit(self, ops: Sequence[Op]) -> Committed:
        try:
            return self._commit(ops)
        except Error:
            raise
        except BaseException as interruption:
            # Such as KeyboardInterrupt, which must go on its way.
            if self._writes:
                interruption.add_note(f"Cornus transaction {self.id} may have committed: ask for its outcome.")
            self.roll_back()
            raise

    def _commit(self, ops: Sequence[Op]) -> Committed:
        try:
            reply = self._step(ops, wire.TxnRequest.COMMIT, wire.TxnReply.COMMITTED)
            return Committed(self.id, results_of(reply, ops), self._protocol or None)
        except NoAnswer as failure:
            cause, kind = str(failure), failure.kind
        if not self._writes:
            self.roll_back()
        elif settle(self._coordinators, self._txn, self._settings.timeout) == Outcome.COMMITTED:
            self._may_hold_locks = False
            return Committed(self.id, None)
        self._may_hold_locks = False
        raise self._aborted(cause, kind)

    def roll_back(self) -> None:
        """Never raises an `Error`. If no node hears of it, the locks last until `txn_lifetime` has passed."""
        self._is_ready = False
        if not self._may_hold_locks or os.getpid() != self._process:
            return
        self._may_hold_locks = False
        request = self._request([], wire.TxnRequest.ROLL_BACK)
        try:
            self._send_briefly(self._node, request)
        except NoAnswer:
            with contextlib.suppress(NoAnswer, Unreachable):
                self._send_briefly(self._coordinators.current(ROLL_BACK_SECONDS).node, request)

    def _send_briefly(self, node: Node, request: wire.TxnRequest) -> None:
        self._coordinators.call(node, request, min(self._settings.timeout, ROLL_BACK_SECONDS))

    def _step(self, ops: Sequence[Op], then: int, wanted: int) -> wire.TxnReply:
        if os.getpid() != self._process:
            raise Error("a transaction cannot go on in a forked process", id=self.id)
        if not self._is_ready:
            raise Error("the transaction has ended, or one of its steps was interrupted", id=self.id)
        request = self._request(ops, then)
        # If this is interrupted, the step may or may not have run, so nothing may follow it.
        self._is_ready = False
        self._writes = self._writes or any(op.writes for op in ops)
        self._may_hold_locks = not self._txn.nonce & 1
        self._steps += 1
        reply, protocol = self._coordinators.call(self._node, request, self._settings.timeout)
        self._protocol = protocol or self._protocol
        if reply.outcome == wanted:
            self._may_hold_locks = wanted == wire.TxnReply.OPEN
            return reply
        cause, kind = failure_of(reply)
        if kind == "unavailable" or reply.outcome != wire.TxnReply.ABORTED:
            # The cluster's clock may have been set, or this node cut off. More often another node is down.
            self._coordinators.doubt(self._node, unless_chosen_within=1)
        if reply.outcome != wire.TxnReply.ABORTED:
            raise NoAnswer(cause, kind)
        self._may_hold_locks = False
        if kind == "rolled_back" and reply.failure.hint.isdecimal():
            failed = ConditionFailed(f"aborted: {cause}", kind, self.id)
            failed.failed_op = int(reply.failure.hint)
            raise failed
        raise self._aborted(cause, kind)

    def _request(self, ops: Sequence[Op], then: int) -> wire.TxnRequest:
        return wire.TxnRequest(
            txn=self._txn,
            step=self._steps,
            ops=[op._message for op in ops],
            then=then,
            protocol=self._settings.protocol,
            early_release=self._settings.early_release,
        )

    def _aborted(self, cause: str, kind: str) -> Aborted:
        return Aborted(f"aborted: {cause}", kind, self.id)
