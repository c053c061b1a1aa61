"""What one storage node costs as its named keys grow tenfold."""

from __future__ import annotations

import re
import subprocess
import tempfile
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from rounds import Run, free_ports, output, wait_until

VALUE_BYTES = 100
# Those of `cornus bench --workload keys`.
KEY_BYTES = 31
FEW, MANY = 300_000, 3_000_000


class Node(ExitStack):
    def __init__(self, run: Run) -> None:
        super().__init__()
        self.run = run
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="cornus-compare-")))
        self.config = self.folder / "cluster.toml"
        [port] = free_ports(1)
        node = f'[[storage]]\nname = "s1"\naddress = "127.0.0.1:{port}"\ndata_dir = "s1"\n'
        self.config.write_text(f'name = "growth"\npartitions = 1\n{node}')
        self.peak_memory = 0

    def start(self) -> float:
        """Returns the time until it has served a read."""
        began, log = time.monotonic(), self.enter_context((self.folder / "s1.log").open("a"))
        command = [self.run.cornus, "storage", "--config", str(self.config), "--name", "s1"]
        self.process = self.enter_context(subprocess.Popen(command, stdout=log, stderr=log))
        self.callback(self.process.kill)
        read = [self.run.cornus, "log", "scan", "--limit", "1", "--config", str(self.config)]
        wait_until(lambda: output(read), [self.process], Path(log.name))
        return time.monotonic() - began

    def kill(self) -> None:
        peak = re.findall(r"VmHWM:\s+(\d+)", Path(f"/proc/{self.process.pid}/status").read_text())
        self.peak_memory = max(self.peak_memory, int(peak[0]) * 1024)
        self.process.kill()
        self.process.wait()

    def create(self, count: int) -> float:
        options = f"--workload keys --rows {count} --value-bytes {VALUE_BYTES} --clients 256 --keep"
        return float(self.run.json(f"bench {options} --config {self.config}")["rows"][0]["throughput"])

    def disk_bytes(self) -> int:
        total = 0
        for file in (self.folder / "s1").rglob("*"):
            with suppress(FileNotFoundError):
                total += file.stat().st_size
        return total

    def restart(self) -> float:
        """Kills it while it takes writes, since that is when it has most to redo."""
        load = f"bench --workload keys --value-bytes {VALUE_BYTES} --clients 256 --keep --warm-up 0s --config"
        command = [self.run.cornus, *load.split(), str(self.config)]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as writer:
            time.sleep(0.3)
            self.kill()
            writer.kill()
        return self.start()


def growth(run: Run) -> None:
    """One node with 3 million named keys of 100 bytes, against itself with 300,000"""
    with Node(run) as node:
        node.start()
        early_rate, early_restart = node.create(FEW), node.restart()
        node.create(MANY - 2 * FEW)
        sizes, done = [], threading.Event()

        def sample() -> None:
            while not done.wait(0.1):
                sizes.append(node.disk_bytes())

        sampler = threading.Thread(target=sample, daemon=True)
        sampler.start()
        late_rate = node.create(FEW)
        done.set()
        sampler.join()
        disk, late_restart = node.disk_bytes(), node.restart()
        node.kill()
    data = MANY * (KEY_BYTES + VALUE_BYTES)
    run.record("creates a second, the first 300,000", early_rate)
    run.record("creates a second, the last 300,000", late_rate)
    run.record("creates, last / first", late_rate / early_rate, low=0.7)
    run.record("restart after kill -9 at 300,000, s", early_restart)
    run.record("restart after kill -9 at 3 million, s", late_restart, high=5)
    run.record("restart, 3 million / 300,000", late_restart / early_restart, high=2)
    run.record("peak memory, MiB", node.peak_memory / 2**20, high=512)
    run.record("disk / data at the end", disk / data, high=2.5)
    run.record("disk / data at its peak during the last 300,000", max(sizes, default=disk) / data, high=2.5)
