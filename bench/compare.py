#!/usr/bin/env python3
"""Measures Cornus against etcd, NATS, PostgreSQL, Redis and its own floors, all on this machine's loopback.

The things compared take turns within each round. A ratio is taken within a round, and printed as
the median of the rounds with the lowest and the highest. docs/benchmarks.md gives the method.
"""

from __future__ import annotations

import argparse
import csv
import os
import shutil
import signal
import socket
import sys
import time
from contextlib import nullcontext
from pathlib import Path

import postgres
from growth import growth
from peers import etcd_row, nats_row
from rounds import REPOSITORY, Failed, Json, Run, cores_awake, free_ports, output, servers, stolen_seconds

# The two sides of `log` do unlike work, so each figure's name says what was done.
SLOTS = "Cornus (3 s slots, batched stream)"
KEYS = "etcd (lasting keys, unary calls)"
UNLIKE = "streamed 3 s slots / etcd's unary lasting keys"
# The fastest form of a transfer, by the number of accounts.
TRANSFERS = {2000: "--protocol cornus", 4: "--protocol ordered"}


def record_pair(run: Run, what: str, peer: str, rows: tuple[Json, Json], low: float) -> None:
    ours, theirs = rows
    for name, row in (("Cornus", ours), (peer, theirs)):
        run.record(f"{what}: a second, {name}", row["throughput"])
        run.record(f"{what}: p99, ms, {name}", row["latency_ms"]["p99"])
    run.record(f"{what}: throughput, Cornus / {peer}", ours["throughput"] / theirs["throughput"], low=low)
    run.record(f"{what}: p99, Cornus / {peer}", ours["latency_ms"]["p99"] / theirs["latency_ms"]["p99"], high=1)


def create_keys(run: Run, seconds: float) -> None:
    ours = "--workload keys --clients 256"
    rows = run.in_turn(lambda: run.row(f"{ours} --unary", seconds), lambda: etcd_row(run, 256, seconds))
    record_pair(run, "unary creates", "etcd", rows, low=3)
    rows = run.in_turn(lambda: run.row(ours, seconds), lambda: nats_row(run, 256, seconds))
    record_pair(run, "pipelined creates", "NATS", rows, low=2)


def keys(run: Run) -> None:
    """256 clients create lasting keys of 1 KB: against etcd with unary calls, and against NATS pipelined"""
    create_keys(run, run.seconds)


def lasting(run: Run) -> None:
    """The same in one long run of each"""
    create_keys(run, run.sustain_seconds)


def alone(run: Run) -> None:
    """One client creates lasting keys of 1 KB, against PostgreSQL"""
    ours, theirs = run.in_turn(lambda: run.row("--workload keys --clients 1"), lambda: postgres.creates_row(run, 1))
    run.record("p50, ms, Cornus", ours["latency_ms"]["p50"])
    run.record("p50, ms, PostgreSQL", theirs["latency_ms"]["p50"])
    run.record("p50, Cornus / PostgreSQL", ours["latency_ms"]["p50"] / theirs["latency_ms"]["p50"], high=1)


def transfers(run: Run) -> None:
    """64 clients move money among 2,000 accounts and among 4, on one partition, against PostgreSQL"""

    def compare(accounts: int, low: float) -> None:
        def ours() -> Json:
            row = run.row(f"--workload bank --nodes 1 --rows {accounts} --clients 64 {TRANSFERS[accounts]}")
            # pgbench counts a transfer that is refused for lack of money too.
            return row | {"throughput": (row["committed"] + row["rolled_back"]) / row["seconds"]}

        rows = run.in_turn(ours, lambda: postgres.transfers_row(run, 64, accounts))
        record_pair(run, f"transfers among {accounts}", "PostgreSQL", rows, low)

    compare(2000, low=2)
    compare(4, low=5)


