"""A connection to a cluster, and retries that never apply a transaction twice."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Concatenate, ParamSpec, Self, TypeVar

from . import _cluster
from ._attempt import Attempt, Settings
from ._cluster import File
from ._coordinators import Coordinators
from ._errors import Aborted, ConfigError, Error
from ._ops import Committed, Key, Op, Row, Value, check_ops
from ._outcome import Outcome, parse_id, settle
from ._pages import Pages
from ._patience import Patience
from ._transaction import PageLimits, Transaction

P = ParamSpec("P")
T = TypeVar("T")


class Client:
    """Made by `connect`. Any number of threads may share one."""

    def __init__(self, settings: Settings) -> None:
        if not 0 < settings.timeout < math.inf:
            raise ConfigError(f"the timeout is {settings.timeout}, and must be a positive number of seconds")
        self._settings = settings

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Drops the connection. A later call opens another."""
        self._settings.coordinators.close()

    def using(
        self, *, protocol: str | None = None, early_release: bool | None = None, timeout: float | None = None
    ) -> "Client":
        """A client with other settings, on the same connection."""
        old = self._settings
        return Client(
            Settings(
                old.coordinators,
                old.protocol if protocol is None else protocol,
                old.early_release if early_release is None else early_release,
                old.timeout if timeout is None else timeout,
            )
        )

    def transact(self, body: Callable[Concatenate[Transaction, P], T], /, *args: P.args, **kwargs: P.kwargs) -> T:
        """Calls `body(txn, *args, **kwargs)`, commits, and returns what it returned.

        An exception from `body` rolls back and is passed on. After a conflict or a node's failure `body` is
        called again, but only once the last attempt is known to have aborted.
        """
        patience = Patience(self._settings.timeout)
        page_limits: PageLimits = {}
        while True:
            txn = Transaction(self._settings, page_limits)
            try:
                with txn:
                    value = body(txn, *args, **kwargs)
                    if inspect.isawaitable(value) or inspect.isgenerator(value) or inspect.isasyncgen(value):
                        raise TypeError("the body would run after its transaction: it cannot be async or a generator")
                return value
            except Error as error:
                if not txn._should_start_again(error) or not patience.wait():
                    raise

    def begin(self) -> Transaction:
        """One attempt, with no retry: `with client.begin() as txn`."""
        return Transaction(self._settings, {})

    def run(self, *ops: Op) -> Committed:
        """Runs the operations and commits, in one request. It retries as `transact` does."""
        check_ops(ops)
        patience = Patience(self._settings.timeout)
        while True:
            try:
                return Attempt(self._settings, read_only=not any(op.writes for op in ops)).commit(ops)
            except Error as error:
                if not error.retryable or not patience.wait():
                    raise

    def get(self, key: Key) -> bytes | None:
        return self.run(Op.get(key)).results[0].value

    def put(self, key: Key, value: Value) -> None:
        self.run(Op.put(key, value))

    def delete(self, key: Key) -> None:
        self.run(Op.delete(key))

    def add(self, key: Key, delta: int, *, min: int | None = None, max: int | None = None) -> int:
        """Adds to a decimal 64-bit integer, and returns the sum. One beyond a bound raises `ConditionFailed`.

        It takes two requests, so that the sum cannot be lost with an answer. `run(Op.add(...))` takes one.
        """
        return self.transact(Transaction.add, key, delta, min=min, max=max)

    def scan(self, prefix: Key = "", *, start: Key = "", end: Key = "", limit: int | None = None) -> Iterator[Row]:
        """The rows with a prefix, from `start` up to but not including `end`, in key order.

        Up to 16 MiB is one transaction. More is read in pages, each at a moment of its own;
        `Transaction.scan` reads any amount at one moment.
        """
        pages = Pages(prefix, start, end, limit)
        while pages.has_more():
            try:
                found = self.run(pages.next_op()).results[0].rows
            except Aborted as refusal:
                if not pages.shrink(refusal):
                    raise
            else:
                pages.move_past(found)
                yield from found

    def outcome(self, id: str) -> Outcome:
        """Settles a transaction: if it is undecided, it aborts now. Raises `Unknown` if no node can tell."""
        return settle(self._settings.coordinators, parse_id(id), self._settings.timeout)


def connect(
    cluster: File | Sequence[str] | None = None,
    *,
    certificate: File | None = None,
    authority: File | None = None,
    via: str | None = None,
    protocol: str | None = None,
    early_release: bool = False,
    timeout: float = 30.0,
) -> Client:
    """Checks its arguments and files. The first call reaches the nearest compute node.

    cluster: A cluster file, or compute nodes as "HOST:PORT". The default is $CORNUS_CONFIG, and then the
        file that a plain `cornus up` wrote in this folder.
    certificate: With TLS, a client's certificate, whose key is beside it. The default is $CORNUS_CERT.
    authority: The cluster's ca.crt. With addresses, it turns TLS on.
    via: The only node to use as the coordinator.
    protocol: The commit protocol, in place of the cluster file's.
    early_release: Lets transactions that ask for this pass each other's locks once they have begun to commit.
    timeout: Seconds for each request, for a transaction's attempts, and for learning a lost outcome.
    """
    found = _cluster.find(cluster, certificate, authority)
    if via is not None:
        found = dataclasses.replace(found, nodes=(found.named(via),))
    return Client(Settings(Coordinators(found), protocol or found.protocol, early_release, timeout))
