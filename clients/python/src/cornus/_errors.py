"""How a call fails."""

TRANSIENT = frozenset({"unavailable", "wrong_node", "conflict", "overloaded"})


class Error(Exception):
    """The base of every error of this package.

    `kind` is a `Failure.Kind` of txn.proto in lower case, such as "conflict" or "invalid".
    `id` is the transaction's, if one began.
    """

    def __init__(self, message: str, kind: str = "invalid", id: str | None = None) -> None:
        super().__init__(message)
        self.kind = kind
        self.id = id

    @property
    def retryable(self) -> bool:
        """Whether nothing was applied and a fresh attempt may succeed."""
        return isinstance(self, Aborted | Unreachable) and self.kind in TRANSIENT


class ConfigError(Error):
    """The cluster file, an address or a certificate is wrong."""


class Unreachable(Error):
    """No node serves, so nothing was written."""


class Aborted(Error):
    """None of its writes was applied, or ever will be."""


class ConditionFailed(Aborted):
    """An `expect` or the bound of an `add` did not hold. It is never retried.

    `failed_op` is its index among the operations of the call that raised this.
    """

    failed_op = 0


class Unknown(Error):
    """It may have committed, so do not run it again. `Client.outcome(error.id)` settles it."""


class ResultsLost(Error):
    """It committed, but the answer that held its results never came."""


class TooOld(Error):
    """The changes after a watch's cursor are no longer kept. Scan again, and watch from the scan's cursor."""


class NoAnswer(Error):
    """A call told nothing of how its transaction stands. It never leaves the package."""
