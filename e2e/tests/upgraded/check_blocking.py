"""Blocking commands, which a transaction on old keys wakes from another node."""

from cluster import until
from connection import Connection
from deployment import Deployment

HAND_OVER = """
local job = redis.call('GETDEL', 'blocking:job')
redis.call('RPUSH', 'blocking:list', job)
redis.call('ZADD', 'blocking:sorted', 1, job)
redis.call('XADD', 'blocking:stream', '1-1', 'job', job)
"""


def test_waiters_on_three_nodes_get_an_old_value(cluster: Deployment, store: Connection) -> None:
    on_list, on_sorted_set, on_stream = map(cluster.connect, cluster.nodes[1:])
    on_list.send("BLPOP", "blocking:list", 0)
    on_sorted_set.send("BZPOPMIN", "blocking:sorted", 0)
    on_stream.send("XREAD", "BLOCK", 0, "STREAMS", "blocking:stream", "$")
    until("all three wait", lambda: cluster.total("gmu_blocked_clients") == 3)

    store.call("EVAL", HAND_OVER, 0)
    job = b"written by the release"
    assert on_list.read() == [b"blocking:list", job]
    assert on_sorted_set.read() == [b"blocking:sorted", job, b"1"]
    assert on_stream.read() == [[b"blocking:stream", [[b"1-1", [b"job", job]]]]]
    assert store.call("EXISTS", "blocking:job", "blocking:list", "blocking:sorted") == 0
