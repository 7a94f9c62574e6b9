"""The figures of docs/reference/benchmarks.md. e2e/backups runs this."""

import json
import os
import random
import resource
import signal
import socket
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from threading import Event
from typing import Any
from urllib.request import urlopen

from redis_load import command, key, send
from results import Result, medians, report
from servers import GMU, Server, await_text, gmu, output, running, scratch

KEYS, VALUE_BYTES = 2 << 20, 1 << 10
ACCOUNTS = 1000
RESTART_EVERY_SECONDS = 10
TRANSFER = b"redis.call('DECRBY', KEYS[1], 7) return redis.call('INCRBY', KEYS[2], 7)"
S3_PORT = 28330


def nodes(server: Server) -> list[Any]:
    return list(json.loads((server.folder / "cluster.json").read_text())["nodes"])


def endpoints(server: Server) -> str:
    return "--endpoint=" + ",".join(server.endpoints)


def is_whole(server: Server) -> bool:
    with suppress(OSError):
        statuses = [json.load(urlopen(f"http://{node['http']}/v1/status")) for node in nodes(server)]
        return all(status["ready"] and status["view"]["underReplicated"] == 0 for status in statuses)
    return False


def write_steadily(server: Server, stop: Event) -> int:
    """Overwrites, keys that soon expire, and transfers. A command may fail while a node restarts."""
    written = 0
    while not stop.is_set():
        address = ("127.0.0.1", random.choice(server.all_redis_ports))
        with suppress(OSError), socket.create_connection(address) as link, link.makefile("rb") as replies:
            while not stop.wait(0.02):
                batch = [command(b"SET", key(random.randrange(KEYS)), random.randbytes(VALUE_BYTES)) for _ in range(80)]
                batch += [command(b"SET", b"brief:%d" % random.randrange(KEYS), b"v", b"PX", b"500") for _ in range(19)]
                accounts = (b"account:%d" % number for number in random.sample(range(ACCOUNTS), 2))
                link.sendall(b"".join([*batch, command(b"EVAL", TRANSFER, b"2", *accounts)]))
                written += sum(replies.readline()[:1] in (b"+", b":") for _ in range(100))
    return written


def restart_steadily(server: Server, stop: Event) -> int:
    """The nodes take turns, but one that has not caught up yet is the next again."""
    victim, restarts, pause = 0, 0, 2
    while not stop.wait(pause):
        victim, restarts, pause = (victim + is_whole(server)) % 3, restarts + 1, RESTART_EVERY_SECONDS
        with suppress(ProcessLookupError):
            os.kill(nodes(server)[victim]["pid"], signal.SIGTERM)
    return restarts


def timed(*words: object) -> tuple[float, Any]:
    began = time.monotonic()
    summary = json.loads(output(GMU, *words, "--json"))
    return time.monotonic() - began, summary


def check_total(server: Server) -> None:
    balances = [int(line.split()[1]) for line in output(GMU, "scan", "account:", endpoints(server)).splitlines()]
    count = int(output("redis-cli", "-p", server.redis_port, "DBSIZE")) - len(balances)
    if sum(balances) != 0 or not any(balances) or count != KEYS:
        raise SystemExit(f"the restored accounts sum to {sum(balances)}, and there are {count} other keys")


def faults() -> Iterator[Result]:
    with scratch() as folder:
        with gmu(3, "sync", restart_delay="1s") as old, ThreadPoolExecutor() as pool:
            pairs = ([key(number), random.randbytes(VALUE_BYTES)] for number in range(KEYS))
            send(old, (command(b"MSET", *(word for _ in range(256) for word in next(pairs))) for _ in range(KEYS // 256)), 1)
            stop = Event()
            try:
                writes = pool.submit(write_steadily, old, stop)
                quiet, _ = timed("backup", folder / "quiet", endpoints(old))
                restarts = pool.submit(restart_steadily, old, stop)
                scaling = pool.submit(output, GMU, "dev", "scale", 4, "--data-dir", old.folder)
                backup, summary = timed("backup", folder / "faults", endpoints(old))
            finally:
                stop.set()
            scaling.result()
            peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss >> 10
            counts = f"{restarts.result()} restarts, {len(nodes(old))} nodes, {writes.result()} writes beside both backups"
            print(f"{summary}; {counts}; the command took at most {peak} MiB", file=sys.stderr)
        with gmu(3, "sync") as new:
            restore, _ = timed("restore", folder / "faults", endpoints(new))
            check_total(new)
    yield Result("seconds to restore 2 GiB", "its backup under faults", restore, backup, 2, less_is_better=True)
    yield Result("seconds to restore 2 GiB", "a backup with no fault", restore, quiet, 2, less_is_better=True)


@contextmanager
def s3() -> Iterator[None]:
    with scratch() as folder, running(folder / "log", "e2e/s3-server", folder, "127.0.0.1", S3_PORT):
        await_text(folder / "log", "ready")
        os.environ.update(AWS_ACCESS_KEY_ID="backup", AWS_SECRET_ACCESS_KEY="backup-secret")
        os.environ.update(AWS_ENDPOINT=f"https://127.0.0.1:{S3_PORT}", AWS_CA_BUNDLE=str(folder / "ca.crt"))
        yield


def rate(server: Server) -> float:
    flags = ["-p", server.redis_port, "-t", "set", "-n", 300_000, "-r", 100_000, "-d", 100, "--csv"]
    return float(output("redis-benchmark", *flags).splitlines()[1].split('"')[3])


def lag_millis(place: str) -> float:
    newest = json.loads(output(GMU, "restore", place, "--list", "--json").splitlines()[-1])
    return 1000 * (time.time() - datetime.fromisoformat(newest.get("until", newest["taken"])).timestamp())


@contextmanager
def followed() -> Iterator[tuple[Server, str]]:
    place = f"s3://backups/{random.getrandbits(32)}"
    with gmu(3, "sync") as server, running(server.folder / "backup", GMU, "backup", place, "--follow", endpoints(server)):
        await_text(server.folder / "backup", "saved a base")
        yield server, place


def cost() -> Iterator[Result]:
    def rate_followed() -> float:
        with followed() as (server, _):
            return rate(server)

    def rate_alone() -> float:
        with gmu(3, "sync") as server:
            return rate(server)

    with s3():
        yield Result("SET with a continuous backup", "the same without", *medians(rate_followed, rate_alone), 0.9)
        with followed() as (server, place), ThreadPoolExecutor() as pool:
            load, lags = pool.submit(rate, server), []
            while not load.done():
                lags.append(lag_millis(place))
                time.sleep(0.1)
        yield Result("longest lag of the bucket under that load, in ms", "5 s", max(lags), 5000, 1, less_is_better=True)


if __name__ == "__main__":
    report(Path(sys.argv[1]) / "backups", {"faults": faults, "cost": cost}, sys.argv[2:])
