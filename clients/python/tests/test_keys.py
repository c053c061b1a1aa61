"""Named keys, on storage nodes alone."""

import unittest

import cornus
from nodes import PATIENCE, Nodes


class NamedKeys(unittest.TestCase):
    def setUp(self) -> None:
        self.nodes = self.enterContext(Nodes(storage=3, partitions=[0, 1], max_rtt="300ms"))
        self.keys = self.enterContext(cornus.connect_keys(self.nodes.file, timeout=PATIENCE))

    def test_writes_are_atomic_and_scans_cross_partitions(self) -> None:
        keys = self.keys
        version = keys.put("{t}a", "1", if_version=0)
        with self.assertRaises(cornus.ConditionFailed) as failed:
            keys.write(if_version={"{t}a": version}, if_value={"{t}b": ""}, put={"{t}c": "no"})
        self.assertEqual((failed.exception.failed_op, keys.get("{t}c")), (1, None))
        versions = keys.write(if_value={"{t}a": "1"}, put={"{t}b": b"\xff"}, delete=["{t}a"])
        self.assertEqual(list(keys.scan("{t}")), [(b"{t}b", versions[0], b"\xff")])
        with self.assertRaisesRegex(cornus.Aborted, "different partitions"):
            keys.write(put={str(number): "" for number in range(20)})

        names = [f"s/{number:02}".encode() for number in range(20)]
        for name in names:
            keys.put(name, "value")
        listed = [(entry.key, entry.value) for entry in keys.scan("s/", limit=15, keys_only=True)]
        self.assertEqual(listed, [(name, b"") for name in names[:15]])

    def test_a_watch_outlasts_each_node_and_says_when_it_is_too_old(self) -> None:
        start = self.keys.page("{w}").cursor
        changes = (change for batch in self.keys.watch("{w}") for change in batch.changes)
        for name in ("s1", "s2", "s3"):
            self.nodes.kill(name)
            self.create(f"{{w}}{name}")
            self.assertEqual(next(changes).key, f"{{w}}{name}".encode())
            self.nodes.start(name)
            self.nodes.wait_until_serving()

        for number in range(6):
            self.create(f"{{w}}large{number}", "x" * 3_000_000)
        large = {entry.key: entry.version for entry in self.keys.scan("{w}large", keys_only=True)}
        self.keys.write(if_version=large, delete=large)
        with self.assertRaises(cornus.TooOld):
            list(self.keys.watch("{w}", after=start))

    def create(self, key: str, value: str = "") -> None:
        while self.keys.get(key) is None:
            try:
                self.keys.put(key, value, if_version=0)
            except (cornus.Unknown, cornus.ConditionFailed):
                continue
