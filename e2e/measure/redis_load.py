"""Load in the Redis protocol. All values have 100 bytes, and keys are named as redis-benchmark names them."""

import secrets
import socket
import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import BinaryIO

from servers import PEERS, Server, output

KEYS = 100_000
VALUE = b"x" * 100


def command(*words: bytes) -> bytes:
    return b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%b\r\n" % (len(word), word) for word in words)


def key(number: int) -> bytes:
    return b"key:%012d" % number


def skip_reply(replies: BinaryIO) -> None:
    line = replies.readline()
    kind, rest = line[:1], line[1:].strip()
    if kind == b"$" and int(rest) >= 0:
        replies.read(int(rest) + 2)
    elif kind == b"*" and int(rest) > 0:
        for _ in range(int(rest)):
            skip_reply(replies)
    elif kind not in (b"+", b":"):
        raise SystemExit(f"the server answered {line!r}")


def send(server: Server, commands: Iterable[bytes], at_once: int) -> None:
    """No reply may be an error, a nil or an empty array."""
    rest = iter(commands)
    with socket.create_connection(("127.0.0.1", server.redis_port)) as link, link.makefile("rb") as replies:
        while batch := list(islice(rest, at_once)):
            link.sendall(b"".join(batch))
            for _ in batch:
                skip_reply(replies)


def fill(server: Server, keys: int = KEYS) -> None:
    send(server, (command(b"SET", key(number), VALUE) for number in range(keys)), 100)


def rate(server: Server, test: str, requests: int, pipeline: int = 1, keys: int = KEYS, readonly: bool = False) -> float:
    """Requests a second, from redis-benchmark with 50 clients."""
    flags = ["-p", server.redis_port, "-c", 50, "-d", len(VALUE), "-r", keys, "-P", pipeline, "-n", requests, "-t", test]
    preload = {"LD_PRELOAD": str(PEERS / "readonly.so")} if readonly else {}
    return float(output("redis-benchmark", *flags, "--csv", env=preload).splitlines()[-1].split('"')[3])


def spread_rate(server: Server, words: list[str], requests: int, keys: int = KEYS) -> float:
    """Requests a second for one command, from 50 clients that are dealt over all the nodes.

    Each `__rand_int__` in the words becomes a number below `keys`. Two processes of redis-benchmark may draw the same
    numbers, so `__process__` becomes a word that tells them apart.

    Each node gets an equal share of the requests, and the time runs until the last has answered.
    """
    ports = server.all_redis_ports

    def run(place: int) -> str:
        clients, share = len(range(place, 50, len(ports))), requests // len(ports)
        own = [word.replace("__process__", secrets.token_hex(2)) for word in words]
        return output("redis-benchmark", "-p", ports[place], "-c", clients, "-r", keys, "-n", share, "--csv", *own)

    began = time.monotonic()
    with ThreadPoolExecutor(len(ports)) as pool:
        list(pool.map(run, range(len(ports))))
    return requests / (time.monotonic() - began)
