"""Processes that end with their test."""

import json
import os
import socket
import subprocess
import time
from pathlib import Path

import pytest


class Rig:
    gmu = os.environ["GMU"]
    chart = Path(__file__).parents[3] / "charts/gmu-operator"

    def __init__(self, folder):
        self.folder, self.started = folder, []

    def start(self, *command):
        log = self.folder / f"{len(self.started)}.log"
        with log.open("w") as output:
            self.started.append(subprocess.Popen(command, stdout=output, stderr=output))
        return log

    def cluster(self, *flags):
        """The nodes of a new gmu dev."""
        data = self.folder / f"cluster-{len(self.started)}"
        log = self.start(self.gmu, "dev", "--base-port=0", f"--data-dir={data}", *flags)
        self.eventually(lambda: "Ctrl-C" in log.read_text())
        return json.loads((data / "cluster.json").read_text())["nodes"]

    @staticmethod
    def free_port():
        with socket.create_server(("127.0.0.1", 0)) as listener:
            return listener.getsockname()[1]

    @staticmethod
    def eventually(probe):
        """Polls until the probe gives something. A server that is not up yet counts as nothing."""
        give_up = time.monotonic() + 180
        while time.monotonic() < give_up:
            try:
                if found := probe():
                    return found
            except OSError as error:
                print(error)
            time.sleep(0.2)
        pytest.fail("gave up waiting")


@pytest.fixture
def rig(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setenv("NO_PROXY", "*")
    rig = Rig(tmp_path)
    yield rig
    for process in rig.started:
        process.terminate()
        process.wait()
