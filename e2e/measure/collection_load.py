"""Commands that fill, read and write one collection of each type. Its key is the type's name."""

import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from redis_load import VALUE, command, send
from servers import Server, output

BATCH = 500


def member(number: int) -> bytes:
    """It has 16 bytes, and members that are added one after another are far apart in their order."""
    return b"%016x" % (number * 0x9E3779B97F4A7C15 % 2**64)


def score() -> bytes:
    return b"%d" % random.randrange(10**9)


def fresh_value() -> bytes:
    return random.randbytes(len(VALUE))


@dataclass
class Kind:
    key: str
    count: str
    add: bytes
    # The words that add the element with a number.
    element: Callable[[int], list[bytes]]
    # Each gives the commands of one operation, from a random element's number and the size. It keeps that size.
    operations: dict[str, Callable[[int, int], list[bytes]]]

    def fill(self, server: Server, size: int) -> None:
        """A stream takes one entry in a command, and the other types take a batch."""
        each = 1 if self.add == b"XADD" else BATCH

        def commands() -> Iterator[bytes]:
            for first in range(0, size, each):
                numbers = range(first, min(first + each, size))
                yield command(self.add, self.key.encode(), *(word for number in numbers for word in self.element(number)))

        send(server, commands(), BATCH // each)
        if (found := self.size(server)) != size:
            raise SystemExit(f"the {self.key} has {found} elements instead of {size}")

    def size(self, server: Server) -> int:
        return int(output("redis-cli", "-p", server.redis_port, self.count, self.key))


LIST = Kind("list", "LLEN", b"RPUSH", lambda _: [VALUE], {
    "LINDEX": lambda number, _: [command(b"LINDEX", b"list", b"%d" % number)],
    "LPUSH and RPOP": lambda *_: [command(b"LPUSH", b"list", VALUE), command(b"RPOP", b"list")],
})
SET = Kind("set", "SCARD", b"SADD", lambda number: [member(number)], {
    "SISMEMBER": lambda number, _: [command(b"SISMEMBER", b"set", member(number))],
    "SREM and SADD": lambda number, _: [command(name, b"set", member(number)) for name in (b"SREM", b"SADD")],
})
HASH = Kind("hash", "HLEN", b"HSET", lambda number: [member(number), VALUE], {
    "HGET": lambda number, _: [command(b"HGET", b"hash", member(number))],
    "HSET": lambda number, _: [command(b"HSET", b"hash", member(number), fresh_value())],
})
SORTED_SET = Kind("zset", "ZCARD", b"ZADD", lambda number: [score(), member(number)], {
    "ZRANK": lambda number, _: [command(b"ZRANK", b"zset", member(number))],
    "ZADD": lambda number, _: [command(b"ZADD", b"zset", score(), member(number))],
})
# XRANGE comes first, since it asks for the entries that XADD trims away.
STREAM = Kind("stream", "XLEN", b"XADD", lambda number: [b"%d-1" % number, b"job", VALUE], {
    "XRANGE": lambda number, _: [command(b"XRANGE", b"stream", b"%d" % number, b"+", b"COUNT", b"1")],
    "XADD with MAXLEN": lambda _, size: [command(b"XADD", b"stream", b"MAXLEN", b"%d" % size, b"*", b"job", VALUE)],
})
KINDS = (LIST, SET, HASH, SORTED_SET, STREAM)
