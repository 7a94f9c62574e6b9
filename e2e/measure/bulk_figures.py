"""What work on a million keys costs: `redis-cli --pipe` beside redis-server, and `DBSIZE` and `FLUSHDB`."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from statistics import median

import servers
from redis_load import VALUE, command, fill, key, send
from results import Result, medians, report
from servers import Server

COMMANDS = 1_000_000


def processor_milliseconds(start: Callable[[], AbstractContextManager[Server]], commands: Path) -> float:
    """Each run has a new, empty server."""
    with start() as server, commands.open("rb") as piped:
        before = server.processor_seconds()
        words = ["redis-cli", "-p", str(server.redis_port), "--pipe"]
        done = subprocess.run(words, stdin=piped, capture_output=True, text=True, check=False)
        if f"errors: 0, replies: {COMMANDS}" not in done.stdout:
            raise SystemExit(f"redis-cli --pipe failed: {done.stdout[-500:]}{done.stderr[-500:]}")
        return (server.processor_seconds() - before) * 1000


def compare(name: str, command_for: Callable[[int], bytes]) -> Iterator[Result]:
    with servers.scratch() as folder:
        commands = folder / "commands"
        commands.write_bytes(b"".join(map(command_for, range(COMMANDS))))
        for durability, peer, flags in [("none", "redis-server", ()), ("sync", "redis-server, syncing", servers.SYNCING)]:
            ours = partial(processor_milliseconds, partial(servers.gmu, 1, durability), commands)
            theirs = partial(processor_milliseconds, partial(servers.redis, *flags), commands)
            yield Result(f"A million {name}, {durability}: processor ms", peer, *medians(ours, theirs), 3, less_is_better=True)


def strings() -> Iterator[Result]:
    return compare("SETs", lambda number: command(b"SET", key(number), VALUE))


def hashes() -> Iterator[Result]:
    return compare("HSETs", lambda number: command(b"HSET", key(number), b"field", VALUE))


def microseconds(server: Server, name: bytes) -> float:
    began = time.perf_counter()
    send(server, [command(name)], 1)
    return (time.perf_counter() - began) * 1e6


def count_and_flush(keys: int) -> tuple[float, float]:
    """The time of each, on a new default cluster with so many keys."""
    with servers.gmu(3, "sync") as server:
        fill(server, keys)
        return median(microseconds(server, b"DBSIZE") for _ in range(21)), microseconds(server, b"FLUSHDB")


def whole_databases() -> Iterator[Result]:
    runs = [(count_and_flush(COMMANDS), count_and_flush(20_000)) for _ in range(3)]
    for place, name in enumerate(["DBSIZE", "FLUSHDB"]):
        large, small = (median(run[size][place] for run in runs) for size in range(2))
        yield Result(f"{name} of a million keys: µs", "gmu with 20,000", large, small, 2, less_is_better=True)


if __name__ == "__main__":
    report(Path(sys.argv[1]) / "bulk", {"set": strings, "hset": hashes, "flush": whole_databases}, sys.argv[2:])
