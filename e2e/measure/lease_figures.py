"""What read leases gain for clients that ask for nothing special, and what they cost writes."""

import os
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from unittest.mock import patch

import servers
from redis_load import VALUE, command, fill, key, rate, send, spread_rate
from results import Result, medians, report
from servers import Server

KEYS = 10_000
CHAIN = 20
FOLLOW = f"local at = KEYS[1] for _ = 1, {CHAIN} do at = redis.call('GET', at) end return at"
FRESH = ("--freshness", "fresh", "--rtt", "1ms", "--duration", "3s")


def hits() -> Iterator[Result]:
    """The caches start empty, and the first reads count too. One command in a thousand is a write."""
    with servers.gmu(5, "sync") as gmu:
        fill(gmu, KEYS)
        for _ in range(20):
            spread_rate(gmu, ["GET", "key:__rand_int__"], 100_000, KEYS)
            spread_rate(gmu, ["SET", "key:__rand_int__", VALUE.decode()], 100, KEYS)
        reads = gmu.counts(r'gmu_reads_total{source="(\w+)"}')
        yield Result("Rarely written keys, 5 nodes: hits", "reads of remote keys", reads["cache"], reads["cache"] + reads["remote"], 0.95)
    run = servers.bench("ycsb-b", "--nodes", 5, "--drivers", 8, "--warm-up", "3s", *FRESH)
    yield Result("YCSB B, 5 nodes: hits in 1,000", "reads of remote keys", run["hit_rate"] * 1000, 1000, 0.5)


def get() -> Iterator[Result]:
    with servers.redis() as redis, servers.gmu(3, "sync") as gmu:
        fill(redis)
        fill(gmu)
        rate(gmu, "GET", 1_000_000, 16)
        yield Result("GET, one of 3 nodes", "redis-server", *medians(partial(rate, gmu, "GET", 100_000), partial(rate, redis, "GET", 100_000)), 0.9)


def chains_a_second(server: Server, scripts: int) -> float:
    flags = ["-p", server.redis_port, "-c", 1, "-r", 1000, "-n", scripts, "--csv"]
    return float(servers.output("redis-benchmark", *flags, "EVAL", FOLLOW, 1, "key:__rand_int__").rsplit('","', 7)[1])


def script() -> Iterator[Result]:
    """Each key's value names the next, so the script cannot read any two at once."""
    with patch.dict(os.environ, GMU_BENCH_RTT="1ms"), servers.gmu(3, "sync") as cached, servers.gmu(3, "sync", "--strategy", "none") as plain:
        for server in (cached, plain):
            send(server, (command(b"SET", key(number), key((number + 1) % 1000)) for number in range(1000)), 100)
        rates = medians(partial(chains_a_second, cached, 10_000), partial(chains_a_second, plain, 200))
        yield Result(f"A script that reads {CHAIN} dependent keys, 1 ms", "gmu with no cache", *rates, 10)


def cost() -> Iterator[Result]:
    for workload, nodes in [("ycsb-a", 5), ("synthetic-b", 16)]:
        for drivers in (1, 16):
            flags = ["--nodes", nodes, "--drivers", drivers, "--warm-up", "2s", "--runs", 3, "--against", "no-leases"]
            run = servers.bench(workload, *flags, *FRESH)
            rates = run["throughput"], run["against"][0]["throughput"]
            yield Result(f"{workload}, {nodes} nodes, {drivers} drivers on each", "gmu with no leases", *rates, 0.95)


if __name__ == "__main__":
    report(Path(sys.argv[1]) / "leases", {"hits": hits, "get": get, "script": script, "cost": cost}, sys.argv[2:])
