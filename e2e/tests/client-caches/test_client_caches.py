"""The caches of real clients. Each runs in a *reader*: a program that prints the value of each key on its input."""

import os
import re
import signal
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.request import urlopen

import pytest
from cluster import Cluster, until
from failover import Client

HERE, INSTALLED = Path(__file__).parent, os.environ["GMU_E2E_APPLICATIONS"]
COMMANDS = {
    "redis-py": ["env", f"PYTHONPATH={INSTALLED}/redis-py", sys.executable, f"{HERE}/redis_py_reader.py"],
    "node-redis": ["node", f"{INSTALLED}/node/node-redis-reader.mjs"],
    "lettuce": ["java", "-XX:TieredStopAtLevel=1", "-cp", f"{INSTALLED}/java:{INSTALLED}/java/*", "LettuceReader"],
    "rueidis": [f"{INSTALLED}/rueidis-reader"],
}
KEY = "price"


class Reader:
    def __init__(self, name: str, url: str) -> None:
        self.name, command = name, [*COMMANDS[name], url]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def get(self) -> str:
        assert self.process.stdin and self.process.stdout
        print(KEY, file=self.process.stdin, flush=True)
        line: str = self.process.stdout.readline()
        assert line, f"{self.name} has ended"
        return line.strip()


@pytest.fixture
def cluster(tmp_path: Path) -> Iterator[Cluster]:
    cluster = Cluster(tmp_path)
    cluster.install(os.environ["GMU"])
    try:
        cluster.start()
        yield cluster
    finally:
        cluster.stop()
        cluster.program.unlink()


@pytest.fixture
def readers(cluster: Cluster) -> Iterator[list[Reader]]:
    """They use node 0, as the user `cached`. So a stale value could also come from that node's own cache."""
    url = cluster.url(0).replace("//", "//cached:any@")
    readers = [Reader(name, url) for name in os.environ["GMU_CLIENTS"].split()]
    yield readers
    for reader in readers:
        reader.process.kill()
        reader.process.communicate()


def requests_served(cluster: Cluster) -> int:
    with urlopen(f"http://{cluster.nodes()[0]['http']}/metrics") as page:
        (count,) = re.findall(r'gmu_request_duration_seconds_count{operation="resp"} (\d+)', page.read().decode())
    return int(count)


def await_hits(cluster: Cluster, reader: Reader, value: str) -> None:
    def hits() -> bool:
        before = requests_served(cluster)
        return all(reader.get() == value for _ in range(10)) and requests_served(cluster) == before

    until(f"{reader.name} reads {value!r} from its cache", lambda: reader.get() == value and hits())


def test_caches_hit_and_are_invalidated_across_nodes_and_failovers(cluster: Cluster, readers: list[Reader]) -> None:
    def change(node: int, value: str) -> None:
        Client(cluster, node).until_answered(lambda store: store.set(KEY, value))
        for reader in readers:
            await_hits(cluster, reader, value)

    change(1, "first")
    listed: Any = Client(cluster, 0).store.client_list()
    assert sum((line["user"], line["flags"]) == ("cached", "tr") for line in listed) >= len(readers), listed
    change(1, "through another node")
    change(2, "through a third node")

    # The readers' own node goes second. Their connections close with it, and they hear nothing of the write.
    for victim in (1, 0):
        os.kill(cluster.nodes()[victim]["pid"], signal.SIGKILL)
        cluster.ended += 1
        change(2, f"while node {victim} fails")
        cluster.await_whole()
        change(1, f"after node {victim} is back")
