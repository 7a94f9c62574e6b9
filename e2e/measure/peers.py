"""gmu beside Infinispan, etcd, redis-server and Valkey."""

import json
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median

import servers
from matplotlib.figure import Figure
from redis_load import VALUE, fill, rate, spread_rate

DRIVERS = (2, 8, 32, 128)
SECONDS = 4
LIMITER = "local n = redis.call('INCR', KEYS[1]) if n == 1 then redis.call('PEXPIRE', KEYS[1], ARGV[1]) end return n"


@dataclass
class Result:
    workload: str
    peer: str
    ours: float
    theirs: float
    target: float
    less_is_better: bool = False

    @property
    def ratio(self) -> float:
        return self.ours / self.theirs

    @property
    def is_met(self) -> bool:
        return self.ratio <= self.target if self.less_is_better else self.ratio >= self.target

    def row(self) -> str:
        target = f"{'at most ' * self.less_is_better}{self.target:g}{', missed' * (not self.is_met)}"
        return f"| {self.workload} | {self.peer} | {self.ours:,.0f} | {self.theirs:,.0f} | {self.ratio:.2f} | {target} |"


def medians(ours: Callable[[], float], theirs: Callable[[], float]) -> tuple[float, float]:
    """They take turns, so that a change in the machine's speed falls on both alike."""
    runs = [(ours(), theirs()) for _ in range(3)]
    return median(run[0] for run in runs), median(run[1] for run in runs)


def synthetic(workload: str, drivers: int, seconds: int) -> float:
    return float(servers.bench(workload, "--drivers", drivers, "--duration", f"{seconds}s")["throughput"])


def beside_infinispan() -> Iterator[Result]:
    with servers.infinispan() as measure:
        for cache, share, seconds in [("l1", 0.5, 15), ("plain", 0.5, 45), ("plain", 0.9, 15)]:
            measure(cache, share, 8, seconds)
        for letter, share in [("A", 0.9), ("B", 0.5)]:
            workload = f"synthetic-{letter.lower()}"
            trials = {(cache, drivers): measure(cache, share, drivers, 2) for cache in ("l1", "plain") for drivers in DRIVERS}
            print(f"Infinispan's trials on {letter}:", {setup: round(it) for setup, it in trials.items()}, file=sys.stderr)
            cache, theirs = max(trials, key=trials.__getitem__)
            ours = max(DRIVERS, key=partial(synthetic, workload, seconds=2))
            rates = medians(partial(synthetic, workload, ours, SECONDS), partial(measure, cache, share, theirs, SECONDS))
            peer = f"Infinispan, {'with' if cache == 'l1' else 'no'} L1, {theirs} drivers a node"
            yield Result(f"Synthetic {letter}, {ours} drivers a node", peer, *rates, 5)


def beside_etcd() -> Iterator[Result]:
    ours, theirs = [], []
    for _ in range(3):
        with servers.gmu(3, "sync", "--replication-factor", 3) as gmu:
            flags = ["--endpoint", ",".join(gmu.endpoints), "--drivers", 64, "--duration", f"{SECONDS}s"]
            ours.append(servers.bench("transfer", *flags))
        with servers.etcd() as etcd:
            theirs.append(json.loads(servers.output(servers.PEERS / "transfers", "-duration", f"{SECONDS}s", *etcd.endpoints)))
    rates = [median(run["throughput"] for run in runs) for runs in (ours, theirs)]
    yield Result("Transfers", "etcd", rates[0], rates[1], 5)
    slowest = [median(run["latency_ms"]["p99"] for run in runs) for runs in (ours, theirs)]
    yield Result("Transfers, p99 in ms", "etcd", slowest[0], slowest[1], 1, less_is_better=True)


