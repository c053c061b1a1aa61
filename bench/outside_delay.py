#!/usr/bin/env python3
"""Counts round trips with none of Cornus's own delay or timing.

Starts the nodes one by one from a cluster file with no [emulate], each behind a delaying TCP
proxy, and times transactions on three partitions through `cornus txn --stdin`: the commit of one that
holds its locks, a whole write in one request, and a whole read.
The client's own trip to the coordinator crosses a proxy too, so one round trip is taken off.
"""

import argparse
import asyncio
import contextlib
import json
import os
import socket
import statistics
import sys
import tempfile
import time
from asyncio import StreamReader, StreamWriter
from asyncio.subprocess import DEVNULL, PIPE, Process
from pathlib import Path

HOST = "127.0.0.1"
PARTITIONS = 3
# With --skew-ms, each one's share of it. The coordinator is the slowest.
CLOCKS = {"c1": -0.5, "c3": 0.5}
# For the commit, with 3 or more replicas.
EXPECTED = {
    "2pc": 5.0,
    "cornus": 3.0,
    "cornus-forward": 2.5,
    "2pc-colocated": 3.0,
    "cornus-colocated": 2.0,
    "paxos-commit": 1.5,
    "direct": 2.0,
    "direct-colocated": 1.0,
}
# For a whole write. What holds its locks before its commit, they leave to `paxos-commit`.
EXPECTED_WHOLE = {"ordered": 2.0, "mdcc-fast": 1.0}


async def relay(reader: StreamReader, writer: StreamWriter, delay: float) -> None:
    """Passes bytes on `delay` seconds after they came, so that delays overlap as on a wire."""
    loop = asyncio.get_running_loop()

    def deliver(data: bytes) -> None:
        if not writer.is_closing():
            writer.write(data)

    with contextlib.suppress(OSError):
        while data := await reader.read(1 << 16):
            loop.call_later(delay, deliver, data)
    loop.call_later(delay, writer.close)


async def start_proxy(target: int, delay: float) -> int:
    async def serve(reader: StreamReader, writer: StreamWriter) -> None:
        with contextlib.suppress(OSError, asyncio.CancelledError), contextlib.closing(writer):
            far_reader, far_writer = await asyncio.open_connection(HOST, target)
            await asyncio.gather(relay(reader, far_writer, delay), relay(far_reader, writer, delay))
            await asyncio.sleep(delay)

    server = await asyncio.start_server(serve, HOST, 0)
    return int(server.sockets[0].getsockname()[1])


async def time_link(delay: float) -> float:
    """The median round trip to an echo server behind such a proxy."""

    async def echo(reader: StreamReader, writer: StreamWriter) -> None:
        with contextlib.suppress(asyncio.CancelledError):
            await relay(reader, writer, 0)

    server = await asyncio.start_server(echo, HOST, 0)
    reader, writer = await asyncio.open_connection(HOST, await start_proxy(server.sockets[0].getsockname()[1], delay))
    times = []
    for _ in range(15):
        start = time.perf_counter()
        writer.write(b"?")
        await reader.readexactly(1)
        times.append(time.perf_counter() - start)
    writer.close()
    return statistics.median(times)


def with_clock(ahead: float) -> dict[str, str]:
    """The environment of a process whose wall clock is this many seconds ahead."""
    library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None)
    if library is None:
        raise RuntimeError("--skew-ms needs Debian's libfaketime")
    return os.environ | {"LD_PRELOAD": str(library), "FAKETIME": f"{ahead:+.3f}s", "FAKETIME_DONT_FAKE_MONOTONIC": "1"}


