"""The cluster under test, as its users reach it. It may be processes or pods."""

import json
import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from http.client import HTTPResponse
from pathlib import Path
from typing import Any
from urllib.request import ProxyHandler, Request, build_opener

from cluster import PATIENCE, until
from connection import Connection


@dataclass
class Node:
    grpc: str
    http: str
    resp: str
    # A cache member has no data folder.
    folder: str | None = None

    def entries(self) -> set[str]:
        assert self.folder
        return set(os.listdir(self.folder))


class Deployment:
    def __init__(self, description: dict[str, Any]) -> None:
        self.storage = [Node(**node) for node in description["storage"]]
        self.cache = Node(**description["cache"])
        self.nodes = [*self.storage, self.cache]
        # By user. The user `default` has the role `admin`.
        self.passwords: dict[str, str] = description["passwords"]
        self.is_ram_dur: bool = description["protocol"] == "RamDur"
        self.program: str = description["program"]
        # A folder that lasts from one stage to the next.
        self.notes = Path(description["notes"])

    def connect(self, node: Node, database: int = 0, user: str = "default") -> Connection:
        return Connection(node.resp, user, self.passwords[user], database)

    def get(self, node: Node, path: str) -> HTTPResponse:
        request = Request(f"http://{node.http}{path}", headers={"Authorization": f"Bearer {self.passwords['default']}"})
        response: HTTPResponse = build_opener(ProxyHandler({})).open(request, timeout=PATIENCE)
        return response

    def status(self, node: Node) -> Any:
        with self.get(node, "/v1/status") as response:
            return json.load(response)

    def metric(self, node: Node, name: str, label: str = "") -> float:
        """The sum of the metric's series that have the label."""
        with self.get(node, "/metrics") as response:
            samples = [line.rpartition(" ") for line in response.read().decode().splitlines()]
        return sum(float(value) for series, _, value in samples if series.split("{")[0] == name and label in series)

    def total(self, name: str, label: str = "") -> float:
        return sum(self.metric(node, name, label) for node in self.nodes)

    def await_whole(self, version: int) -> None:
        def is_whole(node: Node) -> bool:
            try:
                status = self.status(node)
            except OSError:
                return False
            view = status["view"]
            if not status["ready"] or not view or view.get("clusterVersion", 1) != version:
                return False
            return all(it["serving"] for it in view["members"]) and view["underReplicated"] == view["moving"] == 0

        until(f"the cluster is whole in version {version}", lambda: all(map(is_whole, self.nodes)))

    @contextmanager
    def running(self, *arguments: str | Path) -> Iterator[subprocess.Popen[bytes]]:
        """Starts the `gmu` command, and stops it afterwards."""
        endpoints = ",".join(node.grpc for node in self.storage)
        variables = os.environ | {"GMU_ENDPOINT": endpoints, "GMU_TOKEN": self.passwords["default"]}
        with subprocess.Popen([self.program, *arguments], env=variables, stdout=subprocess.PIPE) as process:
            try:
                yield process
            finally:
                process.terminate()

    def gmu(self, *arguments: str | Path) -> bytes:
        """What the command prints. It must succeed."""
        with self.running(*arguments) as process:
            output, _ = process.communicate(timeout=PATIENCE)
        assert process.returncode == 0, f"gmu {arguments} failed"
        return output
