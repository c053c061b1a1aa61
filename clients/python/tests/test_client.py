"""What a program sees of a cluster that works, through a network that may not."""

import multiprocessing
import os
import signal
import threading
import time
import unittest
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import cornus
from cornus import Op, Outcome, Transaction
from cornus import _messages as wire
from nodes import PATIENCE, Nodes, Proxy

MIB = 1 << 20
nodes: Nodes


def setUpModule() -> None:
    global nodes
    # A debug build takes its time over megabytes.
    nodes = unittest.enterModuleContext(Nodes(storage=1, partitions=[0, 1], max_rtt="2s"))


def is_commit(step: wire.TxnRequest | None) -> bool:
    return step is not None and step.then == wire.TxnRequest.COMMIT


class Case(unittest.TestCase):
    def setUp(self) -> None:
        self.db = self.enterContext(cornus.connect(nodes.file, timeout=PATIENCE))
        self.key = f"{self.id()}/"

    def proxy(self, node: str = "c1") -> Proxy:
        return self.enterContext(Proxy(nodes.addresses[node]))


class Operations(Case):
    def test_an_answer_names_the_protocol_that_stood_in(self) -> None:
        ordered = self.db.using(protocol="ordered")
        self.assertEqual(ordered.run(Op.add(self.key, 1)).protocol, "ordered")
        self.assertEqual(ordered.run(Op.expect(self.key, "1"), Op.add(self.key, 1)).protocol, "paxos-commit")

    def test_a_failed_condition_names_its_operation_and_is_not_retried(self) -> None:
        stock, log, calls = self.key + "stock", self.key + "log", []
        self.db.run(Op.expect(stock, None), Op.put(stock, 1))
        self.assertEqual(self.db.add(stock, -1, min=0, max=0), 0)
        with self.assertRaises(cornus.ConditionFailed) as caught:
            self.db.run(Op.append(log, "sold"), Op.add(stock, -1, min=0))
        self.assertEqual((caught.exception.failed_op, caught.exception.retryable), (1, False))

        def body(txn: Transaction) -> None:
            calls.append(txn.id)
            txn.put(log, "held")
            txn.execute(Op.expect(stock, 0), Op.expect(stock, ""))

        with self.assertRaises(cornus.ConditionFailed) as caught:
            self.db.transact(body)
        self.assertEqual((caught.exception.failed_op, len(calls), self.db.get(log)), (1, 1, None))

    def test_each_does_what_the_command_line_then_sees(self) -> None:
        a, b, c, n = (self.key + name for name in "abcn")
        self.assertIsNone(self.db.get(a))
        self.db.put(a, "")
        self.assertEqual(self.db.get(a), b"")
        with self.db.begin() as txn:
            txn.put(b, "grün")
            txn.append(b, b"er")
            txn.patch(b, 0, "G")
            txn.put(n, 10)
            txn.delete(a)
            self.assertEqual([txn.add(n, -3), txn.get(b), txn.get(a)], [7, "Grüner".encode(), None])
            txn.put(c, -1)
        self.assertEqual(nodes.output("scan", self.key), f"{b}\tGrüner\n{c}\t-1\n{n}\t7\n")
        self.assertEqual([self.db.outcome(txn.id), nodes.output("outcome", txn.id)], ["committed", "committed\n"])
        self.assertEqual([row.key.decode() for row in self.db.scan(self.key, start=c)], [c, n])
        self.assertEqual([row.key.decode() for row in self.db.scan(start=self.key, end=n)], [b, c])
        self.assertEqual([len(list(self.db.scan(self.key, limit=limit))) for limit in (0, 2, 9)], [0, 2, 3])
        self.assertEqual(self.db.outcome(self.db.run(Op.get(a)).id), Outcome.READ_ONLY)

    def test_threads_sell_the_stock_and_no_more(self) -> None:
        def sell(txn: Transaction) -> None:
            if txn.add(self.key, -1) < 0:
                raise LookupError("sold out")

        self.db.put(self.key, 20)
        with ThreadPoolExecutor(6) as pool:
            sales = [pool.submit(self.db.transact, sell) for _ in range(30)]
        self.assertEqual([type(sale.exception()) for sale in sales if sale.exception()], [LookupError] * 10)
        self.assertEqual(self.db.get(self.key), b"0")

    def test_a_wrong_request_is_not_tried_again(self) -> None:
        proxy = self.proxy()
        db = cornus.connect(proxy.address)
        self.db.put(self.key, "words")
        with self.assertRaisesRegex(cornus.Aborted, "not a 64-bit integer") as raised:
            db.add(self.key, 1)
        self.assertEqual((raised.exception.kind, raised.exception.retryable, len(proxy.steps)), ("invalid", False, 1))
        with self.assertRaisesRegex(cornus.Aborted, "3-phase"):
            db.using(protocol="3-phase").put(self.key, 1)
        with self.assertRaisesRegex(cornus.Aborted, "the key is 5000 bytes"):
            list(db.scan("k" * 5000))
        with self.assertRaisesRegex(cornus.Unknown, "malformed"):
            db.outcome("0" * 32)
        with self.assertRaises(cornus.Unreachable) as unreachable:
            cornus.connect(nodes.addresses["s1"]).get(self.key)
        self.assertFalse(unreachable.exception.retryable)

    def test_a_caught_abort_does_not_let_the_rest_commit(self) -> None:
        self.db.put(self.key, "words")
        with self.assertRaisesRegex(cornus.Aborted, "64-bit"), self.db.begin() as txn:
            txn.put(self.key + "first", 1)
            self.assertRaises(cornus.Aborted, txn.add, self.key, 1)
            self.assertRaises(cornus.Aborted, txn.put, self.key + "second", 1)
        self.assertEqual(len(list(self.db.scan(self.key))), 1)

    def test_a_body_that_would_run_later_is_refused(self) -> None:
        with self.assertRaisesRegex(TypeError, "generator"):
            self.db.transact(lambda txn: (txn.add(key, 1) for key in "ab"))

    def test_scans_pass_every_limit_on_an_answer(self) -> None:
        small = [(f"{self.key}a{row:04}".encode(), 1) for row in range(3000)]
        large = [(f"{self.key}b".ljust(4095).encode() + b"%d" % row, 4 * MIB) for row in range(5)]
        rows = [*small, *large, (f"{self.key}c".encode(), 1)]
        self.db.run(*(Op.patch(key, length - 1, "x") for key, length in rows))
        for found in (self.db.scan(self.key), self.db.transact(Transaction.scan, self.key)):
            self.assertTrue([(key, len(value)) for key, value in found] == rows)
        self.assertEqual(sum(1 for _ in self.db.scan(self.key, limit=3005)), 3005)