def log(run: Run) -> None:
    """log_once of 1 KB, forgotten after 3 s, against etcd's lasting put-if-absent: not like for like"""
    ours, etcd = run.in_turn(lambda: run.row("--workload log --clients 256"), lambda: etcd_row(run, 256))
    record_busy_log(run, ours, etcd)
    ours, etcd = run.in_turn(lambda: run.row("--workload log --clients 1"), lambda: etcd_row(run, 1))
    run.record(f"1 client: p50, ms, {SLOTS}", ours["latency_ms"]["p50"])
    run.record(f"1 client: p50, ms, {KEYS}", etcd["latency_ms"]["p50"])
    run.record(f"1 client: p50, {UNLIKE}", ours["latency_ms"]["p50"] / etcd["latency_ms"]["p50"], high=0.5)


def sustained(run: Run) -> None:
    """One long run of log_once, with snapshots and trimming, against a short one of etcd: not like for like"""
    record_busy_log(run, run.row("--workload log --clients 256", run.sustain_seconds), etcd_row(run, 256))


def record_busy_log(run: Run, ours: Json, etcd: Json) -> None:
    for name, row in ((SLOTS, ours), (KEYS, etcd)):
        run.record(f"256 clients: writes a second, {name}", row["throughput"])
        run.record(f"256 clients: p99, ms, {name}", row["latency_ms"]["p99"])
    run.record(f"256 clients: throughput, {UNLIKE}", ours["throughput"] / etcd["throughput"], low=5)
    run.record(f"256 clients: p99, {UNLIKE}", ours["latency_ms"]["p99"] / etcd["latency_ms"]["p99"], high=1)


def redis(run: Run) -> None:
    """Default YCSB under Cornus on Redis, against redis-benchmark on the same server"""
    [port] = free_ports(1)
    server = f"redis-server --bind 127.0.0.1 --port {port} --appendonly yes --appendfsync always --save".split()

    def sets(count: int) -> float:
        text = output(f"redis-benchmark -h 127.0.0.1 -p {port} -t set -d 2048 -c 16 -n {count} --csv".split())
        return next(float(row[1]) for row in csv.reader(text.splitlines()) if row[:1] == ["SET"])

    with servers(lambda _: [[*server, ""]], lambda _: socket.create_connection(("127.0.0.1", port)).close()):
        ours, plain = run.in_turn(
            lambda: run.row(f"--backend redis://127.0.0.1:{port} --protocol cornus --nodes 2 --clients 16"),
            # redis-benchmark takes a count and no duration, so a short run finds the count.
            lambda: {"throughput": sets(max(1000, int(sets(5000) * run.seconds)))},
        )
    run.record("Cornus transactions a second", ours["throughput"])
    run.record("redis-benchmark SETs a second", plain["throughput"])
    run.record("YCSB transactions / redis-benchmark SETs", ours["throughput"] / plain["throughput"], low=0.33)


def floor(run: Run) -> None:
    """Commit p50 in one region, over its round trips plus its syncs in sequence"""
    for row in run.json("rtt --topology same-region --replicas 3 --protocol all")["rows"]:
        run.record(f"{row['protocol']}: p50 / floor", row["p50_ms"] / row["floor_ms"], high=1.5)


def loaded(run: Run) -> None:
    """Round trips of a commit across regions, with 256 clients and no contention"""
    quiet = run.json("rtt --topology cross-region --replicas 3 --protocol all --samples 3")
    table = {row["protocol"]: row["predicted_rtts"] for row in quiet["rows"]}
    result = run.bench(
        "--topology cross-region --protocol all --clients 256 --remote 0.5 --rows 500000 --warm-up 2s"
        " -p operationspertransaction=2 -p readproportion=0 -p fieldcount=1"
    )
    for row in result["rows"]:
        count = table[row["protocol"]]
        for quantile, slack in (("p50", 0.15), ("p99", 0.5)):
            measured = row["distributed_commit_ms"][quantile] / result["link_rtt_ms"]
            run.record(f"{row['protocol']}: round trips at {quantile}", measured, count - slack, count + slack)


