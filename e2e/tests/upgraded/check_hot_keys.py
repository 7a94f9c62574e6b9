"""Counters that the release began, and that the clients of all nodes now fight over."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from connection import Connection, Word
from deployment import Deployment
from old_data import DEADLINE

CLIENTS, TIMES = 24, 25


@pytest.mark.parametrize("command", [("INCR", "hot_keys:counter"), ("HINCRBY", "hot_keys:hash", "count", 1)])
def test_each_increment_counts_once_and_they_share_commits(cluster: Deployment, command: tuple[Word, ...]) -> None:
    def count(client: int) -> list[int]:
        connection = cluster.connect(cluster.nodes[client % len(cluster.nodes)])
        return [connection.call(*command) for _ in range(TIMES)]

    def commits() -> float:
        return cluster.total("gmu_transactions_total", 'kind="update",outcome="committed"')

    before = commits()
    with ThreadPoolExecutor(CLIENTS) as threads:
        replies = sorted(reply for some in threads.map(count, range(CLIENTS)) for reply in some)
    assert replies == list(range(1001, 1001 + CLIENTS * TIMES))
    assert 0 < commits() - before < len(replies)


def test_the_counters_keep_what_else_they_had(far: Connection) -> None:
    assert (far.call("PEXPIRETIME", "hot_keys:counter"), far.call("HLEN", "hot_keys:hash")) == (DEADLINE, 201)
