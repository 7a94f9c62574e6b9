"""Old keys move to the numbered databases. `check_backups.py` flushes the first one."""

from connection import Connection
from deployment import Deployment
from old_data import DEADLINE, HASHES

STRING, HASH = b"databases:\xff", b"databases:hash"


def test_old_keys_are_moved_swapped_and_flushed(cluster: Deployment, store: Connection) -> None:
    third, fourth = (cluster.connect(cluster.cache, database) for database in (3, 4))
    size = store.call("DBSIZE")
    assert store.atomically(("MOVE", STRING, 3), ("MOVE", HASH, 3), ("COPY", "still:1", "copy", "DB", 4)) == [1, 1, 1]
    assert [it.call("DBSIZE") for it in (store, third, fourth)] == [size - 2, 2, 1]

    assert store.call("SWAPDB", 3, 4) == b"OK"
    assert third.call("MGET", "copy", STRING) == [b"value 1", None]
    assert third.call("FLUSHDB") == b"OK"
    assert [it.call("DBSIZE") for it in (store, third, fourth)] == [size - 2, 0, 2]
    assert (fourth.call("GET", STRING), fourth.call("PEXPIRETIME", STRING)) == (b"moved", DEADLINE)
    assert fourth.hash(HASH) == list(HASHES[HASH].items())


def test_an_old_value_is_copied_to_the_empty_key(cluster: Deployment, store: Connection) -> None:
    assert store.call("COPY", "still:2", "", "DB", 5) == 1
    assert cluster.connect(cluster.cache, 5).call("GET", "") == b"value 2"
