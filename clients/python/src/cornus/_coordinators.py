"""Which compute node coordinates: the nearest that serves. Threads share the choice."""

from __future__ import annotations

import contextlib
import os
import queue
import secrets
import threading
import weakref
from typing import NamedTuple

from . import _messages as wire
from ._cluster import Cluster, Target
from ._errors import TRANSIENT, ConfigError, NoAnswer, Unreachable
from ._node import Answer, Clock, Node

# How many nodes are dialled at once. The others follow if none of these serves.
MOST_CONTENDERS = 16
RACE_SECONDS = 3.0
# Then the time is read again, and a nearer node that has come back gets its chance.
CHOICE_SECONDS = 60.0


class Choice(NamedTuple):
    node: Node
    clock: Clock


class Coordinators:
    def __init__(self, cluster: Cluster) -> None:
        self.cluster = cluster
        self._certificates = cluster.tls.read() if cluster.tls else None
        self._start_afresh()
        _everyone.add(self)

    def __reduce__(self) -> tuple[type[Coordinators], tuple[Cluster]]:
        return Coordinators, (self.cluster,)

    def _start_afresh(self) -> None:
        self._racing = threading.Lock()
        self._dating = threading.Lock()
        self._choice: Choice | None = None
        # The last winner, or after a race that nobody won, all who took part.
        self._nodes: dict[Target, Node] = {}
        self._last_failure: Unreachable | None = None
        self._last_start_us = 0

    def current(self, seconds: float) -> Choice:
        """Raises `Unreachable` if no node serves."""
        if choice := self._standing_choice():
            return choice
        earlier_failure = self._last_failure
        with self._racing:
            if choice := self._standing_choice():
                return choice
            # Threads that waited for a race take its result.
            if (failure := self._last_failure) and failure is not earlier_failure:
                raise Unreachable(str(failure), failure.kind)
            self._choice = choice = self._choose(min(seconds, RACE_SECONDS))
            return choice

    def call(self, node: Node, request: wire.TxnRequest | wire.OutcomeRequest, seconds: float) -> Answer:
        """After a failure, the next transaction chooses again."""
        try:
            return node.call(request, seconds)
        except NoAnswer as failure:
            if failure.kind in TRANSIENT:
                self.doubt(node)
            raise

    def doubt(self, node: Node, unless_chosen_within: float = 0) -> None:
        if (choice := self._choice) and choice.node is node and not choice.clock.is_good_for(unless_chosen_within):
            self._choice = None

    def new_id(self, clock: Clock, read_only: bool) -> wire.TxnId:
        """Ids of one client rise, so its next transaction is always the younger."""
        now_us = clock.now_us()
        with self._dating:
            # A step back of more than this is the clock being set, and is followed, or ids could be refused.
            is_behind = now_us <= self._last_start_us < now_us + 100_000
            self._last_start_us = start_us = self._last_start_us + 1 if is_behind else now_us
        return wire.TxnId(micros=start_us, nonce=secrets.randbits(63) << 1 | read_only)

    def close(self) -> None:
        """Calls under way keep their connection until they end."""
        with self._racing:
            self._choice, self._nodes = None, {}

    def _standing_choice(self) -> Choice | None:
        choice = self._choice
        return choice if choice and choice.clock.is_good_for(CHOICE_SECONDS) else None

    def _choose(self, seconds: float) -> Choice:
        self._take_up_renewals()
        targets = self.cluster.nodes
        failures: list[NoAnswer] = []
        for first in range(0, len(targets), MOST_CONTENDERS):
            nodes = [self._dial(target) for target in targets[first : first + MOST_CONTENDERS]]
            if choice := race(nodes, seconds, failures):
                self._nodes = {choice.node.target: choice.node}
                return choice
        # One that may pass is worth waiting for, and one that will not is worth telling of first.
        failures.sort(key=lambda failure: failure.kind in TRANSIENT)
        causes = "; ".join(str(failure) for failure in failures[:3])
        self._last_failure = Unreachable(f"no compute node serves: {causes}", failures[-1].kind)
        raise self._last_failure

    def _dial(self, target: Target) -> Node:
        node = self._nodes.get(target)
        if node is None or node.is_spent or node.certificates != self._certificates:
            node = self._nodes[target] = Node(target, self._certificates)
        return node

    def _take_up_renewals(self) -> None:
        # Half-way through a renewal the files do not belong together, and the old ones still work.
        with contextlib.suppress(ConfigError):
            self._certificates = self.cluster.tls.read() if self.cluster.tls else None


def race(nodes: list[Node], seconds: float, failures: list[NoAnswer]) -> Choice | None:
    """The first node to say that it serves. Nobody waits for the rest."""
    answers: queue.SimpleQueue[tuple[Node, Clock | NoAnswer]] = queue.SimpleQueue()
    cancels = [node.probe(seconds, lambda node, answer: answers.put((node, answer))) for node in nodes]
    try:
        for _ in nodes:
            node, answer = answers.get()
            if isinstance(answer, Clock):
                return Choice(node, answer)
            failures.append(answer)
        return None
    finally:
        for cancel in cancels:
            cancel()


_everyone: weakref.WeakSet[Coordinators] = weakref.WeakSet()
_inherited: list[object] = []


def _leave_connections_to_the_parent() -> None:
    for coordinators in _everyone:
        # Closing them would be a use of them.
        _inherited.append(coordinators._nodes)
        coordinators._start_afresh()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_connections_to_the_parent)
