"""gmu beside Infinispan, etcd, redis-server and Valkey."""

import json
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median

import servers
from redis_load import VALUE, fill, rate, spread_rate
from results import Result, medians, report

DRIVERS = (2, 8, 32, 128)
SECONDS = 4
REDIS_SERVERS = [("redis-server", "redis-server"), ("valkey-server", str(servers.VALKEY))]
LIMITER = "local n = redis.call('INCR', KEYS[1]) if n == 1 then redis.call('PEXPIRE', KEYS[1], ARGV[1]) end return n"


def synthetic(workload: str, drivers: int, seconds: int) -> float:
    return float(servers.bench(workload, "--drivers", drivers, "--duration", f"{seconds}s")["throughput"])


def beside_infinispan() -> Iterator[Result]:
    with servers.infinispan() as measure:
        for cache, share, seconds in [("l1", 0.5, 15), ("plain", 0.5, 45), ("plain", 0.9, 15)]:
            measure(cache, share, 8, seconds)
        for letter, share, target in [("A", 0.9, 5), ("B", 0.5, 4)]:
            workload = f"synthetic-{letter.lower()}"
            trials = {(cache, drivers): measure(cache, share, drivers, 2) for cache in ("l1", "plain") for drivers in DRIVERS}
            print(f"Infinispan's trials on {letter}:", {setup: round(it) for setup, it in trials.items()}, file=sys.stderr)
            cache, theirs = max(trials, key=trials.__getitem__)
            ours = max(DRIVERS, key=partial(synthetic, workload, seconds=2))
            rates = medians(partial(synthetic, workload, ours, SECONDS), partial(measure, cache, share, theirs, SECONDS))
            peer = f"Infinispan, {'with' if cache == 'l1' else 'no'} L1, {theirs} drivers a node"
            yield Result(f"Synthetic {letter}, {ours} drivers a node", peer, *rates, target)


def beside_etcd() -> Iterator[Result]:
    ours, theirs = [], []
    for _ in range(3):
        with servers.gmu(3, "sync", "--replication-factor", 3) as gmu:
            flags = ["--endpoint", ",".join(gmu.endpoints), "--drivers", 64, "--duration", f"{SECONDS}s"]
            ours.append(servers.bench("transfer", *flags))
        with servers.etcd() as etcd:
            theirs.append(json.loads(servers.output(servers.PEERS / "transfers", "-duration", f"{SECONDS}s", *etcd.endpoints)))
    rates = [median(run["throughput"] for run in runs) for runs in (ours, theirs)]
    yield Result("Transfers", "etcd", rates[0], rates[1], 4)
    slowest = [median(run["latency_ms"]["p99"] for run in runs) for runs in (ours, theirs)]
    yield Result("Transfers, p99 in ms", "etcd", slowest[0], slowest[1], 1, less_is_better=True)


def beside_redis() -> Iterator[Result]:
    for name, program in REDIS_SERVERS:
        with servers.redis(program=program) as peer, servers.gmu(1, "none") as gmu:
            fill(peer)
            fill(gmu)
            for test, pipeline, target in [("GET", 1, 1), ("SET", 1, 0.9), ("INCR", 1, 0.8), ("GET", 16, 1), ("SET", 16, 0.7)]:
                requests = 100_000 if pipeline == 1 else 600_000
                rates = medians(partial(rate, gmu, test, requests, pipeline), partial(rate, peer, test, requests, pipeline))
                yield Result(test + ", pipeline of 16" * (pipeline > 1), name, *rates, target)
    with servers.redis() as redis, servers.gmu(3, "none") as gmu:
        fill(redis)
        fill(gmu)
        rate(gmu, "GET", 1_000_000, 16, readonly=True)
        rates = medians(partial(rate, gmu, "GET", 100_000, readonly=True), partial(rate, redis, "GET", 100_000))
        yield Result("GET, READONLY, one of 3 nodes", "redis-server", *rates, 0.9)
    with servers.gmu(1, "sync") as gmu, servers.redis(*servers.SYNCING) as redis:
        rates = medians(partial(rate, gmu, "SET", 100_000), partial(rate, redis, "SET", 100_000))
        yield Result("SET, Sync", "redis-server, appendfsync always", *rates, 1)


def by_default() -> Iterator[Result]:
    """The cluster that users get, beside one server that also syncs every write."""
    with servers.gmu(3, "sync") as gmu:
        for name, program in REDIS_SERVERS:
            with servers.redis(*servers.SYNCING, program=program) as peer:
                (digest,) = {servers.output("redis-cli", "-p", it.redis_port, "SCRIPT", "LOAD", LIMITER).strip() for it in (gmu, peer)}
                for workload, words, target in [
                    ("SET", ["SET", "key:__rand_int__", VALUE.decode()], 0.6),
                    ("INCR of many keys", ["INCR", "counter:__rand_int__"], 0.5),
                    ("INCR of one key", ["INCR", "counter"], 0.6),
                    ("Limiter script on one key", ["EVALSHA", digest, "1", "limit", "1000"], 0.4),
                ]:
                    before = gmu.updates()
                    rates = medians(partial(spread_rate, gmu, words, 45_000), partial(spread_rate, peer, words, 45_000))
                    print(f"{workload}: the transactions for {3 * 45_000} requests were", dict(gmu.updates() - before), file=sys.stderr)
                    yield Result(f"{workload}, default cluster", f"{name}, appendfsync always", *rates, target)


def bytes_per_key(is_ours: bool) -> float:
    with servers.gmu(1, "none") if is_ours else servers.redis() as server:
        empty = server.resident_bytes()
        fill(server, 1_000_000)
        return (server.resident_bytes() - empty) / 1_000_000


def memory() -> Iterator[Result]:
    sizes = medians(partial(bytes_per_key, True), partial(bytes_per_key, False))
    yield Result("Bytes of memory for a key", "redis-server", *sizes, 1.5, less_is_better=True)


if __name__ == "__main__":
    parts = {"infinispan": beside_infinispan, "etcd": beside_etcd, "redis": beside_redis, "default": by_default, "memory": memory}
    report(Path(sys.argv[1]) / "peers", parts, sys.argv[2:])
