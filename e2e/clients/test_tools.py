"""redis-cli and Debian's Redis exporter, against the first node in GMU_RESP, which may begin with `USER:TOKEN@`."""

import os
import shutil
import socket
import subprocess
import time
from contextlib import contextmanager

import pytest
import redis

ADDRESS = os.environ["GMU_RESP"].split(",")[0]
CLI = ["redis-cli", "-u", f"redis://{ADDRESS}"]


@pytest.fixture(name="store")
def filled_store():
    store = redis.from_url(f"redis://{ADDRESS}")
    store.flushall()
    store.mset({f"k{number}": "v" for number in range(1232)})
    store.setrange("large", 99_999, "x")
    store.rpush("list", *["e" * 100] * 5000)
    redis.from_url(f"redis://{ADDRESS}/3").set("elsewhere", "v", ex=600)
    yield store
    store.flushall()


@contextmanager
def running(command):
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def test_r8_stat_counts_the_keys_of_all_databases_and_the_requests(store):
    before = store.info("stats")["total_commands_processed"]
    with running(["stdbuf", "-oL", *CLI, "--stat"]) as stat:
        keys, _, _, blocked, requests, *_ = next(line for line in stat.stdout if line[0].isdigit()).split()
    assert (keys, blocked) == ("1235", "0") and before < int(requests) < before + 10


def test_memkeys_finds_the_largest_of_each_type(store):
    found = subprocess.run([*CLI, "--memkeys"], capture_output=True, text=True, check=True).stdout
    assert "Sampled 1234 keys" in found
    assert all(f"has {store.memory_usage(key)} bytes" in found for key in ["large", "list"])
    assert 100_000 < store.memory_usage("large") < 101_000 and 500_000 < store.memory_usage("list") < 800_000


def scrape(port):
    deadline = time.monotonic() + 60
    while True:
        try:
            with socket.create_connection(("127.0.0.1", port)) as connection:
                connection.sendall(b"GET /metrics HTTP/1.0\r\n\r\n")
                lines = connection.makefile().read().splitlines()
            return dict(line.rsplit(" ", 1) for line in lines if line.startswith("redis_"))
        except ConnectionRefusedError:
            assert time.monotonic() < deadline, "the exporter does not listen"
            time.sleep(0.05)


def test_r8_the_exporter_shows_what_the_node_counts(store):
    assert shutil.which("prometheus-redis-exporter"), "install the package prometheus-redis-exporter"
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    pushes = store.info("commandstats")["cmdstat_rpush"]["calls"]
    with running(["prometheus-redis-exporter", "-redis.addr", ADDRESS, "-web.listen-address", f"127.0.0.1:{port}"]):
        series = scrape(port)
    expected = {
        "redis_up": 1,
        'redis_db_keys{db="db0"}': 1234,
        'redis_db_keys_expiring{db="db3"}': 1,
        'redis_commands_total{cmd="rpush"}': pushes,
        "redis_evicted_keys_total": 0,
        "redis_memory_max_bytes": store.info("memory")["maxmemory"],
    }
    assert {name: float(series[name]) for name in expected} == expected
