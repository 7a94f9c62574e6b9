"""The settings that were added after the upgrade."""

from functools import partial

from cluster import until
from connection import Connection
from deployment import Deployment


def has_settings(node: Connection) -> bool:
    found = [node.call("CONFIG", "GET", name)[1] for name in ("maxmemory-policy", "min-replicas-to-write")]
    return found == [b"volatile-lru", b"1"]


def test_every_storage_node_takes_them(partitioned: Deployment) -> None:
    for node in partitioned.storage:
        until("the node has the settings", partial(has_settings, partitioned.connect(node)))
    partitioned.await_whole(version=2)