class Cluster:
    def __init__(self, program: str, folder: str, stack: contextlib.AsyncExitStack) -> None:
        self.program, self.file, self.stack = program, Path(folder, "cluster.toml"), stack
        self.nodes: dict[str, Process] = {}

    async def spawn(self, *arguments: str, stderr: int | None = None, env: dict[str, str] | None = None) -> Process:
        command = [self.program, *arguments, "--config", str(self.file)]
        process = await asyncio.create_subprocess_exec(*command, stdin=PIPE, stdout=PIPE, stderr=stderr, env=env)

        async def end() -> None:
            with contextlib.suppress(ProcessLookupError):
                process.kill()
            await process.wait()

        self.stack.push_async_callback(end)
        return process

    async def output(self, *arguments: str) -> str:
        process = await self.spawn(*arguments)
        stdout, _ = await process.communicate()
        if process.returncode != 0:
            raise RuntimeError(f"cornus {arguments[0]} failed")
        return stdout.decode()

    async def start(self, replicas: int, delay: float, skew: float) -> None:
        nodes = [("storage", f"s{n + 1}", f'data_dir = "s{n + 1}"') for n in range(replicas)]
        nodes += [("compute", f"c{n + 1}", f"partition = {n}") for n in range(PARTITIONS)]
        text = 'name = "outside"\n'
        for kind, name, extra in nodes:
            # Bound but not listening: the node can bind it too, and no outgoing connection takes it.
            held = self.stack.enter_context(socket.socket())
            held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            held.bind((HOST, 0))
            listen = held.getsockname()[1]
            if sys.platform != "linux":
                held.close()
            address = await start_proxy(listen, delay)
            text += f'[[{kind}]]\nname = "{name}"\naddress = "{HOST}:{address}"\nlisten = "{HOST}:{listen}"\n{extra}\n'
        self.file.write_text(text)
        for kind, name, _ in nodes:
            env = with_clock(skew * CLOCKS[name]) if skew and name in CLOCKS else None
            self.nodes[name] = await self.spawn(kind, "--name", name, "--end-with-parent", stderr=DEVNULL, env=env)
        await self.output("status", "--wait", "60s")

    async def time_requests(self, protocol: str, samples: int) -> list[float]:
        """The medians for a commit, a write and a read."""
        located = await self.output("locate", *(f"{protocol}/{n}" for n in range(64 * samples + 64)))
        keys: dict[str, list[str]] = {}
        for key, partition in map(str.split, located.splitlines()):
            keys.setdefault(partition, []).append(key)
        client = await self.spawn("txn", "--stdin", "--via", "c1", "--protocol", protocol)

        async def ask(request: object, outcome: str) -> float:
            assert client.stdin and client.stdout
            start = time.perf_counter()
            client.stdin.write(json.dumps(request).encode() + b"\n")
            answer = await client.stdout.readline()
            if not answer or json.loads(answer)["outcome"] != outcome:
                raise RuntimeError(f"{protocol}: expected {outcome}, got {answer!r}")
            return time.perf_counter() - start

        def on_fresh_keys(verb: str, **rest: str) -> list[dict[str, str]]:
            """So that no request meets what the last has left."""
            return [{verb: own.pop(), **rest} for own in keys.values()]

        times = []
        for _ in range(samples):
            await ask({"ops": on_fresh_keys("put", value="x"), "commit": False}, "open")
            requests: list[list[dict[str, str]]] = [[], on_fresh_keys("put", value="x"), on_fresh_keys("get")]
            times.append([await ask({"ops": ops}, "committed") for ops in requests])
        return [statistics.median(kind) for kind in zip(*times)]


async def measure(options: argparse.Namespace) -> None:
    delay = options.rtt_ms / 2000
    async with contextlib.AsyncExitStack() as stack:
        cluster = Cluster(options.cornus, stack.enter_context(tempfile.TemporaryDirectory()), stack)
        await cluster.start(options.replicas, delay, options.skew_ms / 1000)
        if options.one_down:
            cluster.nodes[f"s{options.replicas}"].kill()
            await cluster.nodes[f"s{options.replicas}"].wait()
        link = await time_link(delay)
        print(f"{options.replicas} replicas, a round trip through a proxy is {link * 1000:.1f} ms")
        print(f"{'protocol':<18}{'expected':>9}{'commit':>8}{'expected':>10}{'write':>7}{'read':>7}")
        for protocol in options.protocol or [*EXPECTED, *EXPECTED_WHOLE]:
            expected = EXPECTED.get(protocol, EXPECTED["paxos-commit"])
            commit, write, read = (took / link - 1 for took in await cluster.time_requests(protocol, options.samples))
            # The direct protocols ask for no votes, so their operations have nothing to ride on.
            whole = EXPECTED_WHOLE.get(protocol, expected + protocol.startswith("direct"))
            if options.one_down and protocol == "mdcc-fast":
                whole = expected
            print(f"{protocol:<18}{expected:>9.2f}{commit:>8.2f}{whole:>10.2f}{write:>7.2f}{read:>7.2f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cornus", default="target/release/cornus", help="the binary (default: %(default)s)")
    parser.add_argument("--rtt-ms", type=float, default=68, help="(default: %(default)s)")
    parser.add_argument("--replicas", type=int, default=3, choices=range(3, 8), help="(default: %(default)s)")
    parser.add_argument("--samples", type=int, default=9, help="commits of each protocol (default: %(default)s)")
    parser.add_argument("--protocol", action="append", choices=[*EXPECTED, *EXPECTED_WHOLE], help="(default: all)")
    parser.add_argument("--one-down", action="store_true", help="kill one replica first")
    parser.add_argument("--skew-ms", type=float, default=0, help="set the compute nodes' wall clocks this far apart")
    options = parser.parse_args()
    if options.samples < 1 or not 1 <= options.rtt_ms <= 300:
        parser.error("give at least 1 sample, and a round trip of 1 to 300 ms")
    try:
        asyncio.run(measure(options))
    except (OSError, RuntimeError, KeyboardInterrupt) as error:
        sys.exit(f"error: {str(error) or 'interrupted'}")


if __name__ == "__main__":
    main()
