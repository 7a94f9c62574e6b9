"""Flat hashes of the release grow into pages."""

import pytest
from connection import Connection, flat
from old_data import DEADLINE, EXPIRING, HASHES, fields


@pytest.mark.parametrize(
    ("key", "count", "size"), [(b"hashes:small", 500, 10), (b"hashes:brim", 1, 10), (b"hashes:full", 100, 4000)]
)
def test_a_hash_grows_and_keeps_its_fields_in_order_and_its_deadline(
    store: Connection, far: Connection, key: bytes, count: int, size: int
) -> None:
    added = fields(range(9000, 9000 + count), size)
    expected = HASHES[key] | added
    assert far.call("OBJECT", "ENCODING", key) == b"listpack"
    assert store.call("HSET", key, *flat(added.items())) == count
    assert far.call("OBJECT", "ENCODING", key) == b"hashtable"

    changed, deleted, *_ = expected
    assert store.atomically(("HSET", key, changed, "changed"), ("HDEL", key, deleted)) == [0, 1]
    expected[changed] = b"changed"
    del expected[deleted]
    found = far.hash(key)
    assert [name for name, _ in found] == list(expected)
    assert [name for name, value in found if value != expected[name]] == []
    assert far.call("PEXPIRETIME", key) == (DEADLINE if key in EXPIRING else -1)
