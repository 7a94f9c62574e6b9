"""A Redis client that moves to the next node when one fails, and never resends a command by itself."""

import time
from collections.abc import Callable
from typing import TypeVar

import redis
from cluster import PATIENCE, Cluster
from redis.backoff import NoBackoff
from redis.retry import Retry

Answer = TypeVar("Answer")


class NoAnswer(Exception):
    """The request may or may not have taken effect, and it still may."""


def connect(cluster: Cluster, place: int) -> redis.Redis:
    url = cluster.url(place)
    return redis.Redis.from_url(url, decode_responses=True, socket_timeout=PATIENCE, retry=Retry(NoBackoff(), 0))


class Client:
    def __init__(self, cluster: Cluster, place: int) -> None:
        self.cluster, self.place = cluster, place
        self.store = connect(cluster, place)
        self.unanswered = 0

    def once(self, request: Callable[[redis.Redis], Answer]) -> Answer:
        """Any error that a failover does not explain is passed on, and fails the test."""
        try:
            return request(self.store)
        except (redis.ConnectionError, redis.WatchError, redis.exceptions.TryAgainError):
            pass
        except redis.ResponseError as error:
            if "UNKNOWN " not in str(error):
                raise
        self.unanswered += 1
        self.store.close()
        self.place += 1
        self.store = connect(self.cluster, self.place)
        raise NoAnswer

    def until_answered(self, request: Callable[[redis.Redis], Answer]) -> Answer:
        """The request must be safe to repeat."""
        deadline = time.monotonic() + PATIENCE
        while True:
            try:
                return self.once(request)
            except NoAnswer:
                assert time.monotonic() < deadline, "no node answers"
                time.sleep(0.02)
