"""The Python client for Cornus: transactions, and with `connect_keys` the storage nodes' named keys.

    import cornus

    db = cornus.connect("cluster.toml")
    try:
        db.run(cornus.Op.add("stock", -1, min=0))
    except cornus.ConditionFailed:
        print("sold out")

A transaction commits, or raises `Aborted`, `Unreachable` or `Unknown`, and never the wrong one.
"""

from ._client import Client, connect
from ._errors import Aborted, ConditionFailed, ConfigError, Error, ResultsLost, TooOld, Unknown, Unreachable
from ._keys import Change, Changes, Entry, Keys, Page, connect_keys
from ._ops import Committed, Op, Result, Row
from ._outcome import Outcome
from ._transaction import Transaction

__all__ = [
    "Aborted",
    "Change",
    "Changes",
    "Client",
    "Committed",
    "ConditionFailed",
    "ConfigError",
    "Entry",
    "Error",
    "Keys",
    "Op",
    "Outcome",
    "Page",
    "Result",
    "ResultsLost",
    "Row",
    "TooOld",
    "Transaction",
    "Unknown",
    "Unreachable",
    "connect",
    "connect_keys",
]
