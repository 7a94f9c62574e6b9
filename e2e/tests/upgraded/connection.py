"""A Redis connection that gives replies as they come in RESP2, and never sends a command twice."""

from collections.abc import Iterable, Sequence
from typing import Any
from urllib.parse import urlsplit

import redis
from cluster import PATIENCE
from redis.backoff import NoBackoff
from redis.retry import Retry

Word = bytes | str | int | float


class Connection:
    def __init__(self, address: str, user: str, password: str, database: int) -> None:
        place = urlsplit(f"//{address}")
        self.link: Any = redis.Connection(  # type: ignore[no-untyped-call]
            host=place.hostname,
            port=place.port,
            username=user,
            password=password,
            db=database,
            protocol=2,
            socket_timeout=PATIENCE,
            retry=Retry(NoBackoff(), 0),
        )

    def send(self, *words: Word) -> None:
        self.link.send_command(*words)

    def read(self) -> Any:
        """The next reply or message. An error reply is raised."""
        return self.link.read_response()

    def call(self, *words: Word) -> Any:
        self.send(*words)
        return self.read()

    def atomically(self, *commands: Sequence[Word]) -> Any:
        self.call("MULTI")
        for words in commands:
            self.call(*words)
        return self.call("EXEC")

    def hash(self, key: Word) -> list[tuple[bytes, bytes]]:
        """In the order of its fields."""
        return pairs(self.call("HGETALL", key))


def pairs(words: Sequence[bytes]) -> list[tuple[bytes, bytes]]:
    return list(zip(words[::2], words[1::2], strict=True))


def flat(items: Iterable[tuple[Word, Word]]) -> list[Word]:
    return [word for item in items for word in item]
