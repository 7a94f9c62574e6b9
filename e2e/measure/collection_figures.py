"""Lists, sets, hashes, sorted sets and streams: their rates beside redis-server, and their cost when they are large."""

import os
import random
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import servers
from collection_load import HASH, KINDS, LIST, SET, SORTED_SET
from redis_load import VALUE, send, spread_rate
from results import Result, medians, report
from servers import Server

SYNCING_PEER = "redis-server, appendfsync always"
REQUESTS = 24_000
JOBS = 4_000
SMALL, LARGE = 10_000, 1_000_000
OPERATIONS = 5_000
# Longer than a node keeps old versions.
SETTLE_SECONDS = 60


def one_key() -> Iterator[Result]:
    """Members are drawn from so many that nearly every request adds one. RPOP takes away what LPUSH has added."""
    value, member = VALUE.decode(), "__rand_int____process__"
    with servers.gmu(3, "sync") as gmu, servers.redis(*servers.SYNCING) as redis:
        for name, kind, words, growth in [
            ("LPUSH", LIST, [value], 1),
            ("RPOP", LIST, [], -1),
            ("SADD", SET, [member], 1),
            ("HSET", HASH, [member, value], 1),
            ("ZADD", SORTED_SET, ["__rand_int__", member], 1),
        ]:
            before = kind.size(gmu)
            ours, theirs = (partial(spread_rate, it, [name, kind.key, *words], REQUESTS, 2**31 - 1) for it in (gmu, redis))
            rates = medians(ours, theirs)
            if (changed := (kind.size(gmu) - before) * growth) < 0.99 * 3 * REQUESTS:
                raise SystemExit(f"only {changed} of {3 * REQUESTS} requests of {name} changed the {kind.key}")
            yield Result(f"{name} on one key, default cluster", SYNCING_PEER, *rates, 0.4)


def jobs_a_second(server: Server) -> float:
    program = Path(os.environ["GMU_E2E_APPLICATIONS"]) / "node/bullmq-rate.mjs"
    return float(servers.output("node", program, JOBS, *server.all_redis_ports))


def bullmq() -> Iterator[Result]:
    with servers.gmu(3, "sync") as gmu, servers.redis(*servers.SYNCING) as redis:
        rates = medians(partial(jobs_a_second, gmu), partial(jobs_a_second, redis))
        yield Result("BullMQ's jobs, default cluster", SYNCING_PEER, *rates, 0.3)


def microseconds(server: Server, operation: Callable[[int, int], list[bytes]], size: int) -> float:
    """The node's processor time for an operation. One client sends one command at a time, so none share any work."""
    commands = [it for _ in range(OPERATIONS) for it in operation(random.randrange(size), size)]
    before = server.processor_seconds()
    send(server, commands, 1)
    return (server.processor_seconds() - before) * 1e6 / OPERATIONS


def growth() -> Iterator[Result]:
    """The nodes are in memory, since the fixed cost of a sync would hide a difference."""
    for kind in KINDS:
        with servers.gmu(1, "none") as large, servers.gmu(1, "none") as small:
            kind.fill(large, LARGE)
            kind.fill(small, SMALL)
            for name, operation in kind.operations.items():
                costs = medians(partial(microseconds, large, operation, LARGE), partial(microseconds, small, operation, SMALL))
                yield Result(f"µs for {name}, {LARGE:,} elements", f"gmu with {SMALL:,}", *costs, 2, less_is_better=True)


def memory() -> Iterator[Result]:
    """How much a process's resident memory has grown, some time after it was filled with one collection."""
    with ExitStack() as stack:
        pairs = [[stack.enter_context(it) for it in (servers.gmu(1, "none"), servers.redis())] for _ in KINDS]
        empty = [[server.resident_bytes() for server in pair] for pair in pairs]
        for kind, pair, before in zip(KINDS, pairs, empty):
            for server in pair:
                kind.fill(server, LARGE)
            each = (pair[0].resident_bytes() - before[0]) / LARGE
            print(f"Straight after the fill, gmu had {each:.0f} bytes for each element of the {kind.key}", file=sys.stderr)
        time.sleep(SETTLE_SECONDS)
        for kind, pair, before in zip(KINDS, pairs, empty):
            ours, theirs = ((server.resident_bytes() - it) / LARGE for server, it in zip(pair, before))
            yield Result(f"Bytes of memory for an element of a {kind.key}", "redis-server", ours, theirs, 2, less_is_better=True)


if __name__ == "__main__":
    parts = {"one-key": one_key, "bullmq": bullmq, "growth": growth, "memory": memory}
    report(Path(sys.argv[1]) / "collections", parts, sys.argv[2:])
