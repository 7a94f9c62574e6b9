"""Waiting for a condition."""

import time
from collections.abc import Callable

# In seconds. It only ends a test that hangs.
PATIENCE = 90


def until(what: str, holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not holds():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.05)