def idle(run: Run) -> None:
    """The busiest of three idle storage nodes with 64 partitions"""

    def nodes(folder: Path) -> list[list[str]]:
        tables = [
            f'[[storage]]\nname = "s{index}"\naddress = "127.0.0.1:{port}"\ndata_dir = "s{index}"\n'
            for index, port in enumerate(free_ports(3))
        ]
        (folder / "cluster.toml").write_text("".join(['name = "idle"\npartitions = 64\n', *tables]))
        return [[run.cornus, "storage", "--config", "cluster.toml", "--name", f"s{index}"] for index in range(3)]

    def cpu_seconds(pid: int) -> float:
        user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
        return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")

    with servers(nodes, lambda folder: output([run.cornus, "status", "--config", f"{folder}/cluster.toml"])) as pids:
        # Leaders move to their preferred replicas first, and that is not idling.
        time.sleep(min(run.seconds, 5))
        before = [cpu_seconds(pid) for pid in pids]
        time.sleep(run.seconds)
        busiest = max(cpu_seconds(pid) - then for pid, then in zip(pids, before, strict=True))
    run.record("share of a core", busiest / run.seconds, high=0.1)


def rows(run: Run) -> None:
    """Default YCSB with 1,024,000 rows a partition, against 102,400"""
    large, small = run.in_turn(lambda: run.row("--rows 1024000"), lambda: run.row("--rows 102400"))
    for name, row in (("102,400", small), ("1,024,000", large)):
        run.record(f"{name} rows: transactions a second", row["throughput"])
        run.record(f"{name} rows: memory of all nodes, MB", row["memory_bytes"] / 1e6)
    run.record("memory, large / small", large["memory_bytes"] / small["memory_bytes"], high=10)
    run.record("throughput, large / small", large["throughput"] / small["throughput"], low=0.8)


PARTS = {
    part.__name__: part
    for part in (keys, lasting, alone, transfers, growth, log, sustained, redis, floor, loaded, idle, rows)
}
NEEDS = {"redis": ["redis-server", "redis-benchmark"]}


def positive(text: str) -> float:
    seconds = float(text.removesuffix("s"))
    if not 0 < seconds < 86_400:
        raise ValueError(text)
    return seconds


def arguments() -> argparse.Namespace:
    parts = "\n".join(f"  {name:<10} {part.__doc__}" for name, part in PARTS.items())
    parser = argparse.ArgumentParser(
        description=__doc__, epilog=f"parts:\n{parts}", formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="default: all")
    parser.add_argument("--duration", type=positive, default=10, metavar="SECONDS", help="of each run; default: 10")
    parser.add_argument("--rounds", type=int, default=3, metavar="N", help="but for the long runs; default: 3")
    parser.add_argument("--sustain", type=positive, default=300, metavar="SECONDS", help="the long run; default: 300")
    parser.add_argument("--keep-awake", action="store_true", help="let no core sleep, as idle=poll does")
    parser.add_argument("--cornus", default=str(REPOSITORY / "target/release/cornus"), metavar="FILE")
    options = parser.parse_args()
    options.parts = options.parts or list(PARTS)
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    for name in options.parts:
        if name not in PARTS:
            parser.error(f"no part is named {name!r}; the parts are {', '.join(PARTS)}")
        for program in NEEDS.get(name, []):
            if not shutil.which(program):
                parser.error(f"the part {name} needs {program}, which is not on the PATH")
    if not (cornus := shutil.which(options.cornus)):
        parser.error(f"{options.cornus} is not a program; run `cargo build --release`, or give --cornus")
    options.cornus = os.path.abspath(cornus)
    return options


def main() -> None:
    options = arguments()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    print(f"{output([options.cornus, '--version']).strip()}, {os.cpu_count()} cores, runs of {options.duration:g} s")
    with cores_awake() if options.keep_awake else nullcontext():
        measure(options)


def measure(options: argparse.Namespace) -> None:
    for name in options.parts:
        run = Run(options.cornus, options.duration, options.sustain)
        print(f"\n{name}: {PARTS[name].__doc__}", flush=True)
        for run.round in range(1 if name in ("lasting", "sustained") else options.rounds):
            stolen, began = stolen_seconds(), time.monotonic()
            PARTS[name](run)
            core_seconds = (time.monotonic() - began) * (os.cpu_count() or 1)
            run.record("share of the cores that the host took away", (stolen_seconds() - stolen) / core_seconds)
        print("\n".join(figure.line() for figure in run.figures.values()), flush=True)


if __name__ == "__main__":
    try:
        main()
    except Failed as failure:
        sys.exit(f"error: {failure}")
    except KeyboardInterrupt:
        sys.exit("error: interrupted")