def beside_redis() -> Iterator[Result]:
    """A node has one thread for requests, as redis-server does, since redis-benchmark needs the other core."""
    node = partial(servers.gmu, one_thread=True)
    with servers.redis() as redis:
        fill(redis)
        with node(1, "none") as gmu:
            fill(gmu)
            for pipeline, requests, target in [(1, 200_000, 1), (16, 1_000_000, 0.7)]:
                for test in ("GET", "SET"):
                    rates = medians(partial(rate, gmu, test, requests, pipeline), partial(rate, redis, test, requests, pipeline))
                    yield Result(test + ", pipeline of 16" * (pipeline > 1), "redis-server", *rates, target)
        with node(3, "none") as gmu:
            fill(gmu)
            rate(gmu, "GET", 1_000_000, 16, readonly=True)
            rates = medians(partial(rate, gmu, "GET", 200_000, readonly=True), partial(rate, redis, "GET", 200_000))
            yield Result("GET, READONLY, one of 3 nodes", "redis-server", *rates, 0.9)
    with node(1, "sync") as gmu, servers.redis("--appendonly", "yes", "--appendfsync", "always") as redis:
        rates = medians(partial(rate, gmu, "SET", 100_000), partial(rate, redis, "SET", 100_000))
        yield Result("SET, Sync", "redis-server, appendfsync always", *rates, 1)


def by_default() -> Iterator[Result]:
    """The cluster that users get, beside one server that also syncs every write."""
    with servers.gmu(3, "sync") as gmu:
        for name, program in [("redis-server", "redis-server"), ("valkey-server", servers.VALKEY)]:
            with servers.redis("--appendonly", "yes", "--appendfsync", "always", program=program) as peer:
                (digest,) = {servers.output("redis-cli", "-p", it.redis_port, "SCRIPT", "LOAD", LIMITER).strip() for it in (gmu, peer)}
                for workload, words, target in [
                    ("SET", ["SET", "key:__rand_int__", VALUE.decode()], 0.6),
                    ("INCR of many keys", ["INCR", "counter:__rand_int__"], 0.5),
                    ("INCR of one key", ["INCR", "counter"], 0.6),
                    ("Limiter script on one key", ["EVALSHA", digest, "1", "limit", "1000"], 0.4),
                ]:
                    rates = medians(partial(spread_rate, gmu, words, 45_000), partial(spread_rate, peer, words, 45_000))
                    yield Result(f"{workload}, default cluster", f"{name}, appendfsync always", *rates, target)


def bytes_per_key(is_ours: bool) -> float:
    with servers.gmu(1, "none") if is_ours else servers.redis() as server:
        empty = server.resident_bytes()
        fill(server, 1_000_000)
        return (server.resident_bytes() - empty) / 1_000_000


def memory() -> Iterator[Result]:
    sizes = medians(partial(bytes_per_key, True), partial(bytes_per_key, False))
    yield Result("Bytes of memory for a key", "redis-server", *sizes, 1.5, less_is_better=True)


def plot(results: list[Result], path: Path) -> None:
    figure = Figure(figsize=(8, 1.2 + 0.35 * len(results)), layout="constrained")
    axes = figure.subplots()
    names = [f"{result.workload} ({result.peer.split(',')[0]})" for result in results]
    colours = ["tab:blue" if result.is_met else "tab:orange" for result in results]
    axes.bar_label(axes.barh(names, [result.ratio for result in results], color=colours), fmt="%.2f", padding=8)
    axes.scatter([result.target for result in results], names, marker="|", color="black", s=200, label="target")
    axes.set(xlabel="gmu's figure divided by the peer's; orange misses its target", xmargin=0.1)
    axes.invert_yaxis()
    axes.legend()
    figure.savefig(path)


def main(folder: Path, chosen: list[str]) -> None:
    contests = {"infinispan": beside_infinispan, "etcd": beside_etcd, "redis": beside_redis, "default": by_default, "memory": memory}
    if unknown := set(chosen) - set(contests):
        raise SystemExit(f"there is no {unknown.pop()!r}; choose from {', '.join(contests)}")
    folder.mkdir(parents=True, exist_ok=True)
    results, table = [], "| Workload | Peer | gmu | Peer | Ratio | Target |\n|---|---|--:|--:|--:|--:|\n"
    print(table, end="")
    for name in chosen or contests:
        for result in contests[name]():
            print(result.row(), flush=True)
            results.append(result)
    (folder / "peers.md").write_text(table + "".join(f"{result.row()}\n" for result in results))
    plot(results, folder / "peers.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
