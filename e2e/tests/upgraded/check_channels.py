"""Publish and subscribe, and keyspace notifications of old keys."""

from connection import Connection
from deployment import Deployment


def test_a_message_reaches_the_subscribers_of_all_nodes(cluster: Deployment, store: Connection) -> None:
    subscribers = [cluster.connect(node) for node in cluster.nodes]
    for subscriber in subscribers:
        assert subscriber.call("SUBSCRIBE", "news") == [b"subscribe", b"news", 1]
    assert store.call("EVAL", "return redis.call('PUBLISH', 'news', redis.call('GET', 'still:1'))", 0) == 4
    assert [subscriber.read() for subscriber in subscribers] == [[b"message", b"news", b"value 1"]] * 4


def test_changes_of_old_keys_are_announced(store: Connection, far: Connection) -> None:
    far.call("PSUBSCRIBE", "__keyspace@0__:channels:*")
    for command, key, arguments, events in [
        ("APPEND", b"channels:changed", ["er"], [b"set"]),
        ("HSET", b"channels:hash", ["river", "Douro"], [b"hset"]),
        ("DEL", b"channels:deleted", [], [b"del"]),
        ("PEXPIRE", b"channels:expiring", ["500"], [b"expire", b"expired"]),
    ]:
        store.call(command, key, *arguments)
        assert [far.read()[2:] for _ in events] == [[b"__keyspace@0__:" + key, event] for event in events]
