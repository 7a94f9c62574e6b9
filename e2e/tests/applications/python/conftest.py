"""The nodes in GMU_RESP, and worker processes that end with their test file."""

import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def urls():
    return [f"redis://{address}" for address in os.environ["GMU_RESP"].split(",")]


@pytest.fixture(scope="module")
def start_worker():
    """Gives a function that runs a package's own command in this folder, with REDIS_URL set."""
    workers = []

    def start(url, program, *arguments):
        command = [Path(sys.executable).with_name(program), *arguments]
        workers.append(subprocess.Popen(command, cwd=Path(__file__).parent, env=os.environ | {"REDIS_URL": url}))
        return workers[-1]

    yield start
    for worker in workers:
        worker.terminate()
    for worker in workers:
        try:
            worker.wait(60)
        finally:
            worker.kill()
