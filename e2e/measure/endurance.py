"""gmu at its edges: idle, with many keys, overloaded, filled, and over time."""

import asyncio
import csv
import random
import resource
import sys
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import servers
from matplotlib.figure import Figure
from redis_load import KEYS, VALUE, command, fill, key, rate, send

SOAK_SECONDS = 20 * 60
SOAK_COMMANDS_A_SECOND = 2000
OVERLOAD_SECONDS = 8
DISK_VALUE_BYTES = 4000


def idle(_: Path) -> Iterator[str]:
    with servers.gmu(3, "sync") as gmu:
        fill(gmu)
        time.sleep(5)
        before = gmu.processor_seconds()
        time.sleep(15)
        yield f"Three idle nodes use {(gmu.processor_seconds() - before) / 15:.2%} of a core."


def many_keys(_: Path) -> Iterator[str]:
    with servers.gmu(1, "none") as few, servers.gmu(1, "none") as many:
        fill(few)
        fill(many, 10 * KEYS)
        for pipeline, requests in [(1, 150_000), (16, 1_000_000)]:
            for test in ("GET", "SET"):
                runs = (rate(many, test, requests, pipeline, 10 * KEYS) / rate(few, test, requests, pipeline) for _ in range(3))
                yield f"With ten times the keys, {test} in pipelines of {pipeline} keeps {median(runs):.0%} of its rate."


async def crowd(port: int, clients: int) -> tuple[Counter[str], list[float]]:
    """Each client writes large values, and connects again a little after it is turned away."""
    answers, latencies, end = Counter[str](), [], time.monotonic() + OVERLOAD_SECONDS
    requests = [command(b"SET", key(number), VALUE * 2500) for number in range(200)]

    async def client() -> None:
        while time.monotonic() < end:
            reader, writer = await asyncio.open_connection("127.0.0.1", port)
            answer = "+OK"
            while answer == "+OK" and (began := time.monotonic()) < end:
                writer.write(random.choice(requests))
                try:
                    answer = (await reader.readline()).decode().strip() or "closed"
                except ConnectionError:
                    answer = "reset"
                answers[answer] += 1
                latencies.append(time.monotonic() - began)
            writer.close()
            await asyncio.sleep(0.1)

    await asyncio.gather(*(client() for _ in range(clients)))
    return answers, sorted(latencies)


def overload(_: Path) -> Iterator[str]:
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with servers.gmu(3, "sync", "--memory-limit", "1Gi") as gmu:
        for clients in (20, 200, 2000):
            began = time.monotonic()
            answers, latencies = asyncio.run(crowd(gmu.redis_port, clients))
            writes = answers.pop("+OK", 0) / (time.monotonic() - began)
            p99, longest = latencies[len(latencies) * 99 // 100], latencies[-1]
            yield f"{clients} clients: {writes:.0f} writes a second, p99 {p99:.2f} s, longest {longest:.2f} s, refused {dict(answers)}"


def write_slice(gmu: servers.Server, name: str, keys: int, value_bytes: int = DISK_VALUE_BYTES) -> tuple[float, float, float]:
    """Fifty clients write each of these keys once. Gives the rate, the p99 and the longest wait. A refusal ends the run."""
    flags = ["-p", gmu.redis_port, "-c", 50, "-r", keys, "-n", keys, "--sequential", "--csv"]
    text = servers.output(servers.VALKEY.with_name("valkey-benchmark"), *flags, "SET", f"{name}:__rand_int__", "x" * value_bytes)
    row = next(csv.DictReader(line for line in text.splitlines() if line.startswith('"')))
    return float(row["rps"]), float(row["p99_latency_ms"]), float(row["max_latency_ms"])


def disk(_: Path) -> Iterator[str]:
    """Fills a node with 4 GiB and overwrites them, for long enough that a checkpoint of them all begins and ends."""
    keys = 2**31 // DISK_VALUE_BYTES
    with servers.gmu(1, "sync") as empty:
        usual = median(write_slice(empty, str(run), keys // 16)[1] for run in range(3))
    yield f"An empty node has a p99 of {usual:.1f} ms."
    with servers.gmu(1, "sync") as gmu:
        for step, name in enumerate("ababab"):
            before = gmu.written_bytes()
            writes, p99, longest = write_slice(gmu, name, keys)
            yield (
                f"{'Filling' if step < 2 else 'Overwriting'} 2 GiB: {writes:.0f} writes a second, p99 {p99:.1f} ms "
                f"({p99 / usual:.2f} of that), longest {longest:.0f} ms, {(gmu.written_bytes() - before) / 2**31:.2f} "
                f"bytes written for each stored, {gmu.disk_bytes() / 2**30:.1f} GiB on the disk."
            )


def core(_: Path) -> Iterator[str]:
    """Gives a core of RAM-DUR four times as much data as its memory limit."""
    with servers.gmu(1, "sync", "--protocol", "ram-dur", "--memory-limit", "128Mi") as gmu:
        write_slice(gmu, "key", 2**19, 1024)
        peak = gmu.peak_resident_bytes()
        yield f"A core of 128 MiB took 512 MiB of values. Its memory peaked at {peak / 2**20:.0f} MiB."


def churn(seed: random.Random, fresh_number: int) -> bytes:
    """An overwrite, a delete, or a key that is new and expires."""
    known = key(seed.randrange(KEYS))
    kinds = [(b"SET", known, VALUE), (b"DEL", known), (b"SET", key(fresh_number), VALUE, b"EX", b"10")]
    return command(*seed.choices(kinds, weights=[6, 1, 3])[0])


def soak(folder: Path) -> Iterator[str]:
    seed, memory, stored = random.Random(1), [], []
    with servers.gmu(3, "sync") as gmu:
        fill(gmu)
        began = time.monotonic()
        for second in range(SOAK_SECONDS):
            first = KEYS + second * SOAK_COMMANDS_A_SECOND
            send(gmu, (churn(seed, first + number) for number in range(SOAK_COMMANDS_A_SECOND)), 20)
            memory.append(gmu.resident_bytes() / 2**20)
            stored.append(gmu.disk_bytes() / 2**20)
            time.sleep(max(0, began + second + 1 - time.monotonic()))
    figure, quarter = Figure(figsize=(8, 3), layout="constrained"), SOAK_SECONDS // 4
    axes = figure.subplots()
    for name, sizes in [("Memory", memory), ("Disk", stored)]:
        axes.plot([second / 60 for second in range(SOAK_SECONDS)], sizes, label=name)
        peaks = ", ".join(f"{max(sizes[first : first + quarter]):.0f}" for first in range(0, SOAK_SECONDS, quarter))
        yield f"{name} of three nodes, at most in each quarter of the soak: {peaks} MiB."
    axes.set(xlabel="minutes", ylabel="MiB, all three nodes", ylim=0)
    axes.legend()
    figure.savefig(folder / "soak.png")


def main(folder: Path, chosen: list[str]) -> None:
    trials = {"idle": idle, "keys": many_keys, "overload": overload, "disk": disk, "core": core, "soak": soak}
    if unknown := set(chosen) - set(trials):
        raise SystemExit(f"there is no {unknown.pop()!r}; choose from {', '.join(trials)}")
    folder.mkdir(parents=True, exist_ok=True)
    for name in chosen or trials:
        for line in trials[name](folder):
            print(line, flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
