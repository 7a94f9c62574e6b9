"""`CLIENT TRACKING` of old keys."""

import pytest
from connection import Connection, Word
from deployment import Deployment


@pytest.mark.parametrize(
    ("place", "read", "write"),
    [
        (1, ("GET", b"tracking:string"), ("SET", b"tracking:string", "new")),
        (3, ("HGET", b"tracking:hash", "field-00007"), ("HSET", b"tracking:hash", "field-00007", "new")),
    ],
)
def test_a_write_on_another_node_invalidates_the_key(
    cluster: Deployment, store: Connection, place: int, read: tuple[Word, ...], write: tuple[Word, ...]
) -> None:
    reader, listener = (cluster.connect(cluster.nodes[place]) for _ in range(2))
    assert reader.call("CLIENT", "TRACKING", "ON", "REDIRECT", listener.call("CLIENT", "ID")) == b"OK"
    listener.call("SUBSCRIBE", "__redis__:invalidate")
    assert reader.call(*read) not in (None, b"new")

    store.call(*write)
    # A node that is in doubt first invalidates everything, with a null, and then names each key.
    while (keys := listener.read()[2]) is None:
        pass
    assert keys == [read[1]]
    assert reader.call(*read) == b"new"
