"""Users that were added after the upgrade."""

from functools import partial

import pytest
from cluster import until
from connection import Connection
from deployment import Deployment, Node
from redis.exceptions import AuthenticationError, NoPermissionError


def is_let_in(cluster: Deployment, node: Node, database: int, user: str) -> bool:
    try:
        return bool(cluster.connect(node, database, user).call("PING") == b"PONG")
    except AuthenticationError:
        return False


def test_each_user_reaches_only_the_old_keys_that_it_may(cluster: Deployment, store: Connection) -> None:
    assert store.call("MOVE", "users:basket", 1) == 1
    for turn, node in enumerate(cluster.nodes):
        for database, user in [(1, "shop"), (0, "reports")]:
            until(f"the node knows {user}", partial(is_let_in, cluster, node, database, user))
        shop, reports = cluster.connect(node, 1, "shop"), cluster.connect(node, 0, "reports")
        assert shop.call("APPEND", "users:basket", "!") == len("apples!") + turn
        assert [it.call("GET", "still:3") for it in (shop, reports)] == [None, b"value 3"]
        for connection, words in [
            (shop, ["SELECT", "0"]),
            (shop, ["EVAL", "redis.call('SELECT', 0) return redis.call('GET', 'still:3')", "0"]),
            (reports, ["SELECT", "1"]),
            (reports, ["DEL", "still:3"]),
        ]:
            with pytest.raises(NoPermissionError):
                connection.call(*words)
