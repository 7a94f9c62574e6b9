"""Takes a cluster of processes through the stages of `stage.py`. e2e/upgraded runs this."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from signal import SIGKILL, SIGTERM

import pytest
from deployment import Deployment
from processes import CACHE, STORAGE, Processes


@pytest.fixture(params=["GMU", "RamDur"])
def processes(request: pytest.FixtureRequest, tmp_path: Path) -> Iterator[Processes]:
    processes = Processes(tmp_path, request.param)
    yield processes
    print(f"The nodes' logs are in {tmp_path}.")
    processes.stop(list(processes.running), SIGKILL)


def test_every_new_feature_works_on_the_data_of_the_release(processes: Processes) -> None:
    old, new, everyone = os.environ["GMU_RELEASE"], os.environ["GMU"], [*STORAGE, CACHE]
    description = processes.describe(new)
    cluster = Deployment(description)

    def run(stage: str) -> None:
        variables = os.environ | {"GMU_UPGRADED": json.dumps(description)}
        subprocess.run([sys.executable, Path(__file__).with_name("stage.py"), stage], env=variables, check=True)

    for name in everyone:
        processes.start(name, old)
    run("release")

    processes.change_intent(holdVersion=True)
    for name in reversed(everyone):
        processes.stop([name], SIGTERM)
        processes.start(name, new)
        cluster.await_whole(version=1)
    processes.change_intent(holdVersion=False)
    cluster.await_whole(version=2)
    processes.add_user("shop", "read-write", 1)
    processes.add_user("reports", "read-only", 0)
    if not cluster.is_ram_dur:
        processes.change_intent(eviction="Volatile", minCopies=2, failoverAfter="4s")
    run("risen")

    processes.stop(everyone, SIGKILL)
    for name in everyone:
        processes.start(name, new)
    run("restarted")
