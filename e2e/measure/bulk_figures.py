"""The processor time that one node takes for `redis-cli --pipe`, beside that of redis-server."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path

import servers
from redis_load import VALUE, command, key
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


if __name__ == "__main__":
    report(Path(sys.argv[1]) / "bulk", {"set": strings, "hset": hashes}, sys.argv[2:])