class LostCalls(Case):
    def test_a_transaction_takes_effect_once_wherever_one_call_is_lost(self) -> None:
        total = 0
        for place in ("before", "after"):
            for lost in (0, 1):
                proxy = self.proxy()
                lose = lambda step, steps=proxy.steps, lost=lost: step and len(steps) == lost + 1
                setattr(proxy, place, lose)
                total += 1
                self.assertEqual(cornus.connect(proxy.address).add(self.key, 1), total)
                attempts = sum(step.step == 0 for step in proxy.steps)
                self.assertEqual(attempts, 1 if (place, lost) == ("after", 1) else 2)
        self.assertEqual(self.db.get(self.key), b"4")

    def test_a_commit_whose_answer_is_lost_says_that_its_results_are(self) -> None:
        proxy = self.proxy()
        proxy.after = is_commit
        committed = cornus.connect(proxy.address).run(Op.add(self.key, 1))
        self.assertRaises(cornus.ResultsLost, lambda: committed.results)
        self.assertEqual(self.db.get(self.key), b"1")

    def test_an_outcome_that_nobody_tells_is_unknown_and_is_not_run_again(self) -> None:
        proxy = self.proxy()
        proxy.after = is_commit
        db = cornus.connect(proxy.address, timeout=PATIENCE)
        with self.assertRaises(cornus.Unknown) as raised, db.using(timeout=5).begin() as txn:
            txn.add(self.key, 1)
            proxy.before = lambda step: step is None
        self.assertEqual((raised.exception.retryable, raised.exception.id), (False, txn.id))
        self.assertEqual((self.db.outcome(txn.id), self.db.get(self.key)), (Outcome.COMMITTED, b"1"))

    def test_an_interrupt_frees_the_locks_and_says_what_may_have_committed(self) -> None:
        for then, value in [(wire.TxnRequest.STAY_OPEN, None), (wire.TxnRequest.COMMIT, b"1")]:
            proxy, interrupted = self.proxy(), threading.Event()

            def interrupt(step: wire.TxnRequest | None, then: int = then, done: threading.Event = interrupted) -> None:
                if step and step.then == then:
                    os.kill(os.getpid(), signal.SIGINT)
                    done.wait(PATIENCE)

            proxy.after = interrupt
            # A job in the background starts with the signal ignored.
            signal.signal(signal.SIGINT, signal.default_int_handler)
            with self.assertRaises(KeyboardInterrupt) as raised:
                cornus.connect(proxy.address).add(self.key, 1)
            interrupted.set()
            notes = getattr(raised.exception, "__notes__", [])
            self.assertEqual(any("may have committed" in note for note in notes), value is not None)
            self.assertEqual(self.db.get(self.key), value)


def count_in_child(db: cornus.Client, key: str) -> None:
    for _ in range(5):
        db.add(key, 1)


class Surroundings(Case):
    def test_it_starts_on_the_node_that_answers_first(self) -> None:
        far, near, released = self.proxy("c1"), self.proxy("c2"), threading.Event()
        self.addCleanup(released.set)
        far.before = lambda _: released.wait(PATIENCE)
        cornus.connect([nodes.free_address(), far.address, near.address]).put(self.key, 1)
        self.assertEqual((len(far.steps), len(near.steps)), (0, 1))

    def test_via_keeps_to_one_node(self) -> None:
        first, second = self.proxy("c1"), self.proxy("c2")
        first.before = lambda _: True
        with self.assertRaisesRegex(cornus.Unreachable, f"no compute node serves: {first.address}"):
            cornus.connect(f"{first.address},{second.address}", via=first.address, timeout=1).put(self.key, 1)
        self.assertEqual(second.steps, [])

    def test_a_wrong_clock_costs_nothing(self) -> None:
        for error in (86_400, -86_400):
            # gRPC must keep the true clock, by which its library reads deadlines.
            with mock.patch("cornus._node.time", wraps=time) as clock:
                clock.time.side_effect = lambda error=error: time.time() + error
                clock.time_ns.side_effect = lambda error=error: time.time_ns() + error * 10**9
                self.db.run(Op.add(self.key, 1))
        self.assertEqual(self.db.get(self.key), b"2")

    def test_child_processes_use_their_parents_client(self) -> None:
        for method in ("fork", "spawn"):
            with self.db.begin() as txn:
                txn.add(self.key + "parent", 1)
                child = multiprocessing.get_context(method).Process(  # type: ignore[attr-defined]
                    target=count_in_child, args=(self.db, self.key), daemon=True
                )
                child.start()
                child.join(PATIENCE)
            self.assertEqual(child.exitcode, 0, method)
        self.assertEqual([row.value for row in self.db.scan(self.key)], [b"10", b"2"])
