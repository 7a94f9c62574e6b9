"""A `gmu dev` whose nodes a test kills, adds, restarts and upgrades."""

import json
import os
import shutil
import signal
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

# In seconds. It only ends a test that hangs.
PATIENCE = 120


def until(what: str, holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not holds():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.05)


class Cluster:
    """`gmu dev` starts a node from its own path, so a node that restarts runs whatever `install` last put there."""

    def __init__(self, folder: Path) -> None:
        self.program, self.data, self.log = folder / "gmu", folder / "data", folder / "dev.log"
        self.dev: subprocess.Popen[bytes] | None = None
        self.ended = 0

    def install(self, program: str) -> None:
        self.program.unlink(missing_ok=True)
        shutil.copy(program, self.program)

    def start(self, *flags: str) -> None:
        """A node stays down for longer than the others wait for it, so that a kill leads to a failover."""
        command = [str(self.program), "dev", f"--data-dir={self.data}", "--base-port=0", "--restart-delay=3s", *flags]
        with self.log.open("w") as log:
            self.dev, self.ended = subprocess.Popen(command, stdout=log, stderr=log), 0
        until("the cluster has started", lambda: "Ctrl-C" in self.log.read_text())
        self.await_whole()

    def stop(self) -> None:
        if self.dev:
            self.dev.terminate()
            self.dev.wait()

    def nodes(self) -> Any:
        return json.loads((self.data / "cluster.json").read_text())["nodes"]

    def url(self, place: int) -> str:
        """The Redis address of a node. The places go round the nodes."""
        nodes = self.nodes()
        return f"redis://{nodes[place % len(nodes)]['resp']}"

    def version(self) -> int:
        summary = json.loads((self.data / "view.json").read_text())["summary"]
        return int(summary.get("clusterVersion", 1))

    def scale(self, nodes: int) -> None:
        """Returns when that many nodes are ready, and every copy is in its place."""
        command = [str(self.program), "dev", "scale", str(nodes), f"--data-dir={self.data}"]
        subprocess.run(command, check=True, timeout=PATIENCE, capture_output=True)

    def await_whole(self) -> None:
        self.scale(len(self.nodes()))
        assert self.log.read_text().count(" ended (") == self.ended, "a node ended by itself"

    def restart(self, node: int, cause: signal.Signals) -> None:
        pid = self.nodes()[node]["pid"]
        os.kill(pid, cause)
        self.ended += 1
        until("the node runs again", lambda: self.nodes()[node]["pid"] != pid)
        self.await_whole()
