"""Collections through an upgrade from the last release, which has only strings and hashes. e2e/upgrade runs this."""

import os
from functools import partial
from signal import SIGTERM

import pytest
from cluster import until
from failover import connect
from redis import ResponseError

NEW_TYPES = [
    ["RPUSH", "new:list", "element"],
    ["SADD", "new:set", "member"],
    ["ZADD", "new:sorted", 1, "member"],
    ["XADD", "new:stream", "*", "field", "value"],
    ["XGROUP", "CREATE", "new:group", "all", "$", "MKSTREAM"],
    ["EVAL", "return redis.call('LPUSH', KEYS[1], 'element')", 1, "new:scripted"],
]
DEADLINE = 9_000_000_000_000


def fields(start, stop):
    return {f"field-{number}": f"value-{number}".ljust(100, "x") for number in range(start, stop)}


class Hashes:
    """One small hash, and one that this release would have stored as a tree, with what they should hold."""

    def __init__(self, cluster):
        self.cluster, self.expected = cluster, {"small": {}, "large": {}}
        self.grow("small", 2)
        self.grow("large", 3000)
        assert connect(cluster, 0).pexpireat("large", DEADLINE)

    def grow(self, key, count, node=0):
        added = fields(len(self.expected[key]), len(self.expected[key]) + count)
        assert connect(self.cluster, node).hset(key, mapping=added) == count
        self.expected[key] |= added

    def check(self):
        for node in range(3):
            store = connect(self.cluster, node)
            for key, expected in self.expected.items():
                assert (store.type(key), store.hlen(key)) == ("hash", len(expected))
                assert store.hget(key, "field-1") == expected["field-1"]
                assert dict(store.hscan_iter(key, count=5000)) == expected
            assert store.pexpiretime("large") == DEADLINE


def assert_new_types_are_refused(cluster, node):
    store = connect(cluster, node)
    for command in NEW_TYPES:
        with pytest.raises(ResponseError, match="cluster version 2"):
            store.execute_command(*command)
    assert store.keys("new:*") == []


@pytest.fixture
def hashes(cluster):
    """Starts the last release, which writes them."""
    cluster.install(os.environ["GMU_RELEASE"])
    cluster.start()
    return Hashes(cluster)


def test_collections_begin_to_work_when_the_last_node_is_upgraded(cluster, hashes, run_jobs_through):
    cluster.install(os.environ["GMU"])
    for node in (2, 1):
        cluster.restart(node, SIGTERM)
        assert cluster.version() == 1
        assert_new_types_are_refused(cluster, node)
        # Node 0 still runs the release, and must be able to read what an upgraded node writes.
        hashes.grow("large", 1000, node)
        hashes.check()

    cluster.restart(0, SIGTERM)
    until("the version rises", lambda: cluster.version() == 2)
    cluster.await_whole()
    hashes.check()
    # It ends with over 8 MiB, which is more than the release can hold in a hash.
    for _ in range(18):
        hashes.grow("large", 5000)
    hashes.grow("small", 5000)

    run_jobs_through([partial(cluster.restart, node, SIGTERM) for node in (2, 1, 0)])
    hashes.check()


def test_a_held_version_refuses_collections_and_keeps_the_way_back_open(cluster, hashes):
    cluster.stop()
    cluster.install(os.environ["GMU"])
    cluster.start("--hold-version")
    for node in range(3):
        assert_new_types_are_refused(cluster, node)
    hashes.grow("small", 3000)
    hashes.grow("large", 1000)
    hashes.check()

    cluster.stop()
    cluster.install(os.environ["GMU_RELEASE"])
    cluster.start()
    hashes.check()
