"""What the parts of compare.py share: figures taken in rounds, and servers that end with the script."""

from __future__ import annotations

import json
import os
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

Json = dict[str, Any]
READY_WITHIN_S = 60
REPOSITORY = Path(__file__).resolve().parent.parent


class Failed(Exception):
    """Ends the script with one line."""


@dataclass
class Figure:
    """One measured quantity, with a value from each round."""

    name: str
    low: float | None
    high: float | None
    values: list[float] = field(default_factory=list)

    def line(self) -> str:
        median = statistics.median(self.values)
        spread = f"({min(self.values):.5g} to {max(self.values):.5g})"
        bounds = [f"{sign} {at:.4g}" for sign, at in ((">=", self.low), ("<=", self.high)) if at is not None]
        met = (self.low is None or median >= self.low) and (self.high is None or median <= self.high)
        verdict = f"{'met' if met else 'MISSED'}: {' and '.join(bounds)}" if bounds else ""
        return f"  {self.name:<72} {median:>9.5g}  {spread:<22} {verdict}".rstrip()


@dataclass
class Run:
    """The settings, and the figures of the part that is running."""

    cornus: str
    seconds: float
    sustain_seconds: float
    round: int = 0
    figures: dict[str, Figure] = field(default_factory=dict)

    def record(self, name: str, value: float, low: float | None = None, high: float | None = None) -> None:
        self.figures.setdefault(name, Figure(name, low, high)).values.append(value)
        print(f"  round {self.round + 1}: {name}: {value:.5g}", file=sys.stderr)

    def json(self, arguments: str) -> Json:
        result: Json = json.loads(output([self.cornus, *arguments.split(), "--json"]))
        return result

    def bench(self, arguments: str, seconds: float | None = None) -> Json:
        return self.json(f"bench {arguments} --duration {seconds or self.seconds}s --seed {self.round + 1}")

    def row(self, arguments: str, seconds: float | None = None) -> Json:
        row: Json = self.bench(arguments, seconds)["rows"][0]
        return row

    def in_turn(self, first: Callable[[], Json], second: Callable[[], Json]) -> tuple[Json, Json]:
        """Both results. Every other round the second is measured first."""

        def alone(measure: Callable[[], Json]) -> Json:
            # Neither side pays for writing out what the other left.
            os.sync()
            return measure()

        if self.round % 2 == 0:
            return alone(first), alone(second)
        earlier = alone(second)
        return alone(first), earlier


def output(command: Sequence[str]) -> str:
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise Failed(f"{' '.join(command)}: {last_line(done.stderr)}")
    return done.stdout


def last_line(text: str) -> str:
    return text.strip().rpartition("\n")[2]


def stolen_seconds() -> float:
    """How long a virtual machine's cores have waited for real ones. A round with much of it says little."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


def wait_until(ready: Callable[[], object], running: Sequence[subprocess.Popen[bytes]], log: Path) -> None:
    """Until `ready` no longer fails."""
    deadline = time.monotonic() + READY_WITHIN_S
    while True:
        try:
            ready()
            return
        except (Failed, OSError) as error:
            if any(server.poll() is not None for server in running):
                raise Failed(f"a server ended: {last_line(log.read_text())}") from error
            if time.monotonic() > deadline:
                raise
            time.sleep(0.02)


@contextmanager
def servers(commands: Callable[[Path], list[list[str]]], ready: Callable[[Path], object]) -> Iterator[list[int]]:
    """Runs the commands in a new folder, waits until `ready` no longer fails, and gives their ids."""
    with tempfile.TemporaryDirectory(prefix="cornus-compare-") as name, ExitStack() as stack:
        folder, running = Path(name), []
        log = stack.enter_context((folder / "servers.log").open("w"))
        for command in commands(folder):
            running.append(stack.enter_context(subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)))
            stack.callback(running[-1].kill)
        wait_until(lambda: ready(folder), running, Path(log.name))
        yield [server.pid for server in running]


@contextmanager
def cores_awake() -> Iterator[None]:
    """Spins on each core at idle priority, which any other work displaces at once."""
    with ExitStack() as stack:
        for core in os.sched_getaffinity(0):
            spinner = stack.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"]))
            stack.callback(spinner.kill)
            os.sched_setaffinity(spinner.pid, {core})
            os.sched_setscheduler(spinner.pid, os.SCHED_IDLE, os.sched_param(0))
        print("the cores are kept awake")
        yield
