"""Servers on loopback, each of which ends with its `with` block."""

import json
import os
import re
import socket
import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.request import urlopen

GMU = os.environ["GMU"]
PEERS = Path(os.environ["GMU_E2E_PEERS"])
VALKEY = PEERS / "valkey/bin/valkey-server"
# The flags with which a redis-server syncs every write.
SYNCING = ("--appendonly", "yes", "--appendfsync", "always")


@dataclass
class Server:
    folder: Path
    pids: list[int]
    redis_port: int = 0
    endpoints: tuple[str, ...] = ()
    all_redis_ports: tuple[int, ...] = ()

    def resident_bytes(self) -> int:
        pages = sum(int(Path(f"/proc/{pid}/statm").read_text().split()[1]) for pid in self.pids)
        return pages * os.sysconf("SC_PAGE_SIZE")

    def peak_resident_bytes(self) -> int:
        lines = (line for pid in self.pids for line in Path(f"/proc/{pid}/status").read_text().splitlines())
        return sum(int(line.split()[1]) for line in lines if line.startswith("VmHWM:")) * 1024

    def processor_seconds(self) -> float:
        threads = (path for pid in self.pids for path in Path(f"/proc/{pid}/task").glob("*/schedstat"))
        return sum(int(path.read_text().split()[0]) for path in threads) / 1e9

    def written_bytes(self) -> int:
        """What the kernel has had to write to the disk for it, in whole pages."""
        lines = (line for pid in self.pids for line in Path(f"/proc/{pid}/io").read_text().splitlines())
        return sum(int(line.split()[1]) for line in lines if line.startswith("write_bytes:"))

    def counts(self, series: str) -> Counter[str]:
        """The sums over gmu's nodes of the series that match a pattern, by the pattern's one group."""
        counts = Counter[str]()
        for node in json.loads((self.folder / "cluster.json").read_text())["nodes"]:
            with urlopen(f"http://{node['http']}/metrics") as metrics:
                for label, count in re.findall(series + r" (\d+)", metrics.read().decode()):
                    counts[label] += int(count)
        return counts

    def updates(self) -> Counter[str]:
        """How many update transactions have ended, by their outcome."""
        return self.counts(r'kind="update",outcome="(\w+)"}')

    def disk_bytes(self) -> int:
        # A file may vanish while du looks, which it reports but survives.
        return int(subprocess.run(["du", "-sB1", self.folder], capture_output=True, check=False).stdout.split()[0])


def output(*command: object, env: dict[str, str] | None = None) -> str:
    words = [str(word) for word in command]
    done = subprocess.run(words, capture_output=True, text=True, env=os.environ | (env or {}), check=False)
    if done.returncode != 0:
        raise SystemExit(f"{' '.join(words)} failed: {done.stderr}")
    return done.stdout


def bench(*arguments: object) -> Any:
    return json.loads(output(GMU, "bench", *arguments, "--json"))


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


@contextmanager
def scratch() -> Iterator[Path]:
    """On a real disk, which /tmp may not be."""
    with tempfile.TemporaryDirectory(prefix="gmu-measure-", dir="/var/tmp") as folder:
        yield Path(folder)


@contextmanager
def running(log: Path, *command: object) -> Iterator[int]:
    with log.open("w") as file, subprocess.Popen([str(word) for word in command], stdout=file, stderr=file) as child:
        try:
            yield child.pid
        finally:
            child.terminate()


def await_text(log: Path, text: str) -> None:
    deadline = time.monotonic() + 60
    while text not in log.read_text():
        if time.monotonic() > deadline:
            raise SystemExit(f"a server did not start:\n{log.read_text()}")
        time.sleep(0.05)


@contextmanager
def gmu(nodes: int, durability: str, *flags: object, restart_delay: str = "never") -> Iterator[Server]:
    with scratch() as folder:
        data, log = folder / "data", folder / "log"
        settings = ["--data-dir", data, "--base-port", 0, "--nodes", nodes, "--durability", durability]
        with running(log, GMU, "dev", *settings, "--restart-delay", restart_delay, *flags):
            await_text(log, "Ctrl-C")
            listed = json.loads((data / "cluster.json").read_text())["nodes"]
            ports = tuple(int(node["resp"].split(":")[1]) for node in listed)
            yield Server(data, [node["pid"] for node in listed], ports[0], tuple(node["grpc"] for node in listed), ports)


@contextmanager
def redis(*flags: object, program: object = "redis-server") -> Iterator[Server]:
    with scratch() as folder:
        port, log = free_ports(1)[0], folder / "log"
        with running(log, program, "--bind", "127.0.0.1", "--port", port, "--save", "", "--dir", folder, *flags) as pid:
            await_text(log, "Ready to accept")
            yield Server(folder, [pid], port, all_redis_ports=(port,))


@contextmanager
def etcd() -> Iterator[Server]:
    with scratch() as folder, ExitStack() as stack:
        urls = [f"http://127.0.0.1:{port}" for port in free_ports(6)]
        members = {f"member-{number}": (urls[number], urls[3 + number]) for number in range(3)}
        cluster = ",".join(f"{name}={peer}" for name, (_, peer) in members.items())
        pids = []
        for name, (client, peer) in members.items():
            flags = ["--name", name, "--data-dir", folder / name, "--initial-cluster", cluster]
            flags += ["--listen-client-urls", client, "--advertise-client-urls", client]
            flags += ["--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer]
            pids.append(stack.enter_context(running(folder / f"{name}.log", PEERS / "etcd-server", *flags)))
        for name in members:
            await_text(folder / f"{name}.log", "ready to serve client requests")
        yield Server(folder, pids, endpoints=tuple(urls[:3]))


@contextmanager
def infinispan() -> Iterator[Callable[[str, float, int, float], float]]:
    """Gives a function of the cache, the read-only share, the drivers on each node and the seconds."""
    folder = PEERS / "infinispan"
    flags = ["-Xms2g", "-Xmx2g", "-XX:+UseParallelGC", "-Djava.net.preferIPv4Stack=true", "-Djgroups.bind.address=127.0.0.1"]
    command = ["java", *flags, "-cp", f"{folder}:{folder}/*", "Synthetic"]
    with (
        tempfile.TemporaryFile("w+") as log,
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log, text=True) as java,
    ):

        def measure(cache: str, read_only_share: float, drivers: int, seconds: float) -> float:
            assert java.stdin and java.stdout
            print(cache, read_only_share, drivers, seconds, file=java.stdin, flush=True)
            if answer := java.stdout.readline():
                return float(answer)
            log.seek(0)
            raise SystemExit(f"Infinispan has ended:\n{log.read()[-4000:]}")

        try:
            yield measure
        finally:
            java.kill()
